import os
from pathlib import Path

import mne
import pytest
from numpy.testing import assert_allclose

from mne_dcm import BeamformerProjector, Dipoles, LeadFieldProjector
from mne_dcm.study import methods
from mne_dcm.study.check import prepare
from mne_dcm.study.models import Models
from mne_dcm.study.plan import read_plan
from mne_dcm.study.text import StudyError
from validation import heads

EXAMPLES = Path(__file__).parents[2] / "examples"
SOURCES = {"A": [0, -60, 10], "B": [0, 40, 20]}


def test_rivals_replace_shared_arguments(section):
    shared = {"method": "induced", "baseline": ["none", -0.1], "n_modes": 2}
    study = section(model=shared, rivals={"a": {}, "b": {"baseline": "none"}})
    models, projector = Models(study).build("s1")
    assert [(m.baseline, m.n_modes) for m in models.values()] == [
        ((None, -0.1), 2),
        (None, 2),
    ]
    assert projector is None


def test_sources_are_dipoles_or_are_projected(section):
    def build(method, **more):
        study = section(model={"method": method}, sources=SOURCES, **more)
        models, projector = Models(study).build("s1")
        return getattr(models["model"], "dipoles", None), projector

    dipoles, projector = build("evoked")
    assert (dipoles.names, projector) == (["A", "B"], None)
    assert type(build("phase")[1]) is LeadFieldProjector
    dipoles, projector = build("evoked", projector={"method": "beamformer", "reg": 0.2})
    assert (dipoles, type(projector), projector.reg) == (None, BeamformerProjector, 0.2)


def test_sources_may_move_or_be_patches(section):
    head = {"position_sd": 8, "radius": {"B": 12}, "coord_frame": "talairach"}
    models = Models(section(model={"method": "evoked"}, sources=SOURCES, head=head))
    assert models.build("s1")[0]["model"].dipoles == Dipoles(SOURCES, **head)
    said = " ".join(methods._places(models))
    assert "Talairach mm" in said
    assert "deviation of 8 mm" in said
    assert "radius of 12 mm for B" in said


def test_sources_may_be_labels(section, tmp_path):
    fwd, labels = heads.cortex("eeg/4")
    mne.write_forward_solution(tmp_path / "a-fwd.fif", fwd)
    for label in labels:
        label.save(tmp_path / f"s1-{label.hemi}.label")
    sources = {"A": "{subject}-lh.label", "B": "{subject}-rh.label"}
    study = {"model": {"method": "evoked"}, "sources": sources}
    models = Models(section(**study, head={"fwd": "a-fwd.fif"}))
    dipoles = models.build("s1")[0]["model"].dipoles
    assert dipoles.names == ["A", "B"]
    assert_allclose(dipoles.positions, Dipoles.from_labels(labels, fwd).positions, 1e-4)
    with pytest.raises(StudyError, match="There is no .*s2-lh.label"):
        models.build("s2")
    with pytest.raises(StudyError, match="Labels need a Forward"):
        Models(section(**study))


def test_each_subject_has_its_own_head(section, tmp_path):
    for name, shift in (("s1", 0.0), ("s2", 0.005)):
        trans = mne.transforms.Transform("head", "mri")
        trans["trans"][0, 3] = shift
        trans.save(tmp_path / f"{name}-trans.fif")
    head = {"trans": "{subject}-trans.fif"}
    models = Models(section(model={"method": "evoked"}, sources=SOURCES, head=head))
    one, two = (models.build(name)[0]["model"].dipoles for name in ("s1", "s2"))
    assert_allclose((one.head_positions - two.head_positions)[:, 0], 0.005, 1e-5)
    with pytest.raises(StudyError, match="There is no .*s3-trans.fif"):
        models.build("s3")


@pytest.mark.parametrize("name", ["eegmat", "n400"])
def test_the_examples_are_short(name):
    assert len((EXAMPLES / f"{name}.toml").read_text().splitlines()) <= 30


def test_the_examples_read_what_is_read_by_hand(real, tmp_path):
    from validation import studies

    def load(name, subject):
        (tmp_path / name).symlink_to(Path(os.environ[real.VARIABLE]) / name)
        path = tmp_path / f"{name}.toml"
        path.write_text((EXAMPLES / path.name).read_text())
        return prepare(read_plan(path), subject)[1]()

    found, expected = load("eegmat", "Subject00"), studies.rest_and_task("Subject00")
    for name in ("rest", "task"):
        assert_allclose(found[name].get_data(), expected[name].get_data(), atol=1e-15)
    found, expected = load("n400", "p01"), studies.reading("p01")
    for name in ("Control", "Violation"):
        assert_allclose(found[name].data, expected[name].data, atol=1e-15)
