"""How well a measure detects coupling between two simulated areas."""

import functools
import inspect
import itertools
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import mne
import numpy as np
import pandas as pd
from scipy import stats

from .._checks import RandomState, check_integer, check_number, make_rng
from .._logging import Verbose, log_level, progress, running
from ..connectivity.kernels.surrogates import randomize_phases
from ..features.analytic import band_pass, filter_edge
from .areas import simulate_areas

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Measure = Callable[..., Any]


@dataclass(frozen=True, repr=False, eq=False)
class Sensitivity:
    """The result of :func:`sensitivity_analysis`.

    Attributes
    ----------
    values : pandas.DataFrame
        A row for each measure of each realisation: ``measure, duration, freq, coupling,
        kind, value``. ``kind`` is ``"coupled"``, ``"null"`` (no coupling) or
        ``"linear"`` (a surrogate with the same cross-spectrum). ``freq`` is NaN for
        broadband signals.

    See Also
    --------
    mne_dcm.simulation.sensitivity_analysis : Make this result.
    """

    values: pd.DataFrame

    def __repr__(self) -> str:
        measures = ", ".join(self.values["measure"].unique())
        return f"<Sensitivity | {measures}; {len(self.values)} values>"

    def summary(self) -> pd.DataFrame:
        """Give the statistics of each measure, duration, frequency and coupling.

        Returns
        -------
        pandas.DataFrame
            With these columns besides those four:

            ``mean, sd, cv``
                Over the coupled realisations; ``cv`` is ``sd / |mean|``.
            ``null_mean, null_sd, threshold``
                Over the uncoupled ones. The threshold is their maximum.
            ``z_score``
                ``(mean - null_mean) / null_sd``.
            ``sensitivity``
                The chance that a Gaussian of ``mean`` and ``sd`` passes the threshold.
            ``linear_mean, nonlinear_z``
                The mean over the linear surrogates, and the mean excess of each
                realisation over its surrogate in standard errors.
        """
        rows, keys = [], ["measure", "duration", "freq"]
        for key, group in self.values.groupby(keys, dropna=False, sort=False):
            is_null = group["kind"] == "null"
            null = group.loc[is_null, "value"].to_numpy()
            for coupling, own in group[~is_null].groupby("coupling", sort=False):
                coupled, linear = (
                    own.loc[own["kind"] == kind, "value"].to_numpy()
                    for kind in ("coupled", "linear")
                )
                labels = dict(zip(keys, key, strict=True), coupling=coupling)
                rows.append(labels | _statistics(coupled, linear, null))
        return pd.DataFrame(rows)

    def plot(self, *, show: bool = True) -> "Figure":
        """Draw the results against the coupling, the frequency or the duration.

        The first of these that has several values is the horizontal axis; the others
        must have one. The three are the paper's figures 3, 5 and 4.

        Parameters
        ----------
        show : bool
            Whether to show the figure.

        Returns
        -------
        matplotlib.figure.Figure
            The figure.
        """
        from ..viz.sensitivity import plot_sensitivity

        return plot_sensitivity(self.summary(), self.values, show=show)


def _statistics(
    coupled: np.ndarray, linear: np.ndarray, null: np.ndarray
) -> dict[str, float]:
    mean, sd, excess = coupled.mean(), coupled.std(ddof=1), coupled - linear
    is_same = np.abs(excess).max() <= 1e-9 * np.abs(coupled).max()
    with np.errstate(divide="ignore", invalid="ignore"):
        error = excess.std(ddof=1) / np.sqrt(len(excess))
        return {
            "mean": mean,
            "sd": sd,
            "cv": sd / abs(mean),
            "null_mean": null.mean(),
            "null_sd": null.std(ddof=1),
            "threshold": null.max(),
            "z_score": (mean - null.mean()) / null.std(ddof=1),
            "sensitivity": stats.norm.cdf((mean - null.max()) / sd),
            "linear_mean": linear.mean(),
            "nonlinear_z": 0.0 if is_same else excess.mean() / error,
        }


