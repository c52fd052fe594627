import numpy as np
import pytest
from scipy.stats import vonmises

from mne_dcm import PhaseCoupling, group_coupling
from validation.estimators import phase as cases


@pytest.fixture(scope="module")
def fits():
    options = {"settled": True, "output": "phase", "sfreq": 25, "n_epochs": 100}
    return [
        PhaseCoupling(phase="given", protophase=False).fit(
            cases.driven(seed, **options)
        )
        for seed in range(3)
    ]


def test_the_group_has_the_true_function_and_its_stationary_density(fits):
    group = group_coupling(dict(enumerate(fits)), "A", "B")
    table = group.summary().set_index("curve")
    sine = 0.5 * np.sin(group.psi)
    np.testing.assert_allclose(table.loc["A -> B", "mean"], sine, atol=0.06)
    assert not group.functions["B -> A"].any()
    # The concentration is the pull, 2 pi times 0.5, over the sum of both D.
    density = vonmises(np.pi).pdf(group.psi)
    for name in ("observed", "simulated", "without B -> A"):
        np.testing.assert_allclose(table.loc[name, "mean"], density, atol=0.05)
    assert table.loc["without A -> B", "mean"].max() < density.max() / 2
    assert 0 < table.loc["A -> B", "sem"].max() < 0.05
    titles = [axes.get_title() for axes in group.plot(show=False).axes]
    assert titles[::3] == ["A → B", "B → A"]


def test_bad_groups(fits):
    epochs = cases.driven(0, freqs=(4, 8), output="phase")
    other = PhaseCoupling(phase="given", ratios={"B": 2}).fit(epochs)
    for members, message in (
        (fits[0], "two or more"),
        ([fits[0], "sub-01-dcm.h5"], "read_dcm"),
        ([fits[0], other], "same ratios"),
    ):
        with pytest.raises((TypeError, ValueError), match=message):
            group_coupling(members, "A", "B")
