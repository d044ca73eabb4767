import json
import re
import subprocess
import sys
import time
from dataclasses import dataclass
from pathlib import Path

import psutil
import pytest

from vrpopt import VRPOptimizer
from vrpopt.cli import main

PATIENCE = 120  # seconds; only a broken test waits this long
UNIX_PROGRAM = re.compile(r"""(?m)(?:^|["'\[])(sh|awk|cat|echo|false|sleep|ngspice|ccx|\./[\w.]+)[ "']""")


@dataclass
class Reply:
    code: int
    out: str
    err: str


class Bench:
    """A study in a folder of its own, and the command line to go with it."""

    def __init__(self, folder, capsys):
        self.folder, self._capsys = folder, capsys
        self.study, self.results = folder / "study.toml", folder / "study.vrpopt"
        self.started = []

    def write(self, name, content, encoding="utf-8"):
        path = self.folder / name
        path.parent.mkdir(exist_ok=True)
        path.write_bytes(content.encode(encoding))

    def edit(self, name, old, new):
        content = (self.folder / name).read_text("utf-8")
        assert old in content
        self.write(name, content.replace(old, new))

    def shell_study(self, script, *, simulator="", run="", more=""):
        """A study of x and y whose simulator is `script`. That gets them as $1 and $2, and has $HERE."""
        self.write("simulate.sh", script)
        self.write(
            "study.toml",
            f"""
            [variables]
            x = {{ start = 0.5, lower = -5, upper = 5 }}
            y = 0.25
            [simulator]
            command = "sh simulate.sh {{{{x}}}} {{{{y}}}}"
            link = "simulate.sh"
            env.HERE = '{self.folder}'
            {simulator}
            [run]
            method = "store"  # slow to converge, so that a run lasts as long as its budget
            seed = 0
            {run}
            {more}
            """,
        )

    def skip_if_it_needs_unix(self):
        if sys.platform == "win32" and self.study.is_file():
            for name in UNIX_PROGRAM.findall(self.study.read_text("utf-8", "replace")):
                pytest.skip(f"the simulator is {name}")

    def __call__(self, command, *arguments):
        self.skip_if_it_needs_unix()
        code = main([command, str(self.study), *arguments])
        return Reply(code, *self._capsys.readouterr())

    def start(self, command, *arguments, **options):
        """The command as a process of its own, which leads a process group."""
        self.skip_if_it_needs_unix()
        options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True} | options
        line = [sys.executable, "-m", "vrpopt", command, self.study, *arguments]
        self.started.append(subprocess.Popen(line, start_new_session=True, **options))
        return self.started[-1]

    def status(self):
        return json.loads(self("status", "--json").out)

    def history(self):
        return VRPOptimizer.load(self.results / "checkpoint.jsonl").history

    def lines(self, name):
        path = self.folder / name
        return path.read_text().splitlines() if path.exists() else []

    def alive(self, name):
        """Which of the processes whose ids the file lists are alive."""
        living = []
        for pid in map(int, self.lines(name)):
            try:
                living += [pid] * (psutil.Process(pid).status() != psutil.STATUS_ZOMBIE)
            except psutil.NoSuchProcess:
                continue
        return living

    @staticmethod
    def wait_until(condition):
        deadline = time.monotonic() + PATIENCE
        while not condition():
            assert time.monotonic() < deadline
            time.sleep(0.01)


@pytest.fixture
def bench(tmp_path: Path, capsys):
    folder = tmp_path / "étude one"
    folder.mkdir()
    bench = Bench(folder, capsys)
    yield bench
    (bench.results / "jobs" / "permit").unlink(missing_ok=True)  # ends what a failed test has left running
    for process in bench.started:
        with process:
            process.kill()
