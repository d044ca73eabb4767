"""The experiments of Stich, Müller and Gärtner, "Variable Metric Random Pursuit"."""

from ..harness.output import RESULTS

PAGE = RESULTS / "paper.md"
