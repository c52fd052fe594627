"""The connectivity measures, their surrogate tests and the neural-mass test bed."""

import functools
import itertools
import tempfile
from pathlib import Path

import mne
import numpy as np

import mne_dcm
from benchmarks.connectivity import nulls, paper
from benchmarks.measure import Finding, Speed, peak_megabytes, seconds, tally
from mne_dcm.simulation import simulate_areas
from validation import connectivity as truth
from validation import recordings
from validation.targets import (
    at_least,
    below,
    between,
    exactly,
    rising,
)

SHAPE, SFREQ, FREQS = (50, 64, 500), 250.0, np.linspace(8, 41, 12)
EMBEDDING = {"dimension": 3, "delay": 4 / SFREQ}
CASES = {
    "Cross-correlation, peak within 0.1 s": ("cross_correlation", {"max_lag": 0.1}),
    "Mutual information": ("mutual_information", {}),
    "Generalized synchrony": ("generalized_synchrony", EMBEDDING),
    "PLV, one band": ("phase_locking_value", {"fmin": 8, "fmax": 12}),
}


def _data(shape=SHAPE):
    return truth.autocorrelated(shape, np.random.default_rng(0))


def _call(name, data, **options):
    return functools.partial(getattr(mne_dcm, name), data, sfreq=SFREQ, **options)


def _timed_run(case, shape, path):
    name, options = CASES[case]
    _call(name, _data((1, 8, 500)), **options)()
    path.write_text(str(seconds(_call(name, _data(shape), **options), 1, warm=False)))


