"""Noticing that evaluations in other processes repeat each other's random numbers.

A worker gets a copy of the objective, and of any generator that it holds. So it notes the state from which
an evaluation drew, and the same state twice shows the fault.
"""

from __future__ import annotations

import functools
import hashlib
import pickle
import random
import types
import warnings
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

_GENERATORS = (np.random.Generator, np.random.RandomState, random.Random)

# The search for generators goes outward from the objective, and ends after about a millisecond.
_MOST_OBJECTS = 500


class DrawWatch:
    """Remembers the states of the generators that some objects hold."""

    def __init__(self, holders: Iterable[Any]) -> None:
        self._states = [(generator, _digest(generator)) for generator in _find_generators(holders)]

    def drawn(self) -> tuple[bytes, ...]:
        """The remembered states that have been drawn from since."""
        return tuple(state for generator, state in self._states if _digest(generator) != state)


class RepeatedDraws:
    """Warns once, when two evaluations have drawn from one state."""

    def __init__(self) -> None:
        self._seen: set[bytes] = set()
        self._has_warned = False

    def check(self, drawn: Sequence[bytes]) -> None:
        if not self._has_warned and not self._seen.isdisjoint(drawn):
            self._has_warned = True
            warnings.warn(
                "evaluations are drawing the same random numbers: the objective uses a generator that was "
                "made outside it, and each worker gets a copy. Make the generator inside the function, with "
                "numpy.random.default_rng(); a fixed seed there gives the same numbers on purpose",
                stacklevel=2,
            )
        self._seen.update(drawn)


def _digest(generator: Any) -> bytes:
    if isinstance(generator, np.random.Generator):
        state: Any = generator.bit_generator.state
    else:
        state = generator.getstate() if isinstance(generator, random.Random) else generator.get_state(False)
    return hashlib.sha256(pickle.dumps(state)).digest()


def _find_generators(holders: Iterable[Any]) -> Iterator[Any]:
    queue = deque(holders)
    seen: dict[int, Any] = {}
    while queue and len(seen) < _MOST_OBJECTS:
        part = queue.popleft()
        if id(part) not in seen:
            seen[id(part)] = part
            if not isinstance(part, _GENERATORS):
                queue.extend(_parts(part))
            elif not isinstance(part, random.SystemRandom):  # That one has no state.
                yield part


def _parts(holder: Any) -> list[Any]:
    match holder:
        case types.FunctionType():
            named = [holder.__globals__.get(name) for name in _global_names(holder.__code__)]
            return [*(holder.__closure__ or ()), holder.__defaults__, holder.__kwdefaults__, *named]
        case types.CellType():
            return [] if holder == types.CellType() else [holder.cell_contents]
        case types.MethodType():
            return [holder.__self__, holder.__func__]
        case types.BuiltinMethodType():
            return [holder.__self__]
        case functools.partial():
            return [holder.func, holder.args, holder.keywords]
        case list() | tuple() | dict():
            entries = holder.values() if isinstance(holder, dict) else holder
            return list(entries) if len(entries) < _MOST_OBJECTS else []
        case type() | types.ModuleType():
            return []
    return [*getattr(holder, "__dict__", {}).values(), vars(type(holder)).get("__call__")]


def _global_names(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _global_names(constant)
