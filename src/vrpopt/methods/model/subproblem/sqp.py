"""Minimizes a formula of the outputs' full models in the trust region, by sequential quadratic programming.

Each iteration linearizes the pieces and keeps the formula's kinks exact. Constraints are elastic: a violation
has a price, so there is always a step. With no kinks and no constraints, this is Newton's method.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from vrpopt._kernels.model_kinks import kinked_step
from vrpopt.core.protocol import Array
from vrpopt.methods.model.numerics import TINY, Rows, largest, length, require_finite
from vrpopt.methods.model.subproblem.merit import ELASTIC_PRICE, Merit, least_weights
from vrpopt.methods.model.subproblem.nonsmooth import PenalizedMerit, minimize_nonsmooth
from vrpopt.methods.model.subproblem.pieces import Pieces, unit_gram
from vrpopt.methods.model.subproblem.step import SOLVER_ERROR, Limits
from vrpopt.methods.model.subproblem.terms import Terms

MAX_ITERATIONS = 12  # Three or four are usual, and the models are not worth many more.
LEAST_GAIN = 5e-3  # An iteration that can add less than this share to the reduction is the last.
# These shares of a move are tried in turn. They go far down, since a step of zero would pass for convergence.
BACKTRACKING = (1.0, 0.3, 0.1, 0.02, 3e-3, 3e-4, 3e-5, 1e-6)
# A step to the boundary must earn this share of the first gain more than a short one. That keeps it out of
# directions which the outputs hardly determine, where the models are mostly error.
LENGTH_TOLL = 0.01
SHORT_SHARE = 0.01  # This share of a move shows its rate of descent, and is still far above rounding.
JAMMED = 10  # Newton's method gains half of what its rate of descent promises, unless a kink is in its way.
LIMIT_PRICE = 10  # Leaving the trust region costs this many times what a move can gain.


@dataclass(frozen=True)
class Program:
    """A quadratic program at a step, and its solution. All is in the unit of the value."""

    jacobian: Array
    hessian: Array
    target: Array
    damping: float
    kink_pulls: Array  # These are the multipliers, as derivatives of the Lagrangian by the pieces.
    active: Rows  # The target is on these rows of the kinks.
    spectrum: tuple[Array, Array] | None = None  # This is the scaled Hessian's on the face, if it is at hand.


class _Iterate(NamedTuple):
    s: Array
    pieces: Array
    levels: Array


class Sqp:
    """`scales` says by how much the value and each constraint vary over the trust region."""

    def __init__(self, model: Pieces, terms: Terms, merit: Merit, limits: Limits) -> None:
        self._model, self._terms, self._merit, self._limits = model, terms, merit, limits
        n = limits.normals.shape[1]
        self.first_pieces = model.at(np.zeros(n))
        require_finite(self.first_pieces)
        self.first_levels = terms.levels(self.first_pieces)
        self.first_jacobian = model.jacobian(np.zeros(n), self.first_pieces)
        self._toll = 0.0  # A step s costs this times |s|² / 2, once there has been a gain.
        self._kinked = bool(len(terms.row_pieces))
        if self._kinked:
            self.scales = self._variations()
            self._prepare_rows()
        else:
            pull = largest(terms.pulls(self.first_pieces) @ self.first_jacobian)
            self.scales = np.array([pull + largest(self.first_jacobian[terms.squared]) ** 2 or 1.0])
        require_finite(self.scales)

    def solve(self) -> tuple[Array, Array, Program]:
        """Returns the step, the pieces there, and the last program."""
        terms, jacobian = self._terms, self.first_jacobian
        now = _Iterate(np.zeros(jacobian.shape[1]), self.first_pieces, self.first_levels)
        kink_pulls = terms.pulls(now.pieces) - terms.smooth_pulls(now.pieces)
        for iteration in range(MAX_ITERATIONS):
            if iteration:
                jacobian = self._model.jacobian(now.s, now.pieces)
            smooth_pulls, squared = terms.smooth_pulls(now.pieces), jacobian[terms.squared]
            hessian = (
                self._model.hessian(now.s, now.pieces, smooth_pulls + kink_pulls) + 2 * squared.T @ squared
            )
            solve_for = self._program_at(now.s, smooth_pulls @ jacobian, jacobian, hessian)
            program = solve_for(now.pieces)
            kink_pulls, merit = program.kink_pulls, self._merit_for(program)
            enough = LEAST_GAIN * min(max(merit.gain(self.first_levels, now.levels), 0), abs(now.levels[0]))
            # The formula is convex in the pieces, so its rate of descent bounds the gain.
            short = SHORT_SHARE * (program.target - now.s)
            hope = (
                self._gain(merit, now, self._iterate(now.s + short, now.pieces + jacobian @ short))
                / SHORT_SHARE
            )
            now, gain = self._search_line(merit, now, program, solve_for, persist=hope > enough)
            if gain and not self._toll:
                self._toll = 2 * LENGTH_TOLL * min(gain, self.scales[0])
            # The first program knew no multipliers, and so nothing of the kinks' curvature.
            if (not gain and (iteration or not self._kinked)) or not max(hope, gain) > enough:
                break
        pulls = terms.smooth_pulls(now.pieces) + kink_pulls
        if self._model.is_linked and (
            hope > JAMMED * max(gain, enough) or self._model.has_hidden_kink(now.s, now.pieces, pulls)
        ):
            now, program = self._follow_hidden_kinks(merit, now, program)
        return self._limits.nearest(self._limits.snap(now.s)) if self._kinked else now.s, now.pieces, program

    def _follow_hidden_kinks(
        self, merit: Merit, start: _Iterate, program: Program
    ) -> tuple[_Iterate, Program]:
        """Differences across a kink are no Hessian, so that of the outputs' sum of squares stands in."""
        variations = self._variations()
        price = LIMIT_PRICE * (
            variations[0] + (0 if merit.weights is None else merit.weights @ variations[1:])
        )
        cost = PenalizedMerit(self._model, self._terms, merit, self._limits, price, self._toll, start.levels)
        s = self._limits.nearest(self._limits.snap(minimize_nonsmooth(cost.value, cost.gradient, start.s)))
        end = self._iterate(s * min(1, 1 / (length(s) + TINY)))
        end = end if self._gain(merit, start, end) > 0 else start
        return end, replace(
            program, hessian=variations[0] * unit_gram(self._model.weighted_jacobian(end.s)), spectrum=None
        )

    def _variations(self) -> Array:
        """Of the value and each constraint, over one radius."""
        axes = np.eye(self.first_jacobian.shape[1])
        changes = self._terms.levels(self._model.at_each(np.vstack([axes, -axes]))) - self.first_levels
        return np.hypot.reduce(np.nan_to_num(changes), axis=0) / 2**0.5

    def _search_line(
        self,
        merit: Merit,
        now: _Iterate,
        program: Program,
        solve_for: Callable[[Array], Program],
        *,
        persist: bool,
    ) -> tuple[_Iterate, float]:
        """The first point toward the program's target that gains, and its gain; or else `now` and 0."""
        move, correction = program.target - now.s, np.zeros(len(now.s))
        for share in BACKTRACKING if persist else BACKTRACKING[:1]:
            gain = self._gain(
                merit, now, trial := self._iterate(now.s + share * move + share * share * correction)
            )
            if self._kinked and persist and share == 1 and gain <= 0 and np.isfinite(trial.pieces).all():
                # A curved kink would refuse every long move along it, without a second-order correction.
                trial = self._iterate(solve_for(trial.pieces - program.jacobian @ move).target)
                gain, correction = self._gain(merit, now, trial), trial.s - program.target
            if gain > 0:
                return trial, gain
        return now, 0.0

    def _iterate(self, s: Array, pieces: Array | None = None) -> _Iterate:
        pieces = self._model.at(s) if pieces is None else pieces
        return _Iterate(s, pieces, self._terms.levels(pieces))

    def _gain(self, merit: Merit, before: _Iterate, after: _Iterate) -> float:
        lengthening = float(after.s @ after.s - before.s @ before.s)
        return merit.gain(before.levels, after.levels) - self._toll * lengthening / 2

    def _merit_for(self, program: Program) -> Merit:
        """Lower weights than the prices, where the multipliers allow it, refuse fewer moves."""
        if len(self.scales) == 1:
            return self._merit
        units = self.scales[0] / self.scales[1:]
        weights = least_weights(self._terms.by_constraint(program.kink_pulls, np.add) / units)
        return Merit(self._merit.equalities, np.minimum(weights, ELASTIC_PRICE) * units)

    def _program_at(
        self, s: Array, gradient: Array, jacobian: Array, hessian: Array
    ) -> Callable[[Array], Program]:
        """Takes the smooth part's derivatives, and returns a solver that takes the pieces' values at s."""
        terms, unit = self._terms, self.scales[0]
        curvature = hessian / unit
        require_finite(gradient, curvature)
        curvature = _convex(curvature) if self._kinked else curvature
        gradient = gradient / unit - curvature @ s

        toll = self._toll / unit
        curvature.flat[:: len(s) + 1] += toll

        def smooth(pieces: Array) -> Program:
            step = self._limits.step(gradient, curvature, 1.0)
            spectrum = step.curvatures - toll, step.directions
            return Program(
                jacobian, hessian, step.s, step.damping * unit, 0 * pieces, terms.row_pieces, spectrum
            )

        def kinked(pieces: Array) -> Program:
            factors, hinges = self._factors, len(terms.hinged)
            normals, constants = (
                jacobian[terms.row_pieces] * factors[:, None],
                pieces[terms.row_pieces] * factors,
            )
            # Each maximum is counted from its present value, so that a huge one costs no precision.
            constants[hinges:] -= np.maximum.reduceat(constants, terms.starts[:-1])[terms.row_groups[hinges:]]
            constants = np.concatenate([constants - normals @ s, self._limit_constants])
            rows = np.vstack([normals, self._limit_normals]), constants, terms.starts, hinges
            target, multipliers, damping = kinked_step(gradient, curvature, *rows, 1.0)
            require_finite(target)
            target *= min(1, 1 / (length(target) + TINY))
            multipliers = multipliers[: len(factors)]
            pulls = unit * np.bincount(terms.row_pieces, multipliers * factors, len(pieces))
            return Program(
                jacobian,
                hessian,
                target,
                damping * unit,
                pulls,
                np.flatnonzero(multipliers > SOLVER_ERROR),
            )

        return kinked if self._kinked else smooth

    def _prepare_rows(self) -> None:
        terms, limits = self._terms, self._limits
        self.scales[self.scales == 0] = 1
        prices = ELASTIC_PRICE / self.scales
        prices[0] = 1 / self.scales[0]
        self._factors = terms.row_signs * prices[terms.row_owners]
        self._factors[: len(terms.hinged)] = self.scales[0] ** -0.5
        distances = np.concatenate([limits.upper, -limits.lower])
        near = distances < 1.0
        self._limit_normals = np.vstack([limits.normals, -limits.normals])[near]
        self._limit_constants = -distances[near]


def _convex(hessian: Array) -> Array:
    if not lapack.dpotrf(hessian)[1]:
        return hessian
    curvatures, directions = np.linalg.eigh(hessian)
    return directions * np.maximum(curvatures, 0) @ directions.T
