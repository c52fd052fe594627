"""What any prior, posterior and parameter table can do, however they were obtained."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import numpy as np
import pandas as pd
from sklearn.exceptions import NotFittedError

from ..features.base import Signature
from ..inference import Gaussian, Optima, SearchResult
from ..inputs.conditions import Contrasts
from ..inputs.fingerprint import Fingerprint
from ..io.hdf5 import PathLike, write_object
from ..models.parameters import ParameterTable
from .origins import Borrowed, Origin, Window

if TYPE_CHECKING:
    from matplotlib.figure import Figure


# Of the prior's standard deviation, the most that an informed parameter keeps.
_INFORMED_WIDTH = 0.9


class Estimate(NamedTuple):
    """A fit's parameter table, prior and posterior, and the basis that they are in.

    Attributes
    ----------
    table : ParameterTable
        The parameters.
    prior, posterior : mne_dcm.inference.Gaussian
        Their densities.
    basis : ParameterBasis | None
        The coordinates that they are in.

    See Also
    --------
    mne_dcm.extending.ParameterBasis : It brings the estimates of several fits into one
        basis.
    """

    table: ParameterTable
    prior: Gaussian
    posterior: Gaussian
    basis: Any


class ParameterBasis(Protocol):
    """Coordinates that each fit finds in its own data; the class must be saveable.

    A group can pool such parameters only once they are in the same coordinates. The
    spectral modes of :class:`~mne_dcm.InducedDCM` are an example.

    See Also
    --------
    mne_dcm.extending.FittedModel : Its ``parameter_basis`` returns one.
    mne_dcm.extending.Estimate : What is aligned.
    """

    def align(
        self, estimates: Sequence[Estimate]
    ) -> tuple[Sequence[Estimate], np.ndarray, list[str]]:
        """Give the estimates in one basis, that basis as an array, and any warnings."""

    def shared(self, bases: Sequence[Any]) -> tuple[dict[str, Any], bool]:
        """Give arguments that fix one basis for all fits, and whether that is new."""


def is_informed(prior: Gaussian, posterior: Gaussian) -> np.ndarray:
    """Mark the parameters that the data narrowed, or moved by over a prior SD."""
    has_moved = abs(posterior.mean - prior.mean) > prior.sd
    return (prior.sd > 0) & (has_moved | (posterior.sd < _INFORMED_WIDTH * prior.sd))


def with_warnings(text: str, warnings: Sequence[str]) -> str:
    """Add a line for each warning to a result's printout."""
    return "\n".join([text, *(f"Warning: {message}" for message in warnings)])


class Result:
    """What can be saved once it is fitted, which ``_fitted_attribute`` shows."""

    _fitted_attribute = "posterior_"

    def _check_fitted(self) -> None:
        if not hasattr(self, self._fitted_attribute):
            raise NotFittedError(f"This {type(self).__name__} is not fitted. Call fit.")

    def save(self, fname: PathLike, overwrite: bool = False) -> None:
        """Write to an HDF5 file that :func:`mne_dcm.read_dcm` reads.

        A save that fails or is interrupted leaves an existing file as it was.

        Parameters
        ----------
        fname : path-like
            The file, by convention ending in ``-dcm.h5``.
        overwrite : bool
            Whether to replace an existing file.
        """
        self._check_fitted()
        write_object(fname, self, overwrite)


