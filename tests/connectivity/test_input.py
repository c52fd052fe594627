"""What users bring, for every measure."""

import tracemalloc

import mne
import mne_connectivity
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mne_dcm
from mne_dcm import cross_correlation, generalized_synchrony, phase_locking_value
from validation.connectivity import henon_maps, literal_correlation

BANDS = pytest.mark.parametrize("band", [{}, {"fmin": 8, "fmax": 20}])


def same(first, second, atol=1e-9):
    assert_allclose(first.get_data("dense"), second.get_data("dense"), atol=atol)


def estimates(data, kind=mne.SourceEstimate):
    is_surface = kind is mne.SourceEstimate
    vertices = [np.arange(2), np.arange(2)] if is_surface else [np.arange(4)]
    return [kind(epoch, vertices, -1.0, 0.01) for epoch in data]


@BANDS
@pytest.mark.parametrize("quantised", [False, True])
def test_unit_precision_offset_and_order(measure, data, band, quantised):
    data = (3 * data).round() if quantised else data
    untouched, order = data.copy(), [2, 0, 3, 1]
    clean = measure(data, sfreq=100, **band)
    assert_array_equal(data, untouched)
    for changed in (data * 1e-13, data * 1e6, 0.1 * data + 1000):
        same(measure(changed, sfreq=100, **band), clean)
    same(measure((data * 1e-6).astype(np.float32), sfreq=100, **band), clean, 1e-6)
    reordered = measure(data[:, order], sfreq=100, **band).get_data()
    assert_allclose(reordered, clean.get_data()[np.ix_(order, order)], atol=1e-9)


def test_a_flipped_sign(measure, data):
    signs = np.array([[1], [1], [-1], [1]])
    flips = signs * signs.T if measure is cross_correlation else 1
    flipped = measure(data * signs, sfreq=100).get_data()
    assert_allclose(flipped * flips, measure(data, sfreq=100).get_data(), atol=1e-9)


def test_lazy_epochs_with_rejection(measure, data, epochs):
    data = data.copy()
    data[1, 0, 50] = 1e3
    raw = mne.io.RawArray(np.hstack(data), epochs.info)
    events = np.c_[200 * np.arange(4), np.zeros(4, int), [1, 3, 2, 1]]
    options = {"tmin": 0, "tmax": 1.99, "baseline": None, "reject": {"eeg": 500}}
    lazy = mne.Epochs(raw, events, metadata=pd.DataFrame({"n": range(4)}), **options)
    result = measure(lazy, average=False)
    same(result, measure(epochs[[0, 2, 3]], average=False))
    assert result.metadata["n"].tolist() == [0, 2, 3]
    assert result.events[:, 2].tolist() == [1, 2, 1]
    assert len(lazy.events) == 4


def test_bad_and_other_channels(measure, data, epochs, wrap):
    extra = np.stack([np.nan * data[:, 0], 0 * data[:, 0], data[:, 1], data[:, 2]], 1)
    names = ["bad", "STI", "EOG", "speech", *epochs.ch_names]
    types = ["eeg", "stim", "eog", "misc", "eeg", "mag", "grad", "eeg"]
    crowded = wrap(np.concatenate([extra, data], axis=1), names, types)
    crowded.info["bads"] = ["bad"]
    same(measure(crowded), measure(epochs))
    with_reference = wrap(data, types=["mag", "mag", "mag", "ref_meg"])
    same(measure(with_reference), measure(epochs, picks=[0, 1, 2]))
    assert measure(crowded).names == epochs.ch_names
    pair = measure(epochs, picks=[0, 2]).get_data()[0, 1]
    assert_allclose(
        measure(crowded, picks=["EEG 001", "speech"]).get_data()[0, 1], pair
    )
    for indices in (["EEG 001 -> speech"], (["EEG 001"], ["speech"])):
        named = measure(crowded, indices=indices, compact=True)
        assert_allclose(
            named.get_data(), measure(crowded, picks=named.names).get_data()[1, 0]
        )


