"""SPM's M/EEG recordings: a header in a ``.mat`` file, and samples in a ``.dat``."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import mne
import numpy as np

from .._checks import check_memory, check_number
from .._logging import Verbose, log_level, warn
from .hdf5 import PathLike
from .spm_channels import make_info, place_sensors
from .spm_mat import read_file, scalar, structs, text, words

_FIELDS = (
    *("type", "Nsamples", "Fsample", "timeOnset", "transform.ID", "condlist"),
    *("data", "channels", "trials", "sensors", "fiducials", "montage"),
)
# The codes and names of NIfTI's types.
_TYPES = {
    **{2: "uint8", 4: "int16", 8: "int32", 16: "float32", 64: "float64"},
    **{256: "int8", 512: "uint16", 768: "uint32", 1024: "int64", 1280: "uint64"},
}


def read_spm_meeg(
    fname: PathLike,
    *,
    data_fname: PathLike | None = None,
    units: Mapping[str, str] | None = None,
    max_bytes: float | None = None,
    verbose: Verbose = None,
) -> mne.io.RawArray | mne.EpochsArray | list[mne.EvokedArray]:
    """Read a recording that SPM has converted or preprocessed.

    Parameters
    ----------
    fname : path-like
        The header, a MATLAB file of version 5 to 7.3, or the ``.dat`` file beside it.
    data_fname : path-like | None
        The samples. None is the ``.dat`` file beside the header that has its name, or
        else the name that the header gives. The folder that it gives is never used.
    units : dict | None
        The unit of the stored values by MNE's channel type or by channel name, as in
        ``{"eeg": "uV"}``, where the header's is unknown or wrong.
    max_bytes : float | None
        The most that the header may unpack to. None is 100 times its size, and at
        least 250 MB.
    verbose : bool | str | int | None
        MNE's log level.

    Returns
    -------
    mne.io.Raw | mne.Epochs | list of mne.Evoked
        Continuous, epoched or averaged data in V, T and T/m, with bad channels marked
        and sensors in the head frame. Raw has the events as annotations named
        ``"type/value"``. Trials that SPM marks as bad are dropped.

    See Also
    --------
    read_spm_dcm : Read the models that SPM has fitted.
    """
    path = Path(fname).expanduser()
    if path.suffix.lower() == ".dat":
        data_fname, path = data_fname or path, path.with_suffix(".mat")
    header = _read_header(path, max_bytes)
    with log_level(verbose):
        try:
            return _build(header, path, data_fname, units)
        except (KeyError, AttributeError, IndexError) as error:
            raise ValueError(
                f"The header {path} is incomplete ({error!r:.80}). Load it in SPM and "
                "save it again."
            ) from error


def _read_header(path: Path, max_bytes: float | None) -> dict[str, Any]:
    variables = read_file(path, _FIELDS, max_bytes)[0]
    header = variables.get("D")
    if not isinstance(header, dict) or not {"Fsample", "channels"} <= set(header):
        raise ValueError(
            f"{path} holds no M/EEG header of SPM8 or later; its variables are "
            f"{list(variables)[:8]}. Write it with D.save in SPM, and read fitted "
            "models with read_spm_dcm."
        )
    transform = text((header.get("transform") or {}).get("ID")) or "time"
    if transform != "time":
        raise ValueError(
            f"{path} holds the transform {transform!r} and not time series. Read the "
            "recording that it was computed from."
        )
    return header


def _build(
    header: dict[str, Any], path: Path, data_fname: PathLike | None, units: Any
) -> Any:
    sfreq = check_number("The header's Fsample", scalar(header["Fsample"]), above=0)
    channels, trials = structs(header["channels"]), structs(header["trials"])
    shape = len(channels), int(scalar(header["Nsamples"])), len(trials)
    data = _read_samples(header["data"], shape, path, data_fname)
    data, channels = _apply_montage(header.get("montage"), data, channels)
    info, scales = make_info(channels, sfreq, units)
    place_sensors(info, header.get("sensors"), header.get("fiducials"))
    data *= scales[:, None]
    kind, tmin = text(header.get("type")), scalar(header.get("timeOnset"))
    if kind in ("evoked", "grandmean"):
        return _evokeds(data, info, tmin, trials)
    if len(trials) == 1 and kind != "single":
        return _raw(data[0], info, tmin, trials[0])
    return _epochs(data, info, tmin, trials, words(header.get("condlist")))


def _find_samples(path: Path, named: str) -> Path:
    names = [f"{path.stem}.dat", f"{path.stem}.DAT"]
    names.append(named.replace("\\", "/").rpartition("/")[2])
    for name in names:
        if (path.parent / name).is_file():
            return path.parent / name
    raise FileNotFoundError(
        f"There is no data file {names[0]} beside {path}. Copy it there, or give "
        "data_fname."
    )


def _storage(stored: dict[str, Any]) -> tuple[dict[str, Any], np.dtype]:
    """Give the description of the array and its type; SPM8 has it a level lower."""
    array = stored["y"] if isinstance(stored.get("y"), dict) else stored
    code = scalar(array["dtype"])
    if code not in _TYPES:
        raise ValueError(
            f"The samples have the type code {code:g}, which is not that of real "
            "numbers. Save them as float32 in SPM."
        )
    dtype = np.dtype(_TYPES[int(code)])
    return array, dtype.newbyteorder(">" if scalar(array.get("be")) else "<")


def _read_samples(
    stored: Any, shape: tuple[int, int, int], path: Path, data_fname: PathLike | None
) -> np.ndarray:
    """Give (n_trials, n_channels, n_times) in the header's units."""
    if not isinstance(stored, dict) or not math.prod(shape):
        raise ValueError(f"{path} is a header with no data. Link it to some in SPM.")
    array, dtype = _storage(stored)
    sizes = [int(size) for size in np.ravel(array["dim"])]
    if (*sizes, 1, 1)[:3] != shape or math.prod(sizes) != math.prod(shape):
        raise ValueError(
            f"{path} describes {shape} channels, samples and trials, but an array of "
            f"{tuple(sizes)}. Load it in SPM and save it again."
        )
    if data_fname is None:
        source = _find_samples(path, text(array.get("fname")))
    else:
        source = Path(data_fname).expanduser()
    offset = int(scalar(array.get("offset")))
    needed, found = offset + math.prod(shape) * dtype.itemsize, source.stat().st_size
    sizes_found = f"it has {found} bytes, and {path.name} describes {needed}"
    if found < needed:
        raise ValueError(f"{source} is too short: {sizes_found}. Copy it again.")
    if found > needed:
        warn(
            f"{source} is too long: {sizes_found}. Check that they belong together; "
            "if not, what was read is meaningless."
        )
    check_memory(8.0 * math.prod(shape), str(source), "Crop or downsample it in SPM.")
    mapped = np.memmap(source, dtype, "r", offset, shape[::-1])
    data = np.array(mapped.transpose(0, 2, 1), dtype=float, order="C")
    for name, apply in ("scl_slope", np.multiply), ("scl_inter", np.add):
        if np.size(values := array.get(name, ())):
            apply(data, _per_sample(values, shape, name), out=data)
    return data


