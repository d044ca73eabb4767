"""Measuring the Jacobian of a fit, in as few evaluations as the method's model of it allows.

The first round moves once in each direction that the evaluations so far leave in doubt, and checks all the
others together by a few random moves. One more move, against the sum of those, shows noise and kinks. If
that spoils the result, a second round moves both ways along each principal axis, over lengths that suit it.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from functools import partial

import numpy as np

from vrpopt.core.blas_threads import one_blas_thread
from vrpopt.core.events import Measured
from vrpopt.core.protocol import Array, Estimate, Observation
from vrpopt.core.state import saved
from vrpopt.methods.model.numerics import TINY
from vrpopt.problem.variable import RELATIVE_STEP
from vrpopt.stages.measurement.batch import Batch
from vrpopt.stages.measurement.coordinates import RADIUS
from vrpopt.stages.measurement.responses import LARGEST_DOUBT, Responses, is_conclusive
from vrpopt.stages.noise_level import NoiseLevel

RANDOM_CHECKS = 2  # One random move can miss an error by luck, and two hardly do.

# Noise and curvature spoil a slope alike at a length of √(noise / curvature). Curvature is the less likely to
# be as large as feared, so a move is this many times longer.
LENGTH_FACTOR = 3.0

# A unit can be far too long, as for a date. So no move changes the residuals by more than their own length,
# or than is ample beside their noise.
AMPLE_PER_NOISE = 1e3

# Two points on one side give seven times the noise, so they pay only if the other has less room than this.
LEAST_CENTRAL_ROOM = 1 / 7


@saved
class JacobianMeasurement:
    """Offsets and steps are in local coordinates. Only a `thorough` one has a second round."""

    def __init__(
        self,
        at: Responses,
        estimate: Estimate,
        noise: NoiseLevel,
        rng: np.random.Generator,
        *,
        thorough: bool,
    ) -> None:
        self._at, self.local, self._noise, self._thorough = at, at.local, noise, thorough
        self.finished = False
        self.finding = Measured(at.local.x.tolist(), [], [], RADIUS, "unfinished")
        self.unseen_gain = 0.0  # The directions that were only checked may hide this much more to gain.
        self._evaluations: dict[int, tuple[Array, Array]] = {}  # the point and outputs of each place
        self._slopes = self._steps = np.empty((0, 0))  # The slopes are the responses to unit offsets.
        self._nodes: Array | None = None  # These are the second round's places along each step.
        self._has_model = self._is_repeat = False
        self._doubted = 0  # So many of the steps, from the first, have a move of their own.
        self._batch = Batch.at(np.empty((0, 0)))
        if at.local.dimension:
            self._attempt(partial(self._open_first_round, estimate, rng))
        else:
            self._finish("held")

    @property
    def waiting(self) -> bool:
        """Whether all that is needed has been proposed."""
        return self._batch.waiting

    def covers(self, x: Array) -> bool:
        """Whether `x` is near enough for the measurement to speak for it."""
        if self.finished:
            return True
        _, lengths, directions = np.linalg.svd(self._steps)
        return self.local.is_near(x, lengths[:, None] * directions, RADIUS)

    def propose(self, id: int) -> Array:
        """A point in the user's units. Call this only until the measurement has finished."""
        return self.local.point(self._batch.propose(id))

    def observe(self, id: int | None, observation: Observation) -> None:
        """Points that are not, or no longer, needed are passed over."""
        if self.finished or id is None or self._batch.expected(id) is None:
            return
        if not math.isnan(observation.value):
            place, outputs = self._batch.pending[id][0], observation.outputs[: len(self._at.outputs)]
            self._evaluations.setdefault(place, (observation.z, outputs))
        self._batch.settle(id, observation.value)
        if self._batch.blocked is not None:
            self._finish("failed")
        elif self._batch.complete:
            self._attempt(self._close_first_round if self._nodes is None else self._close_second_round)

    def abandon(self, id: int) -> None:
        if self._batch.expected(id) is not None:
            self._batch.settle(id, None)

    def _attempt(self, action: Callable[[], None]) -> None:
        try:
            with one_blas_thread(), np.errstate(all="raise", under="ignore"):
                action()
        except (FloatingPointError, np.linalg.LinAlgError):
            self._finish("failed")

    @property
    def _noise_length(self) -> float:
        return max(self._noise.in_outputs, self._at.rounding(self._slopes))

    @property
    def _ample(self) -> float:
        return max(float(np.linalg.norm(self._at.residuals)), AMPLE_PER_NOISE * self._noise_length)

    def _principal_axes(self) -> tuple[Array, Array]:
        """Offsets of one unit, and the lengths of their responses, which are at right angles.

        So a weak combination of parameters gets a long move of its own, and is not the small difference of
        large responses.
        """
        at, order = self._at, self.local.dimension
        slopes = np.pad(at.in_residuals(self._slopes).T * at.units, ((0, order), (0, 0)))
        _, responses, axes = np.linalg.svd(slopes, full_matrices=False)
        return axes * at.units, np.maximum(responses, self._noise_length or 1.0)

    def _sized(self, directions: Array) -> Array:
        at, noise = self._at, self._noise_length
        directions = directions / np.linalg.norm(directions / at.units, axis=1, keepdims=True)
        responses = np.maximum(np.linalg.norm(directions @ at.in_residuals(self._slopes), axis=1), noise)
        # A weak axis bends more than its response suggests.
        curvatures = np.sqrt(responses * responses.max())
        lengths = np.minimum(LENGTH_FACTOR * np.sqrt(noise / curvatures), self._ample / responses)
        return np.minimum(lengths, RELATIVE_STEP)[:, None] * directions

    def _open_first_round(self, estimate: Estimate, rng: np.random.Generator) -> None:
        at, order = self._at, self.local.dimension
        if estimate.jacobian is not None and np.isfinite(slopes := at.modelled(estimate.jacobian)).all():
            self._slopes = slopes
        self._has_model = estimate.jacobian_error is not None and bool(self._slopes.any())
        if estimate.jacobian_error is None or not self._has_model:
            # Without a model, each unit is taken to change the residuals by their own length.
            self._slopes = np.eye(order, len(at.to(at.local.x, at.outputs))) / at.units[:, None]
            self._slopes *= np.linalg.norm(at.residuals) or 1.0
            steps, doubted = self._sized(np.diag(at.units)), order
        else:
            axes, responses = self._principal_axes()
            whitened = at.weights.max() * axes / responses[:, None]
            turn, doubts, _ = np.linalg.svd(whitened @ self.local.restrict_rows(estimate.jacobian_error))
            doubted = int((doubts > LARGEST_DOUBT / 2).sum())
            doubted = order if doubted + RANDOM_CHECKS >= order else doubted
            steps = axes if doubted == order else turn.T @ whitened
            # The longer the moves, the less harm is done by noise that the model has not seen.
            share = min(
                math.sqrt(self._noise.negligible / (at.residuals @ at.residuals + TINY)), LARGEST_DOUBT**2
            )
            length = max(math.sqrt(self._noise_length / responses[0]), share * responses[-1] / responses[0])
            length = min(length, self._ample / responses[0])
            steps = steps * length / np.linalg.norm(steps / at.units, axis=1, keepdims=True)
        self._steps = steps * np.minimum(self.local.reach(steps) / math.sqrt(order), 1)[:, None]
        self._doubted, weights = doubted, np.eye(order)[:doubted]
        if doubted < order:
            # With equal responses, each of the other directions has an equal part in a random move.
            sizes = np.linalg.norm(self._steps[doubted:] @ at.in_residuals(self._slopes), axis=1)
            self._steps[doubted:] *= sizes.min() / sizes[:, None]
            random = np.linalg.qr(rng.standard_normal((order - doubted, RANDOM_CHECKS))).Q.T
            weights = np.vstack([weights, np.pad(random, ((0, 0), (doubted, 0)))])
        weights = np.vstack([weights, -weights.sum(axis=0) / math.sqrt(len(weights))])
        self._batch = Batch.at(weights @ self._steps)

    def _close_first_round(self) -> None:
        at, doubted, order = self._at, self._doubted, self.local.dimension
        evaluations = [self._evaluations[place] for place in range(len(self._evaluations))]
        inverse, responses = np.linalg.inv(self._steps), self._steps @ self._slopes
        weights = self.local.offsets(np.array([x for x, _ in evaluations]) - self.local.x) @ inverse
        seen = np.array([at.to(*evaluation) for evaluation in evaluations])
        misfits = seen - weights @ responses
        if not self._has_model:
            responses = 0 * responses
        surprises = (seen - weights @ responses)[:-1]
        responses = responses + np.linalg.pinv(weights[:-1]) @ surprises
        errors = np.tile(seen[-1] - weights[-1] @ responses, (order, 1))
        if doubted < order:
            errors[doubted:] = np.resize(surprises[doubted:], errors[doubted:].shape)
            slopes = at.in_residuals(surprises[doubted:]) @ at.residuals
            slopes /= np.linalg.norm(at.in_residuals(responses[-1]))
            self.unseen_gain = float(np.mean(slopes**2)) * (order - len(surprises))
        self.finding = at.finding(self._steps, responses, errors, self._noise_length)
        if is_conclusive(self.finding) or not self._thorough:
            self._finish(self.finding.outcome)
            return
        if not self._has_model:
            self._slopes, misfits = inverse @ responses, errors
        # Moves this short show little but noise.
        noise = float(np.linalg.norm(at.in_residuals(misfits), axis=1).max())
        self._noise.in_outputs = max(self._noise.in_outputs, noise)
        self._open_second_round()

    def _open_second_round(self) -> None:
        steps = self._sized(self._principal_axes()[0])
        ahead, behind = (np.minimum(self.local.reach_ahead(each), 1) for each in (steps, -steps))
        central = np.minimum(ahead, behind) >= LEAST_CENTRAL_ROOM * np.maximum(ahead, behind)
        shares = np.where(central, np.minimum(ahead, behind), np.where(ahead > behind, ahead, -behind))
        self._steps, self._evaluations = shares[:, None] * steps, {}
        self._nodes = np.array([np.ones(len(steps)), np.where(central, -1, 0.5)])
        self._batch = Batch.at(np.vstack([nodes[:, None] * self._steps for nodes in self._nodes]))
        self.finding = dataclasses.replace(self.finding, outcome="unfinished")

    def _close_second_round(self) -> None:
        assert self._nodes is not None
        nodes = self._nodes * self._batch.shares.reshape(2, -1)
        differences = self._at.two_sided(nodes, [self._evaluations[place] for place in range(nodes.size)])
        self.finding = self._at.finding(*differences, self._noise_length)
        # Moves that were too short to change a last digit have understated the rounding. What goes on
        # growing with the moves is curvature, so one repeat is enough.
        noise = float(np.linalg.norm(self._at.in_residuals(differences[2]), axis=1).min())
        if is_conclusive(self.finding) or self._is_repeat or noise <= LENGTH_FACTOR * self._noise_length:
            self._finish(self.finding.outcome)
        else:
            self._noise.in_outputs, self._is_repeat = noise, True
            self._open_second_round()

    def _finish(self, outcome: str) -> None:
        self.finished, self.finding = True, dataclasses.replace(self.finding, outcome=outcome)
        self._evaluations, self._slopes = {}, np.empty((0, 0))
