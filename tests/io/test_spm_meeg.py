import shutil

import mne
import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_allclose, assert_array_equal

from mne_dcm import read_spm_meeg
from validation import studies
from validation.matlab import cell_array, struct_array, write_v73

EMPTY = np.zeros((0, 0))
CHANNELS = [("Cz", "EEG", "uV"), ("Région", "EEG", "mV"), ("V", "VEOG", "V")]
TO_VOLTS = np.array([1e-6, 1e-3, 1.0])[:, None]
# In mm, with x to the nose and y to the left, as CTF has them.
FIDUCIALS = {
    "pnt": EMPTY,
    "fid": {
        "pnt": np.array([[100.0, 0, 0], [0, 70, 0], [0, -70, 0]]),
        "label": cell_array(["nas", "lpa", "rpa"]),
    },
    "unit": "mm",
}


def _channels(rows, bad=()):
    return struct_array(
        [
            {"label": name, "type": kind, "units": unit, "bad": float(name in bad)}
            for name, kind, unit in rows
        ]
    )


def _trial(label="Undefined", onset=0.0, bad=0.0, repl=1.0, events=EMPTY):
    return {"label": label, "onset": onset, "bad": bad, "repl": repl, "events": events}


def _values(n_trials=1, n_channels=3):
    """Give [channel, sample, trial] as in MATLAB, with every value different."""
    return np.arange(n_channels * 50.0 * n_trials).reshape(n_channels, 50, n_trials)


@pytest.fixture(params=[scipy.io.savemat, write_v73], ids=["v5", "v7.3"])
def write(request, tmp_path):
    def write_pair(values, trials=None, dtype="<f4", stored=(), **fields):
        array = {
            "fname": "D:\\gone\\old name.dat",
            "dim": np.array(values.shape[: 2 + (values.shape[2] > 1)], float),
            "dtype": {"f4": 16.0, "i2": 4.0, "f8": 64.0}[dtype[1:]],
            "be": float(dtype[0] == ">"),
            "offset": 0.0,
            "scl_slope": EMPTY,
            "scl_inter": EMPTY,
            **dict(stored),
        }
        padding = bytes(int(array["offset"]))
        if request.param is scipy.io.savemat:
            array = scipy.io.matlab.MatlabObject(struct_array([array]), "file_array")
        header = {
            "type": "continuous",
            "Nsamples": float(values.shape[1]),
            "Fsample": 100.0,
            "timeOnset": 0.0,
            "data": {"y": array} if fields.pop("spm8", False) else array,
            "channels": _channels(CHANNELS, bad=["Région"]),
            "trials": struct_array(trials) if trials else _trial(),
            "sensors": EMPTY,
            "fiducials": EMPTY,
            **fields,
        }
        request.param(tmp_path / "a.mat", {"D": header})
        (tmp_path / "a.dat").write_bytes(padding + values.astype(dtype).tobytes("F"))
        return tmp_path / "a.mat"

    return write_pair


def test_continuous_data_have_units_bad_channels_and_events(write):
    events = [
        {"type": "STATUS", "value": 7.0, "time": 1.11, "duration": EMPTY},
        {"type": "artefact_jump", "value": "Cz", "time": 1.21, "duration": 0.1},
        {"type": "artefact_flat", "value": "all", "time": 1.41, "duration": 0.05},
    ]
    trial = _trial(onset=1.01, events=struct_array(events))
    raw = read_spm_meeg(write(_values(), [trial], timeOnset=1.0))
    assert_allclose(raw.get_data(), _values()[..., 0] * TO_VOLTS)
    assert raw.get_channel_types() == ["eeg", "eeg", "eog"]
    assert (raw.info["bads"], raw.first_time) == (["Région"], 1.0)
    found, names = mne.events_from_annotations(raw)
    assert (found[0, 0] - raw.first_samp, list(names)) == (10, ["STATUS/7"])
    assert list(raw.annotations.ch_names) == [(), ("Cz",), ()]
    is_bad = np.isnan(raw.get_data("Cz", reject_by_annotation="NaN")[0])
    assert_array_equal(np.flatnonzero(is_bad), np.r_[20:30, 40:45])


def test_epochs_keep_conditions_and_drop_bad_trials(write):
    trials = [_trial("a", 1), _trial("b", 2, bad=1.0), _trial("b", 3), _trial("a", 1)]
    order = cell_array(["b", "unused"])
    path = write(_values(4), trials, type="single", timeOnset=-0.104, condlist=order)
    epochs = read_spm_meeg(path)
    expected = _values(4).transpose(2, 0, 1)[[0, 2, 3]] * TO_VOLTS
    assert_allclose(epochs.get_data(), expected)
    assert epochs.event_id == {"b": 1, "a": 2}
    assert epochs.events[:, 2].tolist() == [2, 1, 2]
    assert np.diff(epochs.events[:, 0]).tolist() == [200, 50]
    assert epochs.drop_log[1] == ("SPM",)
    assert epochs.times[0] == pytest.approx(-0.104)
    assert len(read_spm_meeg(write(_values(), type="single"))) == 1


