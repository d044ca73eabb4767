"""What a stage of a run must do."""

from __future__ import annotations

from typing import Protocol

from vrpopt.core.events import Told


class Stage(Protocol):
    """One purpose for which a run asks points. Like a method, it is a deterministic state machine.

    Points are keys in the user's units. A stage may read the record, and never writes to it.
    """

    @property
    def finished(self) -> bool: ...

    @property
    def waiting(self) -> bool:
        """Whether it can go no further until its results are in."""

    def propose(self, id: int) -> bytes | None:
        """None passes the turn on. A point that is known is answered at once, and its id comes again."""

    def observe(self, id: int | None, told: Told | None) -> bool:
        """Returns whether the evaluation is its own alone. None stands for one that cannot be had."""
