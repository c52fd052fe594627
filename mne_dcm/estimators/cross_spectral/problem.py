"""Cross-spectral features and a circuit, as a problem for the search."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, cast

import numpy as np

from ..._checks import check_option
from ...features.base import Signature
from ...inference import (
    Ascent,
    Effort,
    Gaussian,
    Likelihood,
    Optimum,
    Problem,
    Start,
    Trial,
    WishartLikelihood,
    pack_hermitian,
    unpack_hermitian,
)
from ...models.circuit import Circuit
from ...models.likeness import with_likeness
from ...models.parameters import ParameterTable
from ...models.transfer import transfer_functions
from ..searching import step_budget
from .coherence import auto_spectra
from .features import CrossSpectra
from .likelihoods import GaussianSpectralLikelihood, ModulusLikelihood
from .model import CrossSpectralModel, SteadyState
from .observer import add_dipoles, add_gains
from .polarity import Polarities, agreeing_signs
from .power_laws import add_channel_noise, add_innovations, stiffen_noise
from .starts import (
    DRAWN,
    PEAKED,
    PLAIN,
    SpectralStarts,
    lone_source,
    source_spectra,
    stabilize,
)

_PLAIN_NOISE, _FREE_NOISE = range(2)
# The lead field's error as a share of its norm, and the variances that scale it: for a
# head model that is usual, exact or poor.
_LEAD_FIELD_ERROR = 0.05
_ERROR_VARIANCES = (1.0, 1e-4, 9.0)
_EXACT_HEAD = 1
_STARTS_WITH_EVERY_HEAD = 3
_ROUGH, _FINE = 0.05, 0.01  # Nats left to gain, at which an ascent ends.
# The share of the degrees of freedom that the misfit leaves.
_WELL_FITTED, _POORLY_FITTED = 0.85, 0.25


class Choice(NamedTuple):
    """The discrete unknowns: the priors of noise and head, and the sources' signs."""

    noise: int
    head: int
    signs: tuple[float, ...]


