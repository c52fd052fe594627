import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose

from mne_dcm import BeamformerProjector, Dipoles, LeadFieldProjector
from mne_dcm.sources.background import background_covariance
from mne_dcm.sources.lead_field import make_lead_field
from validation import sources as known

DIPOLES = Dipoles(known.POSITIONS)


def lead_field(epochs, dipoles=DIPOLES, **options):
    data = np.hstack(epochs.get_data())
    cov = np.cov(data)
    made = make_lead_field(
        dipoles, epochs.info, epochs.ch_names, data_cov=cov, **options
    )
    return made, data, cov


def assert_follows_gain(epochs, moments):
    made, data, _ = lead_field(epochs)
    expected = np.einsum("csx,sx->cs", made.gain, known.ORIENTATIONS) @ np.hstack(
        moments
    )
    assert_allclose(made.whitener @ data, expected, atol=1e-5 * abs(expected).max())


@pytest.mark.parametrize("reference", ["projector", "average", "AF3"])
@pytest.mark.parametrize("applied", [False, True])
def test_gains_are_treated_as_the_data_were(reference, applied):
    epochs, moments = known.three_sources("neuromag+eeg/4", n_epochs=2, snr=np.inf)
    epochs = known.rereferenced(epochs, reference)
    noise = known.three_sources("neuromag+eeg/4", n_epochs=1, n_times=20, snr=0.3)[0]
    projs = mne.compute_proj_evoked(noise.average(), n_grad=1, n_mag=2, n_eeg=1)
    epochs.add_proj(projs)
    assert_follows_gain(epochs.apply_proj() if applied else epochs, moments)


def test_modes_do_not_depend_on_reference_order_or_scale():
    epochs = known.three_sources("eeg")[0]
    backwards = epochs.copy().reorder_channels(epochs.ch_names[::-1])
    variants = [known.rereferenced(epochs, r) for r in ("projector", "average", "Cz")]
    variants += [backwards, epochs.copy().apply_function(lambda x: 1e-13 * x)]
    made, data, cov = lead_field(epochs)
    expected = made.leading_modes(cov, 5).whitener @ data
    assert (np.diff(expected.var(axis=1)) < 0).all()
    for variant in variants:
        made, data, cov = lead_field(variant)
        modes = made.leading_modes(cov, 5)
        assert_allclose(modes.whitener @ data, expected, atol=1e-6)
        assert_allclose(modes.whitener @ modes.colorer, np.eye(5), atol=1e-9)


@pytest.mark.parametrize("reference", ["average", "Cz"])
def test_the_colorer_restores_the_reference(reference):
    made, data, _ = lead_field(
        known.rereferenced(known.three_sources("eeg")[0], reference)
    )
    assert_allclose(made.colorer @ made.whitener @ data, data, atol=1e-9 * data.max())


@pytest.mark.parametrize("n_modes", [8, None])
def test_modes_do_not_depend_on_the_sources(n_modes):
    epochs = known.three_sources("neuromag+eeg/4", n_epochs=3)[0]
    background = background_covariance(epochs.info, epochs.ch_names)
    others = Dipoles({"X": (30, -60, 40)}, radius=10)
    filters = []
    for dipoles in (DIPOLES, others):
        made, _, cov = lead_field(epochs, dipoles)
        filters.append(made.leading_modes(cov, n_modes, background).whitener)
    assert_allclose(*filters)
    assert 8 <= len(filters[0]) < len(made.gain) / 2


def test_spare_modes_go_to_the_brain_and_not_to_noise():
    epochs = known.three_sources("eeg", n_epochs=1)[0]
    made, _, cov = lead_field(epochs, Dipoles({"X": (30, -60, 40)}))
    background = background_covariance(epochs.info, epochs.ch_names)
    plain, informed = (made.leading_modes(cov, 8, b) for b in (None, background))
    missed = [1 - np.sum(m.gain**2) / np.sum(made.gain**2) for m in (plain, informed)]
    assert missed[1] < missed[0] / 3
    kept = [np.trace(m.whitener @ cov @ m.whitener.T) for m in (plain, informed)]
    assert kept[1] > 0.98 * kept[0]


def test_modes_stay_within_the_data():
    made, _, cov = lead_field(known.three_sources("eeg", snr=np.inf)[0])
    assert (len(made.gain), len(made.leading_modes(cov, 8).gain)) == (63, 3)


def test_whitening_by_a_noise_covariance_matches_mnes():
    epochs = known.rereferenced(known.three_sources("neuromag+eeg/4")[0], "projector")
    noise = known.three_sources("neuromag+eeg/4", snr=0.2, seed=1)[0].get_data()
    full = mne.Covariance(np.cov(np.hstack(noise)), epochs.ch_names, [], [], 2000)
    for cov in (full, mne.make_ad_hoc_cov(epochs.info)):
        made, data, _ = lead_field(epochs, noise_cov=cov)
        theirs = mne.cov.compute_whitener(cov, epochs.info, pca=True, verbose="error")[
            0
        ]
        lengths = [np.linalg.norm(w @ data, axis=0) for w in (made.whitener, theirs)]
        assert_allclose(*lengths, rtol=1e-6)
    full["bads"] = ["AF3"]
    with pytest.raises(ValueError, match="noise_cov lacks the channel 'AF3'"):
        lead_field(epochs, noise_cov=full)
    with pytest.raises(TypeError, match="mne.Covariance"):
        lead_field(epochs, noise_cov=full.data)


