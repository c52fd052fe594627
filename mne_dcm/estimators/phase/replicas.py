"""Simulated copies of a recording, seen through the same filters as its phases."""

from dataclasses import dataclass, replace

import numpy as np

from ..._checks import RandomState, make_rng
from .features import Phases
from .model import Layout, Tracker
from .network import TWO_PI, PhaseNetwork
from .observers import EventSeries, Passband, draw_noise, observe

_SAMPLES_PER_STEP = 6
_PIECE = 32  # The steps of the pieces that long runs are cut into.
_ENOUGH_STEPS = 3000
_LEAST_COPIES, _MOST_COPIES = 6, 32
_MAX_VALUES = 2**20
_MEASURED_COPIES = 6  # On which the noise is compared with the data's.
_LEAST_DIFFUSING = 0.05  # The share of slow fluctuations that counts as diffusion.
_EXCESS = 4.0  # In 1/rad²: fast fluctuations grow faster than the noise behind them.
_MOST_NOISE = 4.0  # In rad² a step; a phase then forgets itself within one.


@dataclass(frozen=True)
class Circumstances:
    """What a simulation needs beside the network.

    Per node, ``diffusion`` is D in rad²/s and ``noise`` the spectral density in rad² s
    of what the signal's noise adds to its phase. Trials start from the data's first
    phases, moved along the network's flow for ``settling`` s, which may be negative.
    """

    diffusion: np.ndarray
    noise: np.ndarray
    settling: float