@pytest.mark.filterwarnings("ignore:.*invalid netcdf")
@pytest.mark.parametrize(
    ("options", "kind"),
    [
        ({}, "Connectivity"),
        ({"indices": ([0], [2]), "freqs": [10]}, "SpectralConnectivity"),
        ({"indices": ([0], [2]), "compact": True}, "Connectivity"),
        ({"window": 1, "fmin": 5}, "TemporalConnectivity"),
        (
            {"freqs": [10, 20], "window": 1, "average": False},
            "EpochSpectroTemporalConnectivity",
        ),
    ],
)
def test_containers_survive_saving(measure, epochs, options, kind, tmp_path):
    result = measure(epochs, **options)
    assert type(result) is getattr(mne_connectivity, kind)
    result.save(tmp_path / "con.nc")
    read = mne_connectivity.read_connectivity(tmp_path / "con.nc")
    same(read, result)
    assert list(read.names) == epochs.ch_names
    assert read.method == measure.__name__


@pytest.mark.filterwarnings("ignore:.*invalid netcdf")
def test_direction_survives_saving(wrap, tmp_path):
    maps = henon_maps(0.4, 1000, np.random.default_rng(0))[:, ::-1]
    result = generalized_synchrony(wrap(maps, "BA"), directed=True)
    result.save(tmp_path / "con.nc")
    read = mne_connectivity.read_connectivity(tmp_path / "con.nc")
    a, b = (list(read.names).index(name) for name in "AB")
    assert read.get_data()[a, b] > read.get_data()[b, a] + 0.1
    assert read.attrs["dimension"] == result.attrs["dimension"]


def test_source_estimates(measure, data, epochs):
    clean, stcs = measure(epochs), estimates(data)
    same(measure(stcs), clean)
    same(measure(iter(estimates(data, mne.VolSourceEstimate))), clean)
    labels = [mne.Label([0], hemi=hemi, name=hemi) for hemi in ("lh", "rh")]
    same(measure(stcs, labels=labels), measure(epochs, picks=[0, 2]))
    generator = iter(stcs)
    measure(generator)
    with pytest.raises(ValueError, match="used up"):
        measure(generator)


def test_windows_at_the_ends_at_an_odd_rate(measure, data, wrap):
    odd = wrap(data, sfreq=600.615, tmin=-0.2)
    before = odd.copy().crop(None, -0.05)
    options = {"tmin": odd.times[50], "tmax": odd.times[-1]}
    if measure is phase_locking_value:  # Its phases come from the whole epoch.
        same(measure(odd, tmax=-0.05), measure(before), 0.05)
    else:
        same(measure(odd, tmax=-0.05), measure(before))
        same(measure(odd, **options), measure(data[..., 50:], sfreq=600.615))
    times = measure(odd, window=0.15, step=0.0125).times
    assert_allclose(np.subtract(times, times[0]), 0.0125 * np.arange(15), atol=1e-3)


def test_threads_pairs_and_numpy_integers(measure, data):
    clean = measure(data, sfreq=100, window=1)
    same(measure(data, sfreq=np.int64(100), window=np.int32(1), n_jobs=-1), clean, 0)
    indices = np.array([0, 3, 1], np.int32), [2, 0, 1]
    chosen = measure(data, sfreq=100, window=1, indices=indices, n_jobs=np.int64(2))
    assert_allclose(
        chosen.get_data("dense")[indices], clean.get_data()[indices], atol=1e-12
    )
    assert chosen.get_data().shape == (4, 4, 3)


@BANDS
def test_the_sampling_rate_matters_little(measure, band):
    fast = mne_dcm.simulation.simulate_areas(0.1, n_epochs=10, duration=2)
    options = dict(band)
    if measure is mne_dcm.mutual_information:  # The default bins follow the samples.
        options["n_bins"] = 8
    values = [
        measure(e, **options).get_data()[0, 1]
        for e in (fast, fast.copy().resample(250))
    ]
    assert_allclose(*values, atol=0.04)


def test_threads_share_many_blocks():
    data = np.random.default_rng(0).standard_normal((40, 16, 2000))
    options = {"sfreq": 100, "fmin": 5, "fmax": 20, "window": 4}
    one, two = (cross_correlation(data, n_jobs=n, **options) for n in (1, 2))
    assert_array_equal(one.get_data(), two.get_data())
    each = cross_correlation(data, average=False, n_jobs=2, **options)
    assert_allclose(each.get_data().mean(axis=0), one.get_data(), atol=1e-12)


