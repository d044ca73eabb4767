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
    cause = "combine, with its sigma and prior," if problem.is_fit else "combine"
    rows = [told.values or (told.fun,) for told in successes]
    tolerances = [
        COMPUTED_ROUNDING * statistics.median_low(map(abs, each)) for each in zip(*rows, strict=True)
    ]
    for told, row in zip(successes, rows, strict=True):
        if told.outputs is None:
            continue
        x = problem.space.present(told.key)
        values = (
            combination.values_at(x, told.outputs, len(row)).tolist()
            if told.values
            else [combination.value_at(x, told.outputs)]
        )
        for then, now, tolerance in zip(row, values, tolerances, strict=True):
            if not math.isclose(now, then, rel_tol=COMPUTED_ROUNDING, abs_tol=tolerance):
                raise CheckpointMismatchError(
                    log, f"{cause} made {then!r} of a stored evaluation's outputs, and now makes {now!r}"
                )
