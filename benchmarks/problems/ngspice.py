"""Runs a circuit in ngspice, in about a millisecond."""

import os
import re
import subprocess
import tempfile
from pathlib import Path

import numpy as np

CALLS_PER_PROCESS = 200  # ngspice slows down as it accumulates analyses
END_MARK = "finished"
NUMBER = r"[-+]?\d\.\d+e[-+]\d+"


class Circuit:
    """A netlist kept loaded in one ngspice process, which saves the start-up time of each call.

    Values come back as ngspice prints them, with six or seven digits.
    """

    def __init__(self, netlist: str, commands: str) -> None:
        self.netlist, self.commands = netlist, commands.strip().splitlines()
        self.process: subprocess.Popen | None = None
        self.owner = self.calls = 0

    def simulate(self, values: dict[str, float]) -> dict[str, float]:
        """The numbers that the commands print or measure. Those that failed are missing."""
        output = self._run(values, {})
        return {name: float(value) for name, value in re.findall(rf"(\w+) += +({NUMBER})", output)}

    def curves(self, values: dict[str, float], model_parameters: dict[str, float]) -> np.ndarray:
        """The numbers in the tables that the commands print, row after row, without the rows' indices."""
        rows = re.findall(r"^\d+\t(.*)", self._run(values, model_parameters), flags=re.MULTILINE)
        return np.array(" ".join(rows).split(), dtype=float)

    def _run(self, values: dict[str, float], model_parameters: dict[str, float]) -> str:
        if self.owner != os.getpid() or self.calls == CALLS_PER_PROCESS:  # a forked worker needs its own
            self._start()
        self.calls += 1
        changes = [f"alter {name} = {value:.17g}" for name, value in values.items()]
        changes += [f"altermod {name} = {value:.17g}" for name, value in model_parameters.items()]
        return self._send([*changes, *self.commands, "destroy all"])

    def _start(self) -> None:
        if self.owner == os.getpid():
            self.process.communicate("quit\n")
        self.owner, self.calls = os.getpid(), 0
        self.process = subprocess.Popen(
            ["ngspice", "--pipe", "--no-spiceinit"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            text=True,
        )
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "circuit.cir")
            path.write_text(self.netlist)
            self._send(["set num_threads=1", "set nomoremode", f"source {path}"])

    def _send(self, commands: list[str]) -> str:
        self.process.stdin.write("\n".join([*commands, f"echo {END_MARK}\n"]))
        self.process.stdin.flush()
        lines = []
        while (line := self.process.stdout.readline()).strip() != END_MARK:
            if not line:
                raise RuntimeError("ngspice ended unexpectedly")
            lines.append(line)
        return "".join(lines)
