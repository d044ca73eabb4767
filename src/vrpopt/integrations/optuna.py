"""vrpopt as a sampler of Optuna."""

from __future__ import annotations

import itertools
import sys
import threading
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, TypeAlias

from optuna.distributions import BaseDistribution, CategoricalDistribution, FloatDistribution, IntDistribution
from optuna.samplers import BaseSampler, RandomSampler
from optuna.study import Study, StudyDirection
from optuna.trial import FrozenTrial, TrialState

from vrpopt import Variable, VRPOptimizer
from vrpopt.core.protocol import Settings
from vrpopt.integrations.ranges import variable_in_range
from vrpopt.methods import DEFAULT_METHOD
from vrpopt.methods.model import ModelPursuit
from vrpopt.problem.definition import is_global
from vrpopt.problem.objectives import read_signs

_Numeric: TypeAlias = FloatDistribution | IntDistribution

# A range that has changed more often than this, and in more than this share of the trials, is taken to
# depend on other parameters. Otherwise the user has edited it.
_EDITS, _EDITED_SHARE = 3, 0.25


class VRPSampler(BaseSampler):
    """Samples the float, integer and categorical parameters of a study jointly.

    With two to six objectives it looks for their front, which is the study's `best_trials`.
    The search starts from the best finished trial, or else from the middle of each range. All that it knows
    is in the study's trials, so a study can be reopened from storage, or taken over from another sampler.

    Args:
        search_space: Distributions by name. By default, the parameters that all completed trials share,
            each in its latest range.
        step: The size of a first move, for some or all of the parameters by name. By default a sixth of
            the range. It is ignored for a parameter outside the search space.
        method: As for `VRPOptimizer`.
        search: `"global"` looks for the best of several minima, for as many trials as the study runs.
        seed: Makes a study with one job repeatable.
        independent_sampler: Samples what lies outside the search space, such as conditional parameters.
            By default they are drawn at random, with a warning. If given, it also gets the categorical
            parameters, unless they are in `search_space`.
    """

    def __init__(
        self,
        search_space: Mapping[str, BaseDistribution] | None = None,
        *,
        step: Mapping[str, float] | None = None,
        method: str | Settings = DEFAULT_METHOD,
        search: Literal["local", "global"] = "local",
        seed: int | None = None,
        independent_sampler: BaseSampler | None = None,
    ) -> None:
        self._search_space = search_space
        self._step = dict(step or {})
        self._method = method
        # The study decides when to stop, so the budget of a global search has no end.
        self._options = {"search": search, "max_evals": sys.maxsize} if is_global(search) else {}
        self._seed = seed
        self._warns = independent_sampler is None
        self._independent = independent_sampler or RandomSampler(seed)
        self._search: _Search | None = None
        self._lock = threading.Lock()  # with n_jobs, threads share the sampler

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_lock"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"_options": {}} | state, _lock=threading.Lock())
        if self._search and isinstance(maximize := self._search.problem.maximize, bool):  # from a release
            self._search.problem = replace(self._search.problem, maximize=[maximize])

    def reseed_rng(self) -> None:
        self._independent.reseed_rng()

    def infer_relative_search_space(self, study: Study, trial: FrozenTrial) -> dict[str, BaseDistribution]:
        read_signs(len(study.directions), False)  # This refuses too many before a trial is spent.
        space = self._search_space or _shared_space(study)
        takes_choices = self._method == DEFAULT_METHOD or isinstance(self._method, ModelPursuit)
        is_own = takes_choices and (self._warns or bool(self._search_space))
        return {
            name: d
            for name, d in sorted(space.items())
            if (is_own or isinstance(d, _Numeric)) and not d.single()
        }

    def sample_relative(
        self, study: Study, trial: FrozenTrial, search_space: dict[str, Any]
    ) -> dict[str, Any]:
        if not search_space:
            return {}
        with self._lock:
            finished = [past for past in study.get_trials(deepcopy=False) if past.state.is_finished()]
            complete = [past for past in finished if past.state == TrialState.COMPLETE]
            problem = _Problem(
                study.study_name,
                search_space,
                sorted({name for past in complete for name in past.constraints}),
                [direction == StudyDirection.MAXIMIZE for direction in study.directions],
            )
            if self._search is None or self._search.problem != problem:
                seen = {name for past in finished for name in past.params} | search_space.keys()
                if complete and (unseen := sorted(self._step.keys() - seen)):
                    warnings.warn(f"step names {unseen}, which no trial has had so far", stacklevel=1)
                # Processes that share a seed and a storage must not all ask the same points.
                seed = None if self._seed is None else [self._seed, trial.number]
                self._search = _Search(
                    problem, complete, self._step, method=self._method, seed=seed, **self._options
                )
            for past in finished:
                self._search.tell(past)
            return self._search.ask(trial)

    def sample_independent(
        self, study: Study, trial: FrozenTrial, param_name: str, param_distribution: BaseDistribution
    ) -> Any:
        if trial.number == 0 and isinstance(param_distribution, _Numeric):
            return _to_param(_variable(param_distribution).start, param_distribution)
        if self._warns and self._search is not None and param_name not in self._search.problem.space:
            warnings.warn(
                f"VRPSampler draws {param_name!r} at random, which looks like noise to the search: it is "
                "not in every trial, its range keeps changing, or it is categorical and the method is not "
                "the default. Fix its value, or pass an independent_sampler.",
                stacklevel=1,
            )
        return self._independent.sample_independent(study, trial, param_name, param_distribution)

    def before_trial(self, study: Study, trial: FrozenTrial) -> None:
        self._independent.before_trial(study, trial)

    def after_trial(
        self, study: Study, trial: FrozenTrial, state: TrialState, values: Sequence[float] | None
    ) -> None:
        self._independent.after_trial(study, trial, state, values)