def test_channel_types_weigh_alike_without_a_noise_covariance():
    epochs = known.three_sources("neuromag+eeg/4")[0]
    made, data, _ = lead_field(epochs)
    types = np.array(epochs.get_channel_types())
    for kind in ("mag", "grad", "eeg"):
        part = made.whitener[:, types == kind] @ data[types == kind]
        assert part.var(axis=1).sum() == pytest.approx(np.sum(types == kind), rel=0.01)


def interpolated(epochs):
    epochs.info["bads"] = ["C3", "Oz", "F8"]
    return epochs.interpolate_bads(), 61


def without_a_component(epochs):
    # As ICA does: an oblique projection, here of a blink that the data then lack.
    data = epochs.set_eeg_reference().get_data()
    blink = np.exp(-np.arange(64) / 4)[:, None]
    blink -= blink.mean()
    unmixing = np.linalg.pinv(np.cov(np.hstack(data)), 1e-12) @ blink
    cleaned = data - blink @ unmixing.T @ data / (unmixing.T @ blink)
    return mne.EpochsArray(cleaned, epochs.info), 62


def maxwell_filtered(epochs):
    raw = mne.io.RawArray(np.hstack(epochs.get_data()), epochs.info)
    raw = mne.preprocessing.maxwell_filter(raw, origin=(0, 0, 0.04), verbose="error")
    data = np.array(np.split(raw.get_data().astype("f4"), len(epochs), axis=1))
    return mne.EpochsArray(data, raw.info), mne.compute_rank(raw, "info")["meg"]


@pytest.mark.parametrize(
    ("system", "clean"),
    [
        ("eeg", interpolated),
        ("eeg", without_a_component),
        ("neuromag", maxwell_filtered),
    ],
)
def test_rank_is_found_from_the_data(system, clean):
    epochs, moments = known.three_sources(system)
    epochs, rank = clean(epochs)
    if clean is interpolated:
        epochs, rank = known.rereferenced(epochs, "Cz"), rank - 1
    assert len(lead_field(epochs)[0].gain) == rank
    # In data this clean, a beamformer cancels what SSS has bent a little.
    beamformer = BeamformerProjector(DIPOLES, reg=0.05 if system == "eeg" else 2.0)
    for projector in (LeadFieldProjector(DIPOLES), beamformer):
        found = projector.fit_transform(epochs).get_data()
        assert known.correlations(found, moments).min() > 0.95


def test_ctf_compensation():
    moments = 1e-8 * np.random.default_rng(0).standard_normal((2, 3, 200))
    raw = known.compensated_ctf(moments, snr=np.inf)
    epochs = mne.make_fixed_length_epochs(raw, preload=True)
    fwd = known.forward(epochs.info)
    for dipoles in (DIPOLES, Dipoles(known.POSITIONS, fwd=fwd)):
        projector = LeadFieldProjector(dipoles).fit(epochs)
        assert known.mismatch(projector.transform(epochs).get_data(), moments) < 0.2
        found = projector.patterns_.T @ projector.transform(epochs).get_data()
        assert known.mismatch(found, epochs.get_data(projector.ch_names_)) < 1e-6
    stripped = epochs.copy().pick(projector.ch_names_, verbose="error")
    with pytest.raises(ValueError, match="grade 3, but the reference channels"):
        LeadFieldProjector(DIPOLES).fit(stripped)
    assert_allclose(
        LeadFieldProjector(dipoles).fit(stripped).filters_, projector.filters_
    )
    raw.apply_gradient_compensation(0)
    with pytest.raises(ValueError, match="grade 0 and the Forward 3"):
        LeadFieldProjector(dipoles).fit(raw)
    with pytest.raises(ValueError, match="grade differs"):
        projector.transform(raw)


def test_sources_that_cannot_be_told_apart():
    info = known.sensors("eeg")

    def warnings(gap, names=info.ch_names):
        dipoles = Dipoles(
            {"a": (-40, -20, 50), "b": (-40, gap - 20, 50), "c": (9, 0, 9)}
        )
        return make_lead_field(dipoles, info, names).warnings

    assert "cannot tell apart 'a' from 'b':" in warnings(3)[0]
    assert warnings(30) == []
    assert "3 sources apart with 2" in warnings(30, ["C3", "Cz", "C4"])[0]
    with pytest.raises(ValueError, match="Nothing is left"):
        warnings(30, ["Cz"])


def test_flat_channels_other_than_the_reference():
    epochs = known.three_sources("eeg")[0]
    by_hand = epochs.get_data() - epochs.get_data("Cz")
    assert lead_field(mne.EpochsArray(by_hand, epochs.info))[0].warnings == []
    noise = mne.EpochsArray(np.random.default_rng(0).random((4, 64, 200)), epochs.info)
    for dead in (known.rereferenced(epochs, "average"), noise, epochs):
        with pytest.raises(ValueError, match="'CP3' is flat, and does not behave"):
            lead_field(dead.apply_function(lambda x: 0 * x, "CP3"))
    with pytest.raises(ValueError, match="flat, and only one"):
        lead_field(epochs.apply_function(lambda x: 0 * x, "Oz"))
