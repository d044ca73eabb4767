"""Measuring the Jacobian of a fit, by two evaluations along each principal axis.

The axes come from the method's estimate, so that a weak combination of parameters is measured by a long move
of its own, and not as the small difference of large responses. The two evaluations give two slopes. Their
mean is free of curvature, and their difference shows how far noise and curvature can have spoilt it.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence

import numpy as np

from vrpopt.curvature.batch import Batch
from vrpopt.curvature.coordinates import LocalCoordinates
from vrpopt.curvature.sensitivity import Sensitivity, residual_changes
from vrpopt.methods.blas_threads import one_blas_thread
from vrpopt.methods.protocol import Array, Estimate, Observation
from vrpopt.methods.state import saved
from vrpopt.problem.definition import Problem
from vrpopt.run.events import Measured, encode_array

_EPSILON = float(np.finfo(float).eps)

# The doubt is about 1.7 standard deviations, so this keeps a reliable standard error within 5%.
_LARGEST_DOUBT = 0.035

# A measurement speaks for points up to this many of its own moves away, which takes in those it asked.
_RADIUS = 3.0

# A variable's unit, over which the outputs may bend, is its step or this share of its size.
_RELATIVE_UNIT = 0.3

# Noise and curvature part the two slopes alike at a length of √(noise / curvature). Curvature cancels in
# their mean and noise does not, so a move is this many times longer; but never more than a part of a unit.
_LENGTH_FACTOR = 3.0
_LONGEST_MOVE = 0.5

# A unit can be far too long, as for a date. So no move changes the residuals by more than their own length,
# or than is ample beside their noise and beside their rounding.
_AMPLE_PER_NOISE = 300.0
_AMPLE_PER_ROUNDING = 1e6

# Two points on one side give seven times the noise, so they pay only if the other has less room than this.
_LEAST_CENTRAL_ROOM = 1 / 7

_SPARE_NEIGHBOURS = 4  # The noise is the scatter of this many more points than determine a linear fit.


@saved
class JacobianMeasurement:
    """Offsets and steps are in local coordinates. `earlier` has each evaluation's point and outputs."""

    def __init__(
        self,
        problem: Problem,
        local: LocalCoordinates,
        outputs: Array,
        estimate: Estimate,
        earlier: Sequence[tuple[Array, Array]],
    ) -> None:
        self._problem, self.local, self._outputs = problem, local, outputs
        self.finished = False
        self.finding = Measured(local.x.tolist(), [], [], _RADIUS, "unfinished")
        self._evaluations: dict[int, tuple[Array, Array]] = {}  # the point and outputs of each place
        self._steps = self._nodes = np.empty((0, 0))
        self._batch = Batch.at(np.empty((0, 0)))
        if not local.dimension:
            self._finish("held")
            return
        try:
            with one_blas_thread(), np.errstate(all="raise", under="ignore"):
                self._plan(estimate, earlier)
        except (FloatingPointError, np.linalg.LinAlgError):
            self._finish("failed")

    @property
    def waiting(self) -> bool:
        """Whether all that is needed has been proposed."""
        return self._batch.waiting

    def covers(self, x: Array) -> bool:
        """Whether `x` is near enough for the measurement to speak for it."""
        return self.finished or self.local.is_near(x, _at_right_angles(self._steps)[1], _RADIUS)

    def propose(self, id: int) -> Array:
        """A point in the user's units. Call this only until the measurement has finished."""
        return self.local.point(self._batch.propose(id))

    def observe(self, id: int | None, observation: Observation) -> None:
        """Points that are not, or no longer, needed are passed over."""
        if self.finished or id is None or self._batch.expected(id) is None:
            return
        if not math.isnan(observation.value):
            place, outputs = self._batch.pending[id][0], observation.outputs[: len(self._outputs)]
            self._evaluations.setdefault(place, (observation.z, outputs))
        self._batch.settle(id, observation.value)
        if self._batch.blocked is not None:
            self._finish("failed")
        elif self._batch.complete:
            try:
                with one_blas_thread(), np.errstate(all="raise", under="ignore"):
                    self._conclude()
            except (FloatingPointError, np.linalg.LinAlgError):
                self._finish("failed")

    def abandon(self, id: int) -> None:
        if self._batch.expected(id) is not None:
            self._batch.settle(id, None)

    def _residuals(self, x: Array, outputs: Array) -> Array:
        assert self._problem.combination is not None
        return self._problem.combination.residuals(x, outputs)

    def _plan(self, estimate: Estimate, earlier: Sequence[tuple[Array, Array]]) -> None:
        local, residuals = self.local, self._residuals(self.local.x, self._outputs)
        relative = np.abs(local.offsets(np.diag(local.x))).max(axis=0)  # each variable's size, in steps
        units = np.maximum(_RELATIVE_UNIT * relative, 1)
        guess = self._guess(estimate)
        _, responses, axes = np.linalg.svd(guess * units, full_matrices=False)

        length = float(np.linalg.norm(residuals))
        rounding = _EPSILON * (length + float(np.linalg.norm(guess * np.maximum(relative, 1))))
        noise = max(self._scatter(earlier, units), rounding)
        if estimate.noise and length:
            # Noise of length η in the residuals makes noise of 2 η length / √count in their sum of squares.
            noise = max(noise, min(estimate.noise * math.sqrt(len(residuals)) / (2 * length), length))
        responses = np.maximum(responses, noise)
        ample = max(length, _AMPLE_PER_NOISE * noise, _AMPLE_PER_ROUNDING * rounding)
        curvatures = np.sqrt(
            responses * responses[0]
        )  # A weak axis bends more than its own response suggests.
        lengths = np.minimum(_LENGTH_FACTOR * np.sqrt(noise / curvatures), ample / responses)
        steps = np.minimum(lengths, _LONGEST_MOVE)[:, None] * axes * units

        ahead, behind = (np.minimum(local.reach_ahead(each), 1) for each in (steps, -steps))
        central = np.minimum(ahead, behind) >= _LEAST_CENTRAL_ROOM * np.maximum(ahead, behind)
        shares = np.where(central, np.minimum(ahead, behind), np.where(ahead > behind, ahead, -behind))
        self._steps = shares[:, None] * steps
        self._nodes = np.array([np.ones(len(steps)), np.where(central, -1, 0.5)])
        self._batch = Batch.at(np.vstack([nodes[:, None] * self._steps for nodes in self._nodes]))

    def _guess(self, estimate: Estimate) -> Array:
        """A matrix of at least as many rows as columns, with about the JᵀJ of the residuals."""
        local, space = self.local, self._problem.space
        if estimate.jacobian is not None:
            moves = local.moves(np.eye(local.dimension))
            changes = (
                estimate.jacobian[: len(self._outputs)] @ (moves[:, space.free] / space.slopes(local.x)).T
            )
            guess = residual_changes(self._problem, local.x, self._outputs, moves, changes)
            guess = np.vstack([guess, np.zeros((local.dimension, local.dimension))])
        else:
            hessian = estimate.metric if estimate.hessian is None else estimate.hessian
            eigenvalues, vectors = np.linalg.eigh(local.restrict(hessian))
            guess = (vectors * np.sqrt(np.abs(eigenvalues) / 2)).T
        return guess if np.isfinite(guess).all() and guess.any() else np.eye(local.dimension)

    def _scatter(self, earlier: Sequence[tuple[Array, Array]], units: Array) -> float:
        """The length of the noise in the residuals, from the nearest evaluations that differ at all."""
        local = self.local
        offsets = local.offsets(np.array([x for x, _ in earlier]) - local.x) / units
        nearest: dict[bytes, tuple[Array, Array]] = {}
        for i in np.argsort(np.linalg.norm(offsets, axis=1), kind="stable"):
            x, outputs = earlier[i]
            if local.holds_the_rest(x):
                nearest.setdefault(outputs.tobytes(), (np.r_[1, offsets[i]], self._residuals(x, outputs)))
            if len(nearest) > local.dimension + _SPARE_NEIGHBOURS:
                break
        design, residuals = map(np.array, zip(*nearest.values(), strict=True))
        residuals -= residuals[0]
        coefficients, _, rank, _ = np.linalg.lstsq(design, residuals, rcond=None)
        freedom = len(design) - rank
        return (
            float(np.linalg.norm(residuals - design @ coefficients)) / math.sqrt(freedom) if freedom else 0.0
        )

    def _conclude(self) -> None:
        local, nodes = self.local, self._nodes * self._batch.shares.reshape(2, -1)
        evaluations = [self._evaluations[place] for place in range(nodes.size)]
        residuals = self._residuals(local.x, self._outputs)

        # These weights give the slope of the parabola through the centre and both points.
        slope = np.array([nodes[1], -nodes[0]]) / (nodes * (nodes[1] - nodes[0]))
        # These give the difference of the two slopes, at √3 times the noise of their mean.
        gap = np.array([[1], [-1]]) / nodes
        gap *= math.sqrt(3) * _noise_gain(slope) / _noise_gain(gap)

        def weigh(weights: Array, rises: list[Array]) -> Array:
            return (weights[..., None] * np.reshape(rises, (*weights.shape, -1))).sum(axis=0)

        # The points count as they were told, since a file may have rounded them.
        moves = weigh(slope, [x - local.x for x, _ in evaluations])
        rises = [self._residuals(*evaluation) - residuals for evaluation in evaluations]
        changes = weigh(slope, rises)
        sensitivity = Sensitivity.analyse(moves, changes.T, weigh(gap, rises).T, residuals)
        turn, steps = _at_right_angles(local.offsets(moves))
        if not np.linalg.norm(steps, axis=1).all():
            self._finish("failed")
            return
        changes = turn @ changes
        output_changes = turn @ weigh(slope, [outputs - self._outputs for _, outputs in evaluations])
        self.finding = dataclasses.replace(
            self.finding,
            steps=local.moves(steps).tolist(),
            differences=(2 * self._problem.sign * changes @ changes.T).tolist(),
            output_changes=encode_array(output_changes),
            sensitivity={name: np.asarray(part).tolist() for name, part in vars(sensitivity).items()},
        )
        self._finish("reliable" if sensitivity.doubt <= _LARGEST_DOUBT else "inconsistent")

    def _finish(self, outcome: str) -> None:
        self.finished, self.finding = True, dataclasses.replace(self.finding, outcome=outcome)
        self._evaluations = {}


def _noise_gain(weights: Array) -> Array:
    """The noise in a weighted sum of rises from the centre, for unit noise in each evaluation."""
    return np.sqrt(np.square(weights).sum(axis=0) + np.square(weights.sum(axis=0)))


def _at_right_angles(steps: Array) -> tuple[Array, Array]:
    """A rotation, and the steps that it makes of `steps`. They span the same ellipsoid."""
    left, lengths, directions = np.linalg.svd(steps)
    return left.T, lengths[:, None] * directions