def test_one_signal_one_long_epoch_and_dependent_channels(measure, data, epochs):
    assert measure(epochs, picks=1).get_data().shape == (1, 1)
    raw = mne.io.RawArray(np.hstack(data), epochs.info)
    same(measure(raw), measure(np.hstack(data)[None], sfreq=100))
    values = measure(data[:, [0, 0, 1]] * [[1], [3], [1]], sfreq=100).get_data()
    assert_allclose(values[0], values[1], atol=1e-9)


@BANDS
def test_annotated_stretches_of_raw_are_left_out(measure, data, epochs, band):
    results = []
    for junk in (np.nan, 1e3):
        values = np.hstack(data)
        values[:, 300:350] = junk
        values[:, 350:] += np.nan_to_num(junk)
        raw = mne.io.RawArray(values, epochs.info)
        raw.set_annotations(mne.Annotations(3, 0.5, "BAD_move"))
        results.append(measure(raw, **band))
    same(*results)
    fixed = {"dimension": 2, "delay": 0.02} if measure is generalized_synchrony else {}
    sliding = measure(raw, window=1, step=1, **band, **fixed)
    assert_allclose(sliding.times, np.array([0, 1, 2, 4, 5, 6, 7]) + 0.495)
    last = measure(raw.copy().crop(3.5), tmin=3.5, **band, **fixed)
    assert_allclose(sliding.get_data()[..., -1], last.get_data(), atol=1e-9)


def test_no_lagged_product_reaches_across_a_gap(data, epochs):
    halves = data[:2] - data[:2].mean(axis=2, keepdims=True)
    halves /= halves.std(axis=2, keepdims=True)
    raw = mne.concatenate_raws([mne.io.RawArray(half, epochs.info) for half in halves])
    ours = cross_correlation(raw, max_lag=0.3, output="function").get_data()[0, 2, -1]
    assert_allclose(
        ours, np.mean([literal_correlation(h[0], h[2], 30) for h in halves])
    )


def test_memory_follows_the_output(measure):
    data = np.random.default_rng(0).standard_normal((1, 100, 400))
    own = {
        cross_correlation: {"max_lag": 100},
        generalized_synchrony: {"dimension": 2},
    }
    measure(data[:, :9], sfreq=1, **own.get(measure, {}))
    tracemalloc.start()
    result = measure(data, sfreq=1, **own.get(measure, {}))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.get_data().shape == (100, 100)
    assert peak < 0.5 * 100**2 * 400 * 8


def test_warnings_are_recorded(measure, epochs, wrap):
    def check(message, data, **options):
        with pytest.warns(RuntimeWarning, match=message):
            assert message in measure(data, **options).attrs["warnings"]

    check("filter edge", epochs.copy().filter(None, 20, method="iir"), fmin=15, fmax=30)
    noise = np.random.default_rng(0).standard_normal((4, 4, 400))
    humming = wrap(noise + np.sin(np.pi * np.arange(400) / 2), sfreq=200)
    check("line noise", humming, freqs=[20, 52])
    assert measure(wrap(noise, sfreq=200), freqs=[52]).attrs["warnings"] == ""
    raw = mne.io.RawArray(np.hstack(noise), epochs.info)
    raw.set_annotations(mne.Annotations(0.1, 1, "bad"))
    check("shorter than the filter", raw, fmin=4, fmax=8)


def test_locking_over_few_epochs_warns(epochs):
    with pytest.warns(RuntimeWarning, match="only 4 epochs"):
        assert "0.44" in phase_locking_value(epochs, over="epochs").attrs["warnings"]


