"""Posterior samples that follow curved ridges.

Data often fix a product or a sum of positive parameters and leave the parts free. A
Gaussian sample leaves such a ridge along its tangent, and predicts data that are
nothing like those observed, so bands made from it are far too wide.
"""

from collections.abc import Callable, Iterator

import numpy as np

from .ascent import Ascent
from .densities import Gaussian
from .likelihoods import GaussianLikelihood
from .model import Model

_MAX_STEPS = 30
_TOLERANCE = 0.5  # nats; a sample lies tens of nats from the mean in any case.


class _Whitened(Model):
    """A model whose prediction has errors of unit variance."""

    def __init__(
        self, model: Model, whiten: Callable[[np.ndarray], np.ndarray]
    ) -> None:
        self._model, self._whiten = model, whiten

    def predict(self, theta: np.ndarray) -> np.ndarray:
        return self._whiten(self._model.predict(theta)[..., None])[..., 0]

    def linearize(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.predict(theta), self._whiten(self._model.linearize(theta)[1])

    def admits(self, theta: np.ndarray) -> bool:
        return self._model.admits(theta)


def follow_ridges(
    model: Model,
    whiten: Callable[[np.ndarray], np.ndarray],
    prior: Gaussian,
    mean: np.ndarray,
    samples: np.ndarray,
) -> Iterator[np.ndarray]:
    """Move each Gaussian sample to where the model predicts what its tangent does.

    A sample is refitted to the tangent's prediction, under a prior centred on itself,
    so those of a linear model stay where they are. ``whiten`` acts on predictions that
    have an extra last axis.
    """
    whitened = _Whitened(model, whiten)
    centre, jacobian = whitened.linearize(mean)
    for sample in samples:
        likelihood = GaussianLikelihood(
            centre + jacobian @ (sample - mean),
            log_precision=0.0,
            log_precision_variance=0.0,
        )
        ascent = Ascent(
            whitened,
            Gaussian(sample, prior.cov, prior.names),
            likelihood,
            sample if model.admits(sample) else mean,
            max_iter=_MAX_STEPS,
            tol=_TOLERANCE,
        )
        while ascent.stop_reason is None:
            ascent.step()
        yield ascent.theta
