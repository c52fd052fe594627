import ast
import doctest
import importlib
import inspect
import pydoc
import re
from pathlib import Path

import pytest
from numpydoc.docscrape import NumpyDocString

import mne_dcm

ROOT = Path(__file__).parents[1]
FLAGS = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
PUBLIC = {
    name: getattr(module, name)
    for module in (mne_dcm, mne_dcm.simulation, mne_dcm.inference, mne_dcm.extending)
    for name in module.__all__
    if not inspect.ismodule(getattr(module, name))
}
PAPERS = set(
    re.findall(r"@\w+\{(\w+),", (ROOT / "doc/references.bib").read_text("utf-8"))
)
FROM_A_PAPER = {
    *("CrossSpectralDCM", "EvokedDCM", "InducedDCM", "PhaseDCM", "PhaseCoupling"),
    *("entrainment_models", "evolution_map", "get_neural_mass", "variational_laplace"),
    *("cross_correlation", "mutual_information", "generalized_synchrony"),
    *("phase_locking_value", "compare_models", "reduce_model", "search_models", "PEB"),
    *(name for name in PUBLIC if name.startswith(("simulate_", "sensitivity_"))),
}


def with_examples(folder, pattern):
    paths = sorted((ROOT / folder).rglob(pattern))
    return [
        path.relative_to(ROOT).as_posix()
        for path in paths
        if ">>> " in path.read_text(encoding="utf-8")
    ]


@pytest.mark.parametrize("path", with_examples("mne_dcm", "*.py"))
def test_examples_print_what_they_show(path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    name = path.removesuffix(".py").removesuffix("/__init__").replace("/", ".")
    # With no globals, an example must import what a reader would have to import.
    failed, attempted = doctest.testmod(
        importlib.import_module(name), globs={}, optionflags=FLAGS, verbose=False
    )
    assert attempted
    assert not failed


def sections(item):
    return NumpyDocString(inspect.getdoc(item))


def attributes(cls):
    """Find a class's fields, and what it or its bases declare or set as fitted."""
    names = set(dir(cls))
    for base in cls.__mro__:
        if base.__module__.startswith("mne_dcm."):
            names |= set(inspect.get_annotations(base))
            names |= {
                node.attr
                for node in ast.walk(ast.parse(inspect.getsource(base)))
                if isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store)
            }
    is_tuple = issubclass(cls, tuple)
    fields = cls._fields if is_tuple else getattr(cls, "__dataclass_fields__", ())
    names = {name for name in names if name.endswith("_")} | set(fields)
    return {name for name in names if not name.startswith("_")}


@pytest.mark.parametrize("name", PUBLIC)
def test_see_also_leads_to_names_that_exist(name):
    others = [n for line, _ in sections(PUBLIC[name])["See Also"] for n, _ in line]
    assert others
    for other in others:
        assert pydoc.locate(other) or pydoc.locate(f"mne_dcm.{other}"), other


@pytest.mark.parametrize("name", PUBLIC)
def test_papers_are_cited_from_the_bibliography(name):
    text = PUBLIC[name].__doc__
    cited = re.findall(r"\w+", ",".join(re.findall(r":footcite:[pt]:`(.*?)`", text)))
    assert cited or name not in FROM_A_PAPER
    assert set(cited) <= PAPERS
    references = "".join(sections(PUBLIC[name])["References"]).strip()
    assert references == (".. footbibliography::" if cited else "")


@pytest.mark.parametrize("name", [n for n in PUBLIC if inspect.isclass(PUBLIC[n])])
def test_every_attribute_is_listed(name):
    parts = sections(PUBLIC[name])
    entries = [*parts["Attributes"], *parts["Parameters"]]
    listed = {own.strip() for entry in entries for own in entry.name.split(",")}
    assert sorted(attributes(PUBLIC[name]) - listed) == []
