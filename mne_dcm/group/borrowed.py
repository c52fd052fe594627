"""Fits under empirical priors in a group, where those priors must not count again."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..estimators.origins import Origin
from ..inference import Gaussian
from ..inference.hierarchy import implied_likelihood
from ..inference.reduction import invert
from ..models.empirical import transformed, whitener
from .stored import StoredModel


def under_own_priors(model: StoredModel) -> StoredModel:
    """Divide an empirical prior out of a fit, and put the model's own in its place.

    What is left of the group is where the likelihood was linearised, and which optima
    the search found.
    """
    if model._borrowed is None:
        return model
    table = model._borrowed.own_table(model.parameters_)
    (root, whiten), origin = whitener(model.prior_), model.prior_.mean
    own = transformed(table.prior(), whiten, origin)
    precision, log_det = invert(own.cov)
    standard = Gaussian(np.zeros(len(own)), np.ones(len(own)))

    def in_parameters(mean: np.ndarray, cov: np.ndarray) -> Gaussian:
        return Gaussian(origin + root @ mean, root @ cov @ root.T, model.prior_.names)

    masses, densities = [], []
    for weight, density in model.components():
        found = transformed(density, whiten, origin)
        gains, shift, constant = implied_likelihood(standard, found, 0 * own.cov)
        cov, spread = invert(precision + gains)
        shift = shift + precision @ own.mean
        fit = shift @ cov @ shift - own.mean @ precision @ own.mean
        masses.append(np.log(weight) + constant + (fit - spread - log_det) / 2)
        densities.append(in_parameters(cov @ shift, cov))
    change = float(np.logaddexp.reduce(masses))
    prior = in_parameters(own.mean, own.cov)
    new = StoredModel(table, prior, prior, model.free_energy_ + change, like=model)
    weights = np.exp(np.subtract(masses, change)).tolist()
    parts = list(zip(weights, densities, strict=True))
    new._set_components(parts, model.free_energy_error_)
    is_settled = model.rival_optima().is_settled
    new._optima = replace(new.rival_optima(), is_settled=is_settled)
    new._borrowed = None
    return new


def comparison_warnings(subjects: Sequence[Mapping[Any, StoredModel]]) -> list[str]:
    """Warn where empirical priors change what each subject's rivals compare."""
    notes = []
    pairs = (pair for fits in subjects for pair in itertools.pairwise(fits.items()))
    for (first, one), (second, other) in pairs:
        if not _have_same_origins(one, other):
            notes.append(
                f"The priors of {first!r} and {second!r} were not learned from the "
                "same recordings, so their Bayes factor compares the priors as well as "
                "the models. To compare the models alone, give each its own group's "
                "priors, or none."
            )
            break
    if _rest_on_one_another([list(fits.values()) for fits in subjects if fits]):
        notes.append(
            "These subjects' priors were learned from one another, so pooling their "
            "evidences or estimates counts the group more than once. Compare the first "
            "fits, or give the refits to PEB, which divides the priors out."
        )
    return notes


def _rest_on_one_another(subjects: Sequence[Sequence[StoredModel]]) -> bool:
    lenders: dict[bytes, tuple[Origin, set[int]]] = {}
    for index, fits in enumerate(subjects):
        for fit in fits:
            for origin in fit._borrowed.origins if fit._borrowed else ():
                lenders.setdefault(origin.key, (origin, set()))[1].add(index)
    return any(
        borrowers - {index} and origin.overlaps(fits[0].origin())
        for origin, borrowers in lenders.values()
        for index, fits in enumerate(subjects)
    )


def _have_same_origins(one: StoredModel, other: StoredModel) -> bool:
    if one._borrowed is None or other._borrowed is None:
        return one._borrowed is other._borrowed
    return one._borrowed.has_same_origins(other._borrowed)


def reliability_warnings(pairs: Sequence[Sequence[StoredModel]]) -> list[str]:
    """Warn where empirical priors bias the agreement of two fits of each subject."""
    if any(
        fit._borrowed and fit._borrowed.rests_on([other.origin()])
        for pair in pairs
        for fit, other in itertools.permutations(pair)
    ):
        return [
            "A subject's fit has priors that were learned from its other fit, so the "
            "two agree by construction. Measure reliability on independent fits."
        ]
    message = (
        "These fits have empirical priors, which draw subjects together and can lower "
        "or raise the ICC. Compare it with that of fits under the default priors."
    )
    return [message] * any(fit._borrowed for pair in pairs for fit in pair)
