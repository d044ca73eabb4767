"""What a study makes of a fact: its value, its constraints, and the outputs that the method models."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from vrpopt import VRPOptimizer
from vrpopt.core.events import Told, decode_array
from vrpopt.core.formula import Formula, Term
from vrpopt.core.points import key_of, numbers_in
from vrpopt.history import NUMBER_NAME
from vrpopt.optimizer import session_of
from vrpopt.problem.combination import Combination, ValueOnly
from vrpopt.problem.definition import Problem
from vrpopt.run.checkpoint.journal import Contents
from vrpopt.run.intake import Intake
from vrpopt.simulator.errors import EvaluationFailed, StudyError
from vrpopt.simulator.expressions.evaluation import Value, evaluate_number
from vrpopt.simulator.expressions.terms import compile_link, largest_of, split_terms
from vrpopt.simulator.formats.templates import Point
from vrpopt.simulator.store.constants import Constants, constants_at, held
from vrpopt.simulator.store.facts import Fact
from vrpopt.simulator.study import fingerprint
from vrpopt.simulator.study.choices import is_value_of
from vrpopt.simulator.study.definition import Study
from vrpopt.simulator.study.layout import Layout, Rows
from vrpopt.simulator.vectors import Array


class SetAside(Exception):
    """A fact says nothing about the study as it is now. The text goes on from "evaluations"."""


@dataclass
class Score:
    """`value` is None for a failure. `outputs` is None then, and where the fact has only its old score."""

    fact: Fact
    x: Point
    notes: dict[str, Any] = field(default_factory=dict)
    value: float | list[float] | None = None
    constraints: list[float] | None = None
    outputs: dict[str, Value] | None = None

    @property
    def rows(self) -> Rows:
        return {} if self.value is None else self.notes.get("rows", {})


class Scorer:
    """Raises StudyError for a study that the optimizer cannot take."""

    def __init__(self, study: Study, constants: Constants | None = None) -> None:
        self.study, self.constants = study, constants or {}
        self.description = fingerprint.of_goal(study)
        self.description |= {"constants": constants} if constants else {}
        self.goal_key = fingerprint.goal_key(self.description)
        self._held, self._needed = held(self.constants, study), study.goal.names
        fit: dict[str, Any] = {"combine": "squares", "sigma": study.fit.likelihood} if study.fit else {}
        try:
            plain = session_of(VRPOptimizer(dict(study.variables), **study.options, **fit))
        except ValueError as error:
            raise StudyError(f"{study.path}: {error}") from None
        self.plain_problem = dataclasses.replace(plain.problem, combination=None)
        self.limits = plain.record.limits

    def edits_since(self, stored: Contents) -> list[str]:
        now = self.plain_problem.identity(), self.description
        return fingerprint.edits((stored.problem, stored.fingerprint), now)

    def layout(self, rows: Rows) -> Layout:
        return Layout(self.study.goal, self.study.variables, {n: rows[n] for n in self._needed if n in rows})

    def problem(self, layout: Layout) -> Problem:
        combination = _combination(self.study, layout, self.plain_problem)
        return dataclasses.replace(self.plain_problem, combination=combination)

    def point(self, number: int, x: Point) -> Point:
        """The variables' values in an evaluation at `x`. Raises SetAside if it has no place among them."""
        variables = self.study.variables
        whole = {**self.study.was, **constants_at(self.constants, number), **x}
        for name in dict.fromkeys([*variables, *whole]):
            if name not in whole:
                raise SetAside(f"without a value of {name}")
            if name not in variables and whole[name] != self._held.get(name):
                raise SetAside(f"made with another {name}")
            if name in variables and not is_value_of(variables[name], whole[name]):
                raise SetAside(f"made with a {name} that is not among the choices")
        return {name: whole[name] for name in variables}

    def key(self, x: Point) -> bytes:
        space = self.plain_problem.space
        return (
            space.read("x", x)[0][0] if space.catalogues else key_of(np.array(list(x.values()), dtype=float))
        )

    def allowed_key(self, number: int, asked: Point | None) -> bytes | None:
        """That of a point that was asked, if the study could still ask for it."""
        problem = self.plain_problem
        try:
            key = asked and self.key(self.point(number, asked))
        except SetAside:
            return None
        if not key or not problem.space.allows(x := np.frombuffer(key)):
            return None
        return None if problem.constraints.linear_violation(x) else key

    def evaluate(self, values: Mapping[str, Value]) -> tuple[Any, list[float]]:
        """The objective and the constraints. Raises EvaluationFailed."""
        value, constraints = self.study.goal(values)
        if prior := self.plain_problem.prior:
            value += Term.SQUARES(
                prior.residuals(numbers_in([values[name] for name in self.study.variables]))
            )
        return value, constraints

    def score(self, fact: Fact) -> Score:
        """Raises SetAside."""
        study, outputs = self.study, fact.outputs(self.study)
        score = Score(fact, self.point(fact.number, fact.x))
        notes, values = score.notes, {**score.x, **outputs}
        if fact.seconds is not None:
            notes["seconds"] = fact.seconds
        notes["outputs"] = {name: each for name, each in outputs.items() if isinstance(each, int | float)}
        if rows := {name: len(each) for name, each in outputs.items() if not isinstance(each, int | float)}:
            notes["rows"] = rows
        if fact.failure and not (fact.may_mend and len(outputs) == len(study.outputs)):
            notes["error"], notes["message"] = fact.failure
        elif lacking := [name for name in self._needed if name not in values]:
            if not fact.score or fact.score["goal"] != self.goal_key:
                raise SetAside(f"without {lacking[0]}")
            score.value, score.constraints = fact.score["value"], fact.score.get("constraints")
            notes |= {"rows": fact.score["rows"]} if fact.score.get("rows") else {}
        else:
            try:
                score.value, score.constraints = self.evaluate(values)
            except EvaluationFailed as failure:
                notes["error"], notes["message"] = failure.cause, failure.message
            else:
                score.outputs = outputs
                notes |= {"defined": defined} if (defined := study.goal.defined_numbers(values)) else {}
        return score

    def told(self, score: Score, id: int | None, layout: Layout, intake: Intake) -> Told:
        """Without an id, the evaluation's number goes into its notes."""
        y: Any = score.value
        if y is not None and _is_modelled(self.study, layout):
            kept = score.fact.score or {}
            if score.outputs is not None:
                y = layout.measure({**score.x, **score.outputs})
            elif "outputs" in kept and self.layout(kept["rows"]).places == layout.places:
                y = decode_array(kept["outputs"])
            else:
                y = ValueOnly(y)
        notes = score.notes | ({NUMBER_NAME: score.fact.number} if id is None else {})
        try:
            told = intake.evaluation(id, self.key(score.x), y, score.constraints or None, notes)
        except ValueError as error:
            raise StudyError(f"evaluation {score.fact.number}: {error}") from None
        told.time = score.fact.time
        return told


