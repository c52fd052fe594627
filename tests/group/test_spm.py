import copy
import struct
import zlib

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
from scipy.stats import norm

from mne_dcm import (
    PEB,
    compare_models,
    read_dcm,
    read_spm_dcm,
    reduce_model,
    search_models,
)
from mne_dcm.io.spm import FIELDS
from mne_dcm.io.spm_mat import read_mat
from mne_dcm.io.spm_mat_checks import Allowance
from validation.matlab import cell_array, write_v73


@pytest.fixture(scope="module")
def evoked(data_folder):
    return read_spm_dcm(data_folder / "spm_fitted_evoked.mat")


@pytest.fixture(scope="module")
def structure(data_folder):
    return read_mat(data_folder / "spm_fitted_evoked.mat", FIELDS, Allowance(1e8))[
        "DCM"
    ]


@pytest.fixture
def dcm(structure):
    return copy.deepcopy(structure)


@pytest.fixture
def reread(tmp_path):
    def write_and_read(write=scipy.io.savemat, **variables):
        write(tmp_path / "saved.mat", variables)
        return read_spm_dcm(tmp_path / "saved.mat")

    return write_and_read


def _assert_same(found, expected):
    assert found.summary().equals(expected.summary())
    np.testing.assert_array_equal(found.prior_.cov, expected.prior_.cov)
    assert found.signature_.difference(expected.signature_) is None


@pytest.mark.parametrize(("name", "energy"), [("csd", -1986.03), ("evoked", 872.44)])
def test_files_have_spms_evidence_and_posterior(data_folder, name, energy, tmp_path):
    path = data_folder / f"spm_fitted_{name}.mat"
    fit = read_spm_dcm(path)
    original = scipy.io.loadmat(path, simplify_cells=True)["DCM"]
    assert fit.free_energy_ == pytest.approx(energy, abs=0.005)
    np.testing.assert_allclose(fit.posterior_.cov, original["Cp"].toarray(), atol=1e-12)
    table = fit.summary().set_index("name")
    # SPM's own probabilities tie each name to its mean and its variance.
    for row, field, cell, place in (
        ("forward: A -> B", "A", 0, (1, 0)),
        ("backward: B -> A", "A", 1, (0, 1)),
    ):
        assert np.log(table["mean"][row]) == pytest.approx(
            original["Ep"][field][cell][place]
        )
        assert table["probability"][row] == pytest.approx(
            original["Pp"][field][cell][place]
        )
    assert table["spm_name"]["forward: A -> B"] == "A{1}(2,1)"
    assert "forward: B -> A" not in table.index
    fixed = reduce_model(fit, off="delay: A -> B")
    index = fit.prior_.index("delay: A -> B")
    after, before = (
        norm(d.mean[index], d.sd[index]) for d in (fit.posterior_, fit.prior_)
    )
    assert fixed.log_bayes_factor_ == pytest.approx(after.logpdf(0) - before.logpdf(0))
    cut = reduce_model(fit, off="A -> B")
    assert compare_models({"full": fit, "cut": cut}).best_ == "full"
    assert cut.summary()["name"].tolist() == table.index.tolist()
    fit.save(tmp_path / "spm-dcm.h5")
    _assert_same(read_dcm(tmp_path / "spm-dcm.h5"), fit)


def test_effects_are_named_and_other_data_refused(evoked, data_folder):
    table = evoked.summary().query("effect != ''")
    assert table["name"].tolist() == [
        "forward: A -> B [effect 1]",
        "forward: B -> C [effect 1]",
    ]
    np.testing.assert_allclose(table["mean"], [0.53, -0.24], atol=0.005)
    assert [len(axes.get_yticks()) for axes in evoked.plot_parameters().axes] == [4, 2]
    with pytest.raises(ValueError, match="no connection 'A -> C'"):
        reduce_model(evoked, off="A -> C")
    with pytest.raises(ValueError, match="different data"):
        compare_models([evoked, read_spm_dcm(data_folder / "spm_fitted_csd.mat")])


