"""A whole analysis of a simulated network, for ``mne-dcm demo``."""

import time
import webbrowser
from pathlib import Path

import mne
import pandas as pd

from .estimators.cross_spectral.estimator import CrossSpectralDCM
from .group import compare_models
from .io.hdf5 import replacing
from .simulation import simulate_network
from .viz.report import add_section

_UP, _DOWN = "V1 -> PFC", "PFC -> V1"
_TRUTH = {
    f"forward: {_UP}": 80.0,
    f"backward: {_DOWN}": 30.0,
    f"delay: {_UP}": 0.014,
    f"delay: {_DOWN}": 0.020,
    f"forward: {_UP} [attend]": 0.7,
}
_RIVALS = {
    "forward effect": (_UP, _DOWN, [_UP]),
    "backward effect": (_UP, _DOWN, [_DOWN]),
    "no effect": (_UP, _DOWN, []),
    "reversed hierarchy": (_DOWN, _UP, [_UP]),
}


def run_demo(out: Path, seed: int, *, open_browser: bool = False) -> None:
    """Print the rival models and the estimates, and write the report to ``out``."""
    print("Simulating V1 and PFC, with attention raising the forward connection.")
    epochs = simulate_network(
        ["V1", "PFC"],
        forward=[_UP],
        backward=[_DOWN],
        parameters=_TRUTH,
        conditions=["rest", "attend"],
        modulations={"attend": {_UP: 0.0}},
        random_state=seed,
    )
    print("Fitting four rival models; the first run compiles for some seconds.")
    fits = {}
    for name, (forward, backward, changed) in _RIVALS.items():
        start = time.perf_counter()
        fits[name] = CrossSpectralDCM(
            forward=[forward],
            backward=[backward],
            modulations={"attend": changed},
            verbose=False,
        ).fit(epochs)
        print(f"  {name}: {time.perf_counter() - start:.2f} s.")
    comparison = compare_models(fits)
    recovery = _recovery(fits["forward effect"])
    print(f"\n{comparison.verdict()}\n\n{comparison.summary().round(3).to_string()}")
    print(f"\nThe best model: {comparison.best_}.")
    print("\nThe true model's estimates, with 90% intervals:")
    print(recovery.to_string(index=False, float_format="{:.3g}".format))

    with mne.use_log_level("warning"):
        report = mne.Report(title="mne-dcm demo")
        tables = {"True and estimated values, with 90% intervals": recovery}
        add_section(report, "Simulation", {}, [], tables)
        comparison.add_to_report(report)
        fits[comparison.best_].add_to_report(report, title=f"Best: {comparison.best_}")
        with replacing(out, overwrite=True) as scratch:
            report.save(scratch, open_browser=False)
    print(f"\nWrote {out}.")
    if open_browser:
        webbrowser.open(out.resolve().as_uri())


def _recovery(fit: CrossSpectralDCM) -> pd.DataFrame:
    table = fit.summary().set_index("name").loc[list(_TRUTH)]
    table = table.assign(true=_TRUTH).rename(columns={"mean": "estimated"})
    return table[["true", "estimated", "lower", "upper", "unit"]].reset_index()
