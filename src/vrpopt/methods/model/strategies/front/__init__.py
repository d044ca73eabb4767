"""The search for the front between several objectives. See docs/fronts.md."""

from vrpopt.methods.model.strategies.front.search import FrontSearch

__all__ = ["FrontSearch"]
