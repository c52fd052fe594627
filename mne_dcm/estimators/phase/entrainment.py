"""Rival accounts of how a set of sources comes to be synchronised."""

from collections.abc import Sequence
from itertools import permutations
from typing import Any

from .estimator import PhaseDCM


def entrainment_models(
    sources: Sequence[str], *, effects: str | Sequence[Any] = (), **options: Any
) -> dict[str, PhaseDCM]:
    """Build rival phase DCMs in which each source in turn leads the others.

    These are the master-slave and mutual-entrainment models in figure 8 of
    :footcite:t:`PennyEtAl2009`.

    Parameters
    ----------
    sources : list of str
        The names of two or more sources.
    effects : str | list
        Effects, each of which modulates every connection of a model.
    **options : dict
        Further arguments of :class:`PhaseDCM`, such as ``fmin`` and ``fmax``.
        ``picks`` is ``sources`` unless it is given.

    Returns
    -------
    dict of PhaseDCM
        Models that are not yet fitted. For each source in turn, ``"<name> master"``
        drives the others and ``"<name> mutual"`` is also driven by them; the last,
        ``"all mutual"``, has every connection. Three sources thus give the paper's
        models 1 to 7 in order. Two give three, as their mutual models are all one.

    See Also
    --------
    mne_dcm.PhaseDCM : The class of these models.
    mne_dcm.compare_models : Rank them once they are fitted.

    References
    ----------
    .. footbibliography::

    Examples
    --------
    >>> import mne_dcm
    >>> models = mne_dcm.entrainment_models(["A", "B", "C"], fmin=4, fmax=8)
    >>> len(models)
    7
    >>> models["A master"].connections
    [('A', 'B'), ('A', 'C')]
    """
    names = [sources] if isinstance(sources, str) else list(sources)
    if len(names) < 2 or len(set(names)) < len(names):
        raise ValueError(
            f"sources must hold two or more distinct names; got {sources!r}."
        )
    if {"connections", "modulations"} & set(options):
        raise ValueError(
            "The models set their own connections and modulations. Leave those out, "
            "and name the effects in effects."
        )
    structures = {}
    for hub in names:
        outward = [(hub, other) for other in names if other != hub]
        structures[f"{hub} master"] = outward
        if len(names) > 2:
            structures[f"{hub} mutual"] = outward + [(b, a) for a, b in outward]
    structures["all mutual"] = [(a, b) for a, b in permutations(names, 2)]
    effects = [effects] if isinstance(effects, str) else effects
    return {
        name: PhaseDCM(
            connections=pairs,
            modulations={effect: list(pairs) for effect in effects} or None,
            **{"picks": list(names), **options},
        )
        for name, pairs in structures.items()
    }
