"""The fit of a nested model to the features that a fitted InducedDCM holds."""

import copy
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from ...inference import SearchResult
from ...models.parameters import ParameterTable
from .features import InducedFeatures
from .kernels import Blur
from .model import Observer
from .problem import InducedProblem

if TYPE_CHECKING:
    from .estimator import InducedDCM


def refit_nested(fit: "InducedDCM", table: ParameterTable) -> SearchResult:
    """Search afresh under the priors of ``table``, with the fit's own settings."""
    layout = replace(fit._layout, table=table)
    problem = InducedProblem(_features(fit), layout, fit._design.matrix, fit.max_iter)
    # An earlier fit would be the only start, and the nested optimum is far from it.
    return copy.copy(fit).set_params(init=None).search(problem, problem.prior)


def _features(fit: "InducedDCM") -> InducedFeatures:
    errors, (noise_freqs, noise_spectra) = fit._errors, fit._noise_shapes
    blur = Blur.of_wavelets(fit.modes_, fit._wavelet_sds) if fit._is_blurred else None
    states = (fit.modes_.T @ fit._power).reshape(len(fit._power), -1, len(fit.times_))
    return InducedFeatures(
        source_names=fit.source_names_,
        conditions=fit._conditions,
        warnings=[],
        power=fit._power,
        freqs=fit.freqs_,
        times=fit.times_,
        sfreq=fit._sfreq,
        counts=fit._counts,
        modes=fit.modes_,
        states=states,
        unit=fit._unit,
        background=fit._background,
        rest_until=-np.inf,
        guesses_errors=False,
        wavelet_sds=fit._wavelet_sds,
        observer=Observer(
            fit.times_, errors.cosines, errors.whiteners, errors.kept, blur
        ),
        noise_freqs=noise_freqs,
        noise_spectra=noise_spectra,
        signature=fit.signature_,
    )
