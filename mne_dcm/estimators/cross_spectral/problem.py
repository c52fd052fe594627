"""From cross-spectral features and a circuit to the ascents that fit them."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, cast

import numpy as np

from ..._checks import RandomState, check_option
from ...features.base import Signature
from ...inference import (
    Ascent,
    LaplaceResult,
    Likelihood,
    WishartLikelihood,
    draw_starts,
)
from ...models.circuit import Circuit
from ...models.parameters import ParameterTable
from ...models.transfer import transfer_functions
from .coherence import auto_spectra
from .features import CrossSpectra
from .likelihoods import GaussianSpectralLikelihood, ModulusLikelihood
from .model import CrossSpectralModel, SteadyState
from .observer import add_dipoles, add_gains
from .polarity import Polarities, agreeing_signs
from .power_laws import add_channel_noise, add_innovations, stiffen_noise
from .starts import (
    background,
    lone_source,
    matching_noise,
    matching_sources,
    source_spectra,
    stabilize,
)

_PLAIN_NOISE, _FREE_NOISE = range(2)
# The lead field's error as a share of its norm, and the variances that scale it: for a
# head model that is usual, exact or poor.
_LEAD_FIELD_ERROR = 0.05
_ERROR_VARIANCES = (1.0, 1e-4, 9.0)
_EXACT_HEAD = 1


class Start(NamedTuple):
    """Parameters, the signs of the sources, and the priors of noise and head."""

    theta: np.ndarray
    signs: np.ndarray
    noise: int
    head: int = 0


class SpectralProblem:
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
    ) -> None:
        check_option("likelihood", likelihood, ("wishart", "gaussian", "modulus"))
        self.features, self.kind = features, likelihood
        estimate, freqs = features.estimate, features.estimate.bands.freqs
        power = auto_spectra(estimate.data)
        self.amplitudes = np.exp(np.log(power).mean(axis=(0, 1)) / 2)
        self.data = estimate.data / np.outer(self.amplitudes, self.amplitudes)
        self._pooled = np.average(self.data, axis=0, weights=estimate.dof)

        table = ParameterTable(circuit.table)
        innovations = add_innovations(table, features.source_names, freqs)
        gain = _typical_gain(circuit, freqs)
        if features.lead_field is None:
            observer = add_gains(table, circuit, gain, shares=shares)
        else:
            lead_field = features.lead_field.gain
            lead_field = lead_field / np.linalg.norm(lead_field, axis=(0, 2))[:, None]
            scales = gain * np.linalg.norm(self.amplitudes) / self.amplitudes
            lead_field *= scales[:, None, None]
            errors = _LEAD_FIELD_ERROR * scales
            observer = add_dipoles(table, circuit, lead_field, errors, shares=shares)
        noise = add_channel_noise(table, features.channel_names, freqs, self._pooled)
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
        parts = SteadyState(circuit.network, observer, innovations, noise)
        self.model = CrossSpectralModel(parts, circuit, effects, estimate.bands)
        self._variants: dict[bytes, CrossSpectralModel] = {}
        self.likelihood = self._make_likelihood()
        self._polarities = Polarities(circuit.network, polarity)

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

    def solve(
        self,
        starts: list[Start],
        max_iter: int,
        search: Callable[[Sequence[Ascent]], LaplaceResult],
    ) -> tuple[LaplaceResult, CrossSpectralModel, ParameterTable]:
        """Find the best start, and then compare it with its discrete neighbours."""
        ascents = [self._ascent(start, max_iter) for start in starts]
        result = search(ascents)
        stages = [self._other_heads, self._other_signs_and_noise]
        for neighbours in stages:
            best, ascent = starts[result.start], ascents[result.start]
            # Moments have taken up their signs; gains are positive and have not.
            signs = best.signs if self.model.parts.observer.is_log else abs(best.signs)
            best = best._replace(theta=result.posterior.mean, signs=signs)
            if others := neighbours(best):
                starts = [best, *others]
                ascents = [ascent, *(self._ascent(s, max_iter) for s in others)]
                result = search(ascents)
                # Another head may be best once the signs are right.
                if result.start and neighbours == self._other_signs_and_noise:
                    stages.append(self._other_heads)
        best, ascent = starts[result.start], ascents[result.start]
        table = self._tables[best.noise, best.head]
        return result, cast(CrossSpectralModel, ascent.model), table

    def _other_signs_and_noise(self, best: Start) -> list[Start]:
        flips = [
            best._replace(signs=s) for s in self._polarities.neighbours(best.signs)
        ]
        return [best._replace(noise=1 - best.noise), *flips]

    def _other_heads(self, best: Start) -> list[Start]:
        starts, now = [], self._priors[best.noise, best.head]
        for (noise, head), prior in self._priors.items():
            if noise == best.noise and head != best.head:
                theta = np.where(prior.sd < now.sd, prior.mean, best.theta)
                starts.append(best._replace(theta=theta, head=head))
        return starts

    def _ascent(self, start: Start, max_iter: int) -> Ascent:
        signs, theta = self._polarities.canonical(start.signs), start.theta.copy()
        model, prior = self.model, self._priors[start.noise, start.head]
        if model.parts.observer.is_log:
            model = self._variants.setdefault(signs.tobytes(), model.flipped(signs))
        else:
            theta[model.parts.observer.rows] *= signs[:, None]
        log_prior = self._polarities.log_prior(signs) - np.log(len(self._priors))
        return Ascent(
            model, prior, self.likelihood, theta, max_iter=max_iter, log_prior=log_prior
        )

    def warm_starts(self, theta: np.ndarray) -> list[Start]:
        """Begin from an earlier fit, with the polarities that suit these data."""
        theta = stabilize(self.model, self.prior, theta)
        signs = np.ones(self.model.circuit.n_sources)
        if self.model.parts.observer.is_log:
            signs = agreeing_signs(source_spectra(self.model, theta), self._pooled)
        return [Start(theta, signs, noise) for noise in (_PLAIN_NOISE, _FREE_NOISE)]

    def starts(self, n_starts: int, random_state: RandomState) -> list[Start]:
        """Begin from sources that match the data, from the prior, and from draws."""
        model, prior, freqs = self.model, self.prior, self.model.bands.freqs
        moments, observed = self._unmix()
        power, shapes = auto_spectra(observed), model.parts.noise.shapes(freqs)
        low = 0.7 * (power * freqs[:, None]).min(axis=0) / freqs[:, None]
        high = 0.8 * background(power, shapes)
        under_peaks = 0.8 * background(auto_spectra(self._pooled), shapes)
        n_each, table = (n_starts + 2) // 3, self._tables[_FREE_NOISE, 0]
        plain = matching_sources(model, table, power, low, n_each)
        peaked = matching_sources(model, table, power, high, n_each)
        peaked += matching_noise(model.parts.noise, prior, freqs, under_peaks)
        drawn = np.vstack([prior.mean, draw_starts(prior, n_each - 1, random_state)])
        n_circuit = len(model.circuit.table)
        drawn[:, n_circuit:] = prior.mean[n_circuit:]

        starts, observer = [], model.parts.observer
        kinds = (
            (plain, low, _PLAIN_NOISE),
            (peaked, high, _FREE_NOISE),
            (drawn, low, _PLAIN_NOISE),
        )
        for index in range(n_starts):
            thetas, floor, noise = kinds[index % 3]
            theta = stabilize(model, prior, thetas[index // 3])
            predicted = source_spectra(model, theta)
            signal = np.maximum(power - floor, 0.01 * power)
            gains = np.sqrt(signal.sum(axis=0) / auto_spectra(predicted).sum(axis=0))[
                :, None
            ]
            theta[observer.rows] = np.log(gains) if observer.is_log else gains * moments
            signs = agreeing_signs(predicted, observed)
            # The other signs need starts of their own: their best delays lie elsewhere.
            if index % 6 >= 3 and (others := list(self._polarities.neighbours(signs))):
                signs = others[index % len(others)]
            starts.append(Start(theta, signs, noise))
        # Errors of the lead field open optima from which the exact head is not found.
        for start in [] if observer.is_log else starts[:3]:
            theta = start.theta.copy()
            theta[observer.rows[:, 3:]] = 0
            starts.append(start._replace(theta=theta, head=_EXACT_HEAD))
        return starts

    def _unmix(self) -> tuple[np.ndarray, np.ndarray]:
        """Give unit moments, and the spectra of sources with them, by least squares."""
        basis = self.model.parts.observer.basis * self.amplitudes[:, None]
        spectra = self._pooled * np.outer(self.amplitudes, self.amplitudes)
        n_sources, n_channels, n_axes = basis.shape
        if n_axes == 1:
            scales = np.einsum("ii->i", basis[..., 0])
            return np.ones((n_sources, 1)), spectra / np.outer(scales, scales)
        inverse = _ridge_inverse(basis.transpose(1, 0, 2).reshape(n_channels, -1))
        inverse = inverse.reshape(n_sources, n_axes, n_channels)
        covariances = inverse @ spectra.real.sum(axis=0) @ inverse.mT
        moments = np.linalg.eigh(covariances)[1][..., -1]
        inverse = _ridge_inverse((basis @ moments[..., None])[..., 0].T)
        return moments, inverse @ spectra @ inverse.T


def _ridge_inverse(matrix: np.ndarray) -> np.ndarray:
    gram = matrix.T @ matrix
    ridge = 1e-3 * gram.diagonal().mean() * np.eye(len(gram))
    return np.linalg.solve(gram + ridge, matrix.T)


def _typical_gain(circuit: Circuit, freqs: np.ndarray) -> float:
    """Give the gain at which a lone source at its prior has a power of about one."""
    lone = lone_source(circuit.mass)
    gains = abs(transfer_functions(lone, lone.base, freqs))
    return float(np.exp(-np.log(gains).mean()))
