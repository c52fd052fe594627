"""The warnings of fits, as a group result repeats them."""

import re
from collections.abc import Iterable, Sequence
from typing import Any

from .subjects import listed

_ORIGIN = "From the fits of"
_NUMBER = re.compile(r"(?<![\w'])-?\d+(\.\d+)?(?![\w'])")


def repeat_warnings(
    fits: Iterable[tuple[Any, Any, Any]], *, name_subjects: bool = True
) -> list[str]:
    """Give each warning once, with whose it is, from (subject, model, fit).

    Messages that differ only in their figures are one. The model may be None. The
    fit's own words come first, so that a filter for them also takes the repeat.
    """
    groups: dict[str, list[tuple[str, Any, Any]]] = {}
    for subject, model, fit in fits:
        for text in getattr(fit, "warnings_", ()):
            groups.setdefault(_NUMBER.sub("#", text), []).append((text, subject, model))
    messages = []
    for group in groups.values():
        texts, subjects, models = (
            list(dict.fromkeys(x)) for x in zip(*group, strict=True)
        )
        owners = [_named("model", models)] if models != [None] else []
        owners += [_named("subject", subjects)] if name_subjects else []
        # A group model's warning may have named its subjects already.
        owners = [] if _ORIGIN in texts[0] and not name_subjects else owners
        note = "; the figures are the first's" if len(texts) > 1 else ""
        origin = f" ({_ORIGIN} {' in '.join(owners)}{note}.)" if owners else ""
        messages.append(texts[0] + origin)
    return messages


def _named(what: str, names: Sequence[Any]) -> str:
    return f"{what}{'s' * (len(names) > 1)} {listed(names, len(names))}"
