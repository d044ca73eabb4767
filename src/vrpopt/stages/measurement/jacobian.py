"""Measuring the Jacobian of a fit, by two evaluations along each principal axis.

The axes come from the search's evaluations, so that a weak combination of parameters is measured by a long
move of its own, and not as the small difference of large responses. The two evaluations give two slopes.
Their mean is free of curvature, and their difference shows how far noise and curvature can have spoilt it.
"""

from __future__ import annotations

import dataclasses
import itertools
import math
from collections.abc import Sequence

import numpy as np

from vrpopt.core.blas_threads import one_blas_thread
from vrpopt.core.events import Measured, encode_array
from vrpopt.core.protocol import Array, Observation
from vrpopt.core.state import saved
from vrpopt.problem.definition import Problem
from vrpopt.stages.measurement.batch import Batch
from vrpopt.stages.measurement.coordinates import LocalCoordinates
from vrpopt.stages.measurement.sensitivity import Sensitivity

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

_MOST_OUTPUTS = 0.8  # An evaluation shows the noise if this share of the outputs has changed.
_NEIGHBOURS_PER_VARIABLE = 20  # The axes are fitted to at most this many evaluations.
_SPARE_NEIGHBOURS = 4  # The noise is the scatter of this many more points than determine a linear fit.


@saved
class JacobianMeasurement:
    """Offsets and steps are in local coordinates. `earlier` has each evaluation's point and outputs."""

    def __init__(
        self,
        problem: Problem,
        local: LocalCoordinates,
        outputs: Array,
        earlier: Sequence[tuple[Array, Array]],
    ) -> None:
        self._problem, self.local, self._outputs = problem, local, outputs
        self.finished = False
        self.finding = Measured(local.x.tolist(), [], [], _RADIUS, "unfinished")
        self._evaluations: dict[int, tuple[Array, Array]] = {}  # the point and outputs of each place
        self._noise = 0.0  # its length in the residuals
        self._steps = self._nodes = np.empty((0, 0))
        self._batch = Batch.at(np.empty((0, 0)))
        if not local.dimension:
            self._finish("held")
            return
        try:
            with one_blas_thread(), np.errstate(all="raise", under="ignore"):
                self._plan(earlier)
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

    def _plan(self, earlier: Sequence[tuple[Array, Array]]) -> None:
        local, residuals = self.local, self._residuals(self.local.x, self._outputs)
        relative = np.abs(local.offsets(np.diag(local.x))).max(axis=0)  # each variable's size, in steps
        units = np.maximum(_RELATIVE_UNIT * relative, 1)
        offsets, rises = self._neighbours(earlier, units)
        rises -= residuals
        length, noise = float(np.linalg.norm(residuals)), _scatter(offsets, rises)
        guess = _linear_fit(offsets, rises, max(noise, _EPSILON * length))
        _, responses, axes = np.linalg.svd(guess, full_matrices=False)
        rounding = _EPSILON * (length + float(np.linalg.norm(guess * np.maximum(relative, 1) / units)))
        noise = max(noise, rounding)
        self._noise, responses = noise, np.maximum(responses, noise)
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

    def _neighbours(self, earlier: Sequence[tuple[Array, Array]], units: Array) -> tuple[Array, Array]:
        """The offsets, in `units`, and the residuals of the centre and of the evaluations nearest to it."""
        local = self.local
        offsets = local.offsets(np.array([x for x, _ in earlier]) - local.x) / units
        # Rounding shows its full size only once most of the outputs that can change have done so.
        changed = np.array([np.count_nonzero(outputs != self._outputs) for _, outputs in earlier])
        is_faint = changed < _MOST_OUTPUTS * changed.max()
        order = np.lexsort((np.linalg.norm(offsets, axis=1), is_faint))
        usable = (i for i in order if changed[i] and local.holds_the_rest(earlier[i][0]))
        nearest = list(itertools.islice(usable, _NEIGHBOURS_PER_VARIABLE * local.dimension))
        evaluations = [(local.x, self._outputs), *(earlier[i] for i in nearest)]
        return np.pad(offsets[nearest], ((1, 0), (0, 0))), np.array(
            [self._residuals(*each) for each in evaluations]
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
        changes, errors = weigh(slope, rises), weigh(gap, rises)
        # Where nothing has changed, rounding can still have hidden a response as large as itself.
        errors[~changes.any(axis=1)] += (
            self._noise / math.sqrt(len(residuals)) * (-1) ** np.arange(len(residuals))
        )
        sensitivity = Sensitivity.analyse(moves, changes.T, errors.T, residuals)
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


def _scatter(offsets: Array, rises: Array) -> float:
    """The length of the noise in the residuals: what a linear fit leaves of the first few rows."""
    count = offsets.shape[1] + 1 + _SPARE_NEIGHBOURS
    design, rises = np.column_stack([np.ones(len(offsets)), offsets])[:count], rises[:count]
    coefficients, _, rank, _ = np.linalg.lstsq(design, rises, rcond=None)
    freedom = len(design) - rank
    return float(np.linalg.norm(rises - design @ coefficients)) / math.sqrt(freedom) if freedom else 0.0


def _linear_fit(offsets: Array, rises: Array, noise: float) -> Array:
    """A rough Jacobian, with at least as many rows as columns. Too few evaluations give the identity."""
    order = offsets.shape[1]
    # A rise is blurred by noise, and by a curvature that is about a typical slope for each unit.
    distances = np.linalg.norm(offsets, axis=1)
    slope = (
        np.median(np.linalg.norm(rises[distances > 0], axis=1) / distances[distances > 0])
        if distances.any()
        else 0
    )
    if not slope:
        return np.eye(order)
    blurs = (noise + slope * np.square(distances) + _EPSILON * slope)[:, None]
    design = np.column_stack([np.ones(len(offsets)), offsets]) / blurs
    slopes, _, rank, _ = np.linalg.lstsq(design, rises / blurs, rcond=None)
    return np.pad(slopes[1:].T, ((0, order), (0, 0))) if rank > order else slope * np.eye(order)


def _noise_gain(weights: Array) -> Array:
    """The noise in a weighted sum of rises from the centre, for unit noise in each evaluation."""
    return np.sqrt(np.square(weights).sum(axis=0) + np.square(weights.sum(axis=0)))


def _at_right_angles(steps: Array) -> tuple[Array, Array]:
    """A rotation, and the steps that it makes of `steps`. They span the same ellipsoid."""
    left, lengths, directions = np.linalg.svd(steps)
    return left.T, lengths[:, None] * directions
