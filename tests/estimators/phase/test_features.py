import mne
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import hilbert

from mne_dcm import audio_envelope
from mne_dcm.estimators.phase.features import extract_phases, read_rhythms
from mne_dcm.estimators.phase.network import wrap
from mne_dcm.estimators.phase.series import unwrap
from validation.estimators.phase import as_epochs, driven, filtered_noise

TIMES = np.arange(600) / 200
TRUTH = np.random.default_rng(0).uniform(0, 6, (4, 2, 1)) + 2 * np.pi * 6.3 * TIMES


def phases_of(X, method="hilbert", band=(4, 8), **options):
    rhythms = read_rhythms(X, None, method, picks=None, named=())
    return extract_phases(rhythms, [band] * len(rhythms.names), method, **options)


def error(phases, truth=TRUTH):
    return wrap(phases.data - truth[..., np.round(phases.times * 200).astype(int)])


def tfr(output="complex", **options):
    epochs = as_epochs(np.cos(TRUTH), 200)
    return epochs.compute_tfr(
        "morlet", [5.0, 6.0, 7.0, 20.0], n_cycles=4, output=output, **options
    )


@pytest.mark.parametrize("method", ["hilbert", "morlet"])
def test_phases_are_unshifted_and_edges_are_dropped(method):
    epochs = as_epochs(np.cos(TRUTH) + np.cos(4 * TRUTH) + 5, 200)
    whole, cut = phases_of(epochs, method), phases_of(epochs, method, tmin=1, tmax=1.3)
    assert (whole.times[0], whole.times[-1]) == (0.125, 2.87)
    assert abs(error(whole)).max() < 0.1
    assert cut.times[[0, -1]].tolist() == [1, 1.3]
    assert abs(error(cut)).max() < 0.005
    np.testing.assert_allclose(whole.freqs, 6.3, atol=0.01)


@pytest.mark.parametrize(
    ("output", "decim"), [("complex", 1), ("phase", 1), ("complex", 25)]
)
def test_a_tfr_gives_the_phase_even_when_decimated_past_the_rhythm(output, decim):
    phases = phases_of(tfr(output, decim=decim), tmin=0.5, tmax=2.5)
    assert abs(error(phases)).max() < 0.01
    np.testing.assert_allclose(phases.freqs, 6.3, atol=0.01)


@given(st.floats(-9, 9), st.integers(0, 99))
def test_unwrapping_undoes_wrapping_at_any_speed(turn, seed):
    path = np.cumsum(turn + np.random.default_rng(seed).uniform(-1, 1, (2, 50)), axis=1)
    np.testing.assert_allclose(
        np.diff(unwrap(wrap(path), turn)), np.diff(path), atol=1e-9
    )


def test_strong_noise_on_unwrapped_phases_is_no_jump():
    noisy = TRUTH[:, 0] + np.random.default_rng(0).normal(0, 1.2, (4, 600))
    np.testing.assert_array_equal(unwrap(noisy), noisy)


def test_the_protophase_of_a_warped_cycle_becomes_its_phase():
    warped = as_epochs(wrap(TRUTH + 0.4 * np.sin(TRUTH) + 0.1 * np.sin(2 * TRUTH)), 200)
    assert abs(error(phases_of(warped, "given"))).max() > 0.4
    assert abs(error(phases_of(warped, "given", protophase=True))).max() < 0.01


def test_sampling_in_step_with_the_rhythm_is_no_warp():
    regular = np.broadcast_to(0.3 + 2 * np.pi * 20 * TIMES, (1, 2, 600))
    phases = phases_of(as_epochs(regular, 200), "given", None, protophase=True)
    assert abs(error(phases, regular)).max() < np.pi / 1024  # Half a bin.


def test_the_memory_follows_the_filter_or_else_the_data():
    noise = filtered_noise(0, 200, 10, 4.0)
    assert phases_of(noise).memory.tolist() == [0.25, 0.25]
    assert phases_of(noise, band=(1, 40)).memory.min() > 0.15
    own = as_epochs(phases_of(noise).data, 200)
    assert phases_of(own, "given").memory.tolist() == [0.25, 0.25]
    guessed = phases_of(own, "given", None).memory
    assert 0.25 <= guessed.min() <= guessed.max() <= 0.5
    rough = phases_of(driven(0, output="phase", phase_noise={"B": 0.1}), "given")
    assert rough.memory.tolist() == [0.01, 0.01]
    assert rough.jitter.tolist() == [False, True]


