"""The fits and the design that a group model is given, matched and checked."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .borrowed import under_own_priors
from .contrasts import check_contrasts
from .design import GroupDesign, code_design
from .first_level import FirstLevel
from .fit_warnings import repeat_warnings
from .identity import repeated_data
from .levels import as_subject, check_modes, effect_names
from .rows import align_design
from .serial import disjoint_windows, read_windows, slow_courses
from .stored import in_common_basis, with_all_terms
from .subjects import listed, named_items


class Intake(NamedTuple):
    """What a group model is fitted to, the common modes if any, and warnings."""

    first: FirstLevel
    design: GroupDesign
    modes: np.ndarray | None
    warnings: list[str]


def take_in(fits: Any, design: Any, keys: Any, *, missing: str, pool: bool) -> Intake:
    """Read fits of subjects, windows of a recording, or group models of subjects."""
    names, items = named_items(fits)
    frame, notes = align_design(design, names, len(items))
    subjects = names or (frame.index.tolist() if frame.index.is_unique else None)
    subjects = subjects or list(range(len(items)))
    kept = [index for index, item in enumerate(items) if item is not None]
    groups = [items[index] for index in kept if hasattr(items[index], "covariates_")]
    if groups and len(groups) < len(kept):
        raise TypeError(
            f"{len(groups)} of the {len(kept)} fits are group models. Give a fit for "
            "every subject, or a PEB for every subject."
        )
    if groups:
        models, keys = list(map(as_subject, groups)), effect_names(groups, keys)
    else:
        models = [with_all_terms(items[index], "Each subject's fit") for index in kept]
    if windows := read_windows(models):
        used, on_overlap = disjoint_windows(windows)
        kept, models = [kept[i] for i in used], [models[i] for i in used]
        windows, notes = [windows[i] for i in used], notes + on_overlap
    if len(kept) < 2:
        what = "windows that do not overlap" if windows else "subjects"
        raise ValueError(f"PEB needs two {what} or more; got {len(kept)}.")
    coded, on_columns = code_design(frame.iloc[kept])
    present = [subjects[index] for index in kept]
    notes += on_columns + check_contrasts(present, models)
    notes += repeated_data(present, models)
    notes += repeat_warnings((s, None, m) for s, m in zip(present, models, strict=True))
    models, modes, on_modes = in_common_basis(list(map(under_own_priors, models)))
    modes = check_modes(groups) if groups else modes
    first = FirstLevel.of(present, models, keys, missing=missing, pool=pool)
    if windows:
        first = replace(first, slow=slow_courses(windows, coded.matrix))
    notes += on_modes
    if absent := [s for s, item in zip(subjects, items, strict=True) if item is None]:
        notes.append(f"The subjects {listed(absent)} have no fit and are left out.")
    return Intake(first, coded, modes, notes)
