"""When a run is over, and what to tell the user about it."""

from __future__ import annotations

import enum
import reprlib
import time

import numpy as np

from vrpopt.problem.definition import Problem
from vrpopt.record import Record
from vrpopt.stages.measurement.coordinates import at_bound
from vrpopt.stages.moves import MAX_TRIES
from vrpopt.stages.reserve import is_at_reserve

# A step may be wrong by many powers of ten, and values may be scaled by 1e100, but not by this much.
_DIVERGED_STEPS = 1e20
_DIVERGED_VALUE = 1e250
# Variables that end so many steps away may be heading for an infimum at infinity.
_RUNAWAY_STEPS = 1e3


def _flat_patience(n: int, failures: int) -> int:
    """Evaluations that give a method the time to widen its search beyond a plateau.

    Where failures border it, the test of success also gets the time to look just before them.
    """
    return 30 + 10 * n + (2 * n * MAX_TRIES if failures > n else 0)


def _failure_patience(n: int, any_success: bool) -> int:
    """Failures in a row that end a run.

    Without any success the setup is probably broken, and that should be known soon. Later on, long
    streaks are normal at the edge of a failing region.
    """
    return 100 + 10 * n if any_success else min(20 + 2 * n, 50)


class Status(enum.IntEnum):
    """Why a run has ended: the `status` of a result. Its `message` says what to do next.

    Attributes:
        RUNNING: No stopping rule has fired.
        TARGET: A feasible point reached `target`. Success.
        X_TOLERANCE: The point has converged. Success.
        F_TOLERANCE: The value has converged. Success.
        NOISE_FLOOR: What is left to gain is hidden by noise or rounding. Success.
        EXHAUSTED: Every allowed point has been asked. Success once all have been told.
        MAX_EVALS: The budget is used up, counting points that are pending.
        MAX_TIME: The wall time is used up.
        FLAT: All values are the same.
        STALLED: The method makes no progress, and has no evidence of a minimum.
        DIVERGED: The best point or its value has run off without limit.
        ALL_FAILED: All evaluations failed, or a long run of the latest ones.
        INFEASIBLE: The search ended without a point that meets the constraints.
        INTERRUPTED: `minimize` was stopped by Ctrl-C.
        CALLBACK: `minimize` was stopped by its callback.
    """

    RUNNING = -1
    TARGET = 0
    X_TOLERANCE = 1
    F_TOLERANCE = 2
    NOISE_FLOOR = 3
    EXHAUSTED = 4
    MAX_EVALS = 5
    MAX_TIME = 6
    FLAT = 7
    STALLED = 8
    DIVERGED = 9
    ALL_FAILED = 10
    INFEASIBLE = 11
    INTERRUPTED = 12
    CALLBACK = 99  # as in SciPy

    def __str__(self) -> str:
        return self.name


_SUCCESSES = {Status.TARGET, Status.X_TOLERANCE, Status.F_TOLERANCE, Status.NOISE_FLOOR, Status.EXHAUSTED}

_MESSAGES = {
    Status.RUNNING: "The run has not finished; this is the best point so far.",
    Status.TARGET: "The target was reached. Set a more ambitious one, or none, to go further.",
    Status.X_TOLERANCE: "Converged: the point no longer moves. Set a smaller xtol to go further.",
    Status.F_TOLERANCE: "Converged: the value no longer improves. Set a smaller ftol to go further.",
    Status.NOISE_FLOOR: (
        "Converged as far as the noise in the values allows. To go further, make the evaluations more "
        "precise: tighter solver tolerances, more samples or more printed digits."
    ),
    Status.EXHAUSTED: "Every allowed point has been asked. Allow more values to go further.",
    Status.MAX_EVALS: "The budget of evaluations is used up. Raise max_evals to go on.",
    Status.MAX_TIME: "The time is used up. Resume from a checkpoint, or raise max_time, to go on.",
    Status.FLAT: (
        "Every evaluation that succeeded gave the same value. Check that the variables reach the function "
        "and that its output has enough digits, or try a larger step."
    ),
    Status.STALLED: (
        "The search stalled without evidence of a minimum. Look for jumps, kinks or failures near the best "
        "point, or start again from it with another step."
    ),
    Status.DIVERGED: (
        "The point or its value has run off without limit. Check the objective's sign, and add the bounds or "
        "constraints that it lacks."
    ),
    Status.ALL_FAILED: "{failures} failed. Check that the function works at {place}, or try a smaller step.",
    Status.INFEASIBLE: (
        "The search ended without meeting the constraints; this is the point that comes closest. Check that "
        "they can all hold within the bounds, or try another start or a larger ctol."
    ),
    Status.INTERRUPTED: "The run was interrupted. If it has a checkpoint, run it again to resume.",
    Status.CALLBACK: "The callback stopped the run. If it has a checkpoint, run it again to resume.",
}

