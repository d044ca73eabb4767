"""A running method, seen in the user's units, and kept from repeating a point or leaping out of sight."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from vrpopt.core.events import Told
from vrpopt.core.points import key_of
from vrpopt.core.protocol import Array, Estimate, Method, Observation, State, Verdict
from vrpopt.core.state import pack, unpack
from vrpopt.methods.model.strategies.choices import ChoiceSearch
from vrpopt.methods.model.strategies.front import FrontSearch
from vrpopt.methods.model.strategies.global_search import Portfolio
from vrpopt.methods.model.strategies.local import LocalSearch
from vrpopt.methods.model.strategies.subspace import SubspaceSearch
from vrpopt.problem.definition import Problem
from vrpopt.problem.substitutes import nearest_listed, random_nearby
from vrpopt.record import Record
from vrpopt.stages.outlook import Outlook
from vrpopt.stages.reserve import evaluations_left
from vrpopt.stages.step_bound import StepBound

# Answering a repeat from the history costs no evaluation and lets the method move on, so it gets many tries.
_ATTEMPTS = range(20)

# A method that starts again is given the earlier points within this many of its steps, if they lie apart.
_NEAR, _APART = 10.0, 0.01


class Search:
    """The last `Stage` of the queue, which always has a point to offer.

    The method works in the problem's steps until it is started again with measured ones. All that leaves
    this class is in the problem's steps still.
    """

    finished = waiting = False

    def __init__(self, problem: Problem, record: Record, rng: np.random.Generator) -> None:
        self._posed, self._record, self._rng = problem, record, rng
        self._restart: list[Array] = []  # the start and the stretch of the steps, if they are not the first
        self._first_id = 0  # earlier points were asked by another start of the method
        self._start()
        self.passing_verdict: Verdict | None = None  # one that came and went within the latest `propose`
        self._proposals: dict[int, tuple[bytes, Array]] = {}  # the key and z of each pending id
        # The latest best evaluation that lacked its outputs, and the id of the near copy that was asked for.
        self._revisit: list[int | None] = [None, None]

    def _start(self) -> None:
        problem = self._posed
        if self._restart:
            problem = replace(problem, space=problem.space.rescaled(*self._restart))
        self._problem, self._space, self._bound = problem, problem.space, StepBound.of(problem.space)
        self.method: Method = _Pinned()
        self._derived, self._outlook = 0, Outlook()
        if len(self._space.free):
            record = self._record
            task = problem.task(lambda: record.output_shape or ())
            task = replace(task, in_subspace=False) if self._restart else task
            self.method, self._derived = problem.method._start(task, self._rng), task.formula.derived

    @property
    def is_in_subspace(self) -> bool:
        return isinstance(self.method, SubspaceSearch) and self.method.subspace is not None

    @property
    def steps(self) -> Array:
        """The method's steps, in those of the problem."""
        return self._space.scale / self._posed.space.scale

    def start_again(self, steps: Array, earlier: list[Told]) -> None:
        """From the best point, with these steps, and the `earlier` evaluations that suit them."""
        assert self._record.best is not None
        best = self._record.told[self._record.best]
        self._restart, self._first_id = [np.frombuffer(best.key).copy(), steps], self._record.next_id
        self._proposals, before = {}, self.method
        self._start()
        self._observe_in_place(None, best)
        taken = [self._scaled(best.key)]
        if isinstance(self.method, ChoiceSearch) and isinstance(before, ChoiceSearch):
            # What is known of the other choices does not depend on the steps.
            self.method.trials, places = before.trials, list(self._space.choices)
            for told in self._record.told:
                if (self._scaled(told.key) != taken[0])[places].any():
                    self._observe_in_place(None, told)
            earlier = [told for told in earlier if (self._scaled(told.key) == taken[0])[places].all()]
        for told in earlier:
            distances = abs(np.array(taken) - (z := self._scaled(told.key))).max(axis=1)
            if distances[0] <= _NEAR and distances.min() >= _APART and not told.failed:
                taken.append(z)
                self._observe_in_place(None, told)

    def estimate(self) -> Estimate:
        estimate, steps = self.method.estimate(), self.steps
        if not self._restart:
            return estimate
        with np.errstate(all="ignore"):  # Those who use these check that they are finite.
            return replace(
                estimate,
                metric=estimate.metric / np.outer(steps, steps),
                hessian=None if estimate.hessian is None else estimate.hessian / np.outer(steps, steps),
                point=None if estimate.point is None else estimate.point * steps,
                jacobian=None if estimate.jacobian is None else estimate.jacobian / steps,
                jacobian_error=None if (error := estimate.jacobian_error) is None else error / steps[:, None],
            )

    def remaining(self) -> float | None:
        """What is left to gain, if the method can say. For a front it is a share of the hypervolume."""
        if isinstance(self.method, FrontSearch | ChoiceSearch):
            return self.method.remaining()
        if (gain := self._forecast()) is None:
            return None
        best = self._record.best_told
        gain = self._outlook.corrected(gain, self._value(best))
        return min(gain, best.fun) if self._problem.is_least_squares else gain

    def _forecast(self) -> float | None:
        is_known = self._record.feasible and not self._is_blind
        return self.method.remaining() if is_known and isinstance(self.method, LocalSearch) else None

    def verdict(self) -> Verdict | None:
        """The method's, unless it has yet to learn of the best point."""
        return verdict if (verdict := self.method.verdict()) and not self._is_blind else None

    @property
    def _is_blind(self) -> bool:
        return self._is_revisit_due() or self._revisit[1] in self._record.pending

    def _is_revisit_due(self) -> bool:
        best = self._record.best
        return (
            best is not None
            and best != self._revisit[0]
            and self._record.lacks_outputs(self._record.told[best])
        )

    def propose(self, id: int) -> bytes:
        """The key of a point that has been neither asked nor told."""
        if (gain := self._forecast()) is not None:
            self._outlook.note(gain, self._value(self._record.best_told), self._record.gained)
        self.passing_verdict = None
        used = self._record.used
        if self._is_revisit_due():
            assert self._record.best is not None
            self._revisit = [self._record.best, id]
            return self._stand_in(self._scaled(self._record.told[self._record.best].key))

        if isinstance(self.method, Portfolio | ChoiceSearch):
            self.method.evaluations_left = evaluations_left(self._problem, self._record)
        elif isinstance(self.method, SubspaceSearch) and self.method.subspace:
            self.method.subspace.expected_misfit = self._record.agreement.expected
        for attempt in _ATTEMPTS:
            z = self._guarded(self.method.propose(id).copy())
            key = key_of(self._space.unscaled(z))
            if key not in used:
                self._proposals[id] = key, self._scaled(key) if self._space.grids else z
                return key
            if (known := used[key]) is not None and self._record.lacks_outputs(known):
                known = None
                break
            if known is not None:
                self._observe_in_place(id, known)
                self.passing_verdict = self.method.verdict() or self.passing_verdict
            elif attempt != _ATTEMPTS[-1]:
                self.method.abandon(id)

        key = self._stand_in(z)
        if known is None:
            # The method insists on a point that it cannot have, so the stand-in will be its answer.
            self._proposals[id] = key, self._scaled(key)
        return key

    def _guarded(self, z: Array) -> Array:
        if self._problem.is_global or self._problem.signs:
            return z  # It is meant to go anywhere within its bounds.
        near = self._bound.within_sight(z)
        if near is not z and self._problem.constraints.linear_violation(self._space.unscaled(near)):
            return self._scaled(self._stand_in(near))  # Rounding to a grid has broken a constraint.
        return near

    def _stand_in(self, z: Array) -> bytes:
        if self._record.unused:
            return nearest_listed(self._problem, z, self._record.unused)
        return random_nearby(self._problem, z, self._record.used, self._rng)

    def observe(self, id: int | None, told: Told | None) -> bool:
        if told is not None:
            self._take(told)
        elif id in self._proposals:
            del self._proposals[id]
            self.method.abandon(id)
        return True

    def _take(self, told: Told) -> None:
        id = None
        is_stale = told.id is not None and told.id < self._first_id
        if is_stale and not self._bound.is_advanced_by(*self._merits(told)):
            return  # It was asked on a scale that has been given up.
        if told.id in self._proposals:
            id, (key, z) = told.id, self._proposals.pop(told.id)
            if key == told.key:
                self._observe(id, z, told)
                return
        # A fixed variable may have been rounded on its way through a file, but must not have been set freely.
        if told.id is not None or self._space.is_pinned(np.frombuffer(told.key)):
            self._observe_in_place(id, told)

    def _merits(self, told: Told) -> tuple[float, float]:
        """The value and the violation. Both are NaN for a failure, or a point that could not be asked."""
        constraints, x = self._problem.constraints, np.frombuffer(told.key)
        if told.failed or (told.id is None and not self._space.allows(x)):
            return math.nan, math.nan
        return self._value(told), constraints.violation(x, told.constraints) if constraints else 0.0

    def _scaled(self, key: bytes) -> Array:
        return self._space.scaled(np.frombuffer(key))

    def _observe_in_place(self, id: int | None, told: Told) -> None:
        z = self._scaled(told.key)
        if np.isfinite(z).all():
            self._observe(id, z, told)
        elif id is not None:  # a log variable was rounded down to zero
            self.method.abandon(id)

    def _observe(self, id: int | None, z: Array, told: Told) -> None:
        self._bound.note(z, *self._merits(told))
        if not self._record.lacks_outputs(told):
            self.method.observe(id, self.observation(z, told))
        elif id is not None:
            self.method.abandon(id)

    def observation(self, z: Array, told: Told) -> Observation:
        values = np.multiply(told.values, self._problem.signs) if told.values and not told.failed else None
        if told.outputs is not None and self._problem.models_outputs and not told.failed:
            outputs = self._problem.modelled(told)
        elif values is not None:
            outputs = values
        else:
            return Observation.plain(z, self._value(told), told.constraints)
        constraints = np.array(told.constraints)
        if len(constraints) > self._derived:
            outputs = np.concatenate([outputs, constraints[self._derived :]])
        return Observation(z, self._value(told), constraints, outputs, values)

    def _value(self, told: Told) -> float:
        return math.nan if told.failed else self._problem.sign * told.fun

    def state(self) -> State:
        return {
            "method": self.method.state(),
            "restart": [part.copy() for part in self._restart],
            "first id": self._first_id,
            "parts": pack([self._bound, self._outlook], {}),
            "revisit": list(self._revisit),
            "generator": self._rng.bit_generator.state,
            "proposals": [[id, z.copy()] for id, (_, z) in self._proposals.items()],
        }

    def restore(self, state: State) -> None:
        self._restart, self._first_id = [part.copy() for part in state["restart"]], state["first id"]
        if self._restart:
            self._start()
        self.method.restore(state["method"])
        self._bound, self._outlook = unpack(state["parts"], {})
        self._revisit = list(state["revisit"])
        self._rng.bit_generator.state = state["generator"]
        self._proposals = {id: (self._record.pending[id], z) for id, z in state["proposals"]}


class _Pinned:
    """The method for a problem whose variables are all fixed."""

    def propose(self, id: int) -> Array:
        return np.empty(0)

    def observe(self, id: int | None, observation: Observation) -> None:
        pass

    def abandon(self, id: int) -> None:
        pass

    def verdict(self) -> Verdict | None:
        return None

    def estimate(self) -> Estimate:
        return Estimate(metric=np.empty((0, 0)))

    def state(self) -> State:
        return {}

    def restore(self, state: State) -> None:
        pass
