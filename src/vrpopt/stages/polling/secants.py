"""Moves of several variables at once that a poll's own moves call for, where no axis shows a gain."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import nnls

from vrpopt.core.events import Measured, Told
from vrpopt.core.protocol import Array, Estimate
from vrpopt.problem.definition import Problem
from vrpopt.stages.measurement.coordinates import LocalCoordinates
from vrpopt.stages.measurement.responses import Responses, is_conclusive
from vrpopt.stages.moves import levels_of
from vrpopt.stages.polling.side import Side
from vrpopt.stages.step_bound import MAX_LEAP
from vrpopt.stages.tolerance import NEGLIGIBLE_ERROR


@dataclass
class Secants:
    """For each continuous variable that moved both ways, its two sides and their last evaluations."""

    problem: Problem
    best: Told
    sides: Sequence[tuple[Side, Side]]
    ends: Sequence[tuple[Told, Told]]

    def _shift(self, step: Array, fall: float, aim: float) -> Array | None:
        """The share of a step that should gain `aim`, if the whole gains `fall` at its first rate."""
        if not fall * MAX_LEAP > aim * abs(step).max():
            return None
        scaled = self.problem.space.scaled
        spans = [scaled(np.frombuffer(up.key)) - scaled(np.frombuffer(down.key)) for up, down in self.ends]
        return aim / fall * step @ spans

    def along_constraints(self, aim: float) -> tuple[Array, Array] | None:
        """A move down the gradient of the Lagrangian, and the multipliers of the constraints."""
        levels = np.array([[levels_of(self.problem, told) for told in pair] for pair in self.ends])
        slopes, equalities = levels[:, 0] - levels[:, 1], np.array(self.problem.constraints.equalities)
        active = np.flatnonzero(equalities | (levels[..., 1:] > 0).any(axis=(0, 1)))
        if not len(active) or not np.isfinite(slopes).all():
            return None
        normals = slopes[:, 1 + active]
        # An equality can pull either way, so it has a column of each sign.
        pulls = nnls(np.hstack([normals, -normals * equalities[active]]), -slopes[:, 0])[0].reshape(2, -1)
        multipliers = np.zeros(len(equalities))
        multipliers[active] = pulls[0] - pulls[1] * equalities[active]
        step = -slopes[:, 0] - slopes[:, 1:] @ multipliers
        shift = self._shift(step, float(step @ step), aim)
        return None if shift is None else (shift, multipliers)

    def gauss_newton(self, aim: float) -> Array | None:
        """It shows a narrow valley of a fit. A longer move than it takes would leave one that is curved."""
        if (at := _responses(self.problem, self.best)) is None or not self._has_outputs:
            return None
        changes = np.transpose(
            [at.to(*self._evaluation(up)) - at.to(*self._evaluation(down)) for up, down in self.ends]
        )
        if not np.isfinite(changes := changes[: len(at.residuals)]).all():
            return None
        step = np.linalg.lstsq(changes, -at.residuals, rcond=None)[0]
        promised = float(np.sum((changes @ step) ** 2))
        # At first the value falls twice as fast as it does over the whole step.
        is_worthwhile = promised > max(aim / 2, NEGLIGIBLE_ERROR * at.squares)
        return (
            self._shift(step, 2 * promised, min(aim, promised * MAX_LEAP / abs(step).max()))
            if is_worthwhile
            else None
        )

    def jacobian(self) -> Measured | None:
        """A fit's, if these moves have measured it well enough for error bars."""
        at = _responses(self.problem, self.best)
        if (
            at is None
            or not self._has_outputs
            or not len(self.ends) == len(at.local.movable) == at.local.dimension
        ):
            return None
        nodes = np.array([[1.0, -down.seen / up.seen] for up, down in self.sides]).T
        evaluations = [self._evaluation(pair[side]) for side in (0, 1) for pair in self.ends]
        steps, responses, errors = at.two_sided(nodes, evaluations)
        finding = at.finding(steps, responses, errors, 0.0)
        return finding if is_conclusive(finding) else None

    def _evaluation(self, told: Told) -> tuple[Array, Array]:
        return np.frombuffer(told.key), self.problem.modelled(told)

    @property
    def _has_outputs(self) -> bool:
        return all(told.outputs is not None for pair in self.ends for told in pair)


def is_fitted(problem: Problem, best: Told, estimate: Estimate) -> bool:
    """Whether the method's Jacobian puts the minimum of a fit a negligible share of an error away."""
    if (at := _responses(problem, best)) is None or estimate.jacobian is None or not at.local.dimension:
        return False
    if not np.isfinite(slopes := at.in_residuals(at.modelled(estimate.jacobian))).all():
        return False
    explained = at.residuals @ np.linalg.qr(slopes.T).Q
    return bool(explained @ explained < NEGLIGIBLE_ERROR**2 * at.squares / len(at.residuals))


def _responses(problem: Problem, best: Told) -> Responses | None:
    if not problem.is_fit or best.outputs is None:
        return None
    return Responses(problem, LocalCoordinates(problem, np.frombuffer(best.key)), problem.modelled(best))
