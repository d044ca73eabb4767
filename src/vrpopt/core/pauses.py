"""How long to wait for other processes, and for the files that they use."""

from __future__ import annotations

import errno
import time
from collections.abc import Callable
from typing import TypeVar

T = TypeVar("T")

WATCH_SECONDS = 0.1  # What cannot call back is looked at this often, which is short beside any evaluation.
MOMENT_SECONDS = 1.0  # A process that is running reacts within this time.
_RETRY_PAUSES = (0.01, 0.03, 0.1, 0.3, 1.0, 3.0)  # A fault that outlasts these seconds is real.


def patiently(action: Callable[[], T]) -> T:
    """Act on a file that others may use at the same time.

    NFS reports a stale handle for a file that another machine has just replaced. Windows refuses to open a
    file while it is being replaced, and to replace or remove one while it is open.
    """
    for pause in _RETRY_PAUSES:
        try:
            return action()
        except OSError as error:
            if error.errno not in (errno.ESTALE, errno.EACCES):
                raise
        time.sleep(pause)
    return action()
