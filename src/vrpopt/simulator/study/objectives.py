"""The `[objective]` table of a study file: one expression, or several whose trade-off is wanted."""

from __future__ import annotations

from vrpopt.simulator.expressions.parsing import Expression, Scope
from vrpopt.simulator.study.document import Section
from vrpopt.simulator.study.goal import Objectives
from vrpopt.simulator.study.readers import DEFAULT_OUTPUT


def read_objective(
    document: Section, outputs: list[str], scope: Scope
) -> tuple[Expression, bool] | tuple[Objectives, tuple[bool, ...]]:
    """The objective and whether it is maximized, or the same for each of several."""
    section = document.section("objective", ("minimize", "maximize"))
    typed = [(sense, source) for sense in section.content for source in section.texts(sense)]
    if not typed and (section.content or len(outputs) > 1):
        raise section.error("", "give either `minimize` or `maximize`, or several for their trade-off")
    parts: list[Expression] = []
    for sense, source in typed or [("minimize", f"`{outputs[0] if outputs else DEFAULT_OUTPUT}`")]:
        with section.blame(sense):
            part = Expression(source, scope)
            if part.tree.is_vector:
                raise ValueError(f"{part.source} is a vector. Make it one number, as with max() or sum().")
            if any(part.tree == other.tree for other in parts):
                raise ValueError(f"{part.source} is an objective already")
        parts.append(part)
    maximize = tuple(sense == "maximize" for sense, _ in typed)
    return (Objectives(tuple(parts)), maximize) if parts[1:] else (parts[0], any(maximize))
