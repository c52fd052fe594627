"""What a fitted model of induced responses gives: power, coupling and signals."""

from dataclasses import dataclass
from typing import Any

import mne
import numpy as np
from mne.time_frequency import AverageTFR, AverageTFRArray
from scipy.special import ndtr, ndtri

from ..._checks import (
    RandomState,
    check_ci,
    check_integer,
    check_option,
    make_rng,
    unknown_name,
)
from ...inputs import parse_connections
from ..base import BaseDCM
from .alignment import SpectralBasis
from .equations import COUPLING_KINDS, InducedLayout, Pair
from .features import InducedFeatures
from .kernels import Blur, integrate
from .signals import synthesize

_MAX_LOG_POWER = 20.0


@dataclass(frozen=True)
class SpectralEstimate:
    """The posterior of a quantity that depends on frequency.

    Attributes
    ----------
    freqs : ndarray, shape (n_freqs,)
        The frequencies in Hz.
    mean, sd : ndarray
        The mean and the standard deviation.
    lower, upper : ndarray
        The ends of each entry's credible interval.
    probability : ndarray
        The probability that an entry has the sign of its mean; NaN where it is fixed.
    unit : str
        The unit.
    """

    freqs: np.ndarray
    mean: np.ndarray
    sd: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    probability: np.ndarray
    unit: str