@pytest.mark.parametrize("ordered", [True, False])
def test_version_7_3(dcm, evoked, reread, ordered):
    dcm["Cp"] = scipy.sparse.csc_array(dcm["Cp"])
    dcm["M"]["pE"]["T"] = scipy.sparse.csc_array(dcm["M"]["pE"]["T"])
    dcm["M"]["pE"]["empty"], dcm["Hc"] = np.zeros((0, 2)), np.array([[1j]])
    found = reread(lambda *args: write_v73(*args, ordered), DCM=dcm)
    _assert_same(found, evoked)
    assert (found.name_, found.source_names_) == ("DCM_evoked", ["A", "B", "C"])


@pytest.mark.parametrize("form", [scipy.sparse.csc_array, np.asarray, np.diag])
def test_old_layouts_and_forms_of_covariance(dcm, evoked, reread, form):
    del dcm["options"]["analysis"]
    dcm["M"]["pC"] = form(evoked.prior_.cov)
    dcm["M"]["pE"] = dict(reversed(dcm["M"]["pE"].items()))
    found = reread(DCM=dcm)
    _assert_same(found, evoked)
    assert found.analysis_ == "ERP"


@pytest.mark.parametrize("write", [scipy.io.savemat, write_v73])
def test_gcm(dcm, reread, write, tmp_path):
    def variant(subject, energy):
        return dcm | {"ID": float(subject), "F": float(energy)}

    scipy.io.savemat(tmp_path / "DCM_2.mat", {"DCM": variant(2, 4)})
    cells = cell_array(
        [variant(1, 1), variant(1, 2)],
        [variant(2, 3), r"C:\study\DCM_2.mat"],
        [variant(3, 5), np.zeros((0, 0))],
    )
    gcm = reread(write, GCM=cells)
    with pytest.warns(RuntimeWarning, match="subjects 2 lack"):
        assert compare_models(gcm).log_evidence_.to_numpy().tolist() == [[1, 2], [3, 4]]
    assert len(PEB("effect").fit(gcm[:, 0]).summary()) == 2
    assert [fit.free_energy_ for fit in reread(write, GCM=cells[:, :1])] == [1, 3, 5]


@pytest.mark.parametrize("write", [scipy.io.savemat, write_v73])
def test_nested_gcm(reread, write):
    def fit(subject, model):
        dcm = _toy({"p": np.ones((1, 1))})
        return dcm | {"F": 10.0 * subject + model, "ID": float(subject)}

    def energies(cells):
        return np.vectorize(lambda fit: fit.free_energy_)(reread(write, GCM=cells))

    table = cell_array(*([fit(s, m) for m in (1, 2)] for s in (1, 2, 3)))
    for nested in (
        cell_array([table]),
        cell_array(*([cell_array([dcm]) for dcm in row] for row in table)),
        cell_array(*([{"DCM": dcm} for dcm in row] for row in table)),
        cell_array([cell_array(row) for row in table]),
        cell_array([cell_array(row).T for row in table]),
        cell_array([cell_array(column) for column in table.T]).T,
    ):
        assert energies(nested).tolist() == [[11, 12], [21, 22], [31, 32]]
    empty = np.zeros((0, 0))
    for cells, message in (
        (cell_array([empty, cell_array([empty])]), "holds no fit"),
        (
            cell_array([{"other": 1.0}, table[0, 0]]),
            r"Cell \{1, 1\} .* not a fitted DCM",
        ),
        (cell_array([table[:1], table[:, :1]]), "make no table"),
    ):
        with pytest.raises(ValueError, match=message):
            reread(write, GCM=cells)


