"""Sections of an ``mne.Report``."""

import html
from collections.abc import Iterable, Mapping

import matplotlib.pyplot as plt
import mne
import pandas as pd
from matplotlib.figure import Figure

_TAGS = ("dcm",)


def add_section(
    report: mne.Report,
    section: str,
    facts: Mapping[str, str],
    figures: Iterable[tuple[str, Figure]],
    tables: Mapping[str, pd.DataFrame],
) -> mne.Report:
    """Add facts, titled figures (which are closed) and tables; all text is escaped."""
    if not isinstance(report, mne.Report):
        raise TypeError(f"report must be an mne.Report; got {type(report).__name__}.")
    rows = "".join(
        f"<tr><th>{html.escape(name)}</th><td>{html.escape(value)}</td></tr>"
        for name, value in facts.items()
    )
    if rows:
        overview = f'<table class="table table-sm">{rows}</table>'
        report.add_html(overview, "Overview", section=section, tags=_TAGS)
    for title, figure in figures:
        report.add_figure(
            figure, title, section=section, tags=_TAGS, image_format="png"
        )
        plt.close(figure)
    for title, table in tables.items():
        body = table.to_html(
            index=not isinstance(table.index, pd.RangeIndex),
            float_format="{:.4g}".format,
            classes="table table-sm table-striped",
            border=0,
            justify="left",
        )
        scrolling = f'<div style="max-height:30em;overflow:auto">{body}</div>'
        report.add_html(scrolling, title, section=section, tags=_TAGS)
    return report
