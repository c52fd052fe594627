"""How often the surrogate tests find coupling where there is none."""

import warnings

import numpy as np

import mne_dcm
from benchmarks.measure import Finding
from validation import recordings
from validation.connectivity import autocorrelated
from validation.targets import between, descriptive

SFREQ, SUBJECTS, N_SIGNALS = 160.0, (1, 2, 3, 5), 16
MEASURES = {
    "correlation": (mne_dcm.cross_correlation, {}),
    "information": (mne_dcm.mutual_information, {}),
    "synchrony": (mne_dcm.generalized_synchrony, {}),
    "8-12 Hz PLV": (mne_dcm.phase_locking_value, {"fmin": 8, "fmax": 12}),
}
# With 19 surrogates p = 0.05 is the top rank, which a true null takes once in 20.
N_SURROGATES, N_DATA_SETS = 19, 20
NULL_RATE = between(0.03, 0.07)
CASES = {
    "shuffle (default), 8 epochs of 1 s": ("auto", 8, 160),
    "shift (default), 10 s": ("auto", 1, 1600),
    "shift, 8 epochs of 1 s": ("shift", 8, 160),
    "phase, 10 s": ("phase", 1, 1600),
    "phase, 8 epochs of 1 s": ("phase", 8, 160),
    "fourier, 8 epochs of 1 s": ("fourier", 8, 160),
}
REAL_CASES = CASES | {
    "fourier, 10 s": ("fourier", 1, 1600),
    "common-phase, 10 s": ("common-phase", 1, 1600),
    "common-phase, 8 epochs of 1 s": ("common-phase", 8, 160),
}


def simulated(n_epochs, n_times, rng):
    """Give independent signals, as (n_epochs, n_signals, n_times)."""
    return autocorrelated((n_epochs, N_SIGNALS, n_times), rng)