def _neural(model, n_pathways, **fields):
    link = np.array([[0.0, 0], [1, 0]])
    dcm = _toy(
        {"A": cell_array([link] * n_pathways), "B": cell_array([link])} | fields,
        Sname=cell_array(["L", "R"]),
        xU={"name": cell_array(["task"])},
    )
    return dcm | ({"options": {"model": model, "analysis": "ERP"}} if model else {})


@pytest.mark.parametrize("is_named", [True, False])
def test_each_neural_model_has_its_own_meanings(reread, is_named):
    def names(model, *args, **fields):
        fit = reread(DCM=_neural(model * is_named, *args, **fields))
        return {place: name for name, place in fit.spm_names_.items()}

    square, pair = np.zeros((2, 2)), np.zeros((1, 2))
    nmda = {"AN": cell_array([square] * 2), "BN": cell_array([square]), "CV": pair}
    assert names("CMM_NMDA", 2, H=np.zeros((4, 4, 2)), **nmda).items() >= {
        ("A{1}(2,1)", "forward: L -> R"),
        ("A{2}(1,2)", "backward: R -> L"),
        ("AN{2}(1,2)", "backward (NMDA): R -> L"),
        ("BN{1}(2,1)", "modulation (NMDA): L -> R [task]"),
        ("H(3,1,2)", "intrinsic (3, 1): R"),
    }
    assert names("CMC", 4, G=square, M=square, N=cell_array([square])).items() >= {
        ("G(2,1)", "intrinsic (1): R"),
        ("N{1}(2,1)", "state_modulation: L -> R [task]"),
    }
    assert names("LFP", 3, R=pair, I=pair)["R(1,2)"] == "firing (2)"
    assert names("ERP", 3, R=pair)["R(1,2)"] == "input_shape (2)"


def test_a_conductance_connection_is_removed_with_both_receptors(reread):
    square = np.zeros((2, 2))
    fields = {"AN": cell_array([square] * 2), "BN": cell_array([square])}
    fit = reread(DCM=_neural("CMM_NMDA", 2, **fields))
    cut = reduce_model(fit, off="L -> R")
    assert len(cut.off_) == 6
    assert not cut.summary().set_index("name")["mean"][cut.off_].any()
    assert cut.prior_.mean[cut.prior_.index("forward (NMDA): L -> R")] == -4


def test_what_has_no_known_meaning_cannot_be_switched_off(reread):
    for dcm, name in (
        (_neural("MMC", 4), "A (1, 2, 1)"),
        (_neural("ERP", 3, Q=np.ones((1, 1))), "Q"),
        (
            _toy({"A": np.eye(2), "transit": np.eye(1)}, options={"two_state": 1.0}),
            "A (2, 1)",
        ),
    ):
        fit = reread(DCM=dcm)
        with pytest.raises(ValueError, match="meaning of .* is unknown"):
            reduce_model(fit, off=name)
        with pytest.raises(ValueError, match="meaning of .* is unknown"):
            search_models(fit, switches=[name])
        fixed = reduce_model(fit, priors={name: (-1, 0)}).posterior_
        assert fixed.mean[fixed.index(name)] == pytest.approx(-1)


def test_phase_couplings_and_their_effects_do_not_cancel(reread):
    def subject(number):
        link = np.array([[0.0, 0], [(-1) ** number, 0]])
        dcm = _toy(
            {"As": 0.5 * link, "Bs": cell_array([-0.2 * link])}, ID=float(number)
        )
        return dcm | {"Cp": np.eye(8) / 1e4, "Sname": cell_array(["L", "R"])}

    fits = reread(GCM=cell_array([subject(number) for number in range(8)]))
    for result in (PEB().fit(fits), compare_models({"a": fits}).average(), fits[1]):
        means = result.summary().set_index("name")["mean"]
        found = means[["sin1: L -> R", "sin1: L -> R [effect 1]"]]
        np.testing.assert_allclose(found, [0.5, -0.2], atol=0.01)


