"""A fit with a prior and many variables, in the span of the moves made so far. See docs/many-parameters.md.

`u` is a point in coordinates that are independent and standard normal under the prior. The size of a move
is the root mean square of the variables' changes, each in its prior's standard deviations.
"""

from vrpopt.methods.model.strategies.subspace.search import SubspaceSearch

__all__ = ["SubspaceSearch"]
