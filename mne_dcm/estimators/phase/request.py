"""What the arguments of a PhaseCoupling ask for: its oscillators and its model."""

from collections.abc import Mapping
from itertools import permutations
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._checks import check_integer, check_number, check_option, unknown_name
from ...inputs import parse_connections
from ...models.circuit import Pair
from ..base import check_size
from .features import (
    Band,
    copy_channels,
    read_bands,
    read_methods,
    read_ratios,
    read_rhythms,
)
from .network import make_edges
from .selection import Design
from .terms import FORMS

if TYPE_CHECKING:
    from .coupling import PhaseCoupling


def read_oscillators(
    model: "PhaseCoupling", X: Any, y: Any, *, labels: Any, src: Any
) -> tuple[Any, list[Band], list[str]]:
    """Give the oscillators' signals, with the band and the phase method of each."""
    if model.channels is not None and not isinstance(model.channels, Mapping):
        raise TypeError(
            f"channels must be a dict such as {{'theta': 'Cz'}}; got "
            f"{model.channels!r}."
        )
    channels, info = model.channels or {}, getattr(X, "info", None) or {}
    named = model.named_channels()
    for values in (model.bands, model.ratios, model.phase):
        if isinstance(values, Mapping):
            named |= set(values) - set(info.get("bads", ()))
    rhythms = read_rhythms(
        X, y, model.phase, picks=model.picks, named=named, labels=labels, src=src
    )
    if channels:
        rhythms = copy_channels(rhythms, channels)
    check_size(rhythms.names, model.max_sources)
    known = [*rhythms.names, *info.get("ch_names", ())]
    for name in model.ratios if isinstance(model.ratios, Mapping) else ():
        if name not in known:
            raise unknown_name("oscillator in ratios", name, rhythms.names)
    methods = read_methods(model.phase, rhythms.names, known)
    return rhythms, read_bands(model.bands, rhythms.names, known, methods), methods


def read_design(model: "PhaseCoupling", names: list[str]) -> tuple[np.ndarray, Design]:
    """Give each oscillator's ratio, and the connections and orders to choose among."""
    pairs = [(a, b) for a, b in permutations(range(len(names)), 2)]
    if model.connections is not None:
        pairs = parse_connections(model.connections, names)
    given = model.ratios
    if isinstance(given, Mapping):
        given = {name: given[name] for name in names if name in given}
    ratios = read_ratios(given, names)
    edges, fixed = make_edges(pairs, ratios), _fixed_orders(model.orders, pairs, names)
    max_order = check_integer("max_order", model.max_order)
    if fixed.max(initial=0) > max_order:
        raise ValueError(
            f"orders holds {fixed.max()}, over max_order={max_order}. Raise max_order."
        )
    threshold = check_number("min_evidence", model.min_evidence, minimum=0)
    check_option("form", model.form, FORMS)
    check_option("correct_filter", model.correct_filter, (True, False))
    highest = edges[:, 2:].max(initial=1)
    if model.form == "general" and highest > max_order:
        raise ValueError(
            f"The ratios need {highest} times a phase, and the general form goes "
            f"up to max_order={max_order} times. Raise max_order."
        )
    return ratios, Design(edges, fixed, max_order, model.form, threshold, model.step)


def _fixed_orders(orders: Any, pairs: list[Pair], names: list[str]) -> np.ndarray:
    """Give the order of each connection, or -1 where the evidence is to choose it."""
    fixed = np.full(len(pairs), -1)
    if orders is not None and not isinstance(orders, Mapping):
        fixed[:] = check_integer("orders", orders, 0)
    for connection, order in orders.items() if isinstance(orders, Mapping) else ():
        for pair in parse_connections([connection], names):
            if pair not in pairs:
                raise ValueError(
                    f"orders names {connection!r}, which is absent. Add it to "
                    "connections."
                )
            fixed[pairs.index(pair)] = check_integer("An order", order, 0)
    return fixed
