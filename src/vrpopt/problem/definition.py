"""All that is settled before a search begins, as a method's task and as JSON."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from vrpopt.core.events import Told, json_numbers
from vrpopt.core.formula import Formula
from vrpopt.core.protocol import Array, LinearRows, Settings, Task, describe_method
from vrpopt.problem.combination import Combination, Shape
from vrpopt.problem.constraints import Constraints, KnownLimits
from vrpopt.problem.likelihood import Likelihood
from vrpopt.problem.objectives import read_signs
from vrpopt.problem.prior import Prior
from vrpopt.problem.space import Space
from vrpopt.problem.variable import Variable

_VARIABLE_FIELDS = ("start", "lower", "upper", "log", "integer", "values")
# With fewer variables the data may well determine them all, and an opening of n points costs no more.
LEAST_SUBSPACE_VARIABLES = 50


def is_global(search: Any) -> bool:
    """Reads the `search` argument."""
    if not isinstance(search, str) or search not in ("local", "global"):
        raise ValueError(f'search must be "local" or "global", not {search!r}')
    return search == "global"


@dataclass(frozen=True)
class Problem:
    space: Space
    constraints: Constraints
    sign: float  # what is minimized is sign * f
    method: Settings
    xtol: float | None
    ftol: float | None
    hess: Array | None
    combination: Combination | None = None
    is_global: bool = False
    signs: tuple[float, ...] = ()  # of several objectives, of which `sign` is the first
    likelihood: Likelihood | None = None  # of a fit; a study that was loaded from Python has no combination
    prior: Prior | None = None

    def __post_init__(self) -> None:
        space = self.space
        if (rows := self.constraints.linear) is not None:
            space.refuse_choices(np.flatnonzero(rows.matrix.any(axis=0)), "a LinearConstraint")
        if self.prior is not None:
            space.refuse_choices(self.prior.indices, "a prior")
        unbounded = space.free[~np.isfinite(space.z_upper - space.z_lower)].tolist()
        if self.is_global and unbounded:
            names = ", ".join(map(space.label, unbounded))
            raise ValueError(
                'search="global" needs a finite lower and upper bound on every variable (above 0 on a log '
                f"scale), which {names} {'lack' if unbounded[1:] else 'lacks'}"
            )

    @property
    def objectives(self) -> int:
        return len(self.signs) or 1

    @property
    def models_outputs(self) -> bool:
        """Whether the method is given the outputs of each evaluation, and not only its value."""
        return self.combination is not None and self.combination.value is not None

    @property
    def is_fit(self) -> bool:
        """Whether the value follows from residuals, whose Jacobian then takes the place of the Hessian."""
        return self.likelihood is not None and self.models_outputs

    @property
    def is_least_squares(self) -> bool:
        """Whether the value is the sum of their squares."""
        return self.likelihood is not None and self.is_fit and not self.likelihood.weighs_levels

    @property
    def in_subspace(self) -> bool:
        """Whether the search does without an opening, and works in the span of its moves."""
        is_large = self.prior is not None and len(self.prior.indices) >= LEAST_SUBSPACE_VARIABLES
        is_free = not (self.constraints or self.space.grids or self.is_global)
        return is_large and is_free and self.is_least_squares

    def as_fit(self, likelihood: Likelihood, prior: Prior | None) -> Problem:
        """Against a prior, the level of the residuals matters even if they all share one."""
        weighs = likelihood.weighs_levels or bool(
            prior and any(name is not None for name in likelihood.groups)
        )
        likelihood = replace(likelihood, weighs_levels=weighs, parameters=len(self.space.free))
        combination = Combination.of_fit(likelihood, prior)
        return replace(self, combination=combination, likelihood=likelihood, prior=prior)

    def modelled(self, told: Told) -> Array:
        """The outputs of an evaluation as a method sees them: flat, and each over its sigma."""
        outputs = np.zeros(0) if told.outputs is None or told.failed else told.outputs.ravel()
        return self.likelihood.modelled(outputs) if self.likelihood and len(outputs) else outputs

    def residuals(self, x: Array, outputs: Array, weights: Array) -> Array:
        """Of a fit, from modelled outputs: the data's times their `weights`, and then the prior's."""
        assert self.likelihood is not None
        residuals = weights * self.likelihood.softened(outputs)
        return np.concatenate([residuals, self.prior.residuals(x)]) if self.prior else residuals

    def task(self, output_shape: Callable[[], Shape] = tuple) -> Task:
        space, combination = self.space, self.combination
        hessian = None
        if self.hess is not None:
            slopes = space.slopes(space.start)
            hessian = self.hess[np.ix_(space.free, space.free)] * np.outer(slopes, slopes)
        signs = self.signs or (self.sign,)
        return Task(
            start=space.z_start.copy(),
            lower=space.z_lower.copy(),
            upper=space.z_upper.copy(),
            hessian=hessian,
            xtol=None if self.xtol is None else self.xtol / float(space.scale.max()),
            ftol=self.ftol,
            grids=space.grids,
            choices=space.choices,
            linear=self.constraints.scaled_rows(space),
            equalities=self.constraints.equalities,
            ctol=self.constraints.ctol,
            limits=self.constraints.limits,
            formula=combination.scaled_formula(space, signs, output_shape) if combination else Formula(),
            is_global=self.is_global,
            objectives=self.objectives,
            prior=self.prior.scaled(space) if self.prior else None,
            in_subspace=self.in_subspace,
        )

    def rank(self, told: Told, tolerances: Sequence[float]) -> tuple[float, float, float]:
        """Lower is better. Points that could have been asked come first, then those that are feasible."""
        stray = told.id is None and not self.space.allows(np.frombuffer(told.key))
        violation = 0.0
        if self.constraints:
            violation = self.constraints.miss(np.frombuffer(told.key), told.constraints, tolerances)
        return stray, violation, self.sign * told.fun

    def identity(self) -> dict[str, Any]:
        """What must stay the same for a checkpoint to be resumed."""
        identity: dict[str, Any] = {
            "names": self.space.names,
            "variables": [
                {field: getattr(variable, field) for field in _VARIABLE_FIELDS}
                | self.space.describe_choices(i)
                for i, variable in enumerate(self.space.variables)
            ],
            "maximize": [sign < 0 for sign in self.signs] or self.sign < 0,
        }
        if self.combination is not None and self.combination.name is not None:
            identity["combine"] = self.combination.name
        if self.constraints.equalities:
            identity["constraints"] = ["==" if equal else "<=" for equal in self.constraints.equalities]
        if (rows := self.constraints.linear) is not None:
            lower, upper = json_numbers(rows.lower), json_numbers(rows.upper)
            identity["linear_constraints"] = {"matrix": rows.matrix.tolist(), "lower": lower, "upper": upper}
        return identity

    def tuning(self) -> dict[str, Any]:
        """What may change between two runs on a checkpoint, at the price of restarting the method."""
        return {
            "method": describe_method(self.method),
            "step": [variable.step for variable in self.space.variables],
            "xtol": self.xtol,
            "ftol": self.ftol,
            "ctol": {"limits": list(limits)}
            if (limits := self.constraints.limits)
            else self.constraints.ctol,
            "hess": None if self.hess is None else self.hess.tolist(),
            "outputs": self.models_outputs,
            "search": "global" if self.is_global else None,  # Older checkpoints have no entry.
            "sigma": self.likelihood and self.likelihood.describe(),
            "prior": self.prior and self.prior.describe(),
        }

    @classmethod
    def rebuild(
        cls, identity: dict[str, Any], tuning: dict[str, Any], method: Settings, combine: Any = None
    ) -> Problem:
        """The inverse of `identity` and `tuning`. Without a tuning the steps are arbitrary."""
        names, variables = identity["names"], identity["variables"]
        steps = tuning.get("step", [1.0] * len(variables))
        space = Space(
            None if names is None else tuple(names),
            [
                Variable(**fields, step=None if "choices" in fields else step)
                for fields, step in zip(variables, steps, strict=True)
            ],
        )
        linear = None
        if rows := identity.get("linear_constraints"):
            linear = LinearRows(**{part: np.array(numbers, dtype=float) for part, numbers in rows.items()})
        equalities = tuple(kind == "==" for kind in identity.get("constraints", ()))
        ctol = tuning.get("ctol")
        hess, signs = tuning.get("hess"), read_signs(np.size(identity["maximize"]), identity["maximize"])
        problem = cls(
            space,
            Constraints.of(
                space,
                equalities,
                linear,
                KnownLimits(tuple(ctol["limits"])) if isinstance(ctol, dict) else ctol,
            ),
            sign=signs[0],
            method=method,
            xtol=tuning.get("xtol"),
            ftol=tuning.get("ftol"),
            hess=None if hess is None else np.array(hess),
            combination=Combination.read(combine, signs) or Combination.named(identity.get("combine")),
            is_global=tuning.get("search") == "global",
            signs=signs if signs[1:] else (),
        )
        likelihood, given = Likelihood.rebuild(tuning.get("sigma")), problem.combination
        if likelihood is None and not (given and given.name == "squares"):
            return problem
        fit = problem.as_fit(likelihood or Likelihood(), Prior.rebuild(tuning.get("prior"), space))
        return (
            fit if "combine" in identity and combine in (None, "squares") else replace(fit, combination=given)
        )
