"""The neural masses that come with the package."""

from .._checks import check_option
from .neural_mass import Constant, Membrane, NeuralMass, Projection, Synapse

# Friston et al. (2012), figure 2.
JANSEN_RIT = NeuralMass(
    name="jansen-rit",
    constants={
        "tau_e": Constant(0.008, 1 / 16, "s"),
        "tau_i": Constant(0.016, 1 / 16, "s"),
        "h_e": Constant(4.0, 1 / 16, "mV"),
        "h_i": Constant(32.0, 1 / 16, "mV"),
        "g1": Constant(128.0, 1 / 16, "1/s"),
        "g2": Constant(102.4, 1 / 16, "1/s"),
        "g3": Constant(32.0, 1 / 16, "1/s"),
        "g4": Constant(32.0, 1 / 16, "1/s"),
        "forward": Constant(32.0, 1 / 2, "1/s"),
        "backward": Constant(16.0, 1 / 2, "1/s"),
        "lateral": Constant(4.0, 1 / 2, "1/s"),
    },
    synapses={
        "stellate": Synapse("stellate", "tau_e", "h_e"),
        "inhibitory": Synapse("inhibitory", "tau_e", "h_e"),
        "pyramidal_e": Synapse("pyramidal", "tau_e", "h_e"),
        "pyramidal_i": Synapse("pyramidal", "tau_i", "h_i"),
    },
    local=(
        Projection("pyramidal", "stellate", "g1"),
        Projection("stellate", "pyramidal_e", "g2"),
        Projection("pyramidal", "inhibitory", "g3"),
        Projection("inhibitory", "pyramidal_i", "g4", -1.0),
    ),
    forward=(Projection("pyramidal", "stellate", "forward"),),
    backward=(
        Projection("pyramidal", "inhibitory", "backward"),
        Projection("pyramidal", "pyramidal_e", "backward"),
    ),
    lateral=(
        Projection("pyramidal", "stellate", "lateral"),
        Projection("pyramidal", "inhibitory", "lateral"),
        Projection("pyramidal", "pyramidal_e", "lateral"),
    ),
    input="stellate",
    output={"pyramidal": 1.0},
    self_effect="h_e",
    threshold=1 / 3,
)

_CELLS = {"ss": "stellate", "sp": "superficial", "ii": "inhibitory", "dp": "deep"}
_CMC_LOCAL = (
    ("ss", "ss", -800.0),
    ("sp", "ss", -800.0),
    ("ii", "ss", -1600.0),
    ("ss", "sp", 800.0),
    ("sp", "sp", -800.0),
    ("ss", "ii", 800.0),
    ("ii", "ii", -800.0),
    ("dp", "ii", 400.0),
    ("ii", "dp", -400.0),
    ("dp", "dp", -200.0),
)

CANONICAL_MICROCIRCUIT = NeuralMass(
    name="cmc",
    constants={
        "tau_ss": Constant(0.002, 1 / 4, "s"),
        "tau_sp": Constant(0.002, 1 / 4, "s"),
        "tau_ii": Constant(0.016, 1 / 4, "s"),
        "tau_dp": Constant(0.028, 1 / 4, "s"),
        **{
            f"{origin}_to_{target}": Constant(abs(weight), 1 / 16, "1/s")
            for origin, target, weight in _CMC_LOCAL
        },
        "to_ss": Constant(200.0, 1 / 2, "1/s"),
        "to_dp": Constant(100.0, 1 / 2, "1/s"),
        "to_sp": Constant(200.0, 1 / 2, "1/s"),
        "to_ii": Constant(100.0, 1 / 2, "1/s"),
        "lateral": Constant(50.0, 1 / 2, "1/s"),
    },
    synapses={
        "ss": Synapse("stellate", "tau_ss"),
        "ii": Synapse("inhibitory", "tau_ii"),
        "sp": Synapse("superficial", "tau_sp"),
        "dp": Synapse("deep", "tau_dp"),
    },
    local=tuple(
        Projection(
            _CELLS[origin],
            target,
            f"{origin}_to_{target}",
            1.0 if weight > 0 else -1.0,
        )
        for origin, target, weight in _CMC_LOCAL
    ),
    forward=(
        Projection("superficial", "ss", "to_ss"),
        Projection("superficial", "dp", "to_dp"),
    ),
    backward=(
        Projection("deep", "sp", "to_sp", -1.0),
        Projection("deep", "ii", "to_ii", -1.0),
    ),
    # As in Jansen-Rit, a lateral connection is a weak forward and backward one at once.
    lateral=(
        Projection("superficial", "ss", "lateral"),
        Projection("superficial", "dp", "lateral", 0.5),
        Projection("deep", "sp", "lateral", -1.0),
        Projection("deep", "ii", "lateral", -0.5),
    ),
    input="ss",
    output={"superficial": 1.0},
    self_effect="sp_to_sp",
    delay=Constant(0.008, 1 / 16, "s"),
    local_delay=0.001,
    drive=1024.0,
)

