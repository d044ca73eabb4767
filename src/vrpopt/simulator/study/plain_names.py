"""Keeps the name of a choice from being taken for anything but one piece of text."""

from __future__ import annotations

import re
from collections.abc import Mapping

from vrpopt import Variable
from vrpopt.simulator.program.simulation import Simulation

# No shell gives these a meaning, inside quotes or outside. Quoting would depend on where the name stands.
_PLAIN = re.compile(r"[\w.+/:@-]+")
_BATCH_FILE = re.compile(r"\.(?:bat|cmd)$", re.IGNORECASE)  # Windows gives its arguments to a shell.


def refuse_unsafe_names(simulation: Simulation, variables: Mapping[str, Variable]) -> None:
    """Raises ValueError."""
    for step in simulation.steps:
        is_parsed = simulation.shell or _BATCH_FILE.search(str(step.program or step.words[0].source))
        columns = (each for word in step.words if is_parsed for each in word.texts.values())
        for column, cell in ((each, cell) for each in columns for cell in each.cells):
            if not _PLAIN.fullmatch(cell):
                raise ValueError(
                    f"a shell could misread {cell!r} in {{{{{column}}}}}. Keep to letters, digits and "
                    ". _ + - / : @, or pass it through a template or a command that needs no shell."
                )
    if simulation.parameters not in (None, "json"):
        for name, variable in variables.items():
            for choice in variable.choices or ():
                if not _PLAIN.fullmatch(choice):
                    raise ValueError(
                        f"a driver could misread {choice!r}, a choice of {name}, in its parameter file. "
                        'Keep to letters, digits and . _ + - / : @, or use parameters = "json".'
                    )
