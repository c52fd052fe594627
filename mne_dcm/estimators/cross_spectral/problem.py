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
from ...models.parameters import ParameterTable
from ..searching import step_budget
from .assembly import EXACT_HEAD, FREE_NOISE, PLAIN_NOISE, Key, assemble, prior_variants
from .background import is_of_background
from .coherence import auto_spectra
from .features import CrossSpectra
from .likelihoods import GaussianSpectralLikelihood, ModulusLikelihood
from .model import CrossSpectralModel
from .polarity import Polarities, agreeing_signs
from .starts import (
    DRAWN,
    PEAKED,
    PLAIN,
    SpectralStarts,
    source_spectra,
    stabilize,
)

_STARTS_WITH_EVERY_HEAD = 3
# The shares of later starts that vary what the dipoles and the background explain.
_TURNED, _WITH_BACKGROUND = 0.5, 0.75
_LARGE = 6  # Sources, above which the budget allows only two or three starts.
# A background that the data do not clearly need competes with the named sources, and
# makes their estimates less repeatable. So the odds are against it, by this many nats.
_BACKGROUND_LOG_ODDS = -20.0
# The multiplications in the curvature up to which it is not worth reusing.
_CHEAP_STEP = 5e6
_ROUGH, _FINE = 0.05, 0.01  # Nats left to gain, at which an ascent ends.
# The share of the degrees of freedom that the misfit leaves.
_PERFECTLY_FITTED, _WELL_FITTED, _FAIRLY_FITTED, _POORLY_FITTED = 0.97, 0.85, 0.75, 0.25


class Choice(NamedTuple):
    """The discrete unknowns: three that choose the prior, and the sources' signs."""

    noise: int
    head: int
    has_background: bool
    signs: tuple[float, ...]


