import numpy as np
import pytest

from mne_dcm.inputs import Conditions, parse_network
from mne_dcm.models.circuit import Circuit
from mne_dcm.models.moves import Moves

CHAINS = {"forward": ["a -> b", "A -> B"], "backward": ["b -> a", "B -> A"]}


def build(pathways, priors=None):
    design = Conditions.from_names(["all"]).design(None)
    network = parse_network(list("aAbB"), "jansen-rit", pathways, None, design)
    table = Circuit(network).table.with_priors(priors)
    return Moves(table, network), table.prior(), np.random.default_rng(0)


def test_hemispheres_are_exchanged_whole():
    moves, prior, rng = build(CHAINS)
    theta = prior.sample()[0]
    (exchanged,) = moves.exchanges(theta, rng)
    for name, value in zip(prior.names, exchanged, strict=True):
        kind, ends = name.split(":")
        assert value == theta[prior.index(f"{kind}:{ends.swapcase()}")]


def test_unlike_hemispheres_are_not():
    moves, _, rng = build({"forward": ["a -> b"], "backward": ["A -> B"]})
    assert moves.partners(rng) == []


def test_a_partial_draw_keeps_the_other_hemisphere():
    moves, prior, rng = build(CHAINS)
    (theta,) = moves.partial_draws(prior.mean, rng, 1)
    is_left = np.array([name[-1].islower() for name in prior.names])
    assert (theta != 0).tolist() in (is_left.tolist(), (~is_left).tolist())


@pytest.mark.parametrize("move", ["blends", "partial_draws", "strengthened"])
def test_fixed_parameters_stay(move):
    moves, prior, rng = build(CHAINS, {"forward": (50, 0), "tau_e: a": (0.01, 0)})
    theta, counts = prior.sample()[0], [] if move == "strengthened" else [1]
    moved = np.vstack([getattr(moves, move)(theta, rng, *counts) for _ in range(10)])
    assert (moved[:, prior.sd == 0] == prior.mean[prior.sd == 0]).all()
    assert (moved != theta).any()