class FittedModel(Result):
    """All that groups know of a fit: an estimator, or a reduced or imported model.

    Attributes
    ----------
    source_names_, warnings_ : list of str
        The sources, and what the user must be told about the fit.
    parameters_ : ParameterTable
        The parameters, which groups match by name.
    prior_, posterior_ : mne_dcm.inference.Gaussian
        Their densities, in the table's order.
    free_energy_ : float
        The log evidence.
    free_energy_error_ : float
        The error that the search leaves in it, in nats; NaN after a single start.
    optima_ : pandas.DataFrame
        The distinct optima that the search found.
    signature_ : Signature
        What that is the evidence of. Rival models must agree in it.

    See Also
    --------
    mne_dcm.extending.BaseDCM : The subclass for estimators.
    mne_dcm.compare_models : Compare such fits.
    mne_dcm.PEB : Model their parameters in a group.
    """

    source_names_: list[str]
    parameters_: ParameterTable
    prior_: Gaussian
    posterior_: Gaussian
    free_energy_: float
    signature_: Signature
    warnings_: list[str]

    # The posterior that the evidence goes with, where ``posterior_`` was corrected.
    _uncorrected: Gaussian | None = None
    # The parameters that tables and figures leave out.
    _unlisted: Sequence[str] = ()
    # None where no search was run, as in files of version 1.
    _optima: Optima | None = None
    # Each is None unless it applies: the samples that were fitted, what an empirical
    # prior rests on, and the fit's place in a longer recording.
    _fingerprint: Fingerprint | None = None
    _borrowed: Borrowed | None = None
    _window: Window | None = None

    def origin(self) -> Origin:
        """Give what tells the fit's data from others."""
        return Origin(self.signature_, self._fingerprint)

    def rival_optima(self) -> Optima:
        """Give the optima that the posterior is a mixture of, with the errors."""
        self._check_fitted()
        return self._optima or Optima.single(self.free_energy_, self.posterior_)

    @property
    def optima_(self) -> pd.DataFrame:
        """The distinct optima: ``free_energy``, ``weight`` and ``n_hits``."""
        optima = self.rival_optima()
        columns = optima.free_energies, optima.weights, optima.n_hits
        names = "free_energy", "weight", "n_hits"
        return pd.DataFrame(dict(zip(names, columns, strict=True)))

    @property
    def free_energy_error_(self) -> float:
        """The error that the search leaves in the evidence; NaN after one start."""
        return self.rival_optima().error

    @property
    def _best(self) -> Gaussian:
        """The best optimum, which predictions use; a mean over rivals may fit badly."""
        return self.rival_optima().best

    @property
    def main_kinds(self) -> tuple[str, ...]:
        """The kinds that figures and PEB take by default, beside all effects."""
        return ()

    @property
    def is_nonlinear(self) -> bool:
        """Whether model reduction is approximate, so that it may have to warn."""
        return True

    @property
    def contrasts(self) -> Contrasts:
        """What the effects are measured against, as far as that is known."""
        return Contrasts()

    def before_selection(
        self,
    ) -> tuple[ParameterTable, Gaussian, Gaussian, float] | None:
        """Give the table, prior, posterior and evidence before any term was dropped."""
        return None

    @property
    def can_refit(self) -> bool:
        """Whether the fit holds what :meth:`refit_nested` needs."""
        return False

    def refit_nested(self, table: ParameterTable) -> SearchResult:
        """Fit the same data under the priors of a table like ``parameters_``."""
        raise NotImplementedError

    def parameter_basis(self) -> ParameterBasis | None:
        """Give the basis of the parameters, if it differs between subjects."""
        return None

    def _describe(self, density: Gaussian, ci: float) -> pd.DataFrame:
        table = self.parameters_
        if self._borrowed is not None:  # An effect is still tested against zero.
            table = self._borrowed.own_table(table)
        rows, unlisted = table.describe(density, ci), set(self._unlisted)
        return pd.DataFrame([row for row in rows if row["name"] not in unlisted])

    def summary(self, ci: float = 0.9) -> pd.DataFrame:
        """Tabulate the parameters in physical units.

        Parameters
        ----------
        ci : float
            The mass of the credible intervals.

        Returns
        -------
        pandas.DataFrame
            A row per parameter: ``name``, ``kind``, ``source``, ``target``,
            ``effect`` (empty on baseline rows), ``order``, ``mean``, ``lower``,
            ``upper``, ``unit`` and ``probability``. For a positive parameter ``mean``
            is the geometric mean, and an effect on it is a natural log ratio.
            ``probability`` is that of lying on the side of the prior mean on which
            the estimate lies; under empirical priors that is still the model's own
            mean. The last column, ``informed``, is False where the data neither
            narrowed the prior by a tenth nor moved it by a standard deviation: such a
            row is an assumption and not a finding.
        """
        self._check_fitted()
        is_listed = ~np.isin(self.parameters_.names, self._unlisted)
        informed = is_informed(self.prior_, self.posterior_)[is_listed]
        return self._describe(self.posterior_, ci).assign(informed=informed)

    def plot_parameters(
        self,
        kinds: str | Sequence[str] | None = None,
        *,
        ci: float = 0.9,
        show: bool = True,
    ) -> "Figure":
        """Plot estimates and their intervals against the priors.

        Parameters
        ----------
        kinds : str | list of str | None
            Kinds or names of parameters, ``"effect"`` for all effects, or ``"all"``.
            None shows the connections and the effects.
        ci : float
            The mass of the credible intervals.
        show : bool
            Whether to show the figure.

        Returns
        -------
        matplotlib.figure.Figure
            The figure, with a panel for each unit. Parameters that the data did not
            inform are grey and hollow.
        """
        from ..viz.parameters import plot_parameters

        posterior, prior = self.summary(ci), self._describe(self.prior_, ci)
        unlisted = set(self._unlisted)
        table = ParameterTable(r for r in self.parameters_ if r.name not in unlisted)
        rows = list(range(len(posterior)))
        if kinds is None:
            main = [r.kind in self.main_kinds or r.effect for r in table]
            rows = [row for row in rows if main[row]] or rows
        elif not (isinstance(kinds, str) and kinds == "all"):
            keys = [kinds] if isinstance(kinds, str) else kinds
            rows = sorted({row for key in keys for row in table.select(key)})
        return plot_parameters(posterior.iloc[rows], prior.iloc[rows], ci=ci, show=show)
