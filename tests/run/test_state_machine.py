"""Any sequence of calls, on an optimizer and on a twin that is saved, loaded, pickled and resumed."""

import math
import pickle
import tempfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import HealthCheck, settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    invariant,
    precondition,
    rule,
    run_state_machine_as_test,
)
from scipy.optimize import LinearConstraint

from tests.support import bowl, every_constrained_method, every_method
from vrpopt import Variable, VRPOptimizer
from vrpopt.run.checkpoint import Checkpoint

LOWER, UPPER = np.array([0.7, 0.01, -np.inf, 2]), np.array([3, 10, np.inf, 2])
PLAIN = {"x0": [Variable(3, 0.7, 3), Variable(1, 0.01, 10, log=True), -1, Variable(2, 2, 2)]}
CONSTRAINED = {
    "x0": [Variable(3, 1, 3, integer=True), *PLAIN["x0"][1:]],
    "n_constraints": 1,
    "linear_constraints": LinearConstraint([1, 0, 1, 0], ub=4),
}


class Calls(RuleBasedStateMachine):
    def __init__(self, options):
        super().__init__()
        self.options = options
        self.folder = tempfile.TemporaryDirectory()
        self.path = Path(self.folder.name, "run")
        self.seen, self.pending, self.told = set(), [], []

    def teardown(self):
        if hasattr(self, "twin"):
            self.twin.close()
        self.folder.cleanup()

    @initialize(seed=st.integers(0, 1000), budget=st.sampled_from([1, 7, 30, 1000]))
    def begin(self, seed, budget):
        self.options = self.options | {"seed": seed, "max_evals": budget}
        self.optimizer, self.twin = VRPOptimizer(**self.options), VRPOptimizer(**self.options)

    def room(self):
        return self.options["max_evals"] - len(self.told) - len(self.pending)

    @rule(k=st.integers(1, 5))
    def ask(self, k):
        if self.room() <= 0:
            assert self.optimizer.done
            with pytest.raises(RuntimeError):
                self.optimizer.ask(k)
            return
        xs = self.optimizer.ask(k)
        assert xs.tolist() == self.twin.ask(k).tolist()
        assert len(xs) == min(k, self.room())
        for x in xs:
            assert np.isfinite(x).all() and (x >= LOWER).all() and (x <= UPPER).all()
            assert tuple(x) not in self.seen
            if "linear_constraints" in self.options:
                assert x[0].is_integer() and x[0] + x[2] <= 4 + 1e-9
            self.seen.add(tuple(x))
            self.pending.append(x)

    def record(self, x, y):
        constraints = [x[2]] if "n_constraints" in self.options else []
        for optimizer in (self.optimizer, self.twin):
            optimizer.tell(x, y, constraints)
        violation = max([0, *(c for c in constraints if c > 1e-6)])
        self.told.append((violation, y, x.tolist()))
        self.seen.add(tuple(x))

    @precondition(lambda self: self.pending)
    @rule(index=st.integers(0, 99))
    def tell(self, index):
        x = self.pending.pop(index % len(self.pending))
        self.record(x, bowl(x))

    @precondition(lambda self: self.pending)
    @rule(index=st.integers(0, 99), value=st.sampled_from([None, math.nan, math.inf, -math.inf]))
    def fail(self, index, value):
        self.record(self.pending.pop(index % len(self.pending)), value)

    @precondition(lambda self: self.pending)
    @rule(index=st.integers(0, 99))
    def give_up(self, index):
        x = self.pending.pop(index % len(self.pending))
        self.optimizer.abandon(x)
        self.twin.abandon(x)

    @rule(seed=st.integers(0, 5))
    def tell_a_point_never_asked(self, seed):
        x = np.array([2, *np.random.default_rng(seed).uniform(0.1, 1, 2), 2])
        self.record(x, bowl(x))

    @rule()
    def make_progress(self):
        for _ in range(min(self.room(), 8)):
            self.ask(1)
            self.tell(len(self.pending) - 1)

    @rule(way=st.sampled_from(["load", "load without the cache", "resume", "pickle"]))
    def replace_the_twin(self, way):
        if way == "pickle":
            self.twin = pickle.loads(pickle.dumps(self.twin))
            return
        self.twin.save(self.path)
        self.twin.close()
        if way == "load without the cache":
            self.path.with_suffix(".state").unlink()
        if way == "resume":
            self.twin = VRPOptimizer(**self.options, checkpoint=Checkpoint(self.path, reoffer=False))
        else:
            self.twin = VRPOptimizer.load(self.path)

    @invariant()
    def the_books_are_right(self):
        good = [told for told in self.told if told[1] is not None and math.isfinite(told[1])]
        for optimizer in (self.optimizer, self.twin):
            result = optimizer.result
            assert (result.nfev, result.nfail) == (len(self.told), len(self.told) - len(good))
            assert optimizer.pending.tolist() == [x.tolist() for x in self.pending]
            if good:
                assert (result.fun, result.x.tolist()) == min(good, key=lambda told: told[:2])[1:]
        assert self.twin.result.status is self.optimizer.result.status


def check(options):
    chosen = settings(
        max_examples=8,
        stateful_step_count=25,
        derandomize=True,
        database=None,
        deadline=None,
        suppress_health_check=list(HealthCheck),
    )
    run_state_machine_as_test(lambda: Calls(options), settings=chosen)


@every_method
def test_any_sequence_of_calls(method):
    check(PLAIN | {"method": method})


@every_constrained_method
def test_any_sequence_of_calls_with_constraints_and_a_grid(method):
    check(CONSTRAINED | {"method": method})
