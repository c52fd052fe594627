import webbrowser

import pytest

from mne_dcm.cli import main


def test_demo_finds_the_truth_and_writes_a_report(tmp_path, capsys, monkeypatch):
    opened = []
    monkeypatch.setattr(webbrowser, "open", opened.append)
    monkeypatch.chdir(tmp_path)
    main(["demo", "--open"])
    printed = capsys.readouterr().out
    assert "The best model: forward effect." in printed
    assert "delay: V1 -> PFC" in printed
    (report,) = tmp_path.iterdir()
    assert report.read_text(encoding="utf-8").count("<img") >= 5
    assert opened == [report.as_uri()]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--out", "mine.html"], "--overwrite"),
        (["--out", "report.h5"], "must end in .html"),
        (["--out", "absent/report.html"], "does not exist"),
        (["--seed", "-1"], "negative"),
    ],
)
def test_refusals_change_nothing(tmp_path, capsys, monkeypatch, arguments, message):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "mine.html").write_text("mine")
    with pytest.raises(SystemExit, match="2"):
        main(["demo", *arguments])
    assert message in capsys.readouterr().err
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]
