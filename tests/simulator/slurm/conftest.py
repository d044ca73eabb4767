"""These tests run only through `bash scripts/slurm.sh`, which keeps them away from any other Slurm."""

import itertools
import os
import shutil
import socket
import tempfile
from pathlib import Path

import pytest

from tests.simulator.slurm.daemons import Slurm, wait_until

collect_ignore_glob = [] if os.environ.get("VRPOPT_TEST_SLURM") else ["test_*.py"]

_ports = itertools.count(10_000 + 500 * int(os.environ.get("PYTEST_XDIST_WORKER", "gw0")[2:]), 5)


def pytest_collection_modifyitems(items):
    """The slowest tests start first."""
    items.sort(key=lambda item: "slurm" not in item.fixturenames or "out_of_time" not in item.name)


@pytest.fixture
def slurm(request, monkeypatch):
    """A cluster without accounting, unless the parameter asks for it. Its queue must end up empty."""
    assert not [name for _, name in socket.if_nameindex() if name.startswith(("en", "eth", "wl"))]
    for name in os.environ:
        if name.startswith(("SLURM", "SBATCH_", "SRUN_")):
            monkeypatch.delenv(name)
    with tempfile.TemporaryDirectory() as folder:  # A socket's path must be shorter than pytest's are.
        cluster = Slurm(Path(folder), next(_ports))
        monkeypatch.setenv("SLURM_CONF", str(cluster.conf))
        try:
            kind = getattr(request, "param", "")
            cluster.start(accounting=kind in ("accounting", "limits"), limits=kind == "limits")
            yield cluster
            wait_until(lambda: not cluster.queue(), seconds=20)
        finally:
            cluster.stop()


@pytest.fixture
def other(slurm):
    """A second cluster, b, which commands reach through the accounting of the first, a."""
    with tempfile.TemporaryDirectory() as folder:
        cluster = Slurm(Path(folder), next(_ports), "b", slurm)
        try:
            cluster.start(accounting=True)
            wait_until(lambda: "b|127" in slurm("sacctmgr", "-nP", "list", "clusters"))
            yield cluster
            wait_until(lambda: not cluster.queue(), seconds=20)
        finally:
            cluster.stop()


@pytest.fixture
def wrap(tmp_path, monkeypatch):
    """Puts a script in front of one of Slurm's commands. It gets $REAL, and a folder $NOTES."""
    folder = tmp_path / "wrappers"
    folder.mkdir()
    monkeypatch.setenv("PATH", str(folder), prepend=os.pathsep)

    def wrap(program, script):
        (folder / program).write_text(f"#!/bin/sh\nREAL='{shutil.which(program)}' NOTES='{folder}'\n{script}")
        (folder / program).chmod(0o755)
        return folder

    return wrap
