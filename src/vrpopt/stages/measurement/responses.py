"""From evaluations around the best point of a fit to its Jacobian, and to how far that can be trusted."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from vrpopt.core.events import Measured, encode_array
from vrpopt.core.noise import VALUE_ROUNDING
from vrpopt.core.protocol import Array
from vrpopt.core.state import saved
from vrpopt.problem.definition import Problem
from vrpopt.problem.variable import RELATIVE_STEP
from vrpopt.stages.measurement.coordinates import RADIUS, LocalCoordinates
from vrpopt.stages.measurement.sensitivity import Sensitivity, residual_changes

# The doubt is about 1.7 standard deviations, so this keeps a reliable standard error within 5%.
LARGEST_DOUBT = 0.035


@saved
@dataclass
class Responses:
    """A response is the change in the residuals and then, if they are not the same, in the outputs."""

    problem: Problem
    local: LocalCoordinates
    outputs: Array

    @cached_property
    def weights(self) -> Array:
        """Those of the centre hold for all points around it."""
        assert self.problem.likelihood is not None
        return self.problem.likelihood.weights(self.outputs)

    @cached_property
    def residuals(self) -> Array:
        return self.problem.residuals(self.local.x, self.outputs, self.weights)

    @property
    def squares(self) -> float:
        return float(np.square(self.residuals).sum())

    @cached_property
    def units(self) -> Array:
        """The outputs may bend over so long an offset: a step, or a share of the variable's size."""
        return np.maximum(RELATIVE_STEP * abs(self.local.offsets(np.diag(self.local.x))).max(axis=0), 1)

    @property
    def _is_linked(self) -> bool:
        combination = self.problem.combination
        return bool(combination and combination.formula and combination.formula.link)

    def to(self, x: Array, outputs: Array) -> Array:
        if not self._is_linked:
            return outputs - self.outputs
        return np.r_[
            self.problem.residuals(x, outputs, self.weights) - self.residuals, outputs - self.outputs
        ]

    def modelled(self, jacobian: Array) -> Array:
        """The response to each unit offset, by a method's Jacobian."""
        changes = self.local.restrict_rows(jacobian[: len(self.outputs)].T)
        if not self._is_linked:
            return changes
        moves = self.local.moves(np.eye(self.local.dimension))
        return np.hstack(
            [residual_changes(self.problem, self.local.x, self.outputs, moves, changes.T).T, changes]
        )

    def rounding(self, slopes: Array) -> float:
        """The length of the rounding errors in the residuals, given their response to each unit offset."""
        size = np.linalg.norm(self.residuals) + np.linalg.norm(self.in_residuals(slopes).T * self.units)
        return VALUE_ROUNDING * float(size)

    def in_residuals(self, responses: Array) -> Array:
        return responses[..., : len(self.residuals)]

    def two_sided(self, nodes: Array, evaluations: list[tuple[Array, Array]]) -> tuple[Array, Array, Array]:
        """Steps, their responses and a sample of the errors, from two points at `nodes` along each step.

        The two give two slopes. Their mean is free of curvature, and their difference shows how far noise
        and curvature can have spoilt it. The points count as they were told, since a file may round them.
        """
        # These weights give the slope of the parabola through the centre and both points.
        slope = np.array([nodes[1], -nodes[0]]) / (nodes * (nodes[1] - nodes[0]))
        # These give the difference of the two slopes, at √3 times the noise of their mean.
        gap = np.array([[1], [-1]]) / nodes
        gap *= math.sqrt(3) * _noise_gain(slope) / _noise_gain(gap)

        def weigh(weights: Array, rows: list[Array]) -> Array:
            return (weights[..., None] * np.reshape(rows, (*weights.shape, -1))).sum(axis=0)

        steps = self.local.offsets(weigh(slope, [x - self.local.x for x, _ in evaluations]))
        responses = [self.to(*evaluation) for evaluation in evaluations]
        return steps, weigh(slope, responses), weigh(gap, responses)

    def finding(self, steps: Array, responses: Array, errors: Array, noise: float) -> Measured:
        """Each argument but the length of the `noise` has a row for each step."""
        local, count = self.local, len(self.residuals)
        changes, errors = self.in_residuals(responses), self.in_residuals(errors).copy()
        # Where nothing has changed, rounding can still have hidden a response as large as itself.
        errors[~changes.any(axis=1)] += noise / math.sqrt(count) * (-1) ** np.arange(count)
        sensitivity = Sensitivity.analyse(local.moves(steps), changes.T, errors.T, self.residuals)
        turn, lengths, directions = np.linalg.svd(steps)  # A finding has its steps at right angles.
        if not lengths.all():
            raise np.linalg.LinAlgError("the steps leave out a direction")
        changes = turn.T @ changes
        return Measured(
            local.x.tolist(),
            local.moves(lengths[:, None] * directions).tolist(),
            (2 * self.problem.sign * changes @ changes.T).tolist(),
            RADIUS,
            "reliable" if sensitivity.doubt <= LARGEST_DOUBT else "inconsistent",
            encode_array(turn.T @ responses[:, -len(self.outputs) :]),
            {name: np.asarray(part).tolist() for name, part in vars(sensitivity).items()},
        )


def is_conclusive(finding: Measured) -> bool:
    """Whether it is reliable and shows a response to every move. A missing one takes more care to place."""
    sensitivity = Sensitivity.of(finding)
    return finding.outcome == "reliable" and sensitivity is not None and sensitivity.is_determined


def _noise_gain(weights: Array) -> Array:
    """The noise in a weighted sum of rises from the centre, for unit noise in each evaluation."""
    return np.sqrt(np.square(weights).sum(axis=0) + np.square(weights.sum(axis=0)))
