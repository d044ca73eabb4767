"""What a batch job runs: one evaluation, which leaves its outcome in a file."""

from __future__ import annotations

import pickle
import sys
from pathlib import Path

from vrpopt.simulator.errors import Stopped, StudyError
from vrpopt.simulator.execution import shared_files
from vrpopt.simulator.execution.jobs import await_file
from vrpopt.simulator.program import processes


def serve(call_file: str) -> None:
    """Exits with 0 only if there is an outcome."""
    processes.shut_down_on_signals()
    path = Path(call_file)
    if not await_file(lambda: shared_files.read(path)) or not (call := shared_files.read(path)):
        sys.exit(
            f"There is no {path}: the evaluation is no longer wanted, or this node cannot see the study."
        )
    evaluator, number, asked = pickle.loads(call)
    try:
        evaluator(number, asked)
    except Stopped:
        sys.exit("The evaluation was ended from outside.")
    except (StudyError, OSError) as error:
        sys.exit(str(error))