@pytest.mark.parametrize("band", [(4, 8), None])
@pytest.mark.parametrize("jitter", [0, 0.01])
def test_a_users_own_hilbert_phases_are_not_taken_for_rough(band, jitter):
    angles = np.angle(hilbert(filtered_noise(0, 500, 10, 2.0).get_data()))
    angles += np.random.default_rng(0).normal(0, jitter, angles.shape)
    assert phases_of(as_epochs(angles, 500), "given", band).memory.min() > 0.15


def test_warnings_of_what_is_in_the_band():
    rng = np.random.default_rng(0)
    noise = rng.normal(size=TRUTH.shape)
    assert not phases_of(as_epochs(noise, 200), band=(40, 70)).warnings
    humming = as_epochs(noise + np.sin(100 * np.pi * TIMES), 200)
    assert "line noise" in phases_of(humming, band=(40, 70)).warnings[0]
    assert (
        "filter edge"
        in phases_of(humming.copy().filter(None, 7, method="iir")).warnings[0]
    )
    assert "clean rhythm" in phases_of(as_epochs(noise, 200), band=None).warnings[0]
    assert (
        "outside its band"
        in phases_of(as_epochs(TRUTH, 200), "given", (8, 12)).warnings[0]
    )


def signals():
    return as_epochs(np.cos(TRUTH), 200)


@pytest.mark.parametrize(
    ("make", "options", "message"),
    [
        (lambda: tfr("power"), {}, "output='complex'"),
        (tfr, {"band": (9, 12)}, "no frequency from 9 to 12"),
        (lambda: tfr(decim=100), {}, "Lower decim"),
        (signals, {"method": "given"}, "phase in radians"),
        (signals, {"method": "morlet", "n_cycles": 40}, "longer than the epoch"),
        (signals, {"method": "morlet", "band": None}, "needs a band"),
        (signals, {"tmin": 0, "tmax": 0.1}, "Too few samples"),
        (
            lambda: as_epochs(TRUTH, 200).apply_baseline((0, 1)),
            {"method": "given"},
            "baseline=None",
        ),
        (
            lambda: as_epochs(np.cos(TRUTH) * np.arange(4)[:, None, None], 200),
            {},
            "flat in epoch 0",
        ),
    ],
)
def test_what_holds_no_phase_is_refused(make, options, message):
    with pytest.raises(ValueError, match=message):
        phases_of(make(), **options)


def test_nothing_under_a_bad_annotation_reaches_the_phases():
    data = np.cos(TRUTH[0])
    data[:, 280:320] = np.nan
    raw = mne.io.RawArray(data, mne.create_info(2, 200.0, "eeg"))
    phases = phases_of(raw.set_annotations(mne.Annotations(1.4, 0.2, "BAD")))
    assert phases.spans == [(0, 230), (320, 550)]
    for span in phases.spans:
        assert abs(error(phases, TRUTH[:1])[..., slice(*span)]).max() < 0.06


@pytest.mark.parametrize("sfreq", [100, 600.615])
def test_the_envelope_is_on_time_and_does_not_alias(sfreq):
    def slow(times):
        return 1 + 0.5 * np.sin(2 * np.pi * 4.3 * times)

    times = np.arange(3 * 8000) / 8000
    flutter = 0.3 * np.sin(2 * np.pi * (sfreq - 5) * times)
    sound = 1e4 * (slow(times) + flutter) * np.sin(2 * np.pi * 2000 * times)
    envelope = audio_envelope(np.c_[sound, -sound].astype(np.int16), 8000, sfreq)
    assert len(envelope) == round(3 * sfreq)
    expected = slow(np.arange(len(envelope)) / sfreq)
    np.testing.assert_allclose(envelope[40:-40] / 1e4, expected[40:-40], atol=2e-3)
    padded = audio_envelope(sound, 8000, sfreq, n_times=len(envelope) + 5)
    np.testing.assert_allclose(padded, np.pad(envelope, (0, 5)), atol=2)


@pytest.mark.parametrize(
    ("audio", "rate", "message"),
    [
        (np.ones(900), 50, "rate first"),
        (np.ones((2, 900)), 8000, "shape"),
        (np.full(900, np.nan), 8000, "NaN"),
    ],
)
def test_bad_audio(audio, rate, message):
    with pytest.raises(ValueError, match=message):
        audio_envelope(audio, rate, 100)
