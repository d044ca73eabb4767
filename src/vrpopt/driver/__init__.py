"""The only loop that calls an objective, and `minimize`, which is built on it."""

from vrpopt.driver.api import minimize
from vrpopt.driver.loop import drive
from vrpopt.run.outcome import Outcome

__all__ = ["Outcome", "drive", "minimize"]