def sensitivity_analysis(
    measures: Measure | list[Measure] | Mapping[str, Measure],
    *,
    couplings: Any = (0.025, 0.05, 0.1, 0.2, 0.3, 0.5, 0.75, 1.0),
    durations: Any = 1.0,
    freqs: Any = None,
    quality: float = 5.0,
    n_realizations: int = 20,
    n_null: int = 100,
    mutual: bool = True,
    w: Any = 0.8,
    delay: float = 0.01,
    sfreq: float = 1000.0,
    random_state: RandomState = 0,
    verbose: Verbose = None,
) -> Sensitivity:
    """Find out how strong coupling must be for a measure to detect it.

    Two areas are simulated at known couplings and with none, and each measure is
    applied to them, as in :footcite:t:`DavidEtAl2004`.

    Parameters
    ----------
    measures : callable | list of callable | dict of callable
        Each takes Epochs with the channels ``"A"`` and ``"B"``, and returns one value
        for each epoch, larger for stronger coupling: an array, or a container whose
        entry from A to B is used. One that has an ``average`` argument, as the four
        measures do, is given ``average=False``. Fix other arguments with
        :func:`functools.partial`. All realisations of a duration and a band come in
        one call, so that they share any automatic setting.
    couplings : float | array-like
        The strengths k, from 0 to 1.
    durations : float | array-like
        The lengths of a realisation in s.
    freqs : array-like | None
        The centres of narrow bands in Hz, to which the signals are filtered before
        they are cut and measured. None is broadband.
    quality : float
        The ratio of centre to width of those bands.
    n_realizations : int
        The number at each coupling.
    n_null : int
        The number with no coupling. Their maximum is the threshold of detection, with
        a false positive rate of ``1 / (n_null + 1)``.
    mutual : bool
        Whether B drives A as A drives B.
    w, delay, sfreq : float
        As in :func:`simulate_areas`.
    random_state : int | numpy.random.Generator | None
        The seed; None draws a fresh one.
    verbose : bool | str | int | None
        MNE's log level, which also governs the progress bar.

    Returns
    -------
    Sensitivity
        Every value, with ``summary()`` and ``plot()``.

    See Also
    --------
    mne_dcm.simulation.Sensitivity : The result.
    mne_dcm.simulation.simulate_areas : The simulation that it uses.
    mne_dcm.surrogate_test : Test a measure on your own data.

    Notes
    -----
    Chance is represented by the uncoupled model, as in the paper. Coupling also
    sharpens the spectrum, which raises the measures by itself. These z-scores can
    therefore be larger than those of a surrogate test.

    References
    ----------
    .. footbibliography::
    """
    named, rng = _name_measures(measures), make_rng(random_state)
    sfreq = check_number("sfreq", sfreq, above=0)
    strengths = _numbers("couplings", couplings, minimum=0)
    lengths = _numbers("durations", durations, minimum=2 / sfreq)
    half = 0.5 / check_number("quality", quality, above=0.5)
    centers = [np.nan] if freqs is None else _numbers("freqs", freqs, above=0)
    edge = (
        0 if freqs is None else filter_edge(*min(centers) * (1 + half * np.r_[-1, 1]))
    )
    margin, longest = round(2 * edge * sfreq), round(max(lengths) * sfreq)
    counts = [check_integer("n_null", n_null, 2)]
    counts += [check_integer("n_realizations", n_realizations, 2)] * len(strengths)
    runs = [
        simulate_areas(
            {"A <-> B" if mutual else "A -> B": strength},
            w=w,
            delay=delay,
            n_epochs=1,
            duration=(count * longest + 2 * margin) / sfreq,
            sfreq=sfreq,
            random_state=rng.integers(2**63),
        ).get_data()[0]
        for strength, count in zip([0.0, *strengths], counts, strict=True)
    ]
    coupling = np.repeat([0.0, *strengths], counts)
    labels = {
        "coupling": np.concatenate([coupling, coupling[n_null:]]),
        "kind": np.repeat(
            ["null", "coupled", "linear"], [n_null, *2 * [len(coupling) - n_null]]
        ),
    }
    info = mne.create_info(["A", "B"], sfreq, "eeg")

    def tables() -> Iterator[pd.DataFrame]:
        cases = list(itertools.product(centers, lengths))
        for center, duration in progress(cases, "Sensitivity"):
            band = center * (1 - half), center * (1 + half)
            pieces = [
                (run if freqs is None else band_pass(run, sfreq, *band))[:, margin:]
                for run in runs
            ]
            data = np.concatenate(
                [
                    piece[:, : count * longest].reshape(2, count, longest)
                    for piece, count in zip(pieces, counts, strict=True)
                ],
                axis=1,
            ).transpose(1, 0, 2)[..., : round(duration * sfreq)]
            data = np.concatenate([data, randomize_phases(data[n_null:], rng, True)])
            for name, function in named.items():
                epochs = mne.EpochsArray(data.copy(), info, verbose=False)
                case = {"measure": name, "duration": duration, "freq": center}
                values = _apply(name, function, epochs)
                yield pd.DataFrame(case | labels | {"value": values})

    with running(verbose):
        return Sensitivity(pd.concat(tables(), ignore_index=True))


def _numbers(name: str, values: Any, **limits: float) -> list[float]:
    numbers = [check_number(name, value, **limits) for value in np.ravel(values)]
    if not numbers or len(set(numbers)) < len(numbers):
        raise ValueError(f"{name} must hold distinct values; got {values!r}.")
    return numbers


def _name_measures(measures: Any) -> dict[str, Measure]:
    if isinstance(measures, Mapping):
        names, functions = list(map(str, measures)), list(measures.values())
    else:
        functions = list(measures) if isinstance(measures, list | tuple) else [measures]
        inner = [getattr(function, "func", function) for function in functions]
        names = [getattr(function, "__name__", "measure") for function in inner]
    if not functions or not all(map(callable, functions)):
        raise TypeError(
            "measures must hold functions, such as mne_dcm.mutual_information; got "
            f"{measures!r}."
        )
    if len(set(names)) < len(names):
        raise ValueError(f"Two measures share a name: {names}. Pass a dict by name.")
    return dict(zip(names, functions, strict=True))


def _apply(name: str, function: Measure, epochs: mne.EpochsArray) -> np.ndarray:
    if "average" in inspect.signature(function).parameters:
        function = functools.partial(function, average=False)
    with log_level("warning"):
        result = function(epochs)
    if getattr(result, "is_epoched", False):
        # mne-connectivity's own functions fill the lower triangle alone.
        dense = result.get_data("dense")
        result = dense[:, 1, 0] if result.indices is None else dense[:, 0, 1]
    values = np.squeeze(result)
    if values.shape != (len(epochs),) or not np.isfinite(values).all():
        raise ValueError(
            f"The measure {name!r} must give one finite value from A to B for each of "
            f"the {len(epochs)} epochs; got shape {values.shape}."
        )
    return values.astype(float)
