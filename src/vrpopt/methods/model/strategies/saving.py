"""The state of a strategy whose parts can all be saved."""

from __future__ import annotations

from typing import Any

import numpy as np

from vrpopt.core.protocol import State, Task
from vrpopt.core.state import pack, unpack


class SavedStrategy:
    """The task and the generator belong to the run, and are stored by name."""

    _task: Task
    _rng: np.random.Generator

    def state(self) -> State:
        return {"parts": pack(vars(self), self._outside())}

    def restore(self, state: State) -> None:
        vars(self).update(unpack(state["parts"], self._outside()))

    def _outside(self) -> dict[str, Any]:
        return {"task": self._task, "grids": self._task.grids, "rng": self._rng}
