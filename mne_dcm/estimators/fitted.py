"""What any prior, posterior and parameter table can do, however they were obtained."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import pandas as pd
from sklearn.exceptions import NotFittedError

from ..features.base import Signature
from ..inference import Gaussian
from ..io.hdf5 import PathLike, write_object
from ..models.parameters import ParameterTable

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class FittedModel:
    """The members that estimators share with reduced, averaged and imported models."""

    source_names_: list[str]
    parameters_: ParameterTable
    prior_: Gaussian
    posterior_: Gaussian
    free_energy_: float
    signature_: Signature
    warnings_: list[str]

    # The kinds that plot_parameters shows by default, beside all effects.
    main_kinds: tuple[str, ...] = ()

    def _check_fitted(self) -> None:
        if not hasattr(self, "posterior_"):
            raise NotFittedError(f"This {type(self).__name__} is not fitted. Call fit.")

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
            the estimate lies.
        """
        self._check_fitted()
        return pd.DataFrame(self.parameters_.describe(self.posterior_, ci))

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
            The figure, with a panel for each unit.
        """
        from ..viz.parameters import plot_parameters

        posterior = self.summary(ci)
        prior = pd.DataFrame(self.parameters_.describe(self.prior_, ci))
        rows = list(range(len(posterior)))
        if kinds is None:
            main = [r.kind in self.main_kinds or r.effect for r in self.parameters_]
            rows = [row for row in rows if main[row]] or rows
        elif not (isinstance(kinds, str) and kinds == "all"):
            keys = [kinds] if isinstance(kinds, str) else kinds
            rows = sorted({row for key in keys for row in self.parameters_.select(key)})
        return plot_parameters(posterior.iloc[rows], prior.iloc[rows], ci=ci, show=show)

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
