"""The ways in which a study or an evaluation ends without a result."""

from __future__ import annotations

import errno

EXCERPT_LENGTH = 200  # enough of a line to recognize it


class StudyError(Exception):
    """Something the user must put right. The command prints it without a traceback."""


class EvaluationFailed(Exception):
    """An evaluation gave no usable value.

    `cause` is short and the same for failures of one kind, so that they can be counted. `message` has the
    particulars.
    """

    def __init__(self, cause: str, message: str = "") -> None:
        super().__init__(cause, message)
        self.cause = cause
        self.message = message


class Stopped(Exception):
    """The run was stopped. An evaluation that ends so has not failed, and is run again later."""


def is_disk_full(error: BaseException) -> bool:
    return isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT)


def excerpt(text: str) -> str:
    """The start of `text`, for a message."""
    text = text.strip()
    return text if len(text) <= EXCERPT_LENGTH else text[:EXCERPT_LENGTH] + "..."