def _per_sample(values: np.ndarray, shape: tuple[int, ...], name: str) -> np.ndarray:
    """Align a scaling with the data; MATLAB leaves out the last axes of size one."""
    values = values.reshape((*values.shape, 1)[:3])
    if any(own not in (1, size) for own, size in zip(values.shape, shape, strict=True)):
        raise ValueError(
            f"The scaling {name} has the shape {values.shape}, and the data {shape}. "
            "Save them as float32 in SPM."
        )
    return values.transpose(2, 0, 1)


def _apply_montage(
    montages: Any, data: np.ndarray, channels: list[dict[str, Any]]
) -> tuple[np.ndarray, list[dict[str, Any]]]:
    """Mix the channels as SPM shows them: the file holds them without the montage."""
    active = int(scalar(montages.get("Mind"))) if isinstance(montages, dict) else 0
    if not active:
        return data, channels
    montage = structs(montages["M"])[active - 1]
    weights, mixed = montage["tra"], structs(montage["channels"])
    if weights.shape != (len(mixed), len(channels)):
        raise ValueError(
            f"The online montage has the shape {weights.shape}, for {len(channels)} "
            "channels. Apply it or switch it off in SPM."
        )
    # A channel full of NaN must not spoil those that it has no part in.
    rows = [row[row != 0] @ data[:, row != 0] for row in weights]
    return np.stack(rows, axis=1), mixed