def _shared_space(study: Study) -> dict[str, BaseDistribution]:
    """Unlike Optuna's intersection, this keeps a parameter whose range has been edited."""
    trials = [trial.distributions for trial in study.get_trials(deepcopy=False, states=[TrialState.COMPLETE])]
    space = {}
    for name, latest in trials[-1].items() if trials else ():
        if all(name in trial for trial in trials):
            changes = sum(before[name] != after[name] for before, after in itertools.pairwise(trials))
            if changes <= max(_EDITS, _EDITED_SHARE * len(trials)):
                space[name] = latest
    return space


@dataclass(frozen=True)
class _Problem:
    """When any of this changes, the search begins anew from the stored trials."""

    study_name: str
    space: dict[str, BaseDistribution]
    constraints: list[str]
    maximize: list[bool]

    def point(self, trial: FrozenTrial) -> dict[str, float]:
        """As much of a point as the trial has."""
        return {
            name: _to_value(trial.params[name], d) for name, d in self.space.items() if name in trial.params
        }

    def rank(self, trial: FrozenTrial) -> tuple[float, float]:
        """Least for the best of the completed trials, by the first objective."""
        return max([0.0, *trial.constraints.values()]), trial.values[0] * (-1 if self.maximize[0] else 1)


class _Search:
    """An optimizer, and which trials it has proposed and learned from."""

    def __init__(
        self, problem: _Problem, complete: list[FrozenTrial], step: Mapping[str, float], **options: Any
    ) -> None:
        best = problem.point(min(complete, key=problem.rank)) if complete else {}
        self.problem = problem
        self._optimizer = VRPOptimizer(
            {name: _variable(d, best.get(name), step.get(name)) for name, d in problem.space.items()},
            objectives=len(problem.maximize),
            maximize=problem.maximize,
            n_constraints=len(problem.constraints),
            **options,
        )
        self._asked: dict[int, dict[str, float]] = {}
        self._told: set[int] = set()

    def ask(self, trial: FrozenTrial) -> dict[str, Any]:
        try:
            point = self._asked[trial.number] = self._optimizer.ask()
        except RuntimeError:  # every point of a small grid has been tried
            return {}
        return {name: _to_param(point[name], d) for name, d in self.problem.space.items()}

    def tell(self, trial: FrozenTrial) -> None:
        """Learn from a finished trial, once. A pruned one has failed: its last value is not the objective."""
        if trial.number in self._told:
            return
        self._told.add(trial.number)
        asked = self._asked.pop(trial.number, {})
        point = asked | self.problem.point(trial)
        if asked and point != asked:  # some parameters were enqueued
            self._optimizer.abandon(asked)
        if len(point) == len(self.problem.space):
            value = None
            if trial.state == TrialState.COMPLETE:
                value = trial.values if trial.values[1:] else trial.value
            # As in Optuna, a constraint that a trial does not set is met.
            constraints = [trial.constraints.get(name, 0.0) for name in self.problem.constraints]
            self._optimizer.tell(point, value, constraints)


def _is_counted(d: _Numeric) -> bool:
    """Whether the optimizer's value for this parameter is the number of steps above `low`."""
    return d.step is not None and not d.log


def _to_value(param: Any, d: Any) -> Any:
    if isinstance(d, CategoricalDistribution):  # Its choices may be anything, so they go by their numbers.
        return int(d.to_internal_repr(param))
    if not _is_counted(d):
        return param
    return round((param - d.low) / d.step, 9)  # whole but for rounding, unless enqueued off the grid


def _to_param(value: float, d: Any) -> Any:
    if isinstance(d, CategoricalDistribution):
        return d.to_external_repr(value)
    if d.step is not None:
        value = round(value)
    return min(d.low + value * d.step, d.high) if _is_counted(d) else value


def _variable(d: Any, start: float | None = None, step: float | None = None) -> Variable:
    if isinstance(d, CategoricalDistribution):
        return Variable(start or 0, choices=range(len(d.choices)))
    if step is not None and _is_counted(d):
        step /= d.step
    lower, upper = _to_value(d.low, d), _to_value(d.high, d)
    return variable_in_range(lower, upper, start, step, log=d.log, integer=d.step is not None)