def test_effects_that_spm_coded_differently_are_named(dcm, reread):
    turned = dcm | {"ID": 1.0, "xU": {"X": dcm["xU"]["X"][::-1]}}
    with pytest.warns(RuntimeWarning, match=r"xU.X = \[1.0, 0.0\] in subject 1"):
        PEB("effect").fit(reread(GCM=cell_array([dcm, turned])))


def _toy(fields, **extra):
    def each(value, function):
        is_cell = value.dtype == object
        return (
            cell_array([function(v) for v in value[0]]) if is_cell else function(value)
        )

    zeros, ones = (
        {k: each(v, f) for k, v in fields.items()}
        for f in (np.zeros_like, np.ones_like)
    )
    halves = {name: each(value, lambda v: v / 2) for name, value in ones.items()}
    return {
        "Ep": fields,
        "Cp": halves,
        "F": 1.0,
        "M": {"pE": zeros, "pC": ones},
        **extra,
    }


def test_other_kinds_of_dcm_are_named_from_source_to_target(reread):
    def nonzero(dcm):
        table = reread(DCM=dcm).summary()
        is_set = table["probability"] > 0.5
        return table["name"][is_set].tolist()

    one, names = np.array([[0.0, 0], [1, 0]]), cell_array(["L", "R"])
    none, effects = 0 * one, {"name": cell_array(["task"])}
    phase = {"As": np.dstack([none, one]), "Bs": cell_array([one.T]), "df": one[:, :1]}
    assert nonzero(_toy(phase, Sname=names, xU=effects)) == [
        "sin2: L -> R", "sin1: R -> L [task]", "df (2)",
    ]  # fmt: skip
    induced = {"A": np.kron(one.T, one), "K": np.zeros((1, 1))}
    assert nonzero(_toy(induced, Sname=names)) == ["coupling (mode 2 to 1): L -> R"]
    circuit = {"A": cell_array([none, none, none, one])}
    assert nonzero(_toy(circuit)) == ["backward (2): source 1 -> source 2"]
    vector = {
        "Ep": one[:, :1],
        "Cp": np.eye(2) / 2,
        "F": 0,
        "M": {"pE": none[:, :1], "pC": np.eye(2)},
    }
    assert nonzero(vector) == ["p (2)"]


def test_bad_files(dcm, reread, evoked, data_folder, tmp_path):
    order = np.arange(len(dcm["Cp"]))[::-1]
    for change, message in (
        ({"Ep": np.zeros((0, 0))}, "no Ep, so it has not been estimated"),
        ({"Cp": np.eye(3)}, "Cp has 9 values for 68"),
        ({"Cp": dcm["Cp"][np.ix_(order, order)]}, "order of Cp"),
        ({"F": np.nan}, "free energy"),
    ):
        with pytest.raises(ValueError, match=message):
            reread(DCM=dcm | change)
    del dcm["Pp"]
    with pytest.raises(ValueError, match="does not record the order"):
        reread(lambda *args: write_v73(*args, False), DCM=dcm)
    with pytest.raises(ValueError, match="holds no DCM"):
        reread(a=1, b=2)
    with pytest.raises(FileNotFoundError, match="names the file gone.mat"):
        reread(GCM=cell_array(["gone.mat"]))
    whole = (data_folder / "spm_fitted_csd.mat").read_bytes()
    (tmp_path / "cut.mat").write_bytes(whole[:9000])
    with pytest.raises(ValueError, match="truncated"):
        read_spm_dcm(tmp_path / "cut.mat")
    evoked.save(tmp_path / "own-dcm.h5")
    with pytest.raises(ValueError, match="use read_dcm"):
        read_spm_dcm(tmp_path / "own-dcm.h5")
    with pytest.raises(FileNotFoundError):
        read_spm_dcm(tmp_path / "none.mat")