def test_averages_keep_their_counts(write):
    trials = [_trial("a", repl=30.0), _trial("b", bad=1.0), _trial("c", repl=8.0)]
    with pytest.warns(RuntimeWarning, match="'b' is marked as bad"):
        evokeds = read_spm_meeg(write(_values(3), trials, type="evoked"))
    assert [(e.comment, e.nave) for e in evokeds] == [("a", 30), ("c", 8)]
    assert_allclose(evokeds[1].data, _values(3)[..., 2] * TO_VOLTS)


@pytest.mark.parametrize("spm8", [False, True])
def test_scaled_big_endian_integers(write, spm8):
    slopes = np.array([[2.0], [3.0], [0.5]])
    stored = {"scl_slope": slopes, "scl_inter": 4.0, "offset": 16.0}
    raw = read_spm_meeg(write(_values(), dtype=">i2", stored=stored, spm8=spm8))
    assert_allclose(raw.get_data(), (_values()[..., 0] * slopes + 4) * TO_VOLTS)


def test_the_active_montage_is_applied(write):
    values = _values()
    values[2] = np.nan
    mixed = _channels([("bipolar", "LFP", "uV")])
    montages = [{"tra": np.array([[w, -1.0, 0]]), "channels": mixed} for w in (1, 2)]
    path = write(values, montage={"M": struct_array(montages), "Mind": 2.0})
    raw = read_spm_meeg(path)
    assert (raw.ch_names, raw.get_channel_types()) == (["bipolar"], ["seeg"])
    assert_allclose(raw.get_data()[0], 1e-6 * (2 * values[0] - values[1])[:, 0])


def test_unknown_units_warn_and_can_be_given(write):
    path = write(_values(1, 1), channels=_channels([("Cz", "EEG", "unknown")]))
    with pytest.warns(RuntimeWarning, match="no usable unit"):
        assert read_spm_meeg(path).get_data().max() == 49
    given = read_spm_meeg(path, units={"eeg": "µV"})
    assert given.get_data().max() == pytest.approx(49e-6)
    with pytest.raises(ValueError, match="multiple of V"):
        read_spm_meeg(path, units={"Cz": "fT"})
    with pytest.raises(ValueError, match="Did you mean 'eeg'"):
        read_spm_meeg(path, units={"EEG": "uV"})


def test_electrodes_are_matched_by_name_and_put_in_the_head_frame(write):
    eeg = {
        "chanpos": np.array([[8.0, 3, 5], [1, 1, 1], [0, 0, 9]]),
        "label": cell_array(["Région", "dropped", "Cz"]),
        "unit": "cm",
    }
    raw = read_spm_meeg(write(_values(), sensors={"eeg": eeg}, fiducials=FIDUCIALS))
    found = [channel["loc"][:3] for channel in raw.info["chs"][:2]]
    assert_allclose(found, [[0, 0, 0.09], [-0.03, 0.08, 0.05]], atol=1e-9)
    with pytest.warns(RuntimeWarning, match="lacks the nasion"):
        read_spm_meeg(write(_values(), sensors={"eeg": eeg}))


