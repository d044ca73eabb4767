"""What the tests of the optimizer, the checkpoint and the driver have in common."""

import subprocess
import sys
import textwrap
from dataclasses import dataclass

import numpy as np
import pytest

from vrpopt.core.protocol import Estimate, Verdict
from vrpopt.methods import METHODS, RandomPursuit

every_method = pytest.mark.parametrize("method", METHODS)
# Without a learned metric, a badly scaled problem takes millions of evaluations.
every_learning_method = pytest.mark.parametrize("method", [name for name in METHODS if name != "fixed"])
every_constrained_method = pytest.mark.parametrize(
    "method", [name for name, settings in METHODS.items() if not isinstance(settings, RandomPursuit)]
)


def bowl(x):
    """Its minimum is 0, at 0.5 in every variable."""
    return float(np.sum(np.arange(1, len(x) + 1) * (np.asarray(x) - 0.5) ** 2))


def rotated_hessian(eigenvalues):
    rotation = np.linalg.qr(np.random.default_rng(0).normal(size=(len(eigenvalues),) * 2)).Q
    return rotation * eigenvalues @ rotation.T


def curvature_error(estimate, truth):
    """The relative error in the worst direction."""
    return np.abs(np.linalg.eigvals(np.linalg.solve(truth, estimate)) - 1).max()


def finish(optimizer, fun):
    """Ask and tell until the optimizer is done, and return its result."""
    while not optimizer.done:
        x = optimizer.ask()
        optimizer.tell(x, fun(x))
    return optimizer.result


def advance(optimizer, fun, count):
    for _ in range(count):
        x = optimizer.ask()
        optimizer.tell(x, fun(x))
    return optimizer


def noisy(fun, size, seed):
    rng = np.random.default_rng(seed)
    return lambda x: fun(x) + size * rng.normal()


def all_distinct(points):
    return len({tuple(point) for point in points}) == len(points)


def python_command(source, *arguments):
    return [sys.executable, "-c", textwrap.dedent(source), *map(str, arguments)]


def run_python(source, *arguments):
    process = subprocess.run(python_command(source, *arguments), capture_output=True, text=True, timeout=300)
    assert process.returncode == 0, process.stderr
    return process.stdout


@dataclass(frozen=True)
class Puppet:
    """Settings of a method that proposes its start for ever, and claims whatever the test wants.

    It takes any task, so it shows what the optimizer guarantees without a method's help.
    """

    def _start(self, task, rng):
        return PuppetMethod(task)


class PuppetMethod:
    def __init__(self, task):
        self.task = task
        self.proposal = task.start
        self.claim: Verdict | None = None
        self.belief = Estimate(np.eye(task.n))
        self.open_tickets = set()
        self.observed = []
        self.latest = None

    def propose(self, id):
        self.claim = None
        self.open_tickets.add(id)
        return self.proposal

    def observe(self, id, observation):
        if id is not None:
            self.open_tickets.remove(id)
        self.observed.append((id, observation.z, observation.value, observation.constraints))
        self.latest = observation

    def abandon(self, id):
        self.open_tickets.remove(id)

    def verdict(self):
        return self.claim

    def estimate(self):
        return self.belief

    def state(self):
        return {"open": sorted(self.open_tickets)}

    def restore(self, state):
        self.open_tickets = set(state["open"])


def strings(optimizer):
    """The running method of an optimizer that was given `Puppet()`."""
    return optimizer._run.search.method
