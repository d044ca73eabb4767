"""Another run's evaluations, scored for this one."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterable
from typing import Any

from vrpopt.problem.definition import Problem
from vrpopt.run.session import Session


def take_earlier(session: Session, evaluations: Iterable[Any], source: Problem | None) -> None:
    """Tell those of a history whose points the run lacks. `source` is their problem, where that is known."""
    problem, known = session.problem, {told.key for told in session.record.told}
    count = len(problem.constraints.equalities)
    if source is not None and count:
        _check_constraints(source, problem)
    rows, times = [], []
    for each in evaluations:
        (key,), _ = problem.space.read("a point of earlier", each.x)
        y, constraints = each.fun, each.constraints if count else None
        if problem.combination is not None:
            if each.outputs is None and not each.failed:
                raise ValueError("combine needs the outputs of each evaluation, and earlier has only values")
            y = each.outputs
        if each.failed and count and len(each.constraints) != count:
            constraints = [math.nan] * count
        if key not in known:
            rows.append((None, key, y, constraints, each.notes or None))
            times.append(each.time)
    if rows:
        batch = session.intake.evaluations(*map(list, zip(*rows, strict=True)))
        session.run.tell([dataclasses.replace(told, time=at) for told, at in zip(batch, times, strict=True)])


def _check_constraints(source: Problem, problem: Problem) -> None:
    """A stored value is a distance from a limit, and would be wrong under another."""
    old, new = source.constraints, problem.constraints
    if len(old.equalities) != len(new.equalities):
        fault = (
            f"has {len(old.equalities)} constraint values for each point, and this run {len(new.equalities)}"
        )
    elif old.limits and new.limits and old.limits != new.limits:
        fault = "has constraints with other limits"
    else:
        return
    raise ValueError(
        f"earlier {fault}. Give it the new values: earlier=[dataclasses.replace(e, constraints=...) for e in "
        "history], each as its excess over its limit"
    )
