"""The filters or wavelets through which a measure sees the signals."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from .._checks import check_number
from ..features.analytic import (
    Filter,
    band_filter,
    check_filter,
    check_wavelets,
    filter_length,
    wavelet_filter,
    wavelet_length,
)
from ..features.artifacts import filter_edge_warnings, line_warnings, series_has_line
from ..inputs import Signals


@dataclass(frozen=True)
class Band:
    """Edges in Hz, open where None; with ``n_cycles``, the wavelet between them."""

    fmin: float | None
    fmax: float | None
    center: float | None = None
    n_cycles: float | None = None

    @property
    def is_open(self) -> bool:
        """Whether all frequencies pass."""
        return self.fmin is None and self.fmax is None

    def times(self, factor: float) -> "Band":
        """Move to ``factor`` times the frequencies."""
        low, high, center = (
            f and f * factor for f in (self.fmin, self.fmax, self.center)
        )
        return Band(low, high, center, self.n_cycles)

    def check(self, sfreq: float, n_times: int) -> None:
        """Refuse a band that the sampling rate or the epoch cannot hold."""
        if self.n_cycles:
            check_wavelets(self.center, self.n_cycles, sfreq, n_times)
        elif self.center and self.fmax and self.fmax >= sfreq / 2:
            raise ValueError(
                f"The band around {self.center:g} Hz reaches {self.fmax:g} Hz, at or "
                f"past the Nyquist frequency ({sfreq / 2:g} Hz). Lower freqs."
            )
        else:
            check_filter(self.fmin, self.fmax, sfreq, n_times)

    def length(self, sfreq: float) -> int:
        """Give the fewest samples to which it can be applied."""
        if self.center and self.n_cycles:
            return wavelet_length(self.center, self.n_cycles, sfreq)
        return filter_length(self.fmin, self.fmax, sfreq)

    def filter(self, n_times: int, sfreq: float, analytic: bool) -> Filter:
        """Prepare the filter for series of one length, along the last axis."""
        if self.center and self.n_cycles:
            return wavelet_filter(n_times, sfreq, self.center, self.n_cycles)
        if self.is_open and not analytic:
            return lambda data: data - data.mean(axis=-1, keepdims=True)
        return band_filter(n_times, sfreq, self.fmin, self.fmax, analytic=analytic)


def make_bands(
    sfreq: float, fmin: Any, fmax: Any, freqs: Any, quality: Any, n_cycles: Any = None
) -> list[Band]:
    """Read one band, or a bank of filters or, with ``n_cycles``, of wavelets."""
    ratio = check_number("quality", quality, above=0.5)
    if freqs is None:
        if n_cycles is not None:
            raise ValueError("Morlet wavelets need freqs. Give their frequencies.")
        # MNE writes an open lower end as 0 too.
        is_zero = np.ndim(fmin) == 0 and fmin == 0
        return [Band(*check_filter(None if is_zero else fmin, fmax, sfreq))]
    if fmin is not None or fmax is not None:
        raise ValueError(
            f"Give either one band (fmin={fmin}, fmax={fmax}) or freqs, not both."
        )
    if not np.size(freqs):
        raise ValueError("freqs is empty. Give the centres of the bands, in Hz.")
    centers, cycles = check_wavelets(freqs, 1 if n_cycles is None else n_cycles, sfreq)
    return [
        Band(f - f / (2 * ratio), f + f / (2 * ratio), f)
        if n_cycles is None
        else Band(f - f / n, f + f / n, f, n)
        for f, n in zip(centers.tolist(), cycles.tolist(), strict=True)
    ]


def band_warnings(signals: Signals, bands: list[Band]) -> list[str]:
    """Warn of filter edges and line noise in the chosen bands of a recording."""
    info, nyquist = signals.info, signals.sfreq / 2
    if info is None or bands[0].is_open:
        return []
    some = signals.data[:, :: max(len(signals.names) // 16, 1)]
    is_visible = partial(series_has_line, some, signals.sfreq)
    edges = [f for b in bands for f in (b.fmin, b.fmax) if f is not None]
    spans = [(b.fmin or 0, b.fmax or 0.999 * nyquist) for b in bands]
    messages = filter_edge_warnings(info, max(min(edges), 0), min(max(edges), nyquist))
    return messages + line_warnings(info, spans, is_visible)
