"""Neural masses as tables, from which transfer functions and integrators follow."""

from dataclasses import dataclass, field

import numpy as np

from .._aliases import released_names
from .._checks import check_number, look_up
from .._saveable import saveable

PATHWAYS = ("forward", "backward", "lateral")

__getattr__ = released_names(__name__)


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

    See Also
    --------
    mne_dcm.NeuralMass : The table that holds it.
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
    """What turns the firing that a population receives into potential.

    Without ``reversal`` it is the filter ``gain * tau / (1 + s * tau) ** 2``. With it,
    it is a conductance ``g`` with ``tau g' = gain * (tonic + input) - g``.

    Parameters
    ----------
    population : str
        The population on whose potential it acts.
    time_constant : str
        The name of the constant that is ``tau``.
    gain : str | None
        The name of the constant that is ``gain``; None means one.
    reversal : float | None
        The potential in mV towards which a conductance pulls.
    tonic : str | None
        The name of the constant that is a conductance's steady input; None is zero.
    block : str | None
        The name of the constant ``b`` in a magnesium block, which multiplies the
        conductance by ``1.50265 / (1 + 0.33 * b * exp(-0.06 * V))``.

    See Also
    --------
    mne_dcm.NeuralMass : The table that holds it.
    mne_dcm.Projection : What brings firing to a synapse.
    """

    population: str
    time_constant: str
    gain: str | None = None
    reversal: float | None = None
    tonic: str | None = None
    block: str | None = None

    def __post_init__(self) -> None:
        if self.reversal is not None:
            check_number("reversal", self.reversal)
        elif self.tonic or self.block:
            raise ValueError(
                f"A synapse onto {self.population!r} has a tonic input or a block, "
                "which only a conductance can have. Give it a reversal potential."
            )