class InducedResults(BaseDCM):
    """The methods of a fitted :class:`~mne_dcm.InducedDCM`."""

    main_kinds = ("within_frequency", "cross_frequency", "decay")
    coupling_unit = "1/s"
    # One subject's power is mostly noise, which no model should explain.
    poor_fit = 0.2

    def parameter_basis(self) -> SpectralBasis:
        """Give the spectral modes, by which groups align subjects' parameters."""
        return SpectralBasis(self.freqs_, self.modes_, self.mode_variance_)

    def _keep(self, features: InducedFeatures, layout: InducedLayout) -> None:
        self.freqs_, self.times_ = features.freqs.copy(), features.times.copy()
        self.modes_ = features.modes.copy()
        shares = ((self.modes_.T @ features.power) ** 2).sum(axis=(0, 1, 3))
        self.mode_variance_ = shares / np.sum(features.power**2)
        self._layout, self._power = layout, features.power
        self._sfreq, self._counts = features.sfreq, features.counts
        self._unit, self._background = features.unit, features.background
        self._wavelet_sds = features.wavelet_sds
        self._is_blurred = features.observer.blur is not None

    def _states(self, theta: np.ndarray, kept: Any = 1.0) -> np.ndarray:
        """Give (n_conditions, n_states, n_times), with a weight on each coupling."""
        blur = Blur.of_wavelets(self.modes_, self._wavelet_sds)
        distinct, index = np.unique(self._design.matrix, axis=0, return_inverse=True)
        states = [
            integrate(
                self._layout.system(theta, self._layout.loadings(effects) * kept),
                self.times_,
                blur if self._is_blurred else None,
            )
            for effects in distinct
        ]
        return np.array(states)[index]

    def _as_power(self, states: np.ndarray) -> np.ndarray:
        shape = len(self.source_names_), self.modes_.shape[1], states.shape[-1]
        return self.modes_ @ states.reshape(*states.shape[:-2], *shape)

    def _as_tfrs(self, power: np.ndarray) -> dict[str, AverageTFR]:
        info = mne.create_info(self.source_names_, self._sfreq, "eeg")
        return {
            name: AverageTFRArray(
                info.copy(),
                values.copy(),
                self.times_.copy(),
                self.freqs_.copy(),
                nave=int(count),
                comment=name,
            )
            for name, values, count in zip(
                self.conditions_, power, self._counts, strict=True
            )
        }

    def _pairs(self, connections: Any, allow_self: bool) -> list[Pair]:
        names = self.source_names_
        pairs = parse_connections(connections, names, allow_self=True)
        for source, target in pairs:
            name = f"'{names[source]} -> {names[target]}'"
            if not self._layout.joins([(source, target)]).any():
                raise ValueError(f"The model has no connection {name}. Name another.")
            if source == target and not allow_self:
                raise ValueError(
                    f"{name} holds the source's decay, and cannot be removed. Name "
                    "connections between sources."
                )
        return pairs

    def _predict(self, without: Any = None, unmodulated: Any = None) -> np.ndarray:
        self._check_fitted()
        layout = self._layout
        is_effect = layout.couplings[:, 3] > 0
        removed = layout.joins(self._pairs(without, False))
        removed |= layout.joins(self._pairs(unmodulated, True)) & is_effect
        return self._as_power(self._states(self.posterior_.mean, ~removed))

    def _contribution(self, connections: Any, part: str) -> np.ndarray:
        check_option("part", part, ["all", "modulation"])
        cut = (connections, None) if part == "all" else (None, connections)
        return self._predict() - self._predict(*cut)

    @property
    def observed_(self) -> dict[str, AverageTFR]:
        """The power by condition, after log and baseline and before the modes."""
        self._check_fitted()
        return self._as_tfrs(self._power)

    def predict(
        self, *, without: Any = None, unmodulated: Any = None
    ) -> dict[str, AverageTFR]:
        """Give the fitted power, or what it would be with some coupling removed.

        Parameters
        ----------
        without : list | None
            Connections between sources to remove, with their modulation.
        unmodulated : list | None
            Connections whose modulation alone is removed.

        Returns
        -------
        dict of mne.time_frequency.AverageTFR
            By condition, in the unit of ``observed_``: by default the natural log of
            power over its baseline. Multiply by 4.343 for dB.
        """
        return self._as_tfrs(self._predict(without, unmodulated))

    def get_contribution(
        self, connections: Any, *, part: str = "all"
    ) -> dict[str, AverageTFR]:
        """Give the power that some connections add: the fit, less the fit without.

        Contributions within a loop depend on each other, and do not add up.

        Parameters
        ----------
        connections : str | list
            The connections.
        part : "all" | "modulation"
            Whether to remove them whole, or only what the effects add to them.

        Returns
        -------
        dict of mne.time_frequency.AverageTFR
            By condition, as from :meth:`predict`.
        """
        return self._as_tfrs(self._contribution(connections, part))

    def _source(self, name: str) -> int:
        if name not in self.source_names_:
            raise unknown_name("source", name, self.source_names_)
        return self.source_names_.index(name)

    def _estimate(
        self, weights: np.ndarray, rows: np.ndarray, unit: str, ci: float
    ) -> SpectralEstimate:
        """Give the density of the rate times weighted sums of some parameters.

        The data determine such products far better than either factor.
        """
        theta, used = self.posterior_.mean, [0, *rows]
        weights = self._layout.rate(theta) * weights
        mean = weights @ theta[rows]
        slopes, cov = (
            np.dstack([mean, weights]),
            self.posterior_.cov[np.ix_(used, used)],
        )
        sd = np.sqrt(np.maximum(((slopes @ cov) * slopes).sum(axis=-1), 0))
        reach = ndtri(0.5 + check_ci(ci) / 2) * sd
        probability = ndtr(abs(mean) / np.where(sd > 0, sd, np.nan))
        return SpectralEstimate(
            self.freqs_.copy(), mean, sd, mean - reach, mean + reach, probability, unit
        )

    def get_coupling(
        self,
        source: str,
        target: str,
        *,
        condition: Any = None,
        effect: Any = None,
        ci: float = 0.9,
    ) -> SpectralEstimate:
        """Give the coupling from each frequency of a source to each of a target.

        It is ``k U A U'`` for the modes ``U``, and does not depend on their signs.

        Parameters
        ----------
        source, target : str
            The two sources, which may be the same.
        condition : str | dict | None
            One of ``conditions_``, or the value of each effect by name, for
            ``A + v B``. None is the baseline, ``A``.
        effect : str | None
            An effect, for its ``B`` alone.
        ci : float
            The mass of the credible intervals.

        Returns
        -------
        SpectralEstimate
            In 1/s, with shape (n_freqs, n_freqs). Entry ``[i, j]`` is from the
            source's frequency ``i`` to the target's frequency ``j``. It is zero where
            the model has no connection.
        """
        self._check_fitted()
        layout, effects = self._layout, self._design.effects
        loadings = layout.loadings(self._effects(condition))
        if effect is not None:
            if condition is not None:
                raise ValueError("Give either condition or effect, not both.")
            if str(effect) not in effects:
                raise unknown_name("effect", effect, effects)
            loadings = layout.couplings[:, 3] == 1 + effects.index(str(effect))
        chosen = layout.joins([(self._source(source), self._source(target))])
        rows, targets, sources, _ = layout.couplings[chosen].T
        leaving = self.modes_[:, None, sources % layout.n_modes]
        slopes = leaving * self.modes_[:, targets % layout.n_modes]
        return self._estimate(slopes * loadings[chosen], rows, "1/s", ci)

    def get_input_spectrum(self, source: str, *, ci: float = 0.9) -> SpectralEstimate:
        """Give how strongly each input drives each frequency of a source.

        It is ``k U c``, the rate of change of power that the input causes at its peak.

        Parameters
        ----------
        source : str
            The source.
        ci : float
            The mass of the credible intervals.

        Returns
        -------
        SpectralEstimate
            In the unit of ``observed_`` per second, with shape (n_inputs, n_freqs). It
            is zero for a source that takes no input.
        """
        self._check_fitted()
        layout = self._layout
        chosen = layout.drives[:, 1] // layout.n_modes == self._source(source)
        rows, states, inputs = layout.drives[chosen].T
        slopes = self.modes_[:, states % layout.n_modes] * layout.scales[rows]
        slopes = slopes * (inputs == np.arange(len(layout.onsets))[:, None, None])
        return self._estimate(slopes, rows, f"{self._unit} per s", ci)

    def coupling_matrices(self, effects: np.ndarray) -> dict[str, np.ndarray]:
        """Give [source, target] strengths by kind, for these values of the effects."""
        layout = self._layout
        matrix = layout.system(self.posterior_.mean, layout.loadings(effects)).matrix
        blocks = matrix.reshape((layout.n_sources, layout.n_modes) * 2) ** 2
        within = np.einsum("tmsm->st", blocks)
        total = blocks.sum(axis=(1, 3)).T
        # The kinds share out the block's norm, so that their sum is that norm.
        norms = np.sqrt(total) + (total == 0)
        between = ~np.eye(layout.n_sources, dtype=bool) / norms
        crossing = np.einsum("tmsn,mn->st", blocks, 1 - np.eye(layout.n_modes))
        return {
            COUPLING_KINDS[1]: within * between,
            COUPLING_KINDS[2]: crossing * between,
        }

    def simulate(
        self, n_epochs: int | None = None, *, random_state: RandomState = 0
    ) -> mne.Epochs:
        """Draw new signals whose power follows the fitted model.

        They have the fitted data's baseline spectrum where that is known. A TFR that
        was taken as it is counts as the natural log of power.

        Parameters
        ----------
        n_epochs : int | None
            The number of epochs in each condition. None is as many as were fitted.
        random_state : int | numpy.random.Generator | None
            The seed; None draws a fresh one.

        Returns
        -------
        mne.Epochs
            A channel for each source, with room for a baseline and for the wavelets
            on either side of the fitted window.
        """
        self._check_fitted()
        counts = self._counts.astype(int)
        if n_epochs is not None:
            counts = np.full(len(counts), check_integer("n_epochs", n_epochs))
        sfreq = self._sfreq * np.ceil(2.5 * self.freqs_[-1] / self._sfreq)
        margin = 4 * self._wavelet_sds.max()
        first, last = min(self.times_[0], -0.3) - margin, self.times_[-1] + margin
        times = np.arange(np.floor(first * sfreq), np.ceil(last * sfreq) + 1) / sfreq
        rng, parts = make_rng(random_state), []
        for effects, count in zip(self._design.matrix, counts, strict=True):
            loadings = self._layout.loadings(effects)
            system = self._layout.system(self.posterior_.mean, loadings)
            density = self._log_density(self._as_power(integrate(system, times)))
            parts.append(synthesize(density, self.freqs_, sfreq, count, rng))
        info = mne.create_info(self.source_names_, sfreq, "eeg")
        index = np.repeat(np.arange(len(counts)), counts)
        return self._conditions.make_epochs(
            np.concatenate(parts), index, info, times[0]
        )

    def _log_density(self, change: np.ndarray) -> np.ndarray:
        """Turn changes of power, (n_sources, n_freqs, n_times), into a log spectrum."""
        if self._background is None:
            if self._unit == "power" or abs(change).max() > _MAX_LOG_POWER:
                raise ValueError(
                    "The fitted values are not changes of log power, so no signal "
                    "follows from them. Fit with log=True and a baseline."
                )
            return change + np.log(1e-12 / self.freqs_)[:, None]
        # MNE's power is the density times the sampling rate.
        rest = self._background[..., None]
        if self._unit == "power":
            return np.log(np.maximum(rest + change, 0.01 * rest) / self._sfreq)
        return rest + change + np.euler_gamma - np.log(self._sfreq)
