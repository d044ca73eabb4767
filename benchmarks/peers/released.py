"""vrpopt 0.1.0, which can be told only the value. It runs from its own checkout, in a second process."""

import os
import pickle
import subprocess
import sys
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np

from ..harness.ours import Ours
from ..harness.trial import Solver, Trial

VERSION = "0.1.0"
LABEL = f"vrpopt {VERSION}"


class Server:
    """A process that has imported the release, and answers for its optimizer."""

    def __init__(self, checkout: Path) -> None:
        source = checkout.resolve() / "src"
        self.process = subprocess.Popen(
            [sys.executable, "-P", Path(__file__).with_name("released_server.py")],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=os.environ | {"PYTHONPATH": str(source)},
        )
        try:
            file, version = pickle.load(self.process.stdout)
        except EOFError:
            file = version = ""
        if not Path(file).is_relative_to(source) or version != VERSION:
            self.process.communicate()
            raise ValueError(f"{checkout} is not a checkout of {LABEL} with its kernels built in place")

    def call(self, name: str, *arguments: object, **keywords: object) -> object:
        pickle.dump((name, arguments, keywords), self.process.stdin)
        self.process.stdin.flush()
        answer, self.done = pickle.load(self.process.stdout)
        if isinstance(answer, Exception):
            raise answer
        return answer

    def ask(self) -> np.ndarray:
        return self.call("ask")

    def tell(self, x: np.ndarray, value: float, **keywords: object) -> None:
        self.call("tell", x, value, **keywords)


@cache
def server(checkout: Path, process_id: int) -> Server:
    """A forked worker gets its own."""
    return Server(checkout)


@dataclass(frozen=True)
class Released(Ours):
    checkout: Path | None = None  # without one, only cached runs can be read

    @property
    def solver(self) -> Solver:
        return Solver(LABEL, "vrpopt", self.run, random=True, release=VERSION)

    def optimizer(self, trial: Trial) -> Server:
        optimizer = server(self.checkout, os.getpid())
        optimizer.call("new", **self.arguments(trial))
        return optimizer
