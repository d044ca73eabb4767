"""A run on disk: the log of its events, and a cache of the method's state. See docs/checkpoint-format.md."""

from vrpopt.run.checkpoint.files import CheckpointBusyError, CheckpointError, CheckpointMismatchError
from vrpopt.run.checkpoint.journal import Checkpoint, read_fingerprint

__all__ = [
    "Checkpoint",
    "CheckpointBusyError",
    "CheckpointError",
    "CheckpointMismatchError",
    "read_fingerprint",
]