@pytest.mark.parametrize(
    ("where", "value", "message"),
    [
        (np.s_[1, 1, 5], np.nan, "'Oz..' holds NaN"),
        (np.s_[1, 1, 5], np.inf, "'Oz..' holds NaN or infinite"),
        (np.s_[:, 1], 2.0, "'Oz..' is flat"),
        (np.s_[2, 1, 100:], 0.0, "'Oz..' is flat in epoch 2 from 0 s"),
    ],
)
def test_bad_values(measure, data, wrap, where, value, message):
    data[where] = value
    with pytest.raises(ValueError, match=message):
        measure(wrap(data), window=1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"picks": ["Oz"]}, "Did you mean 'Oz..'"),
        ({"indices": (["Oz"], [0])}, "Did you mean 'Oz..'"),
        ({"indices": ([0], [4])}, "holds 4, but 4 good"),
        ({"indices": ([0, 1], [2])}, "equally long"),
        ({"indices": ([0.5], [2])}, "holds 0.5"),
        ({"compact": "yes"}, "compact must be"),
        ({"indices": ["Oz.. ->"]}, "Malformed"),
        ({"fmin": 30, "fmax": 50}, "Nyquist"),
        ({"freqs": [48]}, "reaches 52.8 Hz.*Nyquist"),
        ({"freqs": []}, "freqs is empty"),
        ({"freqs": [10], "fmin": 8}, "not both"),
        ({"freqs": [0.5]}, "longer than the epoch"),
        ({"window": 0.03}, "Too few samples"),
        ({"tmin": 0, "tmax": 0.03}, "Too few samples"),
        ({"window": 100}, "in seconds"),
        ({"step": 1}, "needs a window"),
        ({"window": 1, "step": 0.001}, "under one sample"),
        ({"tmax": 5}, "within the data"),
        ({"n_jobs": 0}, "n_jobs"),
        ({"average": "yes"}, "average must be"),
    ],
)
def test_bad_arguments(measure, epochs, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        measure(epochs, **options)


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("cross_correlation", {"max_lag": 10}, "in seconds"),
        ("cross_correlation", {"output": "function", "window": 1}, "time axis"),
        ("mutual_information", {"n_bins": 1}, "at least 2"),
        ("mutual_information", {"n_bins": 300}, "too few samples"),
        ("generalized_synchrony", {"delay": 3}, "in seconds"),
        ("generalized_synchrony", {"delay": 0.001}, "under one sample"),
        ("generalized_synchrony", {"n_neighbors": 300}, "Too few samples"),
        ("phase_locking_value", {"freqs": [3], "n_cycles": 7}, "longer than the epoch"),
        ("phase_locking_value", {"phase": "morlet"}, "need freqs"),
        ("phase_locking_value", {"phase": "hilbert", "n_cycles": 3}, "quality"),
        ("phase_locking_value", {"ratio": 2}, "two integers"),
        ("phase_locking_value", {"ratio": (1, 3), "freqs": [20]}, "Nyquist"),
        ("phase_locking_value", {"over": "epochs", "average": False}, "epoch axis"),
    ],
)
def test_bad_arguments_of_one_measure(epochs, name, options, message):
    with pytest.raises(ValueError, match=message):
        getattr(mne_dcm, name)(epochs, **options)


def test_input_that_cannot_be_measured(measure, data, epochs):
    with pytest.raises(ValueError, match="No epochs are left"):
        measure(epochs[[]])
    with pytest.raises(ValueError, match="Too few samples"):
        measure(data[..., :4], sfreq=100)
    huge = np.broadcast_to(np.arange(2000.0) % 7, (1, 3000, 2000))
    with pytest.raises(MemoryError, match="indices"):
        measure(huge, sfreq=100, window=0.5, step=0.01, freqs=np.arange(5, 45))


def test_input_without_phase(data, epochs):
    rectified = estimates(abs(data))
    with pytest.raises(ValueError, match="rectified"):
        phase_locking_value(rectified)
    same(cross_correlation(rectified), cross_correlation(abs(data), sfreq=100))
    with pytest.raises(ValueError, match="several epochs"):
        phase_locking_value(epochs[0], over="epochs")
    with pytest.raises(ValueError, match="holds power"):
        phase_locking_value(epochs.compute_tfr("morlet", [10.0]))
    tfr = epochs.compute_tfr("morlet", [10.0], output="complex")
    with pytest.raises(TypeError, match="Only phase_locking_value"):
        cross_correlation(tfr)
    with pytest.raises(ValueError, match=r"frequencies \[10.0\]"):
        phase_locking_value(tfr, freqs=[10, 11])
    with pytest.raises(ValueError, match="n_cycles does not apply"):
        phase_locking_value(tfr, n_cycles=3)
    tfr.data[1, 0] = 0
    with pytest.raises(ValueError, match="flat in epoch 1"):
        phase_locking_value(tfr)
