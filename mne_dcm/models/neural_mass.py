"""Neural masses as tables, from which transfer functions and integrators follow."""

from dataclasses import dataclass, field

import numpy as np

from .._checks import check_number, check_option, look_up
from .._saveable import saveable

PATHWAYS = ("forward", "backward", "lateral")


@saveable
@dataclass(frozen=True)
class Constant:
    """A positive quantity of a neural mass, with a log-normal prior.

    Parameters
    ----------
    value : float
        Its prior median, in ``unit``.
    variance : float
        The prior variance of its logarithm; zero fixes it.
    unit : str
        Its unit. Time constants and delays are in seconds.
    """

    value: float
    variance: float = 1 / 16
    unit: str = ""

    def __post_init__(self) -> None:
        check_number("A constant's value", self.value, above=0)
        check_number("A constant's variance", self.variance, minimum=0)


@saveable
@dataclass(frozen=True)
class Synapse:
    """The filter ``gain * tau / (1 + s * tau) ** 2`` from firing to potential.

    Parameters
    ----------
    population : str
        The population to whose potential it adds.
    time_constant : str
        The name of the constant that is ``tau``.
    gain : str | None
        The name of the constant that is ``gain``; None means one.
    """

    population: str
    time_constant: str
    gain: str | None = None


@saveable
@dataclass(frozen=True)
class Projection:
    """The firing of a population, delivered to a synapse.

    Parameters
    ----------
    origin : str
        The population that fires.
    synapse : str
        The synapse that receives it.
    strength : str
        The name of the constant that scales it.
    factor : float
        A fixed factor, negative for inhibition.
    """

    origin: str
    synapse: str
    strength: str
    factor: float = 1.0


@saveable
@dataclass(frozen=True, kw_only=True)
class NeuralMass:
    """The populations of one source, and how sources reach one another.

    A population at potential ``v`` fires at ``sigmoid(slope * (v - threshold))``
    less its resting rate, so that rest is ``v = 0``.

    Parameters
    ----------
    name : str
        A label.
    constants : dict of Constant
        The quantities by name. One that scales a projection between sources is
        estimated per connection, and any other per source.
    synapses : dict of Synapse
        The synapses by name. They define the populations.
    local : tuple of Projection
        The projections within a source.
    forward, backward, lateral : tuple of Projection
        What a connection of each kind between two sources consists of.
    input : str
        The synapse that innovations and stimuli drive.
    output : dict of float
        The weight of each population in the measured signal.
    self_effect : str
        The constant that an effect on ``"A -> A"`` scales.
    slope, threshold : float
        The firing function's slope (per mV) and threshold (mV).
    delay : Constant
        The delay between sources, in seconds.
    local_delay : float
        The delay between populations of one source, in seconds. A population's
        projection to itself has none.
    drive : float
        The height of a stimulus in models of evoked responses.
    """

    name: str
    constants: dict[str, Constant] = field(repr=False)
    synapses: dict[str, Synapse] = field(repr=False)
    local: tuple[Projection, ...] = field(repr=False)
    forward: tuple[Projection, ...] = field(default=(), repr=False)
    backward: tuple[Projection, ...] = field(default=(), repr=False)
    lateral: tuple[Projection, ...] = field(default=(), repr=False)
    input: str = field(repr=False)
    output: dict[str, float] = field(repr=False)
    self_effect: str = field(repr=False)
    slope: float = field(default=2 / 3, repr=False)
    threshold: float = field(default=0.0, repr=False)
    delay: Constant = field(default=Constant(0.016, 1 / 16, "s"), repr=False)
    local_delay: float = field(default=0.002, repr=False)
    drive: float = field(default=64.0, repr=False)

    def __post_init__(self) -> None:
        check_number("local_delay", self.local_delay, minimum=0)
        check_number("slope", self.slope, above=0)
        projections = [*self.local, *self.forward, *self.backward, *self.lateral]
        origins = [*self.output, *(item.origin for item in projections)]
        targets = [self.input, *(item.synapse for item in projections)]
        strengths = [item.strength for item in projections]
        for what, used, known in (
            ("population", origins, self.populations),
            ("synapse", targets, list(self.synapses)),
            ("constant", strengths + self.local_constants, list(self.constants)),
            ("constant of a source", [self.self_effect], self.local_constants),
        ):
            for name in used:
                look_up(what, name, known)

    @property
    def populations(self) -> list[str]:
        """The names of the populations."""
        return list(dict.fromkeys(item.population for item in self.synapses.values()))

    @property
    def local_constants(self) -> list[str]:
        """The names of the constants that each source has for itself."""
        synapses = self.synapses.values()
        names = [synapse.time_constant for synapse in synapses]
        names += [synapse.gain for synapse in synapses if synapse.gain]
        return list(dict.fromkeys(names + [item.strength for item in self.local]))

    @property
    def resting_slope(self) -> float:
        """The derivative of firing with respect to potential at rest, per mV."""
        rate = 1 / (1 + np.exp(self.slope * self.threshold))
        return float(self.slope * rate * (1 - rate))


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
            {"ss": "stellate", "sp": "superficial", "ii": "inhibitory", "dp": "deep"}[
                origin
            ],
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


def get_neural_mass(model: str | NeuralMass) -> NeuralMass:
    """Look up a neural mass.

    Parameters
    ----------
    model : "jansen-rit" | "cmc" | NeuralMass
        The name of a built-in mass. A mass itself is returned as it is.

    Returns
    -------
    NeuralMass
        The table. Use :func:`dataclasses.replace` to make a variant of it.
    """
    if isinstance(model, NeuralMass):
        return model
    masses = {mass.name: mass for mass in (JANSEN_RIT, CANONICAL_MICROCIRCUIT)}
    check_option("model", model, masses)
    return masses[model]
