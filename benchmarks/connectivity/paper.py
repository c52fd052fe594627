"""Figures 3 to 5 of David et al. (2004), rerun, with each claim beside its figure."""

import functools

import numpy as np

import mne_dcm
from benchmarks.measure import Finding
from mne_dcm.simulation import sensitivity_analysis
from validation.targets import (
    at_least,
    descriptive,
    highest,
)


def _correlation_size(epochs):
    """Drop the sign, as the areas are in antiphase in the beta band."""
    return abs(mne_dcm.cross_correlation(epochs, average=False).get_data()[:, 0, 1])


MEASURES = {
    "CC": _correlation_size,
    "MI": mne_dcm.mutual_information,
    "GS": functools.partial(mne_dcm.generalized_synchrony, dimension=3),
    "PLV": mne_dcm.phase_locking_value,
}
# Five times the paper's 20 realisations, so that a ranking is more than chance.
rerun = functools.partial(
    sensitivity_analysis, MEASURES, n_realizations=100, random_state=7
)


def figure_3():
    couplings = [0.025, 0.05, 0.075, 0.1, 0.125, 0.2, 0.3, 0.4, 0.5, 0.6, 0.8, 1]
    return rerun(couplings=couplings)


def figure_4():
    return rerun(couplings=0.1, durations=np.arange(1, 11) / 5)


def figure_5():
    return rerun(couplings=0.1, freqs=np.arange(2, 51, 2))


def _table(result, index):
    return result.summary().pivot(index=index, columns="measure")


def _claim(figure, quantity, values, form, target):
    listed = {name: values[name] for name in MEASURES}
    return Finding(f"David et al., figure {figure}", quantity, listed, target, form)


def claims():
    table = _table(figure_3(), "coupling")
    means, weak = table["mean"], table.loc[:0.125]
    for quantity, values, form, target in [
        (
            "Chance of detection at k = 0.5",
            table["sensitivity"].loc[0.5],
            ".2f",
            at_least(0.95, "paper: all detect coupling"),
        ),
        (
            "Mean chance of detection, k <= 0.125",
            weak["sensitivity"].mean(),
            ".2f",
            highest("GS", note="paper"),
        ),
        (
            "Mean z-score, k <= 0.125",
            weak["z_score"].mean(),
            ".1f",
            highest("GS", note="paper"),
        ),
        (
            "Share of the rise that lies past k = 0.5",
            (means.loc[1] - means.loc[0.5])
            / (means.loc[1] - table["null_mean"].loc[1]),
            ".2f",
            highest("MI", note="paper: only MI does not saturate"),
        ),
        (
            "Mean coefficient of variation, k = 0.1 to 0.5",
            table["cv"].loc[0.1:0.5].mean(),
            ".2f",
            highest("MI", note="paper"),
        ),
        (
            "Excess over linear surrogates, k >= 0.5",
            (means - table["linear_mean"]).loc[0.5:].mean(),
            ".3f",
            highest("GS", "PLV", note="paper: only they have one"),
        ),
    ]:
        yield _claim(3, quantity, values, form, target)
    z_scores = _table(figure_4(), "duration")["z_score"]
    slopes = z_scores.apply(lambda z: np.polyfit(z.index, z, 1)[0])
    yield _claim(
        4,
        "Rise of the z-score per second",
        slopes,
        ".1f",
        highest("MI", "GS", note="paper"),
    )
    z_scores = _table(figure_5(), "freq")["z_score"]
    yield _claim(
        5, "Largest z-score", z_scores.max(), ".1f", highest("MI", note="paper")
    )
    for name, band in (("2-14", z_scores.loc[:14]), ("16-50", z_scores.loc[16:])):
        yield _claim(
            5,
            f"Best band in {name} Hz",
            band.idxmax(),
            ".0f",
            descriptive("paper: all peak at the two rhythms"),
        )
