"""Where band power changes, and the peaks of that map as sources."""

from collections.abc import Mapping
from typing import Any

import mne
import numpy as np

from .._checks import check_integer, check_number, check_option
from .._logging import Verbose, running, warn
from ..inputs import Signals
from ..inputs.info import movement_warnings, sensor_places
from .coordinates import read_positions
from .covariance import band_covariance, covariance, read_sensors
from .dipoles import Dipoles
from .lead_field import LeadField, make_lead_field
from .spatial_filters import lcmv_filters

Window = tuple[float | None, float | None]

# Just over the diagonal of a cube: all 26 neighbours of a grid point.
_NEIGHBORHOOD = 1.8
# With reg=0.05, a loading of 1% of the change: about the share of a source's field that
# the nearest point of a 10 mm grid misses.
_OFF_GRID_LOADING = 0.2


def localize_band_power(
    epochs: mne.BaseEpochs,
    grid: Dipoles,
    *,
    fmin: float,
    fmax: float,
    baseline: Window | mne.BaseEpochs,
    active: Window = (0.0, None),
    reg: float = 0.05,
    picks: Any = None,
    noise_cov: Any = None,
    verbose: Verbose = None,
) -> mne.VolSourceEstimate:
    """Map band power in an active window against a baseline, with a beamformer.

    This is the localiser of :footcite:t:`VanWijkEtAl2013`. Both windows pass through
    the same LCMV filters, so the map holds no difference between filters. It is a
    ratio, which does not grow with a point's depth.

    Parameters
    ----------
    epochs : mne.Epochs
        The sensor data.
    grid : Dipoles
        The points and the head model, from :meth:`Dipoles.grid`.
    fmin, fmax : float
        The band in Hz.
    baseline : tuple of float | mne.Epochs
        The start and end of the baseline in s, or other epochs of the same recording,
        which are used whole.
    active : tuple of float
        The start and end of the active window in s; None is an end of the epoch.
    reg : float
        The diagonal loading, as a share of the mean whitened variance or, if that is
        more, of a fifth of the largest change in variance. The second keeps a strong
        source between grid points from cancelling itself, which would put the peak
        far away.
    picks, noise_cov : object
        As in :class:`BeamformerProjector`.
    verbose : bool | str | int | None
        MNE's log level.

    Returns
    -------
    mne.VolSourceEstimate
        The ratio of active to baseline power in dB, at one time point. Points that
        the head model or the sensors do not cover are left out.

    See Also
    --------
    mne_dcm.peak_dipoles : Turn the map's peaks into sources.
    mne_dcm.plot_dipoles : Draw the map in a head.

    References
    ----------
    .. footbibliography::
    """
    vertices = _grid_vertices(grid)
    with running(verbose):
        signals = read_sensors(epochs, picks)
        during = _window(signals, active, "active")
        if isinstance(baseline, mne.BaseEpochs | mne.io.BaseRaw):
            before = read_sensors(baseline, signals.names)
            if before.names != signals.names:
                raise ValueError(
                    "The baseline epochs have further bad channels. Give both the same "
                    "info['bads']."
                )
            warn(
                *movement_warnings(
                    sensor_places(epochs.info, signals.names),
                    sensor_places(baseline.info, signals.names),
                    "the epochs and the baseline",
                    "That passes for a change of power. Bring them to one position.",
                ),
                *(note for note in before.warnings if note not in signals.warnings),
            )
        else:
            before = _window(signals, baseline, "baseline")
        bands = [band_covariance(part, fmin, fmax) for part in (during, before)]
        lead_field = make_lead_field(
            grid,
            epochs.info,
            signals.names,
            noise_cov=noise_cov,
            data_cov=covariance(during) + covariance(before),
        )
        warn(*signals.warnings, *lead_field.warnings)
        filters = _common_filters(lead_field, bands, reg)
        powers = [np.sum(filters @ band * filters, axis=1) for band in bands]
    return mne.VolSourceEstimate(
        10 * np.log10(powers[0] / powers[1])[:, None],
        [vertices[np.isin(grid.names, lead_field.source_names)]],
        tmin=during.times[0],
        tstep=len(during.times) / during.sfreq,
        subject=None if grid._spacing is None else "fsaverage",
    )


def _common_filters(
    lead_field: LeadField, bands: list[np.ndarray], reg: float
) -> np.ndarray:
    """Give one filter over the channels per grid point, for both windows."""
    whitener = lead_field.whitener
    during, before = (whitener @ band @ whitener.T for band in bands)
    mean = np.trace(during + before) / whitener.shape[1]
    change = np.abs(np.linalg.eigvalsh(during - before)).max()
    reg = check_number("reg", reg, minimum=0) * max(
        1, _OFF_GRID_LOADING * change / mean
    )
    filters, _ = lcmv_filters(lead_field, bands[0] + bands[1], reg, "unit-noise-gain")
    return filters @ whitener


