"""Keeps BLAS on one thread while a method computes.

The cores belong to the user's simulators, and BLAS threads that wait for a busy core make small products
many times slower. The number of threads also changes the rounding, even of a matrix of 20 rows, so a run
would not repeat in a process that has another setting.
"""

from __future__ import annotations

import threading
from contextlib import AbstractContextManager
from functools import cache
from typing import Any


@cache
def _libraries() -> list[Any]:
    import scipy.linalg  # noqa: F401  (SciPy's own BLAS has to be loaded to be found)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas").lib_controllers


class _Limit:
    """The setting belongs to the process, so the first to enter sets it and the last to leave restores it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._holders = 0
        self._changed: list[tuple[Any, int]] = []

    def __enter__(self) -> None:
        with self._lock:
            if not self._holders:
                for library in _libraries():
                    threads = library.get_num_threads()
                    if threads not in (None, 1):
                        self._changed.append((library, threads))
                        library.set_num_threads(1)
            self._holders += 1

    def __exit__(self, *exception: object) -> None:
        with self._lock:
            self._holders -= 1
            while self._changed and not self._holders:
                library, threads = self._changed.pop()
                library.set_num_threads(threads)


_LIMIT = _Limit()


def one_blas_thread() -> AbstractContextManager[None]:
    """A context that can be nested and reused."""
    return _LIMIT
