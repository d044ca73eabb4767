"""What a search method is given, and what it must do.

A method minimizes over the free variables, scaled so that a first move of length 1 makes sense. It is a
state machine: the same calls in the same order, with the same generator, give the same proposals.
"""

from __future__ import annotations

import dataclasses
import enum
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol, TypeAlias

import numpy as np
from numpy.typing import NDArray

from vrpopt.core.formula import Formula
from vrpopt.core.roots import Root
from vrpopt.core.state import saved

Array: TypeAlias = NDArray[np.float64]

# String keys; the values are arrays, numbers, strings, None, and lists and dicts of those.
State: TypeAlias = dict[str, Any]


class Grid(Protocol):
    """The values that one stepped variable may take, all inside its bounds."""

    def nearest(self, z: float) -> float:
        """The allowed value closest to `z`."""

    def neighbours(self, z: float) -> list[float]:
        """The allowed values next below and next above `nearest(z)`, where they exist."""


@saved
@dataclass(frozen=True)
class LinearRows:
    """Constraints known in advance: `lower <= matrix @ z <= upper`, equal sides for an equality."""

    matrix: Array
    lower: Array
    upper: Array


@saved
@dataclass(frozen=True)
class ScaledPrior:
    """A normal prior on the variables at `places`. Its residuals follow the data's in the formula."""

    places: NDArray[np.intp]
    mean: Array
    deviations: Array
    root: Root  # of the correlations


@saved
@dataclass(frozen=True)
class Task:
    """The problem in scaled coordinates. It has at least one variable, and `lower < upper` throughout."""

    start: Array
    lower: Array
    upper: Array
    hessian: Array | None = None  # known in advance, positive definite
    xtol: float | None = None  # None leaves a tolerance to the method
    ftol: float | None = None  # absolute, in the units of the objective
    grids: Mapping[int, Grid] = field(default_factory=dict)
    # Those of the grids that count the rows of a catalogue from 0, each with the properties of its rows.
    choices: Mapping[int, Array] = field(default_factory=dict)
    linear: LinearRows | None = None
    equalities: tuple[bool, ...] = ()  # one for each evaluated constraint: c == 0 if true, else c <= 0
    ctol: float | None = None  # None leaves it to `ConstraintTolerance`
    limits: tuple[float, ...] = ()  # what each evaluated constraint compares with, where that is known
    formula: Formula = field(default_factory=Formula)  # its link takes scaled points
    is_global: bool = False  # look for the best of several minima; the bounds are then finite
    objectives: int = 1  # with several, look for their front
    prior: ScaledPrior | None = None
    in_subspace: bool = False  # a fit with so many variables that it should do without an opening

    @property
    def n(self) -> int:
        return len(self.start)


@saved
class Verdict(enum.Enum):
    """Why a method has nothing more to gain. All but STALLED are evidence of a minimum."""

    X_TOLERANCE = enum.auto()
    F_TOLERANCE = enum.auto()
    NOISE_FLOOR = enum.auto()
    STALLED = enum.auto()


@saved
@dataclass(frozen=True)
class LocalMinimum:
    """The best evaluation in one basin."""

    point: Array
    value: float
    arrivals: int  # the descents that ended there, or were stopped on their way there
    converged: bool  # otherwise it has only been located


@dataclass(frozen=True)
class Estimate:
    """What a method believes about the function. None stands for what it does not estimate."""

    metric: Array  # positive definite; directions are drawn with its inverse as their covariance
    hessian: Array | None = None
    point: Array | None = None  # the best point by the fit, which under noise is not the lowest told
    value: float | None = None
    noise: float | None = None  # the standard deviation of one evaluation there
    jacobian: Array | None = None  # of the outputs at the best point, a row for each
    jacobian_error: Array | None = (
        None  # a move d changes the outputs by `jacobian @ d`, to within |d @ this|
    )
    output_noise: float = 0.0  # the length of the noise in the vector of outputs, if that is evident
    minima: tuple[LocalMinimum, ...] = ()  # of a global search, best first


@dataclass(slots=True)
class Observation:
    """One evaluation. A NaN `value` is a failure, and its arrays mean nothing; otherwise all is finite."""

    z: Array  # where the function was evaluated, which can be a rounded form of the proposal
    value: float
    constraints: Array
    outputs: Array  # from which the task's formula makes the value and the constraints
    values: Array | None = None  # of several objectives, of which `value` is the first

    @classmethod
    def plain(cls, z: Array, value: float, constraints: Sequence[float] = ()) -> Observation:
        """For a task whose outputs are the value and the constraints themselves."""
        outputs = np.array((value, *constraints))
        return cls(z, value, outputs[1:], outputs)


class Method(Protocol):
    """One run of a method. Points have the ids that the run gives them, and all calls are serialized."""

    def propose(self, id: int) -> Array:
        """A finite point inside the bounds, whatever is pending. After a verdict the search goes on.

        An id comes again if its proposal was a known point, once that has been observed or abandoned.
        """

    def observe(self, id: int | None, observation: Observation) -> None:
        """The id is None for a point that was not proposed: it can come at any time and lie anywhere."""

    def abandon(self, id: int) -> None:
        """This proposal will not be observed."""

    def verdict(self) -> Verdict | None:
        """Set from when the method has converged until it next proposes. Changes no state."""

    def estimate(self) -> Estimate:
        """Can be called at any time. Changes no state."""

    def state(self) -> State:
        """A copy of all that `restore` needs, but for the generator. `methods/state.py` makes one."""

    def restore(self, state: State) -> None:
        """Continue, on a method freshly started with the same settings and task, exactly from `state`."""


class Settings(Protocol):
    """A frozen dataclass that chooses and tunes a method."""

    def _start(self, task: Task, rng: np.random.Generator) -> Method:
        """Begin a run, drawing all randomness from `rng`. Raises ValueError for a task it cannot take."""


def describe_method(settings: Any) -> dict[str, Any]:
    """Settings as JSON."""
    fields = {field.name: getattr(settings, field.name) for field in dataclasses.fields(settings)}
    return {
        "class": type(settings).__name__,
        "settings": {name: np.asarray(value).tolist() for name, value in fields.items()},
    }
