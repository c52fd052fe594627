import csv
import json
import re
import shutil
from html.parser import HTMLParser
from pathlib import Path
from unittest.mock import Mock

import mne
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from mne_dcm import PEB, CrossSpectralDCM, read_dcm
from mne_dcm.cli import main
from mne_dcm.simulation import simulate_network
from mne_dcm.study import report, start
from mne_dcm.study.outputs import write_table
from mne_dcm.study.plan import read_plan
from validation.batch import local_cluster

MARKUP, FORMULA = "<b>$x^$</b>", "=1+1"
STUDY = f"""title = "{MARKUP}"
[recordings]
files = "data/{{subject}}-epo.fif"
[model]
method = "cross-spectra"
forward = ["A -> B"]
fmax = 24
n_starts = 1
[rivals]
"{FORMULA}".modulations.on = ["A -> B"]
"{MARKUP}" = {{}}
[compare]
method = "fixed"
[participants]
file = "people.csv"
levels.group = ["well", "ill"]
[questions.Illness]
model = "{FORMULA}"
parameters = ["on"]
covariates = ["group"]
hypotheses = {{ differs = {{ group = ["on"] }}, same = {{ group = [] }} }}
"""
EFFECTS = {"s1": 0.9, "s2": 0.1, "s3": 0.9, "s4": 0.1, "s5": 0.9}


def run(folder, *options):
    try:
        main(["run", str(folder / "study.toml"), *options])
    except SystemExit as stop:
        return stop.code
    return 0


def tables(folder):
    paths = (folder / "study-results" / "tables").iterdir()
    return {path.name: path.read_bytes() for path in paths}


def table(folder, name):
    path = folder / "study-results" / "tables" / f"{name}.tsv"
    return pd.read_csv(path, sep="\t")


def edit(folder, old, new):
    path = folder / "study.toml"
    assert old in path.read_text("utf-8")
    path.write_text(path.read_text("utf-8").replace(old, new), "utf-8")


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("study")
    (folder / "data").mkdir()
    for seed, (name, effect) in enumerate(EFFECTS.items()):
        simulate_network(
            ["A", "B"],
            forward={"A -> B": 60},
            modulations={"on": {"A -> B": effect}},
            random_state=seed,
        ).save(folder / "data" / f"{name}-epo.fif")
    (folder / "people.csv").write_text(
        "ID;Group\n5;well\n4;ill\n2;ill\n3;well\n1;well\n"
    )
    (folder / "study.toml").write_text(STUDY, "utf-8")
    assert run(folder) == 0
    return folder


@pytest.fixture
def again(finished, tmp_path, monkeypatch):
    """A copy of the finished study, whose next report leaves out the slow figures."""
    monkeypatch.setattr(report, "_draw", lambda caption, *_: report._Figure(caption))
    return Path(shutil.copytree(finished, tmp_path / "copy"))


@pytest.fixture
def fresh(again):
    shutil.rmtree(again / "study-results")
    return again


def test_results_are_those_of_the_public_interface_and_find_the_truth(finished):
    out, fits = finished / "study-results", table(finished, "fits")
    direct = CrossSpectralDCM(
        forward=["A -> B"], modulations={"on": ["A -> B"]}, fmax=24, n_starts=1
    ).fit(mne.read_epochs(finished / "data" / "s1-epo.fif"))
    assert_allclose(fits["free_energy"][0], direct.free_energy_, 1e-12)
    saved = [read_dcm(out / name) for name in fits["file"][::2]]
    design = {"group": pd.Categorical(["well", "ill"] * 2 + ["well"], ["well", "ill"])}
    effects = table(finished, "effects").set_index("covariate")
    assert_allclose(effects["mean"], PEB(["on"]).fit(saved, design).summary()["mean"])
    assert effects.loc["group=ill", "lower"] < -0.8 < effects.loc["group=ill", "upper"]
    assert effects.loc["group=ill", "upper"] < 0
    assert table(finished, "models")["log_bayes_factor"][0] == 0
    assert table(finished, "hypotheses")["decisive"].tolist() == [True, False]
    assert read_dcm(out / "group" / "question-1-dcm.h5").subjects_ == list(EFFECTS)
    settings = json.loads((out / "settings.json").read_text())
    assert settings["versions"]["mne"] == mne.__version__
    assert settings["models"][FORMULA]["fmin"] == 4