@pytest.mark.parametrize("write", [scipy.io.savemat, write_v73])
def test_a_file_cut_anywhere_is_refused(dcm, write, tmp_path):
    write(path := tmp_path / "cut.mat", {"DCM": dcm})
    whole = path.read_bytes()
    for size in [0, 100, 131, *range(600, len(whole), len(whole) // 9), len(whole) - 9]:
        path.write_bytes(whole[:size])
        with pytest.raises(ValueError, match="truncated"):
            read_spm_dcm(path)


def test_foreign_files_are_refused(data_folder, tmp_path):
    (tmp_path / "text.mat").write_text("# Created by Octave 7.3.0")
    scipy.io.savemat(tmp_path / "old.mat", {"DCM": np.eye(9)}, format="4")
    for path, message in (
        (tmp_path / "text.mat", "save -v7"),
        (tmp_path / "old.mat", "lacks the header"),
        (data_folder / "peb.npz", "lacks the header"),
    ):
        with pytest.raises(ValueError, match=message):
            read_spm_dcm(path)


def test_damaged_sizes_and_types_are_refused_or_harmless(tmp_path):
    fields = {"A": cell_array([np.eye(2)] * 3), "T": np.ones((2, 1))}
    sparse = scipy.sparse.csc_array(np.eye(14) / 2)
    scipy.io.savemat(path := tmp_path / "a.mat", {"DCM": _toy(fields) | {"Cp": sparse}})
    whole, n_refused = path.read_bytes(), 0
    for place in range(128, len(whole), 7):
        path.write_bytes(whole[:place] + b"\x4f" + whole[place + 1 :])
        try:
            assert len(read_spm_dcm(path).prior_) == 14
        except ValueError as error:
            n_refused += str(path) in str(error)
    assert n_refused > 150


def test_oversized_files_are_refused_before_they_are_unpacked(dcm, reread, tmp_path):
    huge = scipy.sparse.csc_array((10**9, 100))
    for write in (scipy.io.savemat, write_v73):
        with pytest.raises(ValueError, match="oversized: with Cp of shape"):
            reread(write, DCM=dcm | {"Cp": huge})
        assert reread(write, DCM=dcm | {"Ce": huge}).free_energy_ == dcm["F"]
    with pytest.raises(ValueError, match="limit of 1 MB. If it is sound, raise max_b"):
        read_spm_dcm(_gcm_of_twenty(dcm, tmp_path), max_bytes=1e6)
    with pytest.raises(ValueError, match="covariances of 20000 parameters"):
        reread(DCM=_toy({"A": np.zeros((20000, 1))}))
    packed = zlib.compress(struct.pack("<II", 14, 4 * 10**9) + bytes(1000))
    header = (
        b"MATLAB 5.0".ljust(124) + b"\x00\x01IM" + struct.pack("<II", 15, len(packed))
    )
    (tmp_path / "packed.mat").write_bytes(header + packed)
    with pytest.raises(ValueError, match="unpacks to 4000 MB"):
        read_spm_dcm(tmp_path / "packed.mat")


def _gcm_of_twenty(dcm, folder):
    scipy.io.savemat(folder / "GCM.mat", {"GCM": cell_array([dcm] * 20)})
    return folder / "GCM.mat"


@pytest.mark.parametrize(
    ("fault", "message"),
    [("empty chunks", "oversized"), ("link", "link to another"), ("loop", "nested")],
)
def test_unsound_hdf5_is_refused(dcm, tmp_path, fault, message):
    write_v73(path := tmp_path / "a.mat", {"DCM": dcm})
    with h5py.File(path, "r+") as file:
        del file["DCM/Cp"]
        if fault == "link":
            file["DCM/Cp"] = h5py.SoftLink("/DCM/F")
        elif fault == "loop":
            cell = file.create_dataset("DCM/Cp", (2, 2), h5py.ref_dtype)
            cell[:] = cell.ref
        else:
            file.create_dataset("DCM/Cp", (10**6, 10**6), float, chunks=(9, 9))
    with pytest.raises(ValueError, match=message):
        read_spm_dcm(path)