# Per receptor: the reversal potential in mV, and the time constant in s.
_RECEPTORS = {"ampa": (60.0, 0.004), "gaba": (-90.0, 0.016), "nmda": (10.0, 0.1)}
_GLUTAMATE = ("ampa", "nmda")
_CAPACITANCES = {"ss": 0.128, "sp": 0.128, "ii": 0.256, "dp": 0.032}
_RECEPTOR_LOCAL = (
    ("ss", "ss", ("gaba",), 8.0),
    ("ii", "ss", ("gaba",), 2.0),
    ("ss", "sp", _GLUTAMATE, 8.0),
    ("sp", "sp", ("gaba",), 8.0),
    ("ii", "sp", ("gaba",), 2.0),
    ("ss", "ii", _GLUTAMATE, 8.0),
    ("ii", "ii", ("gaba",), 32.0),
    ("dp", "ii", _GLUTAMATE, 4.0),
    ("sp", "dp", _GLUTAMATE, 8.0),
    ("ii", "dp", ("gaba",), 8.0),
    ("dp", "dp", ("gaba",), 128.0),
)
_FORWARD = (("superficial", "ss", 1 / 4),)
_BACKWARD = (("deep", "sp", 1 / 4), ("deep", "ii", 1 / 2))


def _glutamate(
    routes: tuple[tuple[str, str, float], ...], scale: float = 1.0
) -> tuple[Projection, ...]:
    """Give a connection an AMPA and an NMDA part, each with a strength of its own."""
    return tuple(
        Projection(origin, f"{target}_{receptor}", receptor, scale * factor)
        for origin, target, factor in routes
        for receptor in _GLUTAMATE
    )


# Moran et al. (2011), on the populations of the canonical microcircuit.
RECEPTOR_MICROCIRCUIT = NeuralMass(
    name="cmc-nmda",
    constants={
        **{f"tau_{r}": Constant(tau, 1 / 4, "s") for r, (_, tau) in _RECEPTORS.items()},
        # The weights set the first two; they are there for effects to act on.
        "ampa_gain": Constant(1.0, 0.0),
        "gaba_gain": Constant(1.0, 0.0),
        "nmda_gain": Constant(1.0, 1 / 16),
        "mg_block": Constant(1.0, 1 / 16),
        **{f"{a}_to_{b}": Constant(w, 1 / 4) for a, b, _, w in _RECEPTOR_LOCAL},
        "tonic": Constant(1.6, 1 / 16),
        **{f"c_{cells}": Constant(c, 1.0, "s") for cells, c in _CAPACITANCES.items()},
        "firing_variance": Constant(32.0, 1 / 16, "mV²"),
        **{receptor: Constant(1.0, 1 / 2) for receptor in _GLUTAMATE},
    },
    synapses={
        f"{cells}_{receptor}": Synapse(
            population,
            f"tau_{receptor}",
            f"{receptor}_gain",
            reversal,
            tonic="tonic" if receptor in _GLUTAMATE else None,
            block="mg_block" if receptor == "nmda" else None,
        )
        for cells, population in _CELLS.items()
        for receptor, (reversal, _) in _RECEPTORS.items()
    },
    membranes={
        population: Membrane(f"c_{cells}", "firing_variance")
        for cells, population in _CELLS.items()
    },
    local=tuple(
        Projection(_CELLS[origin], f"{target}_{receptor}", f"{origin}_to_{target}")
        for origin, target, receptors, _ in _RECEPTOR_LOCAL
        for receptor in receptors
    ),
    forward=_glutamate(_FORWARD),
    backward=_glutamate(_BACKWARD),
    lateral=_glutamate(_FORWARD + _BACKWARD, 1 / 4),
    input=("ss_ampa", "ss_nmda"),
    output={"superficial": 1.0},
    self_effect="sp_to_sp",
    threshold=-40.0,
    drive=4.0,
)


def get_neural_mass(model: str | NeuralMass) -> NeuralMass:
    """Look up a neural mass.

    The built-in masses follow :footcite:t:`JansenRit1995`, :footcite:t:`BastosEtAl2012`
    and :footcite:t:`MoranEtAl2011`.

    Parameters
    ----------
    model : "jansen-rit" | "cmc" | "cmc-nmda" | NeuralMass
        The name of a built-in mass. A mass itself is returned as it is.

    Returns
    -------
    NeuralMass
        The table. Use :func:`dataclasses.replace` to make a variant of it.

    See Also
    --------
    mne_dcm.NeuralMass : Write a mass of your own.

    References
    ----------
    .. footbibliography::

    Examples
    --------
    >>> from mne_dcm import get_neural_mass
    >>> mass = get_neural_mass("jansen-rit")
    >>> mass.populations
    ['stellate', 'inhibitory', 'pyramidal']
    >>> mass.constants["tau_e"]
    Constant(value=0.008, variance=0.0625, unit='s')
    """
    if isinstance(model, NeuralMass):
        return model
    built_in = JANSEN_RIT, CANONICAL_MICROCIRCUIT, RECEPTOR_MICROCIRCUIT
    masses = {mass.name: mass for mass in built_in}
    check_option("model", model, masses)
    return masses[model]