class SpectralProblem(Problem):
    """The scaled data, model, prior and likelihood of one fit.

    Every channel is divided by ``amplitudes``, so nothing depends on the data's unit.
    """

    def __init__(
        self,
        features: CrossSpectra,
        circuit: Circuit,
        effects: np.ndarray,
        *,
        likelihood: str,
        priors: Mapping[str, Any] | None,
        shares: bool,
        polarity: float,
        max_iter: int,
    ) -> None:
        check_option("likelihood", likelihood, ("wishart", "gaussian", "modulus"))
        self.features, self.kind, self._max_iter = features, likelihood, max_iter
        estimate, freqs = features.estimate, features.estimate.bands.freqs
        power = auto_spectra(estimate.data)
        self.amplitudes = np.exp(np.log(power).mean(axis=(0, 1)) / 2)
        self.data = estimate.data / np.outer(self.amplitudes, self.amplitudes)
        self._pooled = np.average(self.data, axis=0, weights=estimate.dof)

        table = ParameterTable(circuit.table)
        innovations = add_innovations(table, features.source_names, freqs)
        gain, n_driven = _typical_gain(circuit, freqs), len(table)
        if features.lead_field is None:
            observer = add_gains(table, circuit, gain, shares=shares)
        else:
            lead_field = features.lead_field.gain
            lead_field = lead_field / np.linalg.norm(lead_field, axis=(0, 2))[:, None]
            scales = gain * np.linalg.norm(self.amplitudes) / self.amplitudes
            lead_field *= scales[:, None, None]
            errors = _LEAD_FIELD_ERROR * scales
            observer = add_dipoles(table, circuit, lead_field, errors, shares=shares)
        of_sensors = table.rows[n_driven:]
        noise = add_channel_noise(table, features.channel_names, freqs, self._pooled)
        on_noise = circuit.add_other_effects(table, of_sensors)
        table = with_likeness(table, circuit.network)
        # Whether the noise is plainly 1 / f, and how good the head model is, are
        # discrete unknowns with even odds.
        heads = (
            [None]
            if features.lead_field is None
            else [{"lead_field_error": {"variance": v}} for v in _ERROR_VARIANCES]
        )
        self._tables = {
            (noise_kind, head): base.with_priors(changes).with_priors(priors)
            for noise_kind, base in enumerate((stiffen_noise(table), table))
            for head, changes in enumerate(heads)
        }
        self._priors = {key: table.prior() for key, table in self._tables.items()}
        self.prior = self._priors[_FREE_NOISE, 0]
        parts = SteadyState(circuit.network, observer, innovations, noise, on_noise)
        self.model = CrossSpectralModel(parts, circuit, effects, estimate.bands)
        self._variants: dict[tuple[float, ...], CrossSpectralModel] = {}
        self.likelihood = self._make_likelihood()
        # Mirrored moments can be reversed only together, as connected ones can.
        joined = () if observer.is_log else circuit.network.mirror
        self._polarities = Polarities(circuit.network, polarity, joined)
        self._starts = SpectralStarts(
            self.model, self._tables[_FREE_NOISE, 0], self._pooled, self.amplitudes
        )
        self.budget = step_budget(2200, circuit.n_sources + 1)
        self.sampling = "the variation between blocks of epochs"
        if estimate.deviations is None:
            self.sampling = "the sampling noise of a stationary signal"

    def _make_likelihood(self) -> Likelihood:
        dof, weight = self.features.estimate.dof[:, None], self.features.estimate.weight
        if self.kind == "wishart":
            return WishartLikelihood(self.data, dof, weight=weight)
        if self.kind == "gaussian":
            return GaussianSpectralLikelihood(self.data, dof, weight)
        return ModulusLikelihood(self.data, dof, weight)

    def signature(self) -> Signature:
        """Sign the features; a channel's polarity does not change the evidence."""
        features, names = self.features, self.features.channel_names
        moduli = abs(self.data).transpose(2, 3, 0, 1)
        conditions = np.argsort(features.conditions.names)
        parts = {
            name: moduli[i, np.argsort(names)][:, conditions]
            for i, name in enumerate(names)
        }
        settings = {
            "features": f"{features.method} cross-spectra",
            "likelihood": self.kind,
            "frequencies": np.round(features.estimate.bands.freqs[[0, -1]], 6).tolist(),
            "degrees of freedom": round(float(features.estimate.dof.sum())),
        }
        return Signature.of(settings, parts)

    def table_of(self, choice: Any) -> ParameterTable:
        """Give the parameters, with the priors of a :class:`Choice`."""
        return self._tables[choice.noise, choice.head]

    def model_of(self, choice: Any) -> CrossSpectralModel:
        """Give the model with the signs of a :class:`Choice`."""
        if choice.signs not in self._variants:
            self._variants[choice.signs] = self.model.flipped(np.array(choice.signs))
        return self._variants[choice.signs]

    def _start(
        self, theta: np.ndarray, signs: np.ndarray, noise: int, head: int
    ) -> Start:
        """Let moments take up the signs; with positive gains they are a choice."""
        signs, observer = self._polarities.canonical(signs), self.model.parts.observer
        if not observer.is_log:
            theta = theta.copy()
            theta[observer.rows] *= signs[:, None]
            signs = abs(signs)
        return Start(theta, Choice(noise, head, tuple(signs.tolist())))

    def starts(
        self, index: int, rng: np.random.Generator, best: Optimum | None
    ) -> Sequence[Start]:
        """Begin from sources that match the data, or from draws of the prior."""
        observer = self.model.parts.observer
        noise, head, _ = cast(Choice, best.choice) if best else (_PLAIN_NOISE, 0, ())
        kinds = [(PEAKED, DRAWN, PLAIN)[index % 3]] if index else [PEAKED, PLAIN]
        heads = [head]
        # Errors of the lead field open optima from which the exact head is not found.
        if not observer.is_log and index < _STARTS_WITH_EVERY_HEAD:
            heads = [_EXACT_HEAD, 0]
        starts = []
        for kind in kinds:
            is_strong = index > 1 and index % 2 == 1
            theta, signs = self._starts.start(kind, (index + 1) // 3, is_strong, rng)
            # The other signs need starts of their own: their best delays lie elsewhere.
            if index % 4 >= 2 and (others := list(self._polarities.neighbours(signs))):
                signs = others[rng.integers(len(others))]
            for head in heads:
                own = theta.copy()
                if head == _EXACT_HEAD:
                    own[observer.rows[:, 3:]] = 0
                prior = _FREE_NOISE if kind == PEAKED else noise
                starts.append(self._start(own, signs, prior, head))
        return starts

    def resume(self, theta: np.ndarray) -> Sequence[Start]:
        """Begin from an earlier fit, with the polarities that suit these data."""
        theta = stabilize(self.model, self.prior, theta)
        signs = np.ones(self.model.circuit.n_sources)
        if self.model.parts.observer.is_log:
            signs = agreeing_signs(source_spectra(self.model, theta), self._pooled)
        noises = _FREE_NOISE, _PLAIN_NOISE
        return [self._start(theta, signs, noise, 0) for noise in noises]

    def effort(self, best: Optimum) -> Effort:
        """Search hard unless the misfit is that of sampling alone."""
        has_dipoles = not self.model.parts.observer.is_log
        if np.exp(best.result.log_precision.mean[0]) >= _WELL_FITTED:
            return Effort(2, 5 if has_dipoles else 4, 4 * has_dipoles, is_easy=True)
        if has_dipoles or self.model.circuit.n_sources > 2:
            return Effort(n_hits=6, n_starts=10, n_moves=10)
        # Small models are cheap, and the worse they fit the more optima they hide.
        is_poor = np.exp(best.result.log_precision.mean[0]) < _POORLY_FITTED
        return Effort(6, 20, 10) if is_poor else Effort(4, 8, 4)

    def alternatives(self, optimum: Optimum) -> Iterator[Start]:
        """Change the head, the kind of noise, or the sign of one source."""
        choice, theta = cast(Choice, optimum.choice), optimum.theta
        now = self._priors[choice.noise, choice.head]
        for (noise, head), prior in self._priors.items():
            if noise == choice.noise and head != choice.head:
                narrowed = np.where(prior.sd < now.sd, prior.mean, theta)
                yield Start(narrowed, choice._replace(head=head))
        yield Start(theta, choice._replace(noise=1 - choice.noise))
        for signs in self._polarities.neighbours(np.array(choice.signs)):
            yield self._start(theta, signs, choice.noise, choice.head)

    def moves(self, optimum: Optimum, rng: np.random.Generator) -> Iterator[Start]:
        """Loosen the circuit, or exchange and reverse sources."""
        choice = cast(Choice, optimum.choice)
        prior = self._priors[choice.noise, choice.head]
        for theta, signs in self._starts.moves(optimum.theta, prior, rng):
            yield self._start(theta, signs * choice.signs, choice.noise, choice.head)

    def _ascent(
        self, theta: np.ndarray, choice: Any, n_iter: int, tol: float
    ) -> Ascent:
        signs = np.array(choice.signs)
        log_prior = self._polarities.log_prior(signs) - np.log(len(self._priors))
        return Ascent(
            self.model_of(choice),
            self._priors[choice.noise, choice.head],
            self.likelihood,
            theta,
            max_iter=self._max_iter - n_iter,
            tol=tol,
            log_prior=log_prior,
        )

    def ascend(self, start: Start, trial: Trial) -> Optimum:
        """Ascend from the nearest stable network."""
        groups = self._polarities.groups
        theta = self.table_of(start.choice).conformed(self._starts.aligned(start.theta))
        theta = theta * self._starts.orientation(theta, groups)
        theta = stabilize(self.model, self.prior, theta)
        result = trial.follow(
            self._ascent(theta, start.choice, 0, _ROUGH), start.choice
        )
        found = result.posterior
        signs = self._starts.orientation(found.mean, groups)
        found = Gaussian(
            signs * found.mean, np.outer(signs, signs) * found.cov, found.names
        )
        return Optimum(replace(result, posterior=found), start.choice)

    def refine(self, optimum: Optimum, trial: Trial) -> Optimum:
        """Go on to a finer tolerance."""
        n_iter = optimum.result.n_iter
        if not optimum.result.converged or n_iter >= self._max_iter:
            return optimum
        result = trial.finish(
            self._ascent(optimum.theta, optimum.choice, n_iter, _FINE)
        )
        return Optimum(replace(result, n_iter=n_iter + result.n_iter), optimum.choice)

    def influence(self, optimum: Optimum) -> np.ndarray:
        """Give the response to each block of epochs, or else to the Wishart's noise."""
        predicted = unpack_hermitian(optimum.result.prediction)
        if self.kind == "modulus":
            predicted = abs(predicted) * np.exp(1j * np.angle(self.data))
        inverse = np.linalg.inv(self.data)
        if self.kind == "wishart":
            slopes = inverse - np.linalg.inv(predicted)
        else:
            slopes = inverse @ (predicted - self.data) @ inverse
        estimate = self.features.estimate
        counts = (estimate.dof * estimate.weight)[:, None, None, None]
        slopes *= counts * np.exp(optimum.result.log_precision.mean[0])
        conditions = np.argsort(self.features.conditions.names)
        if estimate.deviations is not None:
            slopes /= np.outer(self.amplitudes, self.amplitudes)
            return np.concatenate(
                [
                    np.einsum("fij,bfji->b", slopes[c], estimate.deviations[c]).real
                    for c in conditions
                ]
            )
        values, axes = np.linalg.eigh(self.data)
        root = axes * np.sqrt(values)[..., None, :] @ axes.conj().mT
        whitened = pack_hermitian(root @ slopes @ root / np.sqrt(counts))
        order = np.argsort(self.features.channel_names)
        return whitened[conditions][..., order[:, None], order].ravel()


def _typical_gain(circuit: Circuit, freqs: np.ndarray) -> float:
    """Give the gain at which a lone source at its prior has a power of about one."""
    lone = lone_source(circuit.mass)
    gains = abs(transfer_functions(lone, lone.base, freqs))
    return float(np.exp(-np.log(gains).mean()))
