"""A fit as a straight line through its best point: the covariance of its parameters, and what follows."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import OptimizeResult

from vrpopt.core.protocol import Array
from vrpopt.history import History
from vrpopt.problem.definition import Problem
from vrpopt.problem.likelihood import Likelihood
from vrpopt.problem.scatter import Stratum, counted_in, strata_of

_NEAREST = 2  # Without a Jacobian, one is fitted to so many evaluations for each variable.


@dataclass(frozen=True)
class LinearFit:
    """Outputs are modelled ones, each over its sigma.

    Attributes:
        jacobian: A column for each variable, with zeros where nothing is known.
        counted: Which outputs are data.
    """

    problem: Problem
    likelihood: Likelihood
    x: Array
    outputs: Array
    jacobian: Array
    counted: NDArray[np.bool_]

    @classmethod
    def of(cls, problem: Problem, result: OptimizeResult) -> LinearFit | None:
        history, likelihood = result.history, problem.likelihood
        if history.best is None or (told := history[history.best].outputs) is None:
            return None
        if likelihood is None:  # A study that an earlier release stored does not say that it is a fit.
            if problem.combination or not math.isclose(np.square(told).sum(), result.fun):
                return None
            likelihood = Likelihood(parameters=len(problem.space.free))
        units, rows = likelihood.units(told.size), history.outputs.reshape(len(history), -1)
        usable = ~history.failed & np.isfinite(rows).all(axis=1)
        jacobian = result.get("jac")
        jacobian = _regressed(problem, history, rows, usable) if jacobian is None else jacobian
        if jacobian is None:
            return None
        jacobian = np.nan_to_num(jacobian.reshape(told.size, -1), posinf=0, neginf=0) / units[:, None]
        x, counted = history.x[history.best], counted_in(likelihood, rows[usable])
        return cls(
            replace(problem, likelihood=likelihood), likelihood, x, told.ravel() / units, jacobian, counted
        )

    def with_levels(self, *, known: bool) -> LinearFit:
        """As if the outputs that have a sigma shared an unknown factor, or as if all had their sigma."""
        groups = tuple(None if known else name or "" for name in self.likelihood.groups)
        if self.likelihood.weighs_levels or groups == self.likelihood.groups:
            return self
        return replace(self, likelihood=replace(self.likelihood, groups=groups, parameters=0))

    @cached_property
    def weights(self) -> Array:
        weights = np.zeros(len(self.outputs))
        weights[: self.likelihood.size(len(weights))] = self.likelihood.weights(self.outputs)
        return weights * self.counted

    def prior_responses(self, moves: Array) -> Array:
        """The change in the prior's residuals, with a column for each row of `moves`."""
        prior = self.problem.prior
        return np.zeros((0, len(moves))) if prior is None else prior.changes(self.x, moves).T

    def covariance(self, moves: Array) -> tuple[Array, list[Stratum]]:
        """For a fit within the span of these rows: the covariance of their coefficients, and the scatter.

        It is Huber's sandwich, which holds whatever the weights and losses of the search.
        """
        responses, prior = self.weights[:, None] * (self.jacobian @ moves.T), self.prior_responses(moves)
        leverages = np.square(np.linalg.qr(np.vstack([responses, prior])).Q[: len(responses)]).sum(axis=1)
        strata = strata_of(self.likelihood, self.outputs, self.counted, leverages)
        slopes, variances = np.zeros((2, len(responses)))
        for stratum in strata:
            slopes[stratum.members], variances[stratum.members] = max(stratum.slope, 0), stratum.variance
        inverse = np.linalg.pinv(np.vstack([np.sqrt(slopes)[:, None] * responses, prior]))
        pulls = np.vstack([(np.sqrt(variances) * self.weights)[:, None] * responses, prior])
        root = pulls @ inverse @ inverse.T
        return root.T @ root, strata

    def released(self, index: int, moves: Array) -> tuple[Array, float, float]:
        """For a variable at a bound: the move that frees it while the fit adapts within the span of `moves`.

        Then comes how many times that move leads to the best fit, and the error of that number.
        """
        space, move = self.problem.space, np.zeros(len(self.x))
        move[index] = 1 if self.x[index] - space.lower[index] <= space.upper[index] - self.x[index] else -1
        both = np.vstack([moves, move])
        responses = np.vstack([self.weights[:, None] * (self.jacobian @ both.T), self.prior_responses(both)])
        coefficients = np.r_[-np.linalg.lstsq(responses[:, :-1], responses[:, -1])[0], 1]
        move, response = coefficients @ both, responses @ coefficients
        if not (length := float(np.linalg.norm(response))):
            return move, 0.0, math.inf
        pulls = self.outputs.copy()
        for at, loss in self.likelihood.losses:
            pulls[at] = loss.soften(pulls[at]) * loss.slopes(pulls[at])
        pulls = np.r_[
            self.weights * pulls, self.problem.prior.residuals(self.x) if self.problem.prior else []
        ]
        variance = self.covariance(np.vstack([moves, move / length]))[0][-1, -1]
        return move, min(-float(pulls @ response) / length**2, 0.0), math.sqrt(variance) / length


def _regressed(problem: Problem, history: History, rows: Array, usable: Array) -> Array | None:
    """The slopes toward the nearest evaluations, by least squares."""
    space, best = problem.space, history.best or 0
    slopes, jacobian = space.slopes(history.x[best]), np.zeros((rows.shape[1], space.n))
    offsets = (history.x - history.x[best])[:, space.free] / slopes
    distances = np.where(usable, np.linalg.norm(offsets, axis=1), 0)
    others = np.flatnonzero(distances)[np.argsort(distances[distances > 0])]
    for count in range(_NEAREST * len(slopes), len(others) + len(slopes), max(len(slopes), 1)):
        near = others[:count]
        weights = distances[near, None] ** -1
        fitted, _, rank, _ = np.linalg.lstsq(
            weights * offsets[near], weights * (rows[near] - rows[best]), 1e-3
        )
        if rank == len(slopes):
            jacobian[:, space.free] = fitted.T / slopes
            return jacobian
    return None
