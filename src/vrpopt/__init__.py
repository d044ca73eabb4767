"""Derivative-free optimization of expensive functions."""

from vrpopt.driver import minimize
from vrpopt.driver.fitting import least_squares
from vrpopt.inference.estimator import estimate_hessian
from vrpopt.inference.uncertainty import error_bars
from vrpopt.integrations.scipy import scipy_method
from vrpopt.methods.model import ModelPursuit
from vrpopt.methods.pursuit import RandomPursuit
from vrpopt.optimizer import VRPOptimizer
from vrpopt.problem.variable import Variable
from vrpopt.run.checkpoint import CheckpointError
from vrpopt.run.pickles import provide_released_names as _provide_released_names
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
