"""The global search: several descents at once on one archive. See docs/global-search.md."""

from vrpopt.methods.model.strategies.global_search.portfolio import Portfolio

__all__ = ["Portfolio"]
