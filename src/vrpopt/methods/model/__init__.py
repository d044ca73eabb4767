"""The default method: a trust-region method on kriging models, in a learned metric. See docs/method.md.

Three kinds of coordinates occur. `x` is a point of the task, and `w` the same point in the coordinates of
the feasible set, which meet the linear equalities. `s` is a step in the metric: w = centre + axes s.
"""

from vrpopt.methods.model.settings import ModelPursuit

__all__ = ["ModelPursuit"]