@saveable
@dataclass(frozen=True)
class Membrane:
    """A population with ``C V' = leak - V + sum(g * (reversal - V))``, in mV.

    Conductances are in units of the leak's. The population's firing is the share of its
    cells, whose potentials are normal around ``V``, that lie over the mass's threshold.

    This is the conductance-based population of :footcite:t:`MarreirosEtAl2009`.

    Parameters
    ----------
    capacitance : str
        The name of the constant that is ``C``, in s.
    variance : str
        The name of the constant that is the variance of the cells' potentials, in mV².
    leak : float
        The reversal potential of the leak, in mV.

    See Also
    --------
    mne_dcm.NeuralMass : The table that holds it.
    mne_dcm.Synapse : The conductances that act on it.

    References
    ----------
    .. footbibliography::
    """

    capacitance: str
    variance: str
    leak: float = -70.0

    def __post_init__(self) -> None:
        check_number("leak", self.leak)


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
        A fixed factor. It is negative for inhibition, except onto a conductance.

    See Also
    --------
    mne_dcm.NeuralMass : The table that holds it.
    mne_dcm.Synapse : What receives the firing.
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
    less its resting rate, so that rest is ``v = 0``. A mass with ``membranes`` is
    conductance-based instead, and its rest moves with its constants.

    Pass one as ``model`` to :class:`CrossSpectralDCM`, :class:`EvokedDCM` or their
    simulators. :footcite:t:`MoranEtAl2013` review both kinds of mass.

    Parameters
    ----------
    name : str
        A label.
    constants : dict of Constant
        The quantities by name. One that scales a projection between sources is
        estimated per connection, and any other per source.
    synapses : dict of Synapse
        The synapses by name. They define the populations.
    membranes : dict of Membrane | None
        The membrane of each population, if the synapses are conductances.
    local : tuple of Projection
        The projections within a source.
    forward, backward, lateral : tuple of Projection
        What a connection of each kind between two sources consists of.
    input : str | tuple of str
        The synapses that innovations and stimuli drive.
    output : dict of float
        The weight of each population in the measured signal.
    self_effect : str
        The constant that an effect on ``"A -> A"`` scales.
    slope, threshold : float
        The firing function's slope (per mV; unused with ``membranes``) and threshold
        (mV).
    delay : Constant
        The delay between sources, in seconds.
    local_delay : float
        The delay between populations of one source, in seconds. A population's
        projection to itself has none.
    drive : float
        The height of a stimulus in models of evoked responses.

    See Also
    --------
    mne_dcm.get_neural_mass : Get a built-in mass, to use or to change.
    mne_dcm.Constant : A quantity with its prior.
    mne_dcm.Synapse : What turns firing into potential.
    mne_dcm.Projection : What carries firing to a synapse.
    mne_dcm.Membrane : A population of a conductance-based mass.

    References
    ----------
    .. footbibliography::

    Examples
    --------
    This mass is a loop of excitatory and inhibitory cells.

    >>> from mne_dcm import Constant, NeuralMass, Projection, Synapse
    >>> loop = NeuralMass(
    ...     name="loop",
    ...     constants={"tau": Constant(0.007, unit="s"), "weight": Constant(1200.0)},
    ...     synapses={"e": Synapse("exc", "tau"), "i": Synapse("inh", "tau")},
    ...     local=(
    ...         Projection("exc", "i", "weight"),
    ...         Projection("inh", "e", "weight", factor=-1.0),
    ...     ),
    ...     input="e",
    ...     output={"exc": 1.0},
    ...     self_effect="weight",
    ... )
    >>> loop.populations
    ['exc', 'inh']
    """

    name: str
    constants: dict[str, Constant] = field(repr=False)
    synapses: dict[str, Synapse] = field(repr=False)
    membranes: dict[str, Membrane] | None = field(default=None, repr=False)
    local: tuple[Projection, ...] = field(repr=False)
    forward: tuple[Projection, ...] = field(default=(), repr=False)
    backward: tuple[Projection, ...] = field(default=(), repr=False)
    lateral: tuple[Projection, ...] = field(default=(), repr=False)
    input: str | tuple[str, ...] = field(repr=False)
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
        targets = [*self.inputs, *(item.synapse for item in projections)]
        strengths = [item.strength for item in projections]
        self._check_conductances(projections)
        for what, used, known in (
            ("population", origins, self.populations),
            ("synapse", targets, list(self.synapses)),
            ("constant", strengths + self.local_constants, list(self.constants)),
            ("constant of a source", [self.self_effect], self.local_constants),
        ):
            for name in used:
                look_up(what, name, known)

    def _check_conductances(self, projections: list[Projection]) -> None:
        for name, synapse in self.synapses.items():
            if (synapse.reversal is None) != (self.membranes is None):
                raise ValueError(
                    f"The synapse {name!r} has reversal={synapse.reversal}. Give "
                    "membranes and a reversal potential for every synapse, or neither."
                )
        if self.membranes is None:
            return
        if set(self.membranes) != set(self.populations):
            raise ValueError(
                f"membranes has {list(self.membranes)}. Give one for each of the "
                f"populations {self.populations}."
            )
        for item in projections:
            if not item.factor > 0:
                raise ValueError(
                    f"The projection onto {item.synapse!r} has the factor "
                    f"{item.factor}. A conductance is positive, and inhibits by its "
                    "reversal potential."
                )

    @property
    def inputs(self) -> list[str]:
        """The names of the synapses that are driven."""
        return [self.input] if isinstance(self.input, str) else list(self.input)

    @property
    def input_unit(self) -> str:
        """The unit of connections and drives; conductances are relative to the leak."""
        return "1/s" if self.membranes is None else ""

    @property
    def populations(self) -> list[str]:
        """The names of the populations."""
        return list(dict.fromkeys(item.population for item in self.synapses.values()))

    @property
    def local_constants(self) -> list[str]:
        """The names of the constants that each source has for itself."""
        synapses, membranes = self.synapses.values(), (self.membranes or {}).values()
        names = [
            *(synapse.time_constant for synapse in synapses),
            *(synapse.gain for synapse in synapses),
            *(item.strength for item in self.local),
            *(name for synapse in synapses for name in (synapse.tonic, synapse.block)),
            *(membrane.capacitance for membrane in membranes),
            *(membrane.variance for membrane in membranes),
        ]
        return [name for name in dict.fromkeys(names) if name]

    @property
    def resting_slope(self) -> float:
        """The derivative of firing with respect to potential at rest, per mV."""
        rate = 1 / (1 + np.exp(self.slope * self.threshold))
        return float(self.slope * rate * (1 - rate))