def _raw(
    data: np.ndarray, info: mne.Info, tmin: float, trial: dict[str, Any]
) -> mne.io.RawArray:
    sfreq = info["sfreq"]
    raw = mne.io.RawArray(data, info, max(round(tmin * sfreq), 0))
    # Events are timed on a clock that counts samples from one.
    start = scalar(trial.get("onset")) or 1 / sfreq
    onsets, durations, names, concerned = [], [], [], []
    for event in structs(trial.get("events")):
        kind, values = text(event.get("type")), words(event.get("value"))
        own: list[str] = []
        if kind.lower().startswith("artefact"):
            own = [name for name in values if name in info["ch_names"]]
            kind, values = f"BAD_{kind}", []
        onset = scalar(event["time"]) - start
        onsets.append(0.0 if -1.5 / sfreq < onset < 0 else onset)
        durations.append(scalar(event.get("duration")))
        names.append("/".join(filter(None, [kind, *values])) or "event")
        concerned.append(own)
    marks = mne.Annotations(onsets, durations, names, ch_names=concerned)
    return raw.set_annotations(marks)


def _label(trial: dict[str, Any]) -> str:
    return text(trial.get("label")) or "Undefined"


def _epochs(
    data: np.ndarray,
    info: mne.Info,
    tmin: float,
    trials: list[dict[str, Any]],
    order: list[str],
) -> mne.EpochsArray:
    sfreq, labels = info["sfreq"], [_label(trial) for trial in trials]
    names = dict.fromkeys([*(name for name in order if name in labels), *labels])
    event_id = {name: code for code, name in enumerate(names, 1)}
    starts = np.round([scalar(trial.get("onset")) * sfreq for trial in trials])
    # Where the clock goes back, as in merged runs, a trial follows the one before.
    gaps = np.diff(starts)
    gaps[gaps <= 0] = data.shape[-1]
    samples = np.cumsum([max(starts[0] - 1, 0), *gaps]) + max(round(-tmin * sfreq), 0)
    codes = [event_id[label] for label in labels]
    events = np.column_stack([samples, np.zeros(len(codes)), codes]).astype(int)
    epochs = mne.EpochsArray(data, info, events, tmin, event_id)
    # The constructor rounds the first time to a whole sample.
    epochs.shift_time(tmin, relative=False)
    is_bad = np.array([bool(scalar(trial.get("bad"))) for trial in trials])
    return epochs.drop(is_bad, reason="SPM")


def _evokeds(
    data: np.ndarray, info: mne.Info, tmin: float, trials: list[dict[str, Any]]
) -> list[mne.EvokedArray]:
    evokeds = []
    for values, trial in zip(data, trials, strict=True):
        if scalar(trial.get("bad")):
            warn(f"The average {_label(trial)!r} is marked as bad, and was left out.")
            continue
        nave = max(round(scalar(trial.get("repl"))), 1)
        evoked = mne.EvokedArray(values, info, 0.0, _label(trial), nave)
        evokeds.append(evoked.shift_time(tmin, relative=False))
    return evokeds
