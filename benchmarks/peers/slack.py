"""SLSQP and COBYQA on the smooth form of a largest residual, or of a sum of the residuals' sizes.

With slack variables t, the form is: minimize the sum of t, subject to outputs(x) <= t. For "max" one slack
bounds all the outputs. For "abs" each output has its own, which also bounds the output's negative.
Only a new x costs an evaluation, and each is judged by its true value, whatever the slacks are.
"""

from functools import partial

import numpy as np
import scipy.optimize

from .least_squares import FAILED_RESIDUAL, difference_step
from .local import ITERATIONS_PER_EVALUATION, SMALLEST_RADIUS, UNLIMITED, Scaled, peer

# With this room in its first slacks, COBYQA misses fewer targets than from a start on the constraints.
COBYQA_MARGIN = 1.0


class SlackForm:
    """Its variables are the scaled point, followed by the slacks in units of their mean at the start."""

    def __init__(self, task: Scaled, margin: float) -> None:
        self.task, self.n, self.known = task, len(task.origin), {}
        self.is_max = task.trial.problem.outputs.combine == "max"
        first = self.pieces(task.origin)
        slacks = np.array([first.max()]) if self.is_max else np.abs(first[: len(first) // 2])
        self.unit = slacks.mean()
        self.start = np.concatenate([task.origin, slacks / self.unit + margin])
        self.incidence = np.tile(np.eye(len(slacks)), (len(first) // len(slacks), 1))
        self.cost = np.concatenate([np.zeros(self.n), np.full(len(slacks), 1 / len(slacks))])

    def pieces(self, z: np.ndarray) -> np.ndarray:
        if (key := z.tobytes()) not in self.known:
            outputs = self.task.trial.evaluate_outputs(self.task.point(z))
            if outputs is None:
                self.known[key] = np.full(len(self.incidence), FAILED_RESIDUAL)
            else:
                pieces = outputs if self.is_max else np.concatenate([outputs, -outputs])
                self.known[key] = pieces.clip(-FAILED_RESIDUAL, FAILED_RESIDUAL)
        return self.known[key]

    def excess(self, variables: np.ndarray) -> np.ndarray:
        return self.pieces(variables[: self.n]) / self.unit - self.incidence @ variables[self.n :]

    def jacobian(self, variables: np.ndarray) -> np.ndarray:
        """Forward differences in the point, and exact in the slacks."""
        z, step = variables[: self.n], difference_step(self.task.trial.mode)
        centre = self.pieces(z)
        differences = np.array([self.pieces(moved) - centre for moved in z + step * np.eye(self.n)])
        return np.hstack([differences.T / (step * self.unit), -self.incidence])


def run_on_slack_form(task: Scaled, method: str, margin: float = 0.0, **options: object) -> None:
    form = SlackForm(task, margin)
    scipy.optimize.minimize(
        form.cost.dot,
        form.start,
        method=method,
        jac=(lambda _: form.cost.copy()) if method == "SLSQP" else None,
        constraints=scipy.optimize.NonlinearConstraint(form.excess, -np.inf, 0.0, form.jacobian),
        options=options | {"maxiter": ITERATIONS_PER_EVALUATION * task.trial.problem.budget},
    )


SLSQP = peer("SLSQP with slacks", "scipy", partial(run_on_slack_form, method="SLSQP", ftol=1e-16))
COBYQA = peer(
    "COBYQA with slacks",
    "scipy",
    partial(
        run_on_slack_form,
        method="COBYQA",
        margin=COBYQA_MARGIN,
        maxfev=UNLIMITED,
        final_tr_radius=SMALLEST_RADIUS,
    ),
)
