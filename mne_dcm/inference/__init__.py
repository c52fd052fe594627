"""Variational Laplace on plain arrays, for the package's models and for your own."""

from .ascent import Approximation, Ascent, LaplaceResult, StopReason
from .densities import Contrast, Gaussian
from .likelihoods import GaussianLikelihood, Likelihood
from .model import FunctionModel, Model, finite_difference_jacobian
from .search import best_ascent, draw_starts, variational_laplace, warm_start
from .serial import CosineBasis, SerialLikelihood
from .wishart import WishartLikelihood, pack_hermitian, unpack_hermitian

__all__ = [
    "Approximation",
    "Ascent",
    "Contrast",
    "CosineBasis",
    "FunctionModel",
    "Gaussian",
    "GaussianLikelihood",
    "LaplaceResult",
    "Likelihood",
    "Model",
    "SerialLikelihood",
    "StopReason",
    "WishartLikelihood",
    "best_ascent",
    "draw_starts",
    "finite_difference_jacobian",
    "pack_hermitian",
    "unpack_hermitian",
    "variational_laplace",
    "warm_start",
]
