"""Variational Laplace on plain arrays, for the package's models and for your own."""

from .ascent import Approximation, Ascent
from .densities import Contrast, Gaussian
from .laplace import best_ascent, variational_laplace
from .likelihoods import GaussianLikelihood, Likelihood
from .model import FunctionModel, Model, finite_difference_jacobian
from .optima import Optima
from .problem import Effort, Optimum, Problem, Start, Trial
from .result import LaplaceResult, StopReason
from .search import SearchResult, search_optima
from .serial import CosineBasis, SerialLikelihood
from .starts import draw_starts, warm_start
from .wishart import WishartLikelihood, pack_hermitian, unpack_hermitian

__all__ = [
    "Approximation",
    "Ascent",
    "Contrast",
    "CosineBasis",
    "Effort",
    "FunctionModel",
    "Gaussian",
    "GaussianLikelihood",
    "LaplaceResult",
    "Likelihood",
    "Model",
    "Optima",
    "Optimum",
    "Problem",
    "SearchResult",
    "SerialLikelihood",
    "Start",
    "StopReason",
    "Trial",
    "WishartLikelihood",
    "best_ascent",
    "draw_starts",
    "finite_difference_jacobian",
    "pack_hermitian",
    "search_optima",
    "unpack_hermitian",
    "variational_laplace",
    "warm_start",
]
