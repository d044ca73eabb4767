"""The short test of success: fresh points confirm a smooth model that sees nothing left to gain.

The moves are conjugate in the model, so a valley gets one along its floor. For one value, each must
rise by about as much as predicted. For a fit, they measure the Jacobian, by which no gain may be left.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from vrpopt.core.blas_threads import one_blas_thread
from vrpopt.core.events import Measured, Told
from vrpopt.core.noise import VALUE_ROUNDING
from vrpopt.core.points import key_of
from vrpopt.core.protocol import Array, Estimate, Observation, Verdict
from vrpopt.core.state import saved
from vrpopt.problem.definition import Problem
from vrpopt.record import Record
from vrpopt.stages.measurement.batch import Batch
from vrpopt.stages.measurement.coordinates import LocalCoordinates, at_bound
from vrpopt.stages.measurement.differences import fit_axes, inverse_root
from vrpopt.stages.measurement.jacobian import JacobianMeasurement
from vrpopt.stages.measurement.responses import Responses, is_conclusive
from vrpopt.stages.measurement.sensitivity import Sensitivity
from vrpopt.stages.moves import levels_of, moved
from vrpopt.stages.noise_level import NoiseLevel
from vrpopt.stages.tolerance import MARGIN

AGREEMENT = 2.0  # A rise within this factor of the prediction stands for the move to the other side as well.


@saved
@dataclass
class ModelCheck:
    """Shifts are in steps. The search sees its points too, and goes on with them if they refute it.

    A gain of `MARGIN` negligible ones refutes the model. A move is aimed to rise by the square of that, and
    one that rises by less than a negligible gain has found a plateau.
    """

    problem: Problem
    verdict: Verdict
    centre: Array
    noise: NoiseLevel
    batch: Batch
    aims: Array  # The model expects these rises. A move away from a bound need only rise, and has NaN.
    jacobian: JacobianMeasurement | None
    first_rises: Array | None = None  # Once set, the batch mirrors the moves that had these rises.
    refuted: bool = False
    passed: bool = False
    finished: bool = False
    finding: Measured | None = None

    @classmethod
    def begin(
        cls,
        problem: Problem,
        record: Record,
        verdict: Verdict,
        estimate: Estimate,
        noise: NoiseLevel,
        rng: np.random.Generator,
    ) -> ModelCheck | None:
        """None where a kink, noise, a plateau or an active constraint calls for the full test."""
        space, best = problem.space, record.best_told
        x, hessian, visible = np.frombuffer(best.key), estimate.hessian, noise.resolution
        if hessian is None or not record.feasible or record.is_held:
            return None
        if problem.is_least_squares and best.fun <= MARGIN * noise.negligible < hessian.diagonal().min():
            # No sum of squares falls below zero, which is all the evidence that it takes.
            return cls(problem, verdict, x, noise, Batch.at(x[:0]), x[:0], None, passed=True, finished=True)
        if not 0 < visible <= MARGIN * max(noise.negligible, VALUE_ROUNDING * abs(best.fun)):
            return None
        local, z, held, jacobian = (
            LocalCoordinates(problem, x),
            space.scaled(x),
            at_bound(space, x)[space.free],
            None,
        )
        with one_blas_thread(), np.errstate(all="ignore"):
            lengths = MARGIN * np.sqrt(2 * visible / abs(hessian.diagonal()))
            inward = np.where(z - space.z_lower < space.z_upper - z, 1, -1)
            shifts, axes = np.diag(inward * np.minimum(lengths, 1))[held], np.zeros((0, len(z)))
            if local.dimension:
                if (root := inverse_root(local.restrict(hessian))) is None:
                    return None
                # Each move brings in one more variable, so one without an effect cannot hide behind others.
                offsets = root.T * MARGIN * math.sqrt(2 * visible)
                if problem.is_fit and best.outputs is not None and estimate.jacobian is not None:
                    at = Responses(problem, local, problem.modelled(best))
                    # Large residuals add a curvature of their own, of which the Jacobian says nothing.
                    responses = offsets @ at.in_residuals(at.modelled(estimate.jacobian))
                    if (
                        np.isfinite(responses).all()
                        and np.linalg.eigvalsh(responses @ responses.T)[0] > MARGIN * visible
                    ):
                        jacobian, offsets = (
                            JacobianMeasurement(at, estimate, noise, rng, thorough=False),
                            offsets[:0],
                        )
                axes = np.zeros((len(offsets), len(z)))
                axes[:, ~held] = offsets * np.minimum(local.reach(offsets), 1)[:, None]
        aims = np.r_[np.full(len(shifts), math.nan), (axes @ hessian * axes).sum(axis=1) / 2]
        scales = np.maximum(abs(z - space.z_start), 1)
        # The model's curvature in a variable without effect is mostly error, and so small beside the others.
        if (abs(axes) > scales).any() or not (MARGIN**2 * lengths < scales)[~held].all():
            return None
        check = cls(problem, verdict, x, noise, Batch.at(np.vstack([shifts, axes])), aims, jacobian)
        check._review()
        return check

    @property
    def confirmed(self) -> Verdict | None:
        return self.verdict if self.passed and not self.refuted else None

    @property
    def idle(self) -> list[int]:
        return []

    @property
    def waiting(self) -> bool:
        return not self.finished and self.batch.waiting and not self._is_jacobian_due

    @property
    def _is_jacobian_due(self) -> bool:
        return self.jacobian is not None and not (self.jacobian.finished or self.jacobian.waiting)

    def propose(self, id: int) -> bytes | None:
        if self.finished or self.waiting:
            return None
        if self.jacobian and self._is_jacobian_due:
            return key_of(self.jacobian.propose(id))
        shift = self.batch.propose(id)
        return moved(self.problem, self.centre, shift, np.ones(len(shift)))

    def observe(self, id: int | None, told: Told | None) -> bool:
        levels = None if told is None else levels_of(self.problem, told)
        if told and levels is not None and self.problem.rank(told, self.noise.tolerances)[:2] == (0, 0):
            self.refuted |= bool(self.noise.samples[0][0] - levels[0] > MARGIN * self.noise.resolution)
        if self.finished:
            return False
        # A known point, which comes under the id of another, is one that rounding has not let move.
        value = math.nan if told is None or levels is None or told.id != id else float(levels[0])
        if self.batch.expected(id) is not None:
            self.batch.settle(id, None if told is None else value)
        elif self.jacobian and told is not None:
            outputs = self.problem.modelled(told)
            self.jacobian.observe(id, Observation(np.frombuffer(told.key), value, outputs[:0], outputs))
        elif self.jacobian and id is not None:
            self.jacobian.abandon(id)
        self._review()
        return False

    def _review(self) -> None:
        if self.batch.blocked is not None or self.refuted:
            self.finished = True
        elif self.batch.complete and (self.jacobian is None or self.jacobian.finished):
            rises, visible = self.batch.values - self.noise.samples[0][0], self.noise.resolution
            with np.errstate(all="ignore"):
                is_sound = (
                    self._judge_mirrors(rises, visible)
                    if self.first_rises is not None
                    else self._judge(rises, visible)
                )
            if self.batch.complete:
                self.finished, self.passed = True, is_sound and self._judge_jacobian()

    def _judge(self, rises: Array, visible: float) -> bool:
        """Opens a batch of mirror images, for the moves that were not as predicted."""
        if not (rises[np.isnan(self.aims)] > visible).all():
            return False
        ratios = rises / (self.aims * self.batch.shares**2)
        if (odd := (ratios < 1 / AGREEMENT) | (ratios > AGREEMENT)).any():
            self.aims = self.aims[odd]
            self.batch, self.first_rises = (
                Batch.at(-(self.batch.offsets * self.batch.shares[:, None])[odd]),
                rises[odd],
            )
        return True

    def _judge_mirrors(self, rises: Array, visible: float) -> bool:
        """By the parabola through each pair."""
        assert self.first_rises is not None
        slopes, seconds = fit_axes(
            np.r_[np.ones(len(rises)), self.batch.shares], np.r_[self.first_rises, rises]
        )
        is_curved = abs(np.log(seconds / (2 * self.aims))) < math.log(MARGIN)  # A plateau and a kink are not.
        self.refuted |= bool(is_curved.all() and (slopes**2 / seconds).sum() / 2 > MARGIN * visible)
        return bool(is_curved.all())

    def _judge_jacobian(self) -> bool:
        if (jacobian := self.jacobian) is None:
            return True
        self.jacobian, sensitivity = None, Sensitivity.of(jacobian.finding)
        if sensitivity is None or not is_conclusive(jacobian.finding):
            return False
        self.finding = jacobian.finding
        self.refuted |= sensitivity.gain + jacobian.unseen_gain > MARGIN * self.noise.resolution
        return True