class Replicas:
    """Copies of ``phases`` that all use the same random numbers.

    ``theta`` is the uncorrected fit, whose residuals measure the noise in the data and
    in the copies alike. ``effects`` is (n_epochs, n_effects), and ``steps`` holds each
    node's step in s. ``n_copies`` is the size of a draw over that of the data, and the
    attribute ``effects`` has a row for each of its trials.
    """

    def __init__(
        self,
        phases: Phases,
        layout: Layout,
        theta: np.ndarray,
        effects: np.ndarray,
        steps: np.ndarray,
        random_state: RandomState,
    ) -> None:
        self._phases, self._layout, self._theta = phases, layout, theta
        self._observers = phases.observers or []
        is_seen = np.array([observer is not None for observer in self._observers])
        self._is_filtered = np.array([isinstance(o, Passband) for o in self._observers])
        widths = [o.width for o in self._observers if isinstance(o, Passband)]
        # A phase that is given sample by sample need not be copied that finely.
        self._steps = np.maximum(steps, steps[is_seen].min())
        rate = _SAMPLES_PER_STEP * max([1 / self._steps.min(), *widths])
        pieces, epochs = self._cut(rate)
        self.effects = effects[epochs]
        self._rows, self._groups = np.unique(self.effects, axis=0, return_inverse=True)
        self._first = pieces[..., 0]
        self._lags = self._choose_lags(pieces.shape[-1])
        self._weights = self._linear_weights()
        self._variances = self._fluctuations(pieces[: self._n_pieces])
        self._contraction = self._mean_contraction(self._first)
        self._draw_numbers(random_state)

    def _cut(self, rate: float) -> tuple[np.ndarray, np.ndarray]:
        """Resample the data in pieces of one length, a piece for each trial to draw."""
        phases, longest = self._phases, self._steps.max()
        sizes = np.sort(np.diff(phases.spans).ravel()) - 1
        length = float(sizes[np.searchsorted(sizes.cumsum(), sizes.sum() / 2)])
        before = phases.times[0] - phases.first_time
        after = (phases.n_recorded - len(phases.times)) / phases.sfreq - before
        margins = np.clip([before, after], 0, longest)
        if length > 2 * _PIECE * longest * phases.sfreq:
            length, margins[:] = _PIECE * longest * phases.sfreq, longest
        if any(isinstance(observer, EventSeries) for observer in self._observers):
            margins[:] = longest
        duration = length / phases.sfreq
        self._n_times = int(np.ceil(duration * rate - 1e-6)) + 1
        self.sfreq = (self._n_times - 1) / duration
        self._margins = np.round(margins * self.sfreq).astype(int)
        starts = [
            at
            for start, stop in phases.spans
            for at in np.arange(start, stop - 1 - length + 1e-6, length)
        ]
        positions = np.add.outer(starts, np.linspace(0, length, self._n_times))
        pieces = phases.at(positions.ravel().clip(max=len(phases.times) - 1))
        pieces = pieces.reshape(*pieces.shape[:2], *positions.shape).swapaxes(1, 2)
        pieces = pieces.reshape(-1, *pieces.shape[2:])
        wanted = _ENOUGH_STEPS * longest / (duration * len(pieces))
        count = len(pieces) * int(np.clip(wanted, _LEAST_COPIES, _MOST_COPIES))
        count = min(count, max(_MAX_VALUES // pieces[0].size, 1))
        if count >= len(pieces):
            chosen = np.arange(count - count % len(pieces)) % len(pieces)
        else:
            chosen = np.arange(count) * len(pieces) // count
        self._n_pieces = min(count, len(pieces))
        self.n_copies = len(chosen) * length / (len(phases.data) * sizes.sum())
        return pieces[chosen], chosen // len(starts)

    def _draw_numbers(self, random_state: RandomState) -> None:
        # Each recording has its own numbers, so that their errors cancel in a group.
        own = round(abs(self._phases.freqs).sum() * 1e3)
        rng = np.random.default_rng([make_rng(random_state).integers(2**32), own])
        shape = (*self._first.shape, self._n_times + self._margins.sum())
        # Neither the order of the channels nor their names may change the result.
        ranks = np.argsort(np.argsort(self._phases.freqs))
        self._kicks = rng.standard_normal(shape, np.float32)[:, ranks].swapaxes(1, 2)
        self._draws = draw_noise(shape, rng)[:, ranks]

    def _choose_lags(self, n_times: int) -> np.ndarray:
        """Give each node's samples for a slow first difference and a fast second."""
        lags = np.round(np.outer(self._steps * self.sfreq, [2, 1 / 3])).astype(int)
        return lags.clip(1, max((n_times - 1) // 2, 1))

    def _linear_weights(self) -> np.ndarray:
        """Give how D and the noise add to both fluctuations, (n_nodes, 2, 2)."""
        offsets = (np.arange(256) + 0.5) / 512 * self.sfreq
        turns = 2 * np.pi * offsets / self.sfreq
        spectra = np.array([0.5 / (self.sfreq * np.sin(turns / 2)) ** 2, turns**0])
        weights = []
        for observer, freq, lags in zip(
            self._observers, self._phases.freqs, self._lags, strict=True
        ):
            gains = np.ones(len(offsets))
            if observer is not None:
                gains = observer.gain(offsets, freq) + observer.gain(-offsets, freq)
                gains /= max(gains[0], 0.1)
            responses = (2 * np.sin(np.outer(lags, turns) / 2)) ** [[2], [4]]
            weights.append(responses * gains**2 @ spectra.T * self.sfreq / len(turns))
        return np.array(weights) + 1e-12

    def _fluctuations(self, trials: np.ndarray) -> np.ndarray:
        """Give the slow and the fast variance of each node's residuals, (n_nodes, 2).

        They are circular variances, which a slip by a whole cycle leaves alone.
        """
        effects = self.effects[: len(trials)]
        tracker = Tracker(self._layout, trials, 1 / self.sfreq, effects)
        tracker.gains[0] = 1.0
        paths = np.cumsum(trials - tracker.follow(self._theta), axis=-1)
        variances = np.empty(self._lags.shape)
        for (node, order), lag in np.ndenumerate(self._lags):
            changes = paths[:, node]
            for _ in range(order + 1):
                changes = changes[:, lag:] - changes[:, :-lag]
            halves = abs(np.sin(changes.astype(np.float32) / 2)).astype(float)
            halves = halves.clip(1e-7) if halves.size else np.full(1, 1e-7)
            if order:
                # Squares would be ruled by the few moments at which the wave fades.
                variances[node, order] = TWO_PI * halves.mean() ** 2
            else:
                spread = min(2 * np.mean(halves**2), 0.95)
                variances[node, order] = -2 * np.log1p(-spread)
        return variances

    def _networks(self, theta: np.ndarray) -> list[tuple[np.ndarray, PhaseNetwork]]:
        return [
            (np.flatnonzero(self._groups == index), self._layout.network(theta, row))
            for index, row in enumerate(self._rows)
        ]

    def _mean_contraction(self, first: np.ndarray) -> float:
        """Say how near to stable states the trials begin, by the flow's divergence."""
        total = sum(
            np.einsum("kii->", network.jacobian(first[own]))
            for own, network in self._networks(self._theta)
        )
        return -float(total) / len(first)

    def _settled(self, theta: np.ndarray, seconds: float) -> np.ndarray:
        first = self._first.copy()
        for own, network in self._networks(theta):
            still = np.zeros((len(own), 2, first.shape[1]))
            first[own] = network.follow(first[own], still, seconds)[..., 1]
        return first

    def _levels(self, variances: np.ndarray, settling: float) -> Circumstances:
        """Find the D and the noise that would give these fluctuations, if small."""
        shares = self._weights / variances[..., None]
        levels = np.linalg.pinv(shares).sum(axis=-1)
        floor = _LEAST_DIFFUSING / shares[:, 0, 0]
        noise = np.minimum(levels[:, 1], 1 / shares[:, 1, 1]).clip(0)
        diffusion = np.where(noise > 0, levels[:, 0], shares[..., 0].prod(1) ** -0.5)
        # After a narrower filter of the user's own, the fast part says too little.
        diffusion = np.maximum(diffusion, 0.8 * (noise == 0) / shares[:, 0, 0])
        diffusion = np.where(self._is_filtered, diffusion, 1 / shares[:, 0, 0])
        return Circumstances(
            np.minimum(np.maximum(diffusion, floor), _MOST_NOISE / 2 / self._steps),
            np.minimum(noise, _MOST_NOISE * self._steps) * self._is_filtered,
            settling,
        )

    def first_guess(self) -> Circumstances:
        """Give the circumstances that the data's residuals suggest."""
        variances = self._variances.copy()
        variances[:, 1] = (np.sqrt(1 + 4 * _EXCESS * variances[:, 1]) - 1) / 2 / _EXCESS
        return self._levels(variances, -self._margins[0] / self.sfreq / 2)

    def improve(
        self, guess: Circumstances, drawn: Phases
    ) -> tuple[Circumstances, float]:
        """Move the circumstances of a draw towards those of the data.

        Also give the largest change of a fluctuation, as a log ratio.
        """
        found = self._fluctuations(drawn.data[: _MEASURED_COPIES * self._n_pieces])
        ratios = (self._variances / found).clip(1 / 3, 3)
        ratios[:, 1] **= (1 + 1 / np.sqrt(1 + 4 * _EXCESS * found[:, 1])) / 2
        levels = np.column_stack([guess.diffusion, guess.noise])
        variances = np.einsum("nfl,nl->nf", self._weights, levels) * ratios
        moment, reach = 1 / self.sfreq, self._steps.max()
        later = self._mean_contraction(self._settled(self._theta, moment))
        slope = (later - self._contraction) / moment
        gap = self._contraction - self._mean_contraction(drawn.data[..., 0])
        change = np.clip(gap / slope, -reach / 2, reach / 2) if slope > 1e-9 else 0.0
        earliest = -self._margins[0] / self.sfreq
        better = self._levels(
            variances, np.clip(guess.settling + change, earliest, reach)
        )
        moved = np.column_stack([better.diffusion, better.noise])
        before, after = (
            np.einsum("nfl,nl->nf", self._weights, v) for v in (levels, moved)
        )
        return better, float(abs(np.log(after / before)).max())

    def noise_shares(self, guess: Circumstances) -> np.ndarray:
        """Give the share of each node's slow fluctuations that noise causes."""
        parts = self._weights[:, 0] * np.column_stack([guess.diffusion, guess.noise])
        return parts[:, 1] / parts.sum(axis=1)

    def draw(self, theta: np.ndarray, guess: Circumstances) -> Phases:
        """Simulate the network of these parameters, and observe it."""
        first, paths = self._settled(theta, guess.settling), np.empty(self._draws.shape)
        sizes, phases = np.sqrt(2 * guess.diffusion / self.sfreq), self._phases
        for own, network in self._networks(theta):
            kicks = sizes * self._kicks[own]
            paths[own] = network.follow(first[own], kicks, 1 / self.sfreq)
        seen = observe(
            paths, self._observers, self.sfreq, phases.freqs, guess.noise, self._draws
        )
        return replace(
            phases,
            data=seen[..., self._margins[0] :][..., : self._n_times],
            times=np.arange(self._n_times) / self.sfreq,
            sfreq=self.sfreq,
            spans=[(0, self._n_times)],
            memory=self._steps,
            jitter=np.zeros(len(sizes), bool),
        )