def _large(case, shape):
    """Take the time and the memory of one run in a new process."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "seconds")
        megabytes = peak_megabytes(_timed_run, case, shape, path)
        label = f"{case}, {' x '.join(map(str, shape))}"
        return Speed(label, float(path.read_text()), megabytes=megabytes)


def _beside_peers():
    with mne.use_log_level("error"):  # Importing frites changes MNE's log level.
        from frites.conn import conn_ccf
    from mne_connectivity import spectral_connectivity_time
    from sklearn.metrics import mutual_info_score

    # Every peer loops over epochs and pairs, so it runs on a part and is scaled up.
    data, size = _data(), "50 x 64 x 500"
    pairs = list(itertools.combinations(range(64), 2))

    def wavelets(n_epochs):
        return lambda: spectral_connectivity_time(
            data[:n_epochs], FREQS, "plv", average=True, sfreq=SFREQ
        )

    wavelets(1)()
    peer = "spectral_connectivity_time (5 epochs, scaled)"
    theirs = 10 * seconds(wavelets(5), 1, warm=False)
    # The FFTs and the sums over pairs are three quarters of the time. Hilbert phases
    # are slower because their filters ring longer, and so need longer FFTs.
    for phase in ("morlet", "hilbert"):
        ours = seconds(_call("phase_locking_value", data, freqs=FREQS, phase=phase), 1)
        case = f"PLV, 12 frequencies, {phase.title()}, {size}"
        yield Speed(case, ours, peer, theirs, target=at_least(30))

    codes = [np.digitize(x, np.histogram_bin_edges(x, 8)[1:-1]) for x in data[0]]
    yield Speed(
        f"Mutual information, {size}",
        seconds(_call("mutual_information", data)),
        "mutual_info_score loop (504 pairs, scaled)",
        200
        * seconds(
            lambda: [mutual_info_score(codes[i], codes[j]) for i, j in pairs[::4]],
            1,
            warm=False,
        ),
    )

    axes = {"times": np.arange(500) / SFREQ, "roi": [f"s{i}" for i in range(64)]}
    peer = "frites conn_ccf (5 epochs, scaled)"
    theirs = 10 * seconds(
        lambda: conn_ccf(data[:5], n_jobs=1, verbose=False, **axes), 1, warm=False
    )
    lags = {"max_lag": None, "output": "function"}
    each = {"average": False, "indices": np.triu_indices(64, 1), "compact": True}
    # The functions of all epochs fill 806 MB. A virtual machine can take three times as
    # long to provide that much new memory as the measure takes to compute them. The
    # peer, on its five epochs, needs far less.
    for label, options in (("mean", lags), ("each epoch", lags | each)):
        ours = seconds(_call("cross_correlation", data, **options), 1, warm=False)
        case = f"Cross-correlation, all lags, {label}, {size}"
        yield Speed(case, ours, peer, theirs, target=at_least(10))

    chosen = _call("generalized_synchrony", data[:2])().attrs
    dimension, delay = chosen["dimension"], round(chosen["delay"] * SFREQ)
    settings = dimension, delay, 2 * dimension, delay
    yield Speed(
        f"Generalized synchrony, automatic embedding, {size}",
        seconds(_call("generalized_synchrony", data), 1, warm=False),
        "SciPy k-d tree per pair (126 pairs, scaled)",
        800
        * seconds(
            lambda: [
                truth.tree_synchrony(*data[0, [i, j]], *settings)
                for i, j in pairs[::16]
            ],
            1,
            warm=False,
        ),
    )


def speed():
    yield from _beside_peers()
    # Ten times the epochs, the samples and the signals. Time is linear in epochs, and
    # the slowest measure gets fewer to keep this short.
    for case in CASES:
        shapes = (500, 64, 500), (50, 64, 5000), (50, 640, 500)
        if case == "Generalized synchrony":
            shapes = (2, 64, 5000), (2, 640, 500), (1, 2, 10**5)
        for shape in shapes:
            yield _large(case, shape)


def _exactness():
    rng = np.random.default_rng(1)
    smooth = truth.autocorrelated((1, 4, 400), rng)
    embedding = {"dimension": 3, "delay": 2, "directed": True}
    cases = [
        (
            "cross_correlation",
            {"max_lag": 20, "output": "function"},
            lambda x, y: [truth.literal_correlation(x, y, k) for k in range(-20, 21)],
        ),
        ("mutual_information", {}, lambda x, y: truth.literal_information(x, y, 8)),
        (
            "generalized_synchrony",
            embedding,
            lambda x, y: truth.literal_synchrony(x, y, 3, 2, 6, 2),
        ),
        ("phase_locking_value", {}, truth.literal_locking),
    ]
    for name, options, literal in cases:
        errors = [
            getattr(mne_dcm, name)(data, sfreq=1, **options).get_data()
            - [[literal(x, y) for y in data[0]] for x in data[0]]
            for data in (smooth, smooth.round())
        ]
        yield Finding(
            f"{name}, continuous and quantised",
            "Largest difference from a literal loop",
            np.abs(errors).max(),
            below(1e-9),
            ".0e",
        )


def _known_answers():
    from mne_connectivity import spectral_connectivity_time

    rng, nats = np.random.default_rng(2), []
    for n_times, n_bins in ((10**3, 9), (10**4, 20), (10**5, 45), (10**6, 100)):
        pairs = rng.multivariate_normal([0, 0], [[1, 0.8], [0.8, 1]], (4, n_times)).mT
        result = _call("mutual_information", pairs, n_bins=n_bins, normalize=False)()
        nats.append(result.get_data()[0, 1])
    yield Finding(
        "Gaussian pair, r = 0.8; 1e3 to 1e6 samples, 9 to 100 bins",
        "Mutual information (nats)",
        nats,
        rising(f"towards {-np.log(1 - 0.8**2) / 2:.3f}"),
        ".3f",
    )
    data = truth.autocorrelated((5, 6, 500), rng)
    data -= data.mean(axis=2, keepdims=True)
    options = {"freqs": FREQS, "n_cycles": 7, "indices": np.tril_indices(6, -1)}
    theirs = spectral_connectivity_time(data, method="plv", sfreq=SFREQ, **options)
    ours = _call("phase_locking_value", data, average=False, compact=True, **options)()
    yield Finding(
        "Morlet PLV, zero-mean signals",
        "Largest difference from mne-connectivity",
        np.abs(ours.get_data() - theirs.get_data()).max(),
        below(1e-6),
        ".0e",
    )
    ordered = [
        np.diff(
            mne_dcm.generalized_synchrony(
                truth.henon_maps(k, 2000, rng),
                sfreq=1,
                indices=([1, 0], [0, 1]),
                compact=True,
                directed=True,
            ).get_data()
        )
        > 0
        for k in np.repeat([0.1, 0.2, 0.3, 0.4, 0.5, 0.6], 10)
    ]
    yield tally(
        "Henon maps, coupling 0.1 to 0.6",
        "Runs with the driver first",
        np.ravel(ordered),
        exactly(len(ordered)),
    )


def _simulator():
    rates, correlations = [], []
    for k in (0, 0.025, 0.1, 0.3, 0.5):
        run = functools.partial(
            simulate_areas, k, n_epochs=10, duration=60, random_state=11
        )
        rates.append(run(output="rate").get_data().mean())
        correlations.append(mne_dcm.cross_correlation(run()).get_data()[0, 1])
    case = "Two areas, k = 0, 0.025, 0.1, 0.3, 0.5"
    yield Finding(case, "Mean firing rate (1/s)", rates, between(3.5, 3.51), ".3f")
    yield Finding(
        case,
        "Zero-lag correlation",
        correlations,
        rising("expected 0, 0.24, 0.59, 0.88, 0.96"),
        ".2f",
    )


def calibration():
    yield from _exactness()
    yield from _known_answers()
    yield from _simulator()
    yield from nulls.false_positives("Autocorrelated", nulls.simulated)
    if recordings.available():
        label = "EEG of different subjects"
        yield from nulls.false_positives(label, nulls.real(), nulls.REAL_CASES)
    yield from nulls.nonlinearity()
    yield from nulls.family_wise()
    yield from nulls.behavior()
    yield from paper.claims()
