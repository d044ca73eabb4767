"""The methods of Stich, Müller and Gärtner, "Variable Metric Random Pursuit"."""

from vrpopt.methods.pursuit.settings import RandomPursuit

__all__ = ["RandomPursuit"]