def _is_modelled(study: Study, layout: Layout) -> bool:
    """Whether there is more to model than the value."""
    is_only_output = {each.op for each in layout.objectives} == {"name"} and not study.goal.constraints
    return bool(layout.size and (study.vectors or not is_only_output))


def _combination(study: Study, layout: Layout, problem: Problem) -> Combination | None:
    if not _is_modelled(study, layout):
        return None
    goal, objectives = study.goal, layout.objectives
    variables = list(study.variables)
    limits = [
        [node] if constraint.equality else largest_of(node)
        for constraint, node in zip(goal.constraints, layout.constraints, strict=True)
    ]
    if not objectives:
        assert problem.likelihood is not None
        limit_pieces = compile_link(limits, variables, layout.places)
        return Combination.of_fit(problem.likelihood, problem.prior, (limit_pieces, len(limits)))

    def value(x: Any, outputs: Array) -> float | list[float]:
        values = [evaluate_number(each, x | layout.unflatten(outputs)) for each in objectives]
        return values if problem.signs else values[0]

    if problem.signs:
        terms = [(Term.MAX, largest_of(*pair)) for pair in zip(objectives, problem.signs, strict=True)]
    else:
        terms = split_terms(objectives[0], problem.sign, layout.lengths)
    link = compile_link([*(pieces for _, pieces in terms), *limits], variables, layout.places)
    return Combination(value, Formula(tuple(term for term, _ in terms), link, len(limits)))
