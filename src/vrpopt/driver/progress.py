"""The progress bar of `minimize`."""

from __future__ import annotations

import sys
import warnings
from typing import Any

from vrpopt.history import History
from vrpopt.inference.front import describe_growth
from vrpopt.text.layout import roughly


def is_interactive() -> bool:
    """Whether someone watches: on a terminal or in a notebook, but not through a log file."""
    ipython = sys.modules.get("IPython")
    in_notebook = ipython is not None and hasattr(ipython.get_ipython(), "kernel")
    return in_notebook or (sys.stderr is not None and sys.stderr.isatty())


class ProgressBar:
    def __init__(self, history: History, max_evals: int | None) -> None:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # a notebook without widgets gets the text bar, which is fine
            from tqdm.auto import tqdm

        self._failures = int(history.failed.sum())
        self._bar: Any = tqdm(
            total=max_evals, initial=len(history), unit="eval", dynamic_ncols=True, miniters=1
        )
        self._describe(history)

    def update(self, history: History, remaining: float | None) -> None:
        self._failures += history[-1].failed
        self._describe(history, remaining)
        self._bar.update()

    def _describe(self, history: History, remaining: float | None = None) -> None:
        if history._problem.signs:
            parts = [describe_growth(history, remaining)]
        else:
            parts = [] if history.best is None else [f"best {history[history.best].fun:.6g}"]
            parts += [] if remaining is None else [f"about {roughly(remaining)} to gain"]
        if self._failures:
            parts.append(f"{self._failures} failed")
        self._bar.set_postfix_str(", ".join(parts), refresh=False)

    def close(self) -> None:
        self._bar.close()
