import unicodedata

import pytest

from mne_dcm.study.participants import Participants
from mne_dcm.study.text import StudyError

SUBJECTS = ["sub-01", "sub-02", "sub-03", "sub-04"]
TABLE = """participant_id\tgroup\tscore
sub-03\tcontrol\t1250.5
sub-01\tcontrol\t1.5
sub-02\tpatiënt\t2.25
sub-04\tpatiënt\t-0.5
"""
EUROPEAN = TABLE.replace("\t", ";").replace(".", ",")


@pytest.fixture
def read(tmp_path, section):
    def read_table(content, **options):
        content = content.encode() if isinstance(content, str) else content
        (tmp_path / "p.tsv").write_bytes(content)
        table = Participants(section(file="p.tsv", **options), SUBJECTS, ["sub-09"])
        return table.design(SUBJECTS, ["group", "score"]), table.notes

    return read_table


def with_scores(*scores, separator="\t"):
    rows = zip(SUBJECTS, "abab", scores, strict=True)
    return "\n".join(map(separator.join, [("subject", "group", "score"), *rows]))


SAME = {
    "plain": TABLE,
    "mark": TABLE.encode("utf-8-sig"),
    "UTF-16": TABLE.replace("\n", "\r\n").encode("utf-16"),
    "old line ends": TABLE.replace("\n", "\r"),
    "one accent apart": TABLE.replace("ë", unicodedata.normalize("NFD", "ë"), 1),
    "commas": "sep=,\n" + TABLE.replace("\t", ", "),
    "decimal commas": EUROPEAN,
    "thousands": EUROPEAN.replace("1250", "1.250"),
    "thousands apart": EUROPEAN.replace("1250", "1\xa0250"),
    "title": "Subject\n\n" + TABLE + "\t\t\n",
    "header": TABLE.replace("participant_id\tgroup", "Participant ID \tGROUP"),
    "numbered": TABLE.replace("sub-0", ""),
    "typography": TABLE.replace("-0.5", "−０.５").replace("\tcontrol", '\t" control"'),
    "excluded": TABLE + "sub-09\tn/a\t?\n",
}


@pytest.mark.parametrize("content", SAME.values(), ids=SAME)
def test_tables_as_people_save_them(read, content):
    design, notes = read(content)
    assert design.index.tolist() == SUBJECTS
    assert design["score"].tolist() == [1.5, 2.25, 1250.5, -0.5]
    assert design["group"].tolist() == ["control", "patiënt"] * 2
    assert notes == []


REFUSED = [
    (TABLE.encode("cp1252"), "line 4: the byte 0xeb.*encoding"),
    (b"PK\x03\x04", "workbook"),
    ("\n", "is empty"),
    (TABLE.replace("2.25", "n/a"), "line 4, column 'score': The value is missing"),
    (TABLE.replace("2.25", "#DIV/0!"), "line 4, column 'score': The value is missing"),
    (TABLE.replace("2.25", "ca. 2"), "line 4, column 'score': 'ca. 2' is not a number"),
    (TABLE.replace("2.25", "2²"), "line 4, column 'score'"),
    (TABLE.replace("2.25", "1e999"), "line 4, column 'score'"),
    (TABLE.replace("2.25", "2,25"), "line 4, column 'score'.*decimal mark"),
    (TABLE.replace("2.25", "2,250"), "line 4, column 'score'.*2.250 or 2250"),
    (with_scores("950", "1.234", "870", "990"), "line 3.*1.234 or 1234"),
    (with_scores("1", "1.234", "2", "3", separator=";"), "line 3.*1.234 or 1234"),
    (TABLE.replace("control\t1250", "Control\t1250"), "line 2, column 'group'.*nearly"),
    (TABLE.replace("control\t1.5", "contrl\t1.5"), "column 'group': No other"),
    (TABLE.replace("\t", ",").replace("1250", "1,250"), "line 2: there are 4 cells"),
    (TABLE.replace("control\t1.5", "1.5"), "line 3: there are 2 cells"),
    (TABLE + "sub-01\tcontrol\t7\n", "lines 3 and 6 are both of subject 'sub-01'"),
    (TABLE + "1\tcontrol\t7\n", "lines 3 and 6 are both of subject 'sub-01'"),
    (TABLE.replace("sub-02", "sub-20"), "no row for subject 'sub-02'"),
    (TABLE.replace("score", "group"), "columns 2 and 3"),
    (TABLE.replace("score", "scores"), "Did you mean 'scores'"),
    (TABLE.replace("participant_id", "code"), "id_column"),
]


@pytest.mark.parametrize(("content", "message"), REFUSED, ids=[m for _, m in REFUSED])
def test_doubt_names_the_cell(read, content, message):
    with pytest.raises(StudyError, match=message):
        read(content)


def test_options_settle_what_is_ambiguous(read):
    table = with_scores("950", "1.234", "870", "990")
    assert read(table, decimal=",")[0]["score"].iloc[1] == 1234
    assert read(table, decimal=".")[0]["score"].iloc[1] == 1.234
    assert read(TABLE.encode("cp1252"), encoding="cp1252")[0].equals(read(TABLE)[0])
    coded = read(with_scores("1", "2.0", "2", "1"), levels={"score": [2, 1]})[0]
    assert coded["score"].cat.codes.tolist() == [1, 0, 0, 1]
    with pytest.raises(StudyError, match="line 4.*Did you mean 'patient'"):
        read(TABLE, levels={"group": ["control", "patient"]})


def test_rows_without_a_recording_are_named(read):
    assert "'Total' (line 6)" in read(TABLE + "Total\t\t1253.75\n")[1][0]