def test_report_has_its_order_and_keeps_names_as_text(finished):
    page = (finished / "study-results" / "report.html").read_text("utf-8")
    tags, parser = [], HTMLParser()
    parser.handle_starttag = lambda tag, _: tags.append(tag)
    parser.feed(page)
    assert "b" not in tags
    assert "&lt;b&gt;$x^$&lt;/b&gt;" in page
    assert tags.count("img") == 3 + len(EFFECTS)
    order = [
        "Treat this with caution",
        "The data ",
        "In 10 of 10 fits the best optimum",
    ]
    order += ['id="subjects"', "from one start", "ill minus well)", "<h3>References"]
    places = [page.index(text) for text in order]
    assert places == sorted(places)
    assert "NeuroImage 128" in page
    assert "Rigoux" not in page


def test_names_cannot_become_formulas(finished, tmp_path):
    assert table(finished, "models")["model"][0] == f"'{FORMULA}"
    names = ["@a", " +1", "-x", "a;=b", 'c\t="d"\n=e']
    write_table(tmp_path / "t.tsv", pd.DataFrame({"=name": names, "value": -1.5}))
    with open(tmp_path / "t.tsv", newline="") as file:
        rows = list(csv.reader(file, delimiter="\t"))
    expected = ["'=name", "'@a", "' +1", "'-x", "a;=b", 'c ="d" =e']
    assert [row[0] for row in rows] == expected
    assert rows[4][1] == "-1.5"
    assert '"a;=b"' in (tmp_path / "t.tsv").read_text()


def test_resuming_keeps_finished_fits_and_gives_the_same_tables(finished, again):
    fits = again / "study-results" / "fits"
    shutil.rmtree(fits / "s5")
    for path in (fits / "s4").iterdir():
        path.write_bytes(b"half a file")
    image = next(fits.glob("s1/*.png"))
    shutil.copy(next(fits.glob("s2/*.png")), fits / "s3" / image.name)
    kept = {path: path.stat().st_mtime_ns for path in fits.glob("s[123]/*")}
    assert run(again) == 0
    assert tables(again) == tables(finished)
    # The images of s1 and s2 are used again, but not one of another fit.
    page = (again / "study-results" / "report.html").read_text("utf-8")
    assert page.count("base64,iVBOR") == 2
    assert kept == {path: path.stat().st_mtime_ns for path in fits.glob("s[123]/*")}


def test_failures_and_outliers_come_first_and_stop_nothing(again, capsys):
    shutil.copy(again / "data" / "s1-epo.fif", again / "data" / "s6-epo.fif")
    (again / "data" / "s7-epo.fif").write_bytes(b"damaged")
    epochs = mne.read_epochs(again / "data" / "s3-epo.fif")
    lines = np.sin(2 * np.pi * np.outer([6, 11, 16, 21], epochs.times)).sum(axis=0)
    epochs.apply_function(lambda data: data + 2 * data.std() * lines)
    epochs.save(again / "data" / "s3-epo.fif", overwrite=True)
    (again / "study.toml").write_text(STUDY.partition("[participants]")[0], "utf-8")
    assert run(again) == 1
    assert "Failed: s7: Cannot read s7-epo.fif" in capsys.readouterr().err
    page = (again / "study-results" / "report.html").read_text("utf-8")
    flagged = re.findall(r'<h3>(s\d)(?:<span class="doubt">(\w+))?', page)
    assert flagged[:2] == [("s7", "failed"), ("s3", "outlier")]
    assert "have the same data" in page
    assert table(again, "fits")["error"].notna().tolist() == [False] * 12 + [True] * 2
    assert "effects.tsv" not in tables(again)


def test_a_dask_scheduler_gives_the_same_tables(finished, again, tmp_path):
    pytest.importorskip("distributed")
    shutil.rmtree(again / "study-results" / "fits" / "s2")
    with local_cluster(tmp_path, processes=False, n_workers=1) as client:
        assert run(again, "--scheduler", client.scheduler.address) == 0
        (worker,) = client.cluster.workers.values()
        assert worker.state.executed_count == len(EFFECTS)
    assert tables(again) == tables(finished)