def _fitted_share(optimum: Optimum) -> float:
    return float(np.exp(optimum.result.log_precision.mean[0]))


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
        background: bool | str,
        polarity: float,
        max_iter: int,
    ) -> None:
        check_option("likelihood", likelihood, ("wishart", "gaussian", "modulus"))
        if not isinstance(background, bool):
            check_option("background", background, ("auto", True, False))
        self.features, self.kind, self._max_iter = features, likelihood, max_iter
        estimate = features.estimate
        power = auto_spectra(estimate.data)
        self.amplitudes = np.exp(np.log(power).mean(axis=(0, 1)) / 2)
        self.data = estimate.data / np.outer(self.amplitudes, self.amplitudes)
        self._pooled = np.average(self.data, axis=0, weights=estimate.dof)

        table, parts = assemble(
            features, circuit, self.amplitudes, self._pooled, shares, bool(background)
        )
        observer, rest = parts.observer, parts.background
        # The log prior probability of having a background, and of having none.
        self._backgrounds = {False: 0.0, True: _BACKGROUND_LOG_ODDS}
        is_changed = any(row.effect and is_of_background(row) for row in table)
        if rest is None or background is True or is_changed:
            self._backgrounds = {rest is not None: 0.0}
        self._tables = prior_variants(
            table, priors, not observer.is_log, self._backgrounds
        )
        self._priors = {key: table.prior() for key, table in self._tables.items()}
        widest = FREE_NOISE, 0, rest is not None
        self.prior = self._priors[widest]
        self.model = CrossSpectralModel(parts, circuit, effects, estimate.bands)
        self._variants: dict[tuple, CrossSpectralModel] = {}
        self.likelihood = self._make_likelihood()
        # Mirrored moments can be reversed only together, as connected ones can.
        joined = () if observer.is_log else circuit.network.mirror
        self._polarities = Polarities(circuit.network, polarity, joined)
        self._starts = SpectralStarts(
            self.model, self._tables[widest], self._pooled, self.amplitudes
        )
        self._is_large = circuit.n_sources > _LARGE
        n_steps = 3300 if rest is not None and not self._is_large else 2200
        self.budget = step_budget(n_steps, circuit.n_sources + 1 + self._is_large)
        self._rough_likelihood, self._n_corrections = self.likelihood, 0
        n_free = np.count_nonzero(self._priors[min(self._priors)].sd)
        cost = self.data.size * n_free**2
        if isinstance(self.likelihood, WishartLikelihood) and cost > _CHEAP_STEP:
            self._n_corrections = round(4 * (cost / _CHEAP_STEP) ** (1 / 3))
            self._rough_likelihood = self.likelihood.rough()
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
        if features.lead_field is not None:
            settings = {"n_modes": len(names)} | settings
        return Signature.of(settings, parts)

    def table_of(self, choice: Any) -> ParameterTable:
        """Give the parameters, with the priors of a :class:`Choice`."""
        return self._tables[choice[:3]]

    def model_of(self, choice: Any) -> CrossSpectralModel:
        """Give the model with the signs and the background of a :class:`Choice`."""
        if (key := choice[2:]) not in self._variants:
            signs = np.array(choice.signs)
            self._variants[key] = self.model.variant(signs, choice.has_background)
        return self._variants[key]

    def _start(self, theta: np.ndarray, signs: np.ndarray, key: Key) -> Start:
        """Let moments take up the signs; with positive gains they are a choice."""
        signs, observer = self._polarities.canonical(signs), self.model.parts.observer
        if not observer.is_log:
            theta = theta.copy()
            theta[observer.rows] *= signs[:, None]
            signs = abs(signs)
        return Start(theta, Choice(*key, tuple(signs.tolist())))

    def starts(
        self, index: int, rng: np.random.Generator, best: Optimum | None
    ) -> Sequence[Start]:
        """Begin from sources that match the data, or from draws of the prior."""
        observer, plainest = self.model.parts.observer, min(self._backgrounds)
        noise, head, has_background = (
            cast(Choice, best.choice)[:3] if best else (PLAIN_NOISE, 0, plainest)
        )
        kinds = [(PEAKED, DRAWN, PLAIN)[index % 3]] if index else [PEAKED, PLAIN]
        heads = [head]
        # Errors of the lead field open optima from which the exact head is not found.
        # A large network can afford that only once it is seen to fit well.
        is_worth = not self._is_large or (best and self.effort(best).is_easy)
        if not observer.is_log and index < _STARTS_WITH_EVERY_HEAD and is_worth:
            heads = [EXACT_HEAD, 0]
        is_varied = best and index >= _STARTS_WITH_EVERY_HEAD and self._is_open(best)
        starts = []
        for kind in kinds:
            is_strong = (index > 1 or self._is_large) and index % 2 == 1
            theta, signs = self._starts.start(kind, (index + 1) // 3, is_strong, rng)
            # The other signs need starts of their own: their best delays lie elsewhere.
            if index % 4 >= 2 and (others := list(self._polarities.neighbours(signs))):
                signs = others[rng.integers(len(others))]
            if is_varied and rng.random() < _TURNED:
                theta = self._starts.turned(theta, rng)
            if is_varied and len(self._backgrounds) > 1:
                has_background = bool(rng.random() < _WITH_BACKGROUND)
            prior = FREE_NOISE if kind == PEAKED else noise
            keys = [(prior, head, has_background) for head in heads]
            if not index and kind == PEAKED and len(self._backgrounds) > 1:
                keys.append((prior, 0, not has_background))
            for key in keys:
                own = theta.copy()
                if key[1] == EXACT_HEAD:
                    own[observer.rows[:, 3:]] = 0
                starts.append(self._start(own, signs, key))
        return starts

    def _is_open(self, best: Optimum) -> bool:
        """Say whether dipoles and a background may share out the data in other ways.

        They can where the sources are fewer than the modes and much is unexplained.
        Starts that all take the moments of least squares would agree on one way.
        """
        has_spare_modes = self.data.shape[-1] > self.model.circuit.n_sources
        is_poor = _fitted_share(best) < _FAIRLY_FITTED
        return True in self._backgrounds and has_spare_modes and is_poor

    def resume(self, theta: np.ndarray) -> Sequence[Start]:
        """Begin from an earlier fit, with the polarities that suit these data."""
        theta = stabilize(self.model, self.prior, theta)
        signs = np.ones(self.model.circuit.n_sources)
        if self.model.parts.observer.is_log:
            signs = agreeing_signs(source_spectra(self.model, theta), self._pooled)
        keys = [key for key in self._priors if not key[1]]
        return [self._start(theta, signs, key) for key in reversed(keys)]

    def effort(self, best: Optimum) -> Effort:
        """Search hard unless the misfit is that of sampling alone."""
        has_dipoles = not self.model.parts.observer.is_log
        share = _fitted_share(best)
        # A background fits most of a real recording, and can do so in several ways.
        is_flexible = cast(Choice, best.choice).has_background
        if share >= (_PERFECTLY_FITTED if is_flexible else _WELL_FITTED):
            return Effort(2, 5 if has_dipoles else 4, 4 * has_dipoles, is_easy=True)
        if is_flexible or self._is_open(best):
            return Effort(4, 6, 5) if share >= _FAIRLY_FITTED else Effort(6, 20, 10)
        if has_dipoles or self.model.circuit.n_sources > 2:
            return Effort(n_hits=6, n_starts=10, n_moves=10)
        # Small models are cheap, and the worse they fit the more optima they hide.
        return Effort(6, 20, 10) if share < _POORLY_FITTED else Effort(4, 8, 4)

    def alternatives(self, optimum: Optimum) -> Iterator[Start]:
        """Change the head, the kind of noise, the background, or one source's sign."""
        choice, theta = cast(Choice, optimum.choice), optimum.theta
        now = self._priors[choice[:3]]
        for (noise, head, has_background), prior in self._priors.items():
            other = choice._replace(head=head)
            if other != choice and other[:3] == (noise, head, has_background):
                yield Start(np.where(prior.sd < now.sd, prior.mean, theta), other)
        yield Start(theta, choice._replace(noise=1 - choice.noise))
        if len(self._backgrounds) > 1:
            other = choice._replace(has_background=not choice.has_background)
            yield Start(np.where(now.sd > 0, theta, self.prior.mean), other)
        for signs in self._polarities.neighbours(np.array(choice.signs)):
            yield self._start(theta, signs, choice[:3])

    def moves(self, optimum: Optimum, rng: np.random.Generator) -> Iterator[Start]:
        """Loosen the circuit, or exchange and reverse sources."""
        choice = cast(Choice, optimum.choice)
        prior = self._priors[choice[:3]]
        for theta, signs in self._starts.moves(optimum.theta, prior, rng):
            yield self._start(theta, signs * choice.signs, choice[:3])

    def _ascent(
        self, theta: np.ndarray, choice: Any, n_iter: int, tol: float
    ) -> Ascent:
        signs = np.array(choice.signs)
        n_even = len(self._priors) / len(self._backgrounds)
        log_prior = self._polarities.log_prior(signs) - np.log(n_even)
        log_prior += self._backgrounds[choice.has_background]
        return Ascent(
            self.model_of(choice),
            self._priors[choice[:3]],
            self._rough_likelihood if tol == _ROUGH else self.likelihood,
            theta,
            max_iter=self._max_iter - n_iter,
            tol=tol,
            log_prior=log_prior,
            n_corrections=self._n_corrections,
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

    def ranking_error(self, best: Optimum) -> float:
        """Trust the order of optima less as the model misfits: new data change it."""
        return super().ranking_error(best) / max(_fitted_share(best), _POORLY_FITTED)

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
        slopes *= counts * _fitted_share(optimum)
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
