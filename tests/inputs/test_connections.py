import pytest
from hypothesis import given
from hypothesis import strategies as st

from mne_dcm.inputs import parse_connections

NAMES = ["EEG 001", "Oz..", "Fp1-F7", "Région", "a/b", "x->y"]

distinct_names = st.lists(
    st.text(st.characters(exclude_characters="<>"), min_size=1, max_size=8).filter(
        lambda name: name == name.strip()
    ),
    min_size=2,
    max_size=5,
    unique=True,
)


@given(distinct_names, st.data(), st.sampled_from(["", " ", "  "]))
def test_every_form_gives_source_then_target(names, data, gap):
    first, second = data.draw(st.permutations(range(len(names))))[:2]
    source, target = names[first], names[second]
    for item in (f"{source}{gap}->{gap}{target}", (source, target), [source, target]):
        assert parse_connections([item], names) == [(first, second)]
    mutual = parse_connections(f"{source}{gap}<->{gap}{target}", names)
    assert mutual == [(first, second), (second, first)]


@given(st.lists(st.sampled_from(["A", "B", "C", "-", ">", "<", " ", "->"]), max_size=6))
def test_any_text_is_read_rightly_or_refused(pieces):
    text = "".join(pieces)
    meanings = {
        "A->B": [(0, 1)],
        "B->A": [(1, 0)],
        "A<->B": [(0, 1), (1, 0)],
        "B<->A": [(1, 0), (0, 1)],
    }
    try:
        pairs = parse_connections([text], ["A", "B"])
    except ValueError:
        assert text not in meanings
    else:
        assert pairs == meanings[text.replace(" ", "")]


@pytest.mark.parametrize(
    ("connections", "pairs"),
    [
        (None, []),
        (("Oz..", "a/b"), [(1, 4)]),
        (("Oz.. -> a/b", "Fp1-F7->Région"), [(1, 4), (2, 3)]),
        ({"x->y -> EEG 001", "Oz.. -> x->y"}, [(1, 5), (5, 0)]),
        (["Oz.. -> a/b", "a/b <-> Oz.."], [(1, 4), (4, 1)]),
    ],
)
def test_awkward_names_and_containers(connections, pairs):
    assert parse_connections(connections, NAMES) == pairs


@pytest.mark.parametrize(
    ("connection", "message"),
    [
        ("Oz -> a/b", r"Unknown source 'Oz'. Did you mean 'Oz\.\.'"),
        ("Oz.. <- a/b", "Malformed"),
        ("Oz.. -> a/b -> Région", "Malformed"),
        ("Oz.. ->", "Malformed"),
        ((0, 1), "Malformed"),
        ("Oz.. -> Oz..", "to itself"),
    ],
)
def test_refusals(connection, message):
    with pytest.raises(ValueError, match=message):
        parse_connections([connection], NAMES)


def test_strengths_are_not_taken_for_connections():
    with pytest.raises(TypeError, match="must be a list"):
        parse_connections({"Oz.. -> a/b": 2.0}, NAMES)
