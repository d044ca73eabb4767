"""The experiments of Stich, Müller and Gärtner, "Variable Metric Random Pursuit"."""

from ..harness.output import DOCS

PAGE = DOCS / "paper-results.md"
