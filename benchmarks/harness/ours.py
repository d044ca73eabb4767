"""vrpopt as a solver of the benchmark. Apart from `structured`, it uses only the public interface."""

import hashlib
from dataclasses import dataclass, field
from functools import cache
from itertools import groupby
from operator import itemgetter
from pathlib import Path
from typing import Literal

import numpy as np

import vrpopt
from vrpopt.core.formula import Formula, Term
from vrpopt.problem.combination import Combination

from ..problems.simulators import Design
from .schedule import Schedule
from .trial import Solver, Trial

LABEL = "vrpopt"
OUTER_LAYERS = {"simulator", "integrations", "cli", "plots", "report"}  # these cannot change a search


@cache
def source_hash() -> str:
    """Changes with any code that could change our results, compiled kernels included."""
    root = Path(vrpopt.__file__).parent
    paths = [
        path
        for path in sorted(root.rglob("*"))
        if path.suffix in (".py", ".so", ".pyd")
        and Path(path.relative_to(root).parts[0]).stem not in OUTER_LAYERS
    ]
    return hashlib.sha256(b"".join(path.read_bytes() for path in [*paths, Path(__file__)])).hexdigest()[:10]


def structured(combine: Design | str) -> Combination | str:
    """What a study makes of a design's expression. A name already says all."""
    if isinstance(combine, str):
        return combine
    return Combination(combine, Formula((Term.SUM, Term.HINGES), combine.pieces))


@dataclass(frozen=True)
class Ours:
    method: str = "model"
    settings: dict[str, object] = field(default_factory=dict)  # for ModelPursuit
    step_factor: float = 1.0
    schedule: Schedule = field(default_factory=Schedule)
    whole_budget: bool = False  # go on asking after the optimizer has declared convergence
    told: Literal["value", "outputs", "structure"] = "value"  # "structure" adds where a design's kinks are

    @property
    def solver(self) -> Solver:
        variant = f"{source_hash()}-{hashlib.sha256(repr(self).encode()).hexdigest()[:8]}"
        return Solver(LABEL, "vrpopt", self.run, random=True, variant=variant)

    def arguments(self, trial: Trial) -> dict[str, object]:
        problem = trial.problem
        step = self.step_factor * problem.step
        options = {"x0": problem.x0, "step": step}
        if problem.integers:
            columns = enumerate(zip(problem.x0, problem.lower, problem.upper, strict=True))
            variables = [
                vrpopt.Variable(*row, step=step[i], integer=i < problem.integers) for i, row in columns
            ]
            options = {"x0": variables}
        elif problem.bounded:
            options["bounds"] = list(zip(problem.lower, problem.upper, strict=True))
        if constraints := problem.constraints:
            options["n_constraints"] = len(constraints.is_equality)
            options["equalities"] = np.flatnonzero(constraints.is_equality).tolist()
            options["linear_constraints"] = constraints.linear
            options["ctol"] = trial.mode.ctol
        if self.told == "outputs":
            options["combine"] = problem.outputs.combine
        elif self.told == "structure":
            options["combine"] = structured(problem.outputs.combine)
        method = vrpopt.ModelPursuit(**self.settings) if self.settings else self.method
        return options | {"method": method, "max_evals": problem.budget, "seed": trial.seed}

    def optimizer(self, trial: Trial) -> vrpopt.VRPOptimizer:
        return vrpopt.VRPOptimizer(**self.arguments(trial))

    def tell(self, optimizer: vrpopt.VRPOptimizer, trial: Trial, x: np.ndarray) -> None:
        if self.told == "value":
            value, constraints = trial.evaluate_all(x)
            optimizer.tell(x, value, constraints=constraints or None)
        else:
            optimizer.tell(x, trial.evaluate_outputs(x))

    def run(self, trial: Trial) -> None:
        """Keeps the schedule's workers busy. Evaluations that end together are told before the next ask."""
        optimizer = self.optimizer(trial)
        running: dict[int, np.ndarray] = {}
        asked = 0
        for _, ending in groupby(self.schedule.endings(trial.seed), key=itemgetter(0)):
            while len(running) < self.schedule.workers and asked < trial.problem.budget:
                if optimizer.done and not self.whole_budget:
                    break
                running[asked] = optimizer.ask()
                asked += 1
            if not running:
                return
            for _, number in ending:
                if (x := running.pop(number, None)) is not None:
                    self.tell(optimizer, trial, x)