def peak_dipoles(
    stc: mne.VolSourceEstimate,
    grid: Dipoles,
    *,
    n_peaks: int = 1,
    near: Mapping[str, Any] | None = None,
    mode: str = "abs",
    threshold: float = 0.25,
    min_distance: float = 20.0,
    max_distance: float = 40.0,
) -> Dipoles:
    """Turn the peaks of a map into sources, with the grid's head model.

    Parameters
    ----------
    stc : mne.VolSourceEstimate
        A map with one time point, as from :func:`localize_band_power`.
    grid : Dipoles
        The grid of the map.
    n_peaks : int
        How many of the largest peaks to give, as ``"peak 1"``, ``"peak 2"`` and so on.
    near : dict | None
        MNI positions in mm by name. Each gets its nearest peak, in place of the
        largest peaks.
    mode : "abs" | "pos" | "neg"
        Whether to look for any change, for increases or for decreases.
    threshold : float
        The share of the largest peak below which a peak does not count.
    min_distance : float
        A peak does not count within this many mm of a larger one.
    max_distance : float
        How far, in mm, a peak may lie from a position in ``near``.

    Returns
    -------
    Dipoles
        The sources.

    See Also
    --------
    mne_dcm.localize_band_power : Make the map.
    mne_dcm.LeadFieldProjector : A signal for each of the sources.
    """
    check_option("mode", mode, ("abs", "pos", "neg"))
    n_peaks = check_integer("n_peaks", n_peaks)
    limit = check_number("max_distance", max_distance, above=0)
    rows, values = read_map(stc, grid)
    peaks = rows[
        _find_peaks(
            {"abs": np.abs(values), "pos": values, "neg": -values}[mode],
            grid.positions[rows],
            check_number("threshold", threshold, minimum=0),
            check_number("min_distance", min_distance, minimum=0),
        )
    ]
    if len(peaks) < (n_peaks if near is None else 1):
        raise ValueError(
            f"The map has {len(peaks)} peaks with mode={mode!r}, fewer than asked for. "
            "Lower n_peaks, threshold or min_distance, or change mode."
        )
    if near is None:
        largest = enumerate(peaks[:n_peaks], start=1)
        return grid.pick({grid.names[row]: f"peak {rank}" for rank, row in largest})
    chosen: dict[str, str] = {}
    for name, point in zip(*read_positions(near), strict=True):
        gaps = np.linalg.norm(grid.positions[peaks] - 1000 * point, axis=1)
        nearest = grid.names[peaks[gaps.argmin()]]
        if gaps.min() > limit:
            raise ValueError(
                f"The nearest peak to {name!r} is {gaps.min():.0f} mm away. Lower "
                "threshold, raise max_distance, or leave the source out."
            )
        if chosen.setdefault(nearest, name) != name:
            raise ValueError(
                f"{chosen[nearest]!r} and {name!r} have the same nearest peak. Lower "
                "threshold or min_distance, or leave one out."
            )
    return grid.pick(chosen)


def read_map(stc: Any, grid: Any) -> tuple[np.ndarray, np.ndarray]:
    """Give the grid's row and the value of each vertex of a map."""
    vertices = _grid_vertices(grid)
    if not isinstance(stc, mne.VolSourceEstimate):
        raise TypeError(f"stc must be a VolSourceEstimate; got a {type(stc).__name__}.")
    if stc.data.shape[1] != 1 or not np.isfinite(stc.data).all():
        raise ValueError(
            f"The map must be finite, with one time point; got {stc.data.shape[1]}. "
            "Use stc.mean() or stc.crop()."
        )
    if len(stc.vertices) != 1 or not np.isin(stc.vertices[0], vertices).all():
        raise ValueError("The map is not on this grid. Pass the grid it was made with.")
    return np.searchsorted(vertices, stc.vertices[0]), stc.data[:, 0]


def _grid_vertices(grid: Any) -> np.ndarray:
    if not isinstance(grid, Dipoles) or grid._vertices is None:
        raise TypeError(f"grid must come from Dipoles.grid(); got {grid!r:.60}.")
    return grid._vertices


def _window(signals: Signals, window: Any, name: str) -> Signals:
    if not isinstance(window, tuple | list | np.ndarray) or len(window) != 2:
        raise TypeError(f"{name} must be (start, end) in s; got {window!r:.60}.")
    return signals.crop(*window)


def _find_peaks(
    heights: np.ndarray, points: np.ndarray, threshold: float, min_distance: float
) -> list[int]:
    """Give the local maxima from the largest down, none too close to a larger one."""
    from scipy.spatial import KDTree

    tree = KDTree(points)
    step = np.median(tree.query(points, k=2)[0][:, 1])
    peaks: list[int] = []
    for index in np.argsort(-heights, kind="stable"):
        if heights[index] <= 0 or heights[index] < threshold * heights.max():
            break
        around = tree.query_ball_point(points[index], _NEIGHBORHOOD * step)
        gaps = np.linalg.norm(points[peaks] - points[index], axis=1)
        if heights[index] >= heights[around].max() and (gaps >= min_distance).all():
            peaks.append(int(index))
    return peaks
