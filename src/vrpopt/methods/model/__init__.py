"""The default method: every evaluation near the best point is fitted at once, in a learned metric."""

from vrpopt.methods.model.settings import ModelPursuit

__all__ = ["ModelPursuit"]