def real():
    """Give a function that draws random channels and stretches from each subject."""
    runs = [[recordings.eegbci(s, run).get_data() for run in (1, 2)] for s in SUBJECTS]

    def draw(n_epochs, n_times, rng):
        signals, length = [], n_epochs * n_times
        for own in runs:
            for _ in range(N_SIGNALS // len(runs)):
                start = rng.integers(9600 - length)  # The runs end in zeros.
                signals.append(own[rng.integers(2)][rng.integers(64), start:][:length])
        return np.reshape(signals, (-1, n_epochs, n_times)).transpose(1, 0, 2)

    return draw


def _test(function, data, pairs, **options):
    """Give whether each pair is rejected, and whether a warning names it."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "method=.* takes signals for")
        result = mne_dcm.surrogate_test(
            function, data, sfreq=SFREQ, n_surrogates=N_SURROGATES, **options
        )
    is_named = np.isin(result.observed.names, result.unlike_surrogates)
    p_values = result.p_values.get_data("dense")
    return p_values[pairs] <= 0.05, (is_named[:, None] | is_named)[pairs]


def _rates(case, outcomes, can_warn):
    """Report on each measure's outcomes, (n_data_sets, 2, n_pairs)."""
    quantity, outcomes = f"p <= 0.05 for {', '.join(outcomes)}", outcomes.values()
    rejected, named = ([np.array(own)[:, at] for own in outcomes] for at in (0, 1))
    rates = [own.mean() for own in rejected]
    if not can_warn:
        yield Finding(case, quantity, rates, NULL_RATE, ".1%")
        return
    # The target holds for all pairs, unless a warning is the rule.
    warned = [own.any(axis=1).mean() for own in named]
    is_rule = np.mean(warned) > 0.5
    target = descriptive("it warns") if is_rule else NULL_RATE
    yield Finding(case, quantity, rates, target, ".1%")
    yield Finding(case, "Data sets that warn", warned, descriptive(), ".0%")
    if is_rule:
        rest = [own[~out] for own, out in zip(rejected, named, strict=True)]
        quantity = f"p <= 0.05 in the {', '.join(str(len(own)) for own in rest)} "
        quantity += "pairs that no warning names"
        yield Finding(case, quantity, [own.mean() for own in rest], NULL_RATE, ".1%")


def false_positives(label, draw, cases=CASES):
    """Test the pairs of signals that come from different subjects."""
    subject = np.arange(N_SIGNALS) * len(SUBJECTS) // N_SIGNALS
    is_tested = subject[:, None] < subject
    for name, (method, n_epochs, n_times) in cases.items():
        outcomes, rng = {}, np.random.default_rng(100)
        for measure, (function, options) in MEASURES.items():
            if method == "common-phase" and function is mne_dcm.cross_correlation:
                continue  # These surrogates leave it as it is.
            is_slow = function is mne_dcm.generalized_synchrony
            outcomes[measure] = [
                _test(
                    function,
                    draw(n_epochs, n_times, rng),
                    is_tested,
                    method=method,
                    random_state=rng.integers(2**32),
                    **options,
                )
                for _ in range(N_DATA_SETS // 2 if is_slow else 2 * N_DATA_SETS)
            ]
        yield from _rates(f"{label}: {name}", outcomes, method not in ("auto", "shift"))


def nonlinearity():
    """Test linearly coupled Gaussian pairs, in which there is nothing nonlinear."""
    for name, shape in (("8 epochs of 1 s", (8, 160)), ("10 s", (1, 1600))):
        outcomes, rng = {}, np.random.default_rng(103)
        indices = np.arange(0, N_SIGNALS, 2), np.arange(1, N_SIGNALS, 2)
        for measure, (function, options) in list(MEASURES.items())[1:]:
            outcomes[measure] = []
            for seed in range(N_DATA_SETS):
                data = simulated(shape[0], shape[1] + 2, rng)
                data[:, 1::2, 2:] += data[:, ::2, :-2]
                found = _test(
                    function,
                    data[..., 2:],
                    indices,
                    indices=indices,
                    method="common-phase",
                    random_state=seed,
                    **options,
                )
                outcomes[measure].append(found)
        case = f"Linear coupling: common-phase, {name}, 160 pairs"
        yield from _rates(case, outcomes, True)


def family_wise():
    """Count the data sets in which any of 28 pairs passes a correction."""
    rng, found = np.random.default_rng(101), []
    for seed in range(600):
        result = mne_dcm.surrogate_test(
            mne_dcm.cross_correlation,
            autocorrelated((10, 8, 160), rng),
            sfreq=SFREQ,
            n_surrogates=39,
            random_state=seed,
        )
        found.append(np.nanmin(result.p_fwer.get_data()) <= 0.05)
    yield Finding(
        "Autocorrelated: 28 pairs, 600 data sets",
        "Any p_fwer <= 0.05",
        np.mean(found),
        NULL_RATE,
        ".1%",
    )


def behavior():
    """Test unrelated signals and percepts with the paper's windows and smoothing."""
    rng, p_values = np.random.default_rng(102), {"shift": [], "permute": []}
    for seed in range(30):
        data = autocorrelated((1, 12, 16000), rng)
        sliding = mne_dcm.cross_correlation(
            data,
            sfreq=SFREQ,
            window=1,
            step=0.1,
            indices=np.triu_indices(12, 1),
            compact=True,
        )
        percept = np.repeat(np.arange(200) % 2, rng.integers(80, 400, 200))[:16000]
        options = {"times": np.arange(16000) / SFREQ, "smooth": 9, "random_state": seed}
        for method, own in p_values.items():
            result = mne_dcm.behavior_test(
                sliding, percept, method=method, n_surrogates=N_SURROGATES, **options
            )
            own.append(result.p_values.get_data())
    for method in p_values:
        yield Finding(
            f"Behaviour test, 1 s windows every 0.1 s, smoothed over 9 s: {method}",
            "p <= 0.05 with no relation",
            np.mean(np.array(p_values[method]) <= 0.05),
            NULL_RATE,
            ".1%",
        )
