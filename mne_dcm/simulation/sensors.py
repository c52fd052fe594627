"""Source signals as MEG and EEG sensors would record them."""

from collections.abc import Mapping
from typing import Any

import mne
import numpy as np

from .._checks import RandomState, check_number, look_up, make_rng
from .._logging import Verbose, running, warn
from ..inputs.signals import load_epochs
from ..sources.containers import epochs_like, with_timing
from ..sources.dipoles import Dipoles, check_dipoles, check_orientations
from ..sources.forward import SENSOR_TYPES, compute_gain
from ..sources.whitening import channel_types, complement, projector_vectors

_USUAL_MOMENT = 1e-8


def project_to_sensors(
    source_epochs: mne.BaseEpochs,
    dipoles: Dipoles,
    info: mne.Info,
    *,
    orientations: Any = None,
    snr: float = 10.0,
    scale: float | None = None,
    random_state: RandomState = 0,
    verbose: Verbose = None,
) -> mne.EpochsArray:
    """Pass source signals through a head model, and add white sensor noise.

    Parameters
    ----------
    source_epochs : mne.Epochs
        The signals, with a channel named after each of the dipoles.
    dipoles : Dipoles
        The sources and the head model. Each source is at its given position. The
        weights of a patch's spatial modes are drawn from their prior.
    info : mne.Info
        The sensors. Its MEG and EEG channels are simulated and its projectors are
        applied; without any, EEG is referenced to infinity. Its rate is not used.
    orientations : dict | array-like, shape (n_sources, 3) | None
        The direction of each source in the head frame. None draws them at random
        from the directions that the sensors can see.
    snr : float
        The RMS of the signal over that of the noise, within each channel type.
        ``numpy.inf`` adds no noise.
    scale : float | None
        The moment in A·m per unit of the signals. None makes their RMS 10 nA·m.
    random_state : int | numpy.random.Generator | None
        The seed of the orientations and the noise.
    verbose : bool | str | int | None
        MNE's log level.

    Returns
    -------
    mne.EpochsArray
        The recording, with the events, metadata and times of ``source_epochs``.

    See Also
    --------
    mne_dcm.Dipoles : Place the sources in a head.
    mne_dcm.LeadFieldProjector : Go from sensors back to sources.

    Examples
    --------
    >>> import mne
    >>> from mne_dcm import Dipoles, simulation
    >>> sources = simulation.simulate_evoked(["V1"], n_epochs=2)
    >>> montage = mne.channels.make_standard_montage("biosemi32")
    >>> info = mne.create_info(montage.ch_names, 250.0, "eeg").set_montage(montage)
    >>> dipoles = Dipoles({"V1": (0, -80, 10)})
    >>> eeg = simulation.project_to_sensors(sources, dipoles, info)
    >>> len(eeg.ch_names)
    32
    """
    if not isinstance(source_epochs, mne.BaseEpochs) or not isinstance(info, mne.Info):
        raise TypeError(
            "source_epochs must be Epochs and info an Info; got "
            f"{type(source_epochs).__name__} and {type(info).__name__}."
        )
    noise_level = 0.0 if snr == np.inf else 1 / check_number("snr", snr, above=0)
    rng = make_rng(random_state)
    with running(verbose):
        epochs = load_epochs(source_epochs)
        moments = _moments(epochs, check_dipoles(dipoles), scale)
        picks = mne.pick_types(info, meg=True, eeg=True, ref_meg=True, exclude=[])
        if not len(picks):
            raise ValueError("info has no MEG or EEG channel. Check the channel types.")
        sensors = with_timing(mne.pick_info(info, picks, verbose=False), epochs.info)
        types = channel_types(sensors, sensors["ch_names"])
        rows = np.flatnonzero(np.isin(types, SENSOR_TYPES))
        names, types = [sensors["ch_names"][row] for row in rows], types[rows]
        gain = compute_gain(dipoles, sensors, names)
        warn(*gain.warnings)
        if orientations is None:
            directions = _visible_directions(gain.values, types, rng)
        else:
            directions = _unit_directions(orientations, dipoles.names)
        patterns = np.einsum("csx,sx->cs", gain.values, directions)
        for source, modes in gain.geometry.patches.items():
            # Each component of a unit moment has a variance of a third.
            patterns[:, source] += modes @ rng.normal(0, 3**-0.5, modes.shape[1])
        fields = patterns @ moments
        for kind in np.unique(types):
            signal = fields[:, types == kind]
            spread = noise_level * np.sqrt(signal.var(axis=(0, 2)).mean())
            fields[:, types == kind] += spread * rng.standard_normal(signal.shape)
        if sensors["projs"]:
            # MNE would skip the projectors that are marked as applied.
            good = [name not in sensors["bads"] for name in names]
            kept = complement(projector_vectors(sensors["projs"], names)[good])
            fields[:, good] = kept @ kept.T @ fields[:, good]
        data = np.zeros((len(fields), sensors["nchan"], fields.shape[-1]))
        data[:, rows] = fields
        return epochs_like(epochs, data, sensors)


def _moments(
    epochs: mne.BaseEpochs, dipoles: Dipoles, scale: float | None
) -> np.ndarray:
    rows = [look_up("source", name, epochs.ch_names) for name in dipoles.names]
    signals = epochs.get_data(rows, verbose=False)
    spread = np.sqrt(signals.var(axis=(0, 2)).mean())
    if not 0 < spread < np.inf:
        raise ValueError("The source signals are flat, or hold NaN or infinite values.")
    if scale is None:
        return signals * (_USUAL_MOMENT / spread)
    return signals * check_number("scale", scale, above=0)


def _visible_directions(
    gain: np.ndarray, types: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    balanced = gain.copy()
    for kind in np.unique(types):
        balanced[types == kind] /= np.linalg.norm(gain[types == kind])
    _, strengths, axes = np.linalg.svd(balanced.swapaxes(0, 1), full_matrices=False)
    axes = axes * (strengths > 0.2 * strengths[:, :1])[..., None]
    draws = np.einsum("sox,soy,sy->sx", axes, axes, rng.standard_normal((len(axes), 3)))
    return draws / np.linalg.norm(draws, axis=1, keepdims=True)


def _unit_directions(orientations: Any, names: list[str]) -> np.ndarray:
    if isinstance(orientations, Mapping):
        if set(orientations) != set(names):
            raise ValueError(
                f"orientations must name the sources {names}; got {list(orientations)}."
            )
        orientations = [orientations[name] for name in names]
    vectors = check_orientations(orientations, len(names))
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)
