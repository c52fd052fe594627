import pytest

from mne_dcm import CrossSpectralDCM, Dipoles, compare_models
from validation import studies

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")
PLACES = list(studies.POSTERIOR.items())


def fit(epochs, n_sources, **options):
    dipoles = Dipoles(dict(PLACES[:n_sources]))
    quick = {"n_starts": 1, "max_iter": 1, "fmax": 16}
    return CrossSpectralDCM(dipoles=dipoles, **quick, **options).fit(epochs)


def test_real_data_need_one_n_modes_from_four_sources(real):
    epochs = studies.rest(studies.rest_subjects()[0])[:20]
    fits = {str(n): fit(epochs, n) for n in (2, 3)}
    assert len(compare_models(fits).summary()) == 2
    with pytest.raises(ValueError, match="n_modes"):
        compare_models(fits | {"4": fit(epochs, 4)})
    assert len(compare_models(fits | {"4": fit(epochs, 4, n_modes=4)}).summary()) == 3