def test_a_dry_run_writes_nothing_and_names_who_would_fail(fresh, capsys):
    epochs = mne.read_epochs(fresh / "data" / "s4-epo.fif").rename_channels({"B": "C"})
    epochs.save(fresh / "data" / "s4-epo.fif", overwrite=True)
    assert run(fresh, "--dry-run") == 1
    printed = capsys.readouterr()
    assert "8 fits would go to" in printed.out
    assert "ill minus well" in printed.out
    assert "s4 cannot be fitted: Unknown source 'B'" in printed.err
    assert not (fresh / "study-results").exists()


REFUSED = [
    ("fmax", "f_max", r"\[model\]: Unknown setting 'f_max'. Did you mean 'fmax'"),
    ("24", '"24"', "fmax: It must be a number"),
    ("24", "24,5", "line 7.*decimals with a point"),
    ("fmax = 24", 'shares = "false"', "true or false"),
    ("fmax = 24", 'init = "earlier.h5"', "Unknown setting 'init'"),
    ("cross-spectra", "os.system", "Unknown method"),
    ("data/", "data\\", "backslash"),
    ('"fixed"', "“fixed”", "straight quotes"),
    ("[compare]", "[comparison]", "Did you mean 'compare'"),
    ("{}", '{ modulations.on = ["A -> B"] }', "the same model"),
    (f'model = "{FORMULA}"', "", "model: It is missing"),
    ("[model]", "[sources]\nA = [0, 1]\n[model]", r"\[x, y, z\]"),
    ("n_starts = 1", "n_starts = 0", "n_starts must be at least 1"),
    (".on =", ".onn =", r"rivals.=1\+1.*Did you mean 'on'"),
    ("{}", "{ fmax = 20 }", "cannot be compared"),
    ('parameters = ["on"]', 'parameters = ["of"]', "Illness.*Unknown parameter"),
]


@pytest.mark.parametrize(("old", "new", "message"), REFUSED)
def test_faults_are_found_before_any_fit(fresh, capsys, old, new, message):
    edit(fresh, old, new)
    assert run(fresh) == 2
    assert re.search(message, capsys.readouterr().err, re.DOTALL)
    assert not (fresh / "study-results").exists()


def test_a_scheduler_that_is_not_there_is_named(fresh, capsys, monkeypatch):
    distributed = pytest.importorskip("distributed")
    monkeypatch.setattr(distributed, "Client", Mock(side_effect=OSError("Timed out")))
    assert run(fresh, "--scheduler", str(fresh / "absent.json")) == 2
    assert "no scheduler file" in capsys.readouterr().err
    assert run(fresh, "--scheduler", "a mock") == 2
    assert "Cannot reach the scheduler a mock" in capsys.readouterr().err


def test_an_absent_effect_is_not_found(again, capsys):
    people = "id,group\n1,well\n2,well\n3,ill\n4,ill\n5,ill\n"
    (again / "people.csv").write_text(people)
    edit(again, 'parameters = ["on"]', 'parameters = ["delay"]')
    edit(again, "hypotheses =", "# ")
    assert run(again) == 0
    assert "none of 1 effect has" in capsys.readouterr().out


def test_other_files_are_not_overwritten(again, capsys):
    assert run(again, "--out", str(again / "data")) == 2
    assert "no study wrote" in capsys.readouterr().err
    (again / "study.toml").rename(again / "other.toml")
    with pytest.raises(SystemExit, match="2"):
        main(["run", str(again / "other.toml"), "--out", str(again / "study-results")])
    assert "the results of study.toml" in capsys.readouterr().err


def test_a_study_file_as_windows_saves_it(again):
    expected = read_plan(again / "study.toml").settings.values
    text = "```toml\n" + STUDY.replace("fmax =", "fmax\xa0=") + "```"
    (again / "study.toml").write_bytes(text.replace("\n", "\r\n").encode("utf-16"))
    assert read_plan(again / "study.toml").settings.values == expected


def test_init_writes_a_study_that_passes_its_checks(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(start, "_N_SUBJECTS", 3)
    main(["init", str(tmp_path / "study.toml"), "--example"])
    assert run(tmp_path, "--dry-run") == 0
    assert "6 fits would go" in capsys.readouterr().out
    (tmp_path / "study.toml").write_text("mine")
    with pytest.raises(SystemExit, match="2"):
        main(["init", str(tmp_path / "study.toml")])
    assert (tmp_path / "study.toml").read_text() == "mine"