def test_meg_lead_field_is_that_of_the_coils_in_the_header(write):
    centre, normal = np.array([30.0, 40, 110]), np.array([0, 0.6, 0.8])
    half = 8.4 * np.array([0.6, 0.64, -0.48])
    meg = {
        "chanpos": np.array([centre, centre]),
        "chanori": np.array([normal, normal]),
        "coilpos": np.array([centre, centre + half, centre - half]),
        "coilori": np.array([normal] * 3),
        "tra": np.array([[1, 0, 0], [0, 1 / 16.8, -1 / 16.8]]),
        "chantype": cell_array(["megmag", "megplanar"]),
        "label": cell_array(["M", "G"]),
        "type": "neuromag306",
        "unit": "mm",
    }
    rows = _channels([("M", "MEGMAG", "fT"), ("G", "MEGPLANAR", "fT/mm")])

    def read(**changes):
        sensors = {"meg": meg | changes}
        fields = {"channels": rows, "sensors": sensors, "fiducials": FIDUCIALS}
        return read_spm_meeg(write(np.ones((2, 50, 1)), **fields))

    raw = read()
    assert_allclose(raw.get_data()[:, 0], [1e-15, 1e-12])
    # The field outside a sphere has a closed form (Sarvas, 1987).
    place, moment = np.array([0.02, 0.0, 0.05]), np.array([0.0, 1.0, 0.0])
    r = meg["coilpos"] / 1000
    a, size = np.linalg.norm(r - place, axis=1), np.linalg.norm(r, axis=1)
    dot = np.sum((r - place) * r, axis=1) / a
    f = a * (size * a + size**2 - r @ place)
    slope = (a**2 / size + dot + 2 * a + 2 * size) * (r @ normal)
    slope -= (a + 2 * size + dot) * (place @ normal)
    cross = np.cross(moment, place)
    expected = meg["tra"] @ (1e-7 * (f * (cross @ normal) - r @ cross * slope) / f**2)
    dipole = mne.Dipole([0.0], [[0.0, 0.02, 0.05]], [1.0], [[-1.0, 0, 0]], [1.0])
    sphere = mne.make_sphere_model((0, 0, 0), None)
    gain = mne.make_forward_dipole(dipole, sphere, raw.info)[0]["sol"]["data"][:, 0]
    assert_allclose(gain, expected * [1, 1000], rtol=0.05)
    with pytest.warns(RuntimeWarning, match="coils of 1 MEG channels"):
        read(type="other")
    with pytest.warns(RuntimeWarning, match="mixed by G3BR"):
        read(balance={"current": "G3BR"})


def test_the_data_file_is_found_beside_the_header_and_checked(write, tmp_path):
    path, samples = write(_values()), tmp_path / "a.dat"
    content, expected = samples.read_bytes(), read_spm_meeg(samples).get_data()
    samples.write_bytes(content[:-1])
    with pytest.raises(ValueError, match="too short: it has 599 bytes"):
        read_spm_meeg(path)
    samples.write_bytes(content + bytes(4))
    with pytest.warns(RuntimeWarning, match="too long"):
        read_spm_meeg(path)
    samples.unlink()
    with pytest.raises(FileNotFoundError, match="no data file a.dat"):
        read_spm_meeg(path)
    (tmp_path / "old name.dat").write_bytes(content)
    assert_array_equal(read_spm_meeg(str(path)).get_data(), expected)


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"transform": {"ID": "TF"}}, "not time series"),
        ({"Nsamples": 25.0}, "but an array of"),
        ({"Fsample": 0.0}, "Fsample must be above 0"),
        ({"data": EMPTY}, "header with no data"),
        ({"data": {"fname": "a.dat"}}, "is incomplete"),
        ({"stored": {"dtype": 32.0}}, "type code 32"),
        ({"stored": {"scl_slope": np.ones((2, 1))}}, "scaling scl_slope"),
    ],
)
def test_unusable_headers_are_refused(write, fields, message):
    with pytest.raises(ValueError, match=message):
        read_spm_meeg(write(_values(), **fields))


def test_other_files_are_refused(data_folder, tmp_path):
    with pytest.raises(ValueError, match="no M/EEG header.*read_spm_dcm"):
        read_spm_meeg(data_folder / "spm_fitted_csd.mat")
    (tmp_path / "a.mat").write_text("text")
    with pytest.raises(ValueError, match="not a MATLAB file"):
        read_spm_meeg(tmp_path / "a.mat")


def test_real_averages(real, tmp_path):
    folder = studies._folder("mmn_ketamine")
    evokeds = {e.comment: e for e in read_spm_meeg(folder / "gm_meeg_all.mat")}
    for drug, size in ("P", -2.7e-6), ("K", -2.0e-6):
        pair = [evokeds[f"{name}36{drug}"] for name in "DS"]
        mismatch = mne.combine_evoked(pair, [1, -1]).pick("FZ")
        assert mismatch.data.min() == pytest.approx(size, abs=0.1e-6)
        assert mismatch.get_peak(mode="neg")[1] == pytest.approx(0.15, abs=0.02)
    own = read_spm_meeg(folder / "pgm_meeg_all.mat")[0]
    usual = own.copy().set_montage("colin27_1020", match_case=False)
    places = [[ch["loc"][:3] for ch in e.info["chs"]] for e in (own, usual)]
    assert np.linalg.norm(np.subtract(*places), axis=1).max() < 0.025
    header = shutil.copy(folder / "gm_meeg_all.mat", tmp_path)
    subject = read_spm_meeg(header, data_fname=folder / "m_meeg_A.dat")[5]
    subject.drop_channels(["M1", "M2"]).set_eeg_reference()
    assert_allclose(subject.data, studies.oddball("A")["deviant"].data, atol=1e-11)
    with pytest.raises(ValueError, match="too short"):
        read_spm_meeg(header, data_fname=folder / "pgm_meeg_all.dat")
