"""Sphinx settings."""

import os
import textwrap
import warnings
from pathlib import Path

import mne_dcm

project = "mne-dcm"
copyright = "2026, the mne-dcm developers"
release = mne_dcm.__version__

extensions = [
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.mathjax",
    "sphinx-mathjax-offline",  # Equations then need no network.
    "numpydoc",
    "sphinx_design",
    "sphinx_gallery.gen_gallery",
    "sphinxcontrib.bibtex",
]
exclude_patterns = ["_build", "_templates"]
templates_path = ["_templates"]
autodoc_typehints = "none"
numpydoc_show_class_members = False
bibtex_bibfiles = ["references.bib"]
bibtex_default_style = "plain"
bibtex_reference_style = "author_year"
html_theme = "pydata_sphinx_theme"
html_title = "mne-dcm"
html_static_path = ["_static"]
html_css_files = ["style.css"]
html_theme_options = {"header_links_before_dropdown": 6}
html_sidebars = {page: [] for page in ("index", "introduction", "validation")}
html_show_sourcelink = False

# Tutorials named *_eeg.py download recordings, so they run only where those are local.
recordings = Path(os.environ.get("MNE_DCM_DATA", ""), "MNE-eegbci-data").resolve()
if recordings.is_dir():
    os.environ["MNE_DATASETS_EEGBCI_PATH"] = str(recordings.parent)
skipped = "" if recordings.is_dir() else "(?<!_eeg)"
if not (recordings.parent / "eegmat").is_dir():
    skipped += "(?<!_arithmetic_eeg)"
sections = [
    *("first_fit", "sources", "responses", "phase"),
    *("measures", "neural_masses", "studies"),
]
sphinx_gallery_conf = {
    "examples_dirs": "../tutorials",
    "gallery_dirs": "tutorials",
    "filename_pattern": skipped + r"\.py$",
    "subsection_order": [f"../tutorials/{name}" for name in sections],
    "within_subsection_order": "FileNameSortKey",
    "download_all_examples": False,
    "ignore_repr_types": "matplotlib",
    "remove_config_comments": True,
    "write_computation_times": False,
}


def _format_warning(message, category, *location):
    """Show a tutorial's warning without the path of the machine that built it."""
    return textwrap.fill(f"{category.__name__}: {message}", 86) + "\n"


warnings.formatwarning = _format_warning
