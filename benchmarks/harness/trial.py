"""One run of one solver on one problem, and the cache of such runs."""

import json
import math
import os
import time
import warnings
from collections.abc import Callable
from dataclasses import asdict, dataclass, field
from functools import cached_property
from importlib.metadata import version
from pathlib import Path

import numpy as np

from ..problems.problem import Problem

CACHE = Path(os.environ.get("VRPOPT_BENCHMARK_CACHE", Path.home() / ".cache" / "vrpopt-benchmarks"))


@dataclass(frozen=True)
class Mode:
    """What happens to a value on its way to the solver. Runs are judged on the true values."""

    name: str
    digits: int | None = None
    noise: float = 0.0  # relative standard deviation
    failures: float = 0.0  # probability of NaN
    ctol: float = 1e-9  # the largest violation of a constraint at a point that counts
    each_output: bool = False  # distort a problem's outputs, and make the value from them

    @property
    def random(self) -> bool:
        return self.noise > 0 or self.failures > 0

    def distort(self, value: float, rng: np.random.Generator) -> float:
        if self.noise:
            value *= 1 + self.noise * rng.normal()
        return float(f"{value:.{self.digits - 1}e}") if self.digits else value


EXACT = Mode("exact")
SIX_DIGITS = Mode("digits", digits=6)
NOISE = Mode("noise", noise=1e-3)


@dataclass
class Record:
    """Every improvement of a run, from which the cost of any target down to `goal` can be read."""

    goal: float  # the run was ended on reaching this value
    counts: list[int] = field(default_factory=list)
    values: list[float] = field(default_factory=list)
    evaluations: int = 0
    seconds: float = 0.0  # of CPU, with the objective's
    error: str = ""  # what the solver raised, if anything
    batches: list[int] = field(default_factory=list)  # their sizes, if the solver asks for points in batches

    @property
    def best(self) -> float:
        return self.values[-1] if self.values else math.inf

    def evaluations_to(self, target: float) -> float:
        """Infinite if the run never got there."""
        return next((c for c, v in zip(self.counts, self.values, strict=True) if v <= target), math.inf)

    def answers(self, goal: float) -> bool:
        """Whether a run towards `goal` would have shown nothing more."""
        return self.best <= goal or self.best > self.goal


class Finished(Exception):
    """Raised through the solver once the goal is reached or the budget is spent."""


class Trial:
    """Stands between a solver and a problem: counts, distorts and records."""

    def __init__(self, problem: Problem, mode: Mode, seed: int, goal: float) -> None:
        self.problem, self.mode, self.seed = problem, mode, seed
        self.record = Record(goal)
        self.rng = np.random.default_rng([seed, 1])  # not the stream that a solver makes of `seed`

    def evaluate(self, x: np.ndarray) -> float:
        return self.evaluate_all(x)[0]

    def evaluate_all(self, x: np.ndarray) -> tuple[float, list[float] | None]:
        """The objective, and the nonlinear constraints if there are constraints. One evaluation in all."""
        problem = self.problem
        if self.mode.each_output:
            outputs = self.evaluate_outputs(x)
            return math.nan if outputs is None else problem.outputs.value(x, outputs), None
        if not self._start():
            return math.nan, None
        feasible, constraints = True, None
        with np.errstate(all="ignore"):
            value = float(problem.f(x)) if np.isfinite(x).all() else math.nan
            if problem.constraints:
                exact = problem.constraints.nonlinear(x)
                feasible = problem.violation(x, exact) <= self.mode.ctol
                constraints = [self.mode.distort(c, self.rng) for c in exact]
        if feasible:
            self._note(value)
        return self.mode.distort(value, self.rng), constraints

    def evaluate_outputs(self, x: np.ndarray) -> np.ndarray | None:
        """Each output distorted by itself, or None if the evaluation failed."""
        if not self._start() or not np.isfinite(x).all():
            return None
        with np.errstate(all="ignore"):
            outputs = self.problem.outputs.simulate(x)
            if not np.isfinite(outputs).all():
                return None
            self._note(self.problem.outputs.value(x, outputs))
        if self.mode.noise or self.mode.digits:
            return np.array([self.mode.distort(output, self.rng) for output in outputs.tolist()])
        return outputs

    def _start(self) -> bool:
        """Counts an evaluation, and says whether it escapes the mode's random failures."""
        record = self.record
        if record.evaluations >= self.problem.budget or record.best <= record.goal:
            raise Finished
        record.evaluations += 1
        return not (self.mode.failures and self.rng.random() < self.mode.failures)

    def _note(self, value: float) -> None:
        if -math.inf < value < self.record.best:
            self.record.counts.append(self.record.evaluations)
            self.record.values.append(value)


@dataclass(frozen=True)
class Solver:
    label: str
    package: str
    run: Callable[[Trial], None]
    random: bool = False
    variant: str = ""  # whatever else decides its results

    @cached_property
    def key(self) -> str:
        return "-".join(filter(None, [self.label, version(self.package), self.variant]))


@dataclass(frozen=True)
class Run:
    solver: Solver
    problem: Problem
    mode: Mode
    seed: int
    goal: float

    @property
    def path(self) -> Path:
        return CACHE / self.solver.key / f"{self.problem.key}-{self.mode.name}-{self.seed}.json"

    def cached(self) -> Record | None:
        if not self.path.exists():
            return None
        record = Record(**json.loads(self.path.read_text()))
        return record if record.answers(self.goal) else None

    def perform(self) -> Record:
        trial = Trial(self.problem, self.mode, self.seed, self.goal)
        start = time.process_time()
        try:
            with warnings.catch_warnings(action="ignore"):
                self.solver.run(trial)
        except Finished:
            pass
        except Exception as error:  # a solver that breaks down keeps what it had found
            if not trial.record.evaluations:
                raise
            trial.record.error = repr(error)
        trial.record.seconds = time.process_time() - start
        return trial.record

    def record(self) -> Record:
        """From the cache, or else performed and stored."""
        if (record := self.cached()) is None:
            record = self.perform()
            self.path.parent.mkdir(parents=True, exist_ok=True)
            draft = self.path.with_suffix(f".{os.getpid()}")
            draft.write_text(json.dumps(asdict(record)))
            draft.replace(self.path)
        return record
