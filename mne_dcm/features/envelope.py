"""The envelope of a sound, at the rate of a recording."""

from typing import Any

import numpy as np
from scipy import fft, ndimage, signal

from .._checks import check_integer, check_number

_PADDING = 32  # Samples of the result, over which the ends of a transform meet.
_OVERSAMPLING = 8


def audio_envelope(
    audio: Any, audio_sfreq: float, sfreq: float, *, n_times: int | None = None
) -> np.ndarray:
    """Give the envelope of a sound, at the sampling rate of a recording.

    The envelope is the magnitude of the analytic signal, and is resampled with no
    delay. Add it to a recording as a misc channel, and name that in the ``bands`` of
    :class:`PhaseCoupling`.

    Parameters
    ----------
    audio : array-like, shape (n_samples,) or (n_samples, n_channels)
        The sound, as :func:`scipy.io.wavfile.read` gives it. The envelopes of its
        channels are averaged.
    audio_sfreq : float
        Its sampling rate in Hz.
    sfreq : float
        The recording's sampling rate in Hz; the two need have no common divisor.
    n_times : int | None
        The length to cut the result to, or to fill up with silence.

    Returns
    -------
    ndarray, shape (n_times,)
        The envelope in the unit of ``audio``. Both begin at the same time.

    See Also
    --------
    mne_dcm.PhaseCoupling : Estimate how the sound's rhythm drives the brain's.
    mne_dcm.add_event_phases : Make a phase from the times of events.

    Examples
    --------
    >>> import numpy as np
    >>> import mne_dcm
    >>> tone = 0.5 * np.sin(2 * np.pi * 440 * np.arange(16000) / 8000)
    >>> envelope = mne_dcm.audio_envelope(tone, 8000, 100)
    >>> print(len(envelope), envelope[100].round(2))
    200 0.5
    """
    sound = np.asarray(audio)
    sfreq = check_number("sfreq", sfreq, above=0)
    ratio = check_number("audio_sfreq", audio_sfreq, above=0) / sfreq
    if ratio < 1:
        raise ValueError(
            f"audio_sfreq ({audio_sfreq:g} Hz) is below sfreq ({sfreq:g} Hz). Give the "
            "sound's rate first and the recording's second."
        )
    tracks = sound[:, None] if sound.ndim == 1 else sound
    is_real = sound.dtype.kind in "fiu"
    if not is_real or tracks.ndim != 2 or not 0 < tracks.shape[1] < len(tracks) / ratio:
        raise ValueError(
            "audio must be real, with shape (n_samples,) or (n_samples, n_channels), "
            f"and last several samples of the recording; got {sound.dtype} "
            f"{sound.shape}."
        )
    if not np.isfinite(tracks).all():
        raise ValueError("audio holds NaN or infinite values. Replace them with zeros.")
    size = fft.next_fast_len(len(tracks) + int(_PADDING * ratio))
    envelope = np.zeros(size)
    for track in tracks.T:
        envelope += abs(signal.hilbert(track - track.mean(dtype=float), size))
    # A grid that is fine enough for splines, with nothing left that would alias.
    n_fine = int(_OVERSAMPLING * size / ratio)
    spectrum = fft.rfft(envelope / tracks.shape[1])[: n_fine // 2 + 1]
    freqs = np.arange(len(spectrum)) * ratio / size
    spectrum *= np.sin(np.pi / 2 * np.clip((0.5 - freqs) / 0.1, 0, 1)) ** 2
    fine = fft.irfft(spectrum, n_fine) * n_fine / size
    positions = np.arange(round(len(tracks) / ratio)) * ratio * n_fine / size
    result = ndimage.map_coordinates(fine, positions[None], mode="grid-wrap")
    if n_times is None:
        return result
    n_times = check_integer("n_times", n_times)
    return np.pad(result[:n_times], (0, max(n_times - len(result), 0)))
