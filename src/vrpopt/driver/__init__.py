"""The only loop that calls an objective, and `minimize`, which is built on it."""

from vrpopt.core.outcome import Outcome
from vrpopt.driver.api import minimize
from vrpopt.driver.loop import drive

__all__ = ["Outcome", "drive", "minimize"]
