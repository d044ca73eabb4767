"""What a stage of a run must do."""

from __future__ import annotations

from typing import Protocol

from vrpopt.core.events import Measured, Told
from vrpopt.core.protocol import Verdict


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


class SuccessTest(Stage, Protocol):
    """A stage that confirms a minimum. Once it has, it stays in the queue and watches for gains."""

    finding: Measured | None  # Its moves gave this Jacobian, which has yet to be recorded.

    @property
    def refuted(self) -> bool:
        """Whether there is a better point, or reason to look for one."""

    @property
    def confirmed(self) -> Verdict | None: ...

    @property
    def idle(self) -> list[int]:
        """The free variables that were moved as far as they may go, to no visible effect."""
