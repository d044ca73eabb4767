"""The warning that most of a study's recent evaluations fail."""

from __future__ import annotations

import collections

from vrpopt.history import History, cause_of

# Were one evaluation in five to fail by chance, most of so many would do so once in 150 times.
RECENT = 10


def recent_failures(history: History) -> str | None:
    """A warning if most of the latest evaluations have failed, in a study that has had a value."""
    causes = collections.Counter(cause_of(each) for each in history[-RECENT:] if each.failed)
    if history.best is None or 2 * causes.total() <= RECENT:
        return None
    ((cause, count),) = causes.most_common(1)
    return (
        f"{causes.total()} of the last {min(RECENT, len(history))} evaluations failed, {count} of them with "
        f"{cause!r}. Narrow the bounds, add a [simulator.fallback], or mend the cause and use `vrpopt retry`."
    )
