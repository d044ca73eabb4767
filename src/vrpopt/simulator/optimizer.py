"""The optimizer of a study, which models the outputs that its expressions combine."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from vrpopt import CheckpointError, VRPOptimizer
from vrpopt.core.events import Event, Told
from vrpopt.core.formula import Formula, Term
from vrpopt.problem.combination import Combination, ValueOnly, read_outputs
from vrpopt.run.checkpoint import Checkpoint
from vrpopt.run.checkpoint.journal import Contents, check_same, read_checkpoint
from vrpopt.run.session import Session
from vrpopt.simulator.errors import StudyError
from vrpopt.simulator.expressions.evaluation import evaluate_number
from vrpopt.simulator.expressions.terms import compile_link, largest_of, split_terms
from vrpopt.simulator.study.definition import Study
from vrpopt.simulator.study.goal import MODELLED
from vrpopt.simulator.study.layout import RESIDUALS, Layout, Rows
from vrpopt.simulator.vectors import Array


class StudyOptimizer(VRPOptimizer):
    _session: _StudySession

    @classmethod
    def begin(cls, study: Study, checkpoint: Checkpoint | None = None) -> StudyOptimizer:
        def create(combination: Combination | None) -> StudyOptimizer:
            try:
                return cls(dict(study.variables), combine=combination, checkpoint=checkpoint, **study.options)
            except CheckpointError:
                raise
            except ValueError as error:
                raise StudyError(f"{study.path}: {error}") from None

        return cls._with_layout(study, Path(checkpoint.path) if checkpoint else None, create)

    @classmethod
    def read(cls, study: Study, path: Path) -> StudyOptimizer:
        check_same(path, {"names": read_checkpoint(path).problem["names"]}, {"names": list(study.variables)})
        return cls._with_layout(study, path, lambda combination: cls.load(path, combine=combination))

    @classmethod
    def _with_layout(
        cls, study: Study, path: Path | None, create: Callable[[Combination | None], StudyOptimizer]
    ) -> StudyOptimizer:
        def stored_rows() -> Rows:
            has_any = study.vectors and path is not None and path.exists() and path.stat().st_size
            return _common_rows(read_checkpoint(path).events) if has_any and path else {}

        rows = stored_rows()
        while True:
            layout = Layout(study.goal, study.variables, rows)
            try:
                optimizer = create(_combination(study, layout))
                break
            except CheckpointError:
                # Another process may have converted the outputs while this one waited for its turn.
                if rows == (rows := stored_rows()):
                    raise
        optimizer._session.__class__ = _StudySession
        optimizer._session.study, optimizer._session.layout = study, layout
        return optimizer

    def tell(self, x: Any, y: Any, constraints: Any = None, *, notes: Any = None, asked: Any = None) -> None:
        """One evaluation at a time."""
        with self._session.lock:
            y, notes = self._session.outputs_of(y, notes)
            super().tell(x, y, constraints, notes=notes, asked=asked)


class _StudySession(Session):
    """It is told an evaluation's objective, and takes the outputs from the notes that `judge` has made.

    Which outputs are modelled depends on the lengths of the vectors. These are known after the first
    evaluation, and one may later turn out to vary. The stored outputs are then converted.
    """

    study: Study
    layout: Layout

    def tell(self, id: int, y: Any, constraints: Any = None, x: Any = None, notes: Any = None) -> None:
        with self.lock:
            y, notes = self.outputs_of(y, notes)
            super().tell(id, y, constraints, x, notes)

    def outputs_of(self, value: float | None, notes: Any) -> tuple[Any, dict[str, Any] | None]:
        """What to tell in place of the value, and the notes that are to be stored."""
        notes = dict(notes or {})
        modelled = notes.pop(MODELLED, {})
        if value is None or self.run.problem.combination is None:
            return value, notes or None
        if "rows" in notes:
            self._adapt(notes["rows"])
        outputs = self.layout.flatten({**notes.get("outputs", {}), **modelled})
        return ValueOnly(value) if outputs is None else outputs, notes or None

    def _adapt(self, rows: Rows) -> None:
        """Make the layout fit an evaluation with these lengths, as well as all stored ones."""
        old, record, run = self.layout, self.record, self.run
        if record.output_shape is not None:
            rows = {name: count if old.rows.get(name) == count else None for name, count in rows.items()}
        if {name: count for name, count in rows.items() if count is not None} == old.rows:
            return
        new = Layout(self.study.goal, self.study.variables, rows)
        if new.places == old.places:
            self.layout = new
            return

        def converted(event: Event) -> Event:
            if not isinstance(event, Told) or event.outputs is None or event.failed:
                return event
            outputs = new.flatten(old.reduce(self.problem.space.present(event.key), event.outputs))
            # The notes say which layout the outputs have, even if the evaluation that caused it is lost.
            notes = (event.notes or {}) | {"rows": dict(rows)}
            return dataclasses.replace(event, outputs=read_outputs("outputs", outputs, None), notes=notes)

        events = list(map(converted, record.events))
        if run.journal is not None and record.output_shape is not None:
            run.journal.create(run.problem.identity(), self.fingerprint, events)
        # The run is played again with the new formula. Where the method would now ask otherwise, it restarts.
        problem = dataclasses.replace(run.problem, combination=_combination(self.study, new))
        twin = Session.restored(problem, Contents({}, self.fingerprint, events), self.transient_state())
        vars(self).update(vars(twin), lock=self.lock, layout=new)
        self.run.journal = run.journal


def _common_rows(events: Iterable[Event]) -> Rows:
    """The lengths on which all evaluations agree."""
    common: dict[str, int | None] = {}
    for event in events:
        if isinstance(event, Told) and not event.failed and event.notes:
            for name, count in event.notes.get("rows", {}).items():
                common[name] = count if common.get(name, count) == count else None
    return common


def _combination(study: Study, layout: Layout) -> Combination | None:
    """None where there is nothing to model but the value."""
    goal, fit, objective = study.goal, study.fit, layout.objective
    is_only_output = objective is not None and objective.op == "name" and not goal.constraints
    if not layout.size or (is_only_output and not study.vectors):
        return None
    variables = list(study.variables)
    limits = [
        [node] if constraint.equality else largest_of(node)
        for constraint, node in zip(goal.constraints, layout.constraints, strict=True)
    ]

    def value(x: Any, outputs: Array) -> float:
        if len(outputs) != layout.size:
            return math.nan  # The checkpoint is refused, since it has another layout.
        values = layout.unflatten(outputs)
        if objective is not None:
            return evaluate_number(objective, x | values)
        assert fit is not None
        return fit.misfit(values[RESIDUALS])

    if objective is not None:
        terms = split_terms(objective, -1.0 if goal.maximize else 1.0, layout.lengths)
        link = compile_link([*(pieces for _, pieces in terms), *limits], variables, layout.places)
        formula = Formula(tuple(term for term, _ in terms), link, len(limits))
        return Combination(value, formula, outputs_from=layout.flatten)

    assert fit is not None
    limit_pieces = compile_link(limits, variables, layout.places)

    def fit_link(x: Array, outputs: Array) -> list[Array]:
        return [fit.softened(outputs[layout.places[RESIDUALS]]), *limit_pieces(x, outputs)]

    formula = Formula((Term.SQUARES,), fit_link if limits or fit.is_robust else None, len(limits))
    return Combination(value, formula, is_fit=True)
