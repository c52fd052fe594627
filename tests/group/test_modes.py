import numpy as np
import pytest
from scipy.stats import ortho_group

from mne_dcm import PEB, InducedDCM, compare_models
from mne_dcm.group.stored import as_stored, in_common_basis
from mne_dcm.models.parameters import Parameter

BASIS = np.eye(6)


@pytest.fixture(scope="module")
def in_modes(make_fit):
    """Describe one coupling and one input, given over frequencies, in some modes."""
    rng = np.random.default_rng(0)
    coupling, drive = rng.standard_normal((6, 6)), rng.standard_normal(6)

    def build(modes, crossing=True):
        rows, means = [], []
        for i, j in np.ndindex(3, 3):
            if i == j or crossing:
                detail = f"mode {i + 1}" + f" to {j + 1}" * (i != j)
                kind = "within_frequency" if i == j else "cross_frequency"
                rows.append(Parameter(kind, "A", "B", detail=detail, link="identity"))
                means.append(modes[:, i] @ coupling @ modes[:, j])
        for i in range(3):
            rows.append(
                Parameter("input", "A", detail=f"mode {i + 1}", link="identity")
            )
        fit = InducedDCM()
        values = [*means, *drive @ modes]
        vars(fit).update(vars(make_fit(rows, values, np.full(len(rows), 0.01))))
        fit.freqs_, fit.modes_ = np.arange(6.0), modes
        fit.mode_variance_ = np.array([0.6, 0.3, 0.1])
        return as_stored(fit)

    return build


@pytest.mark.parametrize("crossing", [True, False])
def test_the_same_coupling_in_other_modes_gives_the_same_parameters(in_modes, crossing):
    turns = ortho_group.rvs(3, 3, 0) if crossing else [np.eye(3), np.diag([-1, 1, -1])]
    fits = [in_modes(BASIS[:, :3] @ turn, crossing) for turn in turns]
    turned, modes, notes = in_common_basis(fits)
    expected = in_modes(modes, crossing).posterior_
    for model in turned:
        np.testing.assert_allclose(model.posterior_.mean, expected.mean, atol=1e-9)
        np.testing.assert_allclose(model.posterior_.cov, expected.cov, atol=1e-9)
    assert not notes
    average = compare_models({"only": fits}).average()
    np.testing.assert_allclose(average.posterior_.mean, expected.mean, atol=1e-9)
    np.testing.assert_allclose(PEB().fit(fits).modes_, modes)


def test_modes_that_subjects_do_not_share_are_left_out_or_refused(in_modes):
    usual = in_modes(BASIS[:, :3])
    with pytest.warns(RuntimeWarning, match="are 1.00, 1.00, 0.00.*left out"):
        peb = PEB("all").fit([usual, usual, in_modes(BASIS[:, [0, 1, 4]])])
    assert len(peb.parameter_names_) == 4 + 2
    assert len(peb.warnings_) == 1
    with pytest.raises(ValueError, match="do not correspond.*modes="):
        PEB().fit([usual, usual, usual, in_modes(BASIS[:, 3:])])
    other = in_modes(BASIS[:, :3])
    other._basis.freqs[0] = -1
    with pytest.raises(ValueError, match="differ in their frequencies"):
        PEB().fit([usual, other])
