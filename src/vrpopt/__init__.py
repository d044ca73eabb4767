"""Derivative-free optimization of expensive functions."""

from vrpopt.curvature.estimator import estimate_hessian
from vrpopt.curvature.uncertainty import error_bars
from vrpopt.driver import minimize
from vrpopt.driver.fitting import least_squares
from vrpopt.integrations.scipy import scipy_method
from vrpopt.methods.model import ModelPursuit
from vrpopt.methods.pursuit import RandomPursuit
from vrpopt.optimizer import VRPOptimizer
from vrpopt.pickles import provide_released_names as _provide_released_names
from vrpopt.problem.variable import Variable
from vrpopt.run.checkpoint import CheckpointError
from vrpopt.run.stopping import Status
from vrpopt.version import __version__

_provide_released_names()

__all__ = [
    "CheckpointError",
    "ModelPursuit",
    "RandomPursuit",
    "Status",
    "VRPOptimizer",
    "Variable",
    "__version__",
    "error_bars",
    "estimate_hessian",
    "least_squares",
    "minimize",
    "scipy_method",
]
