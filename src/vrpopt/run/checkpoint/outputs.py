"""Bringing the stored outputs together with the combination, which is never stored."""

from __future__ import annotations

import math
import statistics
from pathlib import Path

from vrpopt.core.events import Told
from vrpopt.core.rounding import COMPUTED_ROUNDING
from vrpopt.problem.definition import Problem
from vrpopt.run.checkpoint.files import CheckpointMismatchError
from vrpopt.run.checkpoint.journal import Contents


def reconcile_outputs(log: Path, stored: Contents, problem: Problem) -> None:
    """Refuse a combination that makes other values of the stored outputs."""
    combination = problem.combination
    successes = [event for event in stored.events if isinstance(event, Told) and not event.failed]
    if combination is None or combination.value is None or not successes:
        return
    tolerance = COMPUTED_ROUNDING * statistics.median_low(abs(told.fun) for told in successes)
    for told in successes:
        if told.outputs is not None:
            value = combination.value_at(problem.space.present(told.key), told.outputs)
            if not math.isclose(value, told.fun, rel_tol=COMPUTED_ROUNDING, abs_tol=tolerance):
                raise CheckpointMismatchError(
                    log,
                    f"combine made {told.fun!r} of a stored evaluation's outputs, and now makes {value!r}",
                )
