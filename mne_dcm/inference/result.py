"""What an ascent returns, and why it ended."""

from dataclasses import dataclass
from enum import StrEnum

import numpy as np

from .densities import Gaussian


class StopReason(StrEnum):
    """Why an ascent ended.

    It reached a maximum (``converged``), ran out of steps (``max_iter``), came to the
    edge of the parameters that the model admits (``boundary``), or found no better step
    although the gradient was not zero (``stalled``).

    See Also
    --------
    mne_dcm.inference.LaplaceResult : It holds one as ``stop_reason``.
    """

    CONVERGED = "converged"
    MAX_ITER = "max_iter"
    BOUNDARY = "boundary"
    STALLED = "stalled"

    @property
    def advice(self) -> str:
        """What happened and what to change."""
        return {
            "converged": "The fit converged.",
            "max_iter": "The fit stopped at max_iter before it converged. Raise "
            "max_iter, or pass this fit as init to go on from it.",
            "boundary": "The fit stopped at the edge of the model's stable region, "
            "where intervals are unreliable. Raise n_starts or change the model.",
            "stalled": "No step improved the fit although its gradient is not zero. "
            "Raise n_starts; for a model of your own, check its Jacobian.",
        }[self.value]


@dataclass(frozen=True)
class LaplaceResult:
    """The outcome of variational Laplace.

    Attributes
    ----------
    prior, posterior : Gaussian
        The densities of the parameters.
    log_precision : Gaussian
        The posterior of the noise components' log precisions.
    free_energy : float
        The approximate log evidence, in nats.
    prediction : ndarray
        The prediction at the posterior mean.
    stop_reason : StopReason
        Why the ascent ended.
    n_iter : int
        The number of steps that it took.
    start : int
        Which start gave this result.

    See Also
    --------
    mne_dcm.inference.variational_laplace : Fit a model, to get this result.
    mne_dcm.inference.Gaussian : What you can do with the posterior.
    """

    prior: Gaussian
    posterior: Gaussian
    log_precision: Gaussian
    free_energy: float
    prediction: np.ndarray
    stop_reason: StopReason
    n_iter: int
    start: int = 0

    @property
    def converged(self) -> bool:
        """Whether the ascent reached a maximum."""
        return self.stop_reason is StopReason.CONVERGED
