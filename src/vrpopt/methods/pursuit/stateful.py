"""Saving and restoring the parts of a run."""

from __future__ import annotations

import copy
from typing import ClassVar

from vrpopt.methods.protocol import State


class Stateful:
    """A part whose state is the plain attributes in `_values` and the states of those in `_parts`."""

    _values: ClassVar[tuple[str, ...]] = ()
    _parts: ClassVar[tuple[str, ...]] = ()

    def state(self) -> State:
        values = {name: copy.copy(getattr(self, name)) for name in self._values}
        return values | {name: getattr(self, name).state() for name in self._parts}

    def restore(self, state: State) -> None:
        for name in self._values:
            setattr(self, name, copy.copy(state[name]))
        for name in self._parts:
            getattr(self, name).restore(state[name])
