"""Another run's evaluations, scored for this one."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from vrpopt.core.points import Point
from vrpopt.run.session import Session


def take_earlier(
    session: Session,
    evaluations: Sequence[Any],
    constraints_of: Callable[[Point, Any], Any] = lambda x, stored: stored,
) -> None:
    """Tell those of a history whose points the run lacks. `constraints_of` may revise the stored values."""
    problem, known = session.problem, {told.key for told in session.record.told}
    count = len(problem.constraints.equalities)
    rows, times = [], []
    for each in evaluations:
        (key,), _ = problem.space.read("a point of earlier", each.x)
        if key in known:
            continue
        y, constraints = each.fun, None
        if problem.combination is not None:
            if each.outputs is None and not each.failed:
                raise ValueError("combine needs the outputs of each evaluation, and earlier has only values")
            y = each.outputs
        elif np.size(y) != problem.objectives:
            if not each.failed:
                raise ValueError(
                    f"earlier has {np.size(y)} objective values for each point, and this run "
                    f"{problem.objectives}. Give it the new values: earlier=[dataclasses.replace(e, fun=...) "
                    "for e in history]"
                )
            y = None
        if count:
            x = problem.space.present(key)
            has_value = np.isfinite(each.fun).all()
            constraints = constraints_of(x, each.constraints) if has_value else each.constraints
            if np.size(constraints) != count and not each.failed:
                raise ValueError(
                    f"earlier has {np.size(constraints)} constraint values for each point, and this run "
                    f"{count}. Give it the new values: earlier=[dataclasses.replace(e, constraints=...) "
                    "for e in history], each as its excess over its limit"
                )
            constraints = constraints if np.size(constraints) == count else [np.nan] * count
        rows.append((None, key, y, constraints, each.notes or None))
        times.append(each.time)
    if rows:
        batch = session.intake.evaluations(*map(list, zip(*rows, strict=True)))
        session.run.tell([dataclasses.replace(told, time=at) for told, at in zip(batch, times, strict=True)])