_FITTED = "The data are fitted. With max_evals and no target, the search goes on to points nearer the prior."
_UNFITTED = (
    "The misfit hardly falls any more. Check sigma, the prior and the bounds, or set max_evals to go on."
)

_FRONT_MESSAGES = {
    Status.RUNNING: "The run has not finished.",
    Status.F_TOLERANCE: "Converged: the front hardly grows any more. Set a smaller ftol to go further.",
}


class Stopping:
    """The stopping rules. They read the record and have no influence on the points asked."""

    def __init__(self, problem: Problem, record: Record, *, resumed: bool = False) -> None:
        self._problem, self._record = problem, record
        self.began = time.time()
        # Whoever resumes a run may have mended what made it fail.
        self.forgiven = len(record.told) if resumed else 0
        self._checked_best: int | None = None
        self._diverged = False

    def room(self) -> float:
        """How many more points can be asked: a whole number, or infinity."""
        record = self._record
        room = record.budget_left
        return room if record.unused is None else min(room, len(record.unused) + len(record.waiting))

    def status(self) -> Status:
        status, record = self._status(), self._record
        if status in _SUCCESSES and record.feasible and record.lacks_pass_rate:
            if not record.is_checking_tolerances:
                return Status.INFEASIBLE
            return Status.MAX_EVALS if self.room() <= 0 else Status.MAX_TIME
        return status

    def _status(self) -> Status:
        record, n = self._record, len(self._problem.space.free)
        is_busy = record.measuring or record.sampling or record.is_checking_tolerances
        if is_busy and self.room() > 0 and not self._is_out_of_time():
            return Status.RUNNING  # These stages have their own limits to failures.
        if record.feasible:
            assert record.best is not None
            if record.at_target:
                return Status.TARGET
            if self._has_diverged(record.best):
                return Status.DIVERGED
        failures = len(record.told) - max(record.last_success, self.forgiven)
        patience = _failure_patience(
            0 if record.agreement.is_early and record.successes else n, record.successes > 0
        )
        if failures >= patience or (failures > 2 * n and self._gaps()):
            return Status.ALL_FAILED

        if record.unused is not None and not record.unused and not record.waiting:
            status = Status.EXHAUSTED
        elif record.flat and record.successes > 1 and self._has_searched_plateau(n):
            return Status.FLAT
        elif record.verdict and record.successes:
            status = Status.DIVERGED if self._runaways() else Status[record.verdict.name]
        elif record.agreement.is_stalled:
            status = Status.STALLED
        elif self.room() <= 0 or (
            is_at_reserve(self._problem, record) and not record.measuring and not record.flat
        ):
            status = Status.MAX_EVALS
        elif self._is_out_of_time():
            status = Status.MAX_TIME
        else:
            return Status.RUNNING

        if record.told and not record.successes and not record.out:
            return Status.ALL_FAILED
        if record.successes and not record.feasible and status not in (Status.MAX_EVALS, Status.MAX_TIME):
            return Status.INFEASIBLE
        return status

    def _gaps(self) -> list[int]:
        """The outputs that are not finite, if they are the same in every evaluation and others are finite."""
        told = self._record.told[self.forgiven :]
        if self._record.successes or not told or any(each.outputs is None for each in told):
            return []
        first, *others = (np.isfinite(np.asarray(each.outputs)) for each in told)
        is_fixed = first.any() and all(np.array_equal(first, other) for other in others)
        return np.flatnonzero(~first).tolist() if is_fixed else []

    def _has_searched_plateau(self, n: int) -> bool:
        if self._problem.is_global:
            return self.room() <= 0 or self._is_out_of_time()
        record = self._record
        failures = len(record.told) - record.successes
        return bool(record.verdict) or record.successes >= _flat_patience(n, failures)

    def _is_out_of_time(self) -> bool:
        max_time = self._record.limits.max_time
        return max_time is not None and time.time() - self.began >= max_time

    def _has_diverged(self, best: int) -> bool:
        if best != self._checked_best:
            space, told = self._problem.space, self._record.told[best]
            x = np.frombuffer(told.key)
            distances = np.abs(space.scaled(x) - space.z_start)
            # A start can be tiny by accident, so the distance must be vast in the variable's own units too.
            distance = np.minimum(distances, np.abs(x - space.start)[space.free]).max(initial=0)
            self._diverged = distance > _DIVERGED_STEPS or self._problem.sign * told.fun < -_DIVERGED_VALUE
            self._checked_best = best
        return self._diverged

    def _runaways(self) -> list[int]:
        """Variables that have gone far together, for next to no gain over the second half of the way."""
        record, space = self._record, self._problem.space
        x = np.frombuffer(record.best_told.key)
        way = abs(space.scaled(x) - space.z_start)
        far = (
            (way > _RUNAWAY_STEPS) & ~np.isin(space.free, record.no_effect) & ~at_bound(space, x)[space.free]
        )
        if far.sum() < 2 or self._problem.signs:
            return []
        level = min(record.gained, abs(record.best_told.fun)) / _RUNAWAY_STEPS
        for told in record.told:
            if abs(told.fun - record.best_told.fun) <= level:
                behind = far & (abs(space.scaled(np.frombuffer(told.key)) - space.z_start) < way / 2)
                if behind.sum() > 1:
                    return space.free[behind].tolist()
        return []

    def _is_measurement_too_late(self) -> bool:
        record = self._record
        has_begun = record.measured or (record.measuring and record.next_id > record.first_measuring_id)
        is_wanted = record.limits.measure_hess and not record.agreement.is_early
        return is_wanted and record.feasible and not has_begun and self.room() <= 0

    def is_success(self, status: Status) -> bool:
        record = self._record
        if status is Status.EXHAUSTED and (record.pending or record.abandoned):
            return False
        return status in _SUCCESSES and record.feasible

    def message(self, status: Status) -> str:
        record, message = self._record, _MESSAGES[status]
        if status is Status.ALL_FAILED:
            count = len(record.told) - record.last_success
            if gaps := self._gaps():
                message = (
                    f"The outputs at {reprlib.repr(gaps)} were NaN or infinite each time, so all {count} "
                    "evaluations failed. Leave them out, or start where they are finite."
                )
            elif record.successes:
                message = message.format(failures=f"The last {count} evaluations", place="the best point")
            else:
                failures = f"All {count} evaluations" if count > 1 else "The only evaluation"
                message = message.format(failures=failures, place="the start")
            if cause := (record.told[-1].notes or {}).get("error"):
                message += f" The last error: {cause}"
        elif status is Status.DIVERGED and record.verdict and (runaways := self._runaways()):
            names = " and ".join(map(self._problem.space.label, runaways))
            message = (
                f"{names} run off together while the value levels off, so this is no minimum. Start from "
                "elsewhere, or give them bounds."
            )
        elif status is Status.TARGET and record.agreement.at_target:
            message = _FITTED
        elif status is Status.STALLED and record.agreement.is_stalled:
            message = _UNFITTED
        elif self._problem.signs and record.feasible and status in _FRONT_MESSAGES:
            message = _FRONT_MESSAGES[status]
        elif status is Status.RUNNING and record.measuring:
            subject = "Jacobian" if self._problem.is_fit else "Hessian"
            message = f"The search has ended, and the {subject} at its best point is being measured."
        elif status is Status.RUNNING and record.sampling:
            message = "The search has ended, and evaluations now go to the posterior."
        elif status is Status.RUNNING and record.is_checking_tolerances:
            message = "The search has ended, and evaluations now go to parts within the tolerances."
        elif status is not Status.RUNNING and record.feasible and record.lacks_pass_rate:
            lack = "No design has been found whose parts pass as often as pass_rate asks; this is the best"
            advice = "Narrow the tolerances, ease a constraint or a bound, or ask for less."
            message = f"{lack} without tolerances. {advice if status is Status.INFEASIBLE else message}"
        elif record.chosen != record.best:
            message += (
                " This is the best design found whose parts, by the models, pass as often as pass_rate "
                f"asks. Without tolerances the best is {record.best_told.fun:.7g}."
            )
        elif self._is_measurement_too_late():
            message += " No evaluation is left for measure_hess."
        elif status is Status.MAX_EVALS and is_at_reserve(self._problem, record):
            purpose = "the posterior" if record.limits.posterior else "measure_hess"
            if not (record.limits.posterior or record.limits.measure_hess):
                purpose = "the tolerances"
            message += f" Its last part was set aside for {purpose}."
        elif record.successes and not record.feasible and status is not Status.INFEASIBLE:
            message += " No point so far meets the constraints."
        if record.best is not None and (agreement := record.agreement.describe(record.best)):
            message += f" {agreement}"
        if status is not Status.RUNNING:
            message += self._problem.space.describe_coverage([told.key for told in record.told])
        if record.no_effect:
            names = ", ".join(map(self._problem.space.label, record.no_effect))
            message += f" Moving {names} had no visible effect at the best point."
            if status is Status.STALLED:
                message += " Noise or rounding may hide one: give bounds, or a far larger step."
        return message
