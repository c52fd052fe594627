import pytest

from mne_dcm.study.settings import Section


@pytest.fixture
def section(tmp_path):
    """Make a section of a study file that lies in the test's folder."""
    return lambda **values: Section(values, tmp_path / "study.toml", "section")
