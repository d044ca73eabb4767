"""Keeps BLAS on one thread while a method computes.

The cores belong to the user's simulators, and BLAS threads that wait for a busy core make small products
many times slower.
"""

from __future__ import annotations

import threading
from contextlib import AbstractContextManager, nullcontext
from functools import cache
from typing import Any

# BLAS starts no threads for smaller matrices, and setting the limit would cost more than the arithmetic.
_SMALLEST_THREADED_ORDER = 48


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
_NO_LIMIT = nullcontext()


def may_start_threads(order: int) -> bool:
    return order >= _SMALLEST_THREADED_ORDER


def one_blas_thread(order: int) -> AbstractContextManager[None]:
    """A context for work on matrices of up to `order` rows or columns. It can be nested and reused."""
    return _LIMIT if may_start_threads(order) else _NO_LIMIT
