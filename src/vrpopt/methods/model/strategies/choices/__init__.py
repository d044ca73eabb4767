"""Variables that are choices: the usual method runs on slices, and a model across them says on which."""

from vrpopt.methods.model.strategies.choices.best import BestChoice
from vrpopt.methods.model.strategies.choices.front import ChoiceFront
from vrpopt.methods.model.strategies.choices.search import ChoiceSearch

__all__ = ["BestChoice", "ChoiceFront", "ChoiceSearch"]
