"""Measuring the Hessian by differences, as a state machine like a method's.

An attempt begins with a line of points that shows the noise, and so the *level*: the second difference that
every step should give. Then come rounds. Each sizes its steps along the eigenvectors of the latest estimate
(axes) and then takes them two at a time (pairs). The measurement is reliable when two rounds in a row, with
steps of different lengths, agree in every direction. The method's estimate only chooses the first steps.
"""

from __future__ import annotations

import dataclasses
import math

import numpy as np
from numpy.typing import NDArray

from vrpopt.core.blas_threads import one_blas_thread
from vrpopt.core.events import Measured
from vrpopt.core.noise import LINE_NODES, VISIBLE
from vrpopt.core.protocol import Array, Estimate, Observation
from vrpopt.core.state import saved
from vrpopt.stages.measurement import differences as arithmetic
from vrpopt.stages.measurement.batch import Batch
from vrpopt.stages.measurement.coordinates import RADIUS, LocalCoordinates
from vrpopt.stages.noise_level import NoiseLevel

# The mean of two rounds this close is within 10% of the truth, whether noise or higher terms part them.
_AGREEMENT = 0.07
# Two rounds have levels this far apart: higher terms then part them by as much as they bias their mean. It is
# also the measure of when two levels are alike, and a step counts as on its level within the square root.
_LEVEL_RATIO = 3.0


# The line's length in each attempt, in the user's steps. The first suits most functions, the second those
# whose curvature changes quickly, the third those that are rough on a small scale.
_LINE_LENGTHS = (1e-4, 1e-6, 1e-2)
_LONGEST_STEP = 3.0
_LEAST_DISTINCT = 6  # values on a line; with fewer, rounding has hidden the function
_RESCALING = 6.0  # A line that rounding hides grows by this factor, and steps that fail shrink by it.

_STEP_PER_BLUR = 50.0  # a step is this much longer than the error in a point's position
_LEAST_BLUR = 20.0  # in units of the last place, which leaves room for further tries at a place

_LOOSE_FIT = 10.0  # A step may miss the level by this factor where the noise is far below.
_BOLD_SIZINGS = 2

_INDEPENDENT = 0.3  # below this, it is the directions of a round that are to blame for a disagreement
_MOST_TRIES = 6  # There are so many rounds at most, and so many sizings in each.
_MOST_SETBACKS = 4  # So often, steps may land where the function fails.


@saved
class HessianMeasurement:
    """Values are those of the minimized function. Offsets and steps are in local coordinates."""

    def __init__(
        self, local: LocalCoordinates, estimate: Estimate, noise: NoiseLevel, rng: np.random.Generator
    ) -> None:
        self.local, self._noise_level, self._rng, x = local, noise, rng, local.x
        self.finished = False
        self.finding = Measured(x.tolist(), [], [], RADIUS, "unfinished")  # the best so far
        self._doubt = math.inf  # the disagreement that the finding met with
        self._batch = Batch.at(np.empty((0, 0)))
        self._stage = "line"
        self._attempt = self._rounds = self._sizings = self._setbacks = 0
        self._levels: list[float] = []  # one for each attempt
        self._line_length, self._longest = _LINE_LENGTHS[0], _LONGEST_STEP
        self._blur = _LEAST_BLUR * np.spacing(np.abs(x))
        self._centre = self._noise = self._least_level = self._level = 0.0
        self._faint = False
        self._unit = self._steps = self._weights = np.empty((0, 0))
        self._firsts = self._seconds = np.empty(0)
        self._sizing: NDArray[np.intp] = np.arange(0)  # the steps that the axes stage is taking
        self._previous: list[Array] = []  # the steps, second and first differences of the round to confirm
        self._begin(estimate.metric if estimate.hessian is None else estimate.hessian)

    def _begin(self, guess: Array) -> None:
        """`guess` is the method's Hessian, or a multiple of it."""
        if not self.local.dimension:
            self._finish("held")
            return
        guess = self.local.restrict(guess)
        identity = np.eye(len(guess))
        if not (np.isfinite(guess).all() and guess.any()):
            guess = identity
        self._unit = arithmetic.unit_steps(identity, guess, np.abs(guess).max() * np.finfo(float).eps)
        self._open_line()

    @property
    def waiting(self) -> bool:
        """Whether all that is needed for now has been proposed."""
        return self._batch.waiting

    def covers(self, x: Array) -> bool:
        """Whether `x` is near enough for the measurement to speak for it."""
        steps = np.eye(self.local.dimension) * self._line_length if self._stage == "line" else self._steps
        return self.local.is_near(x, steps, RADIUS)

    def propose(self, id: int) -> Array:
        """A point in the user's units. Call this only until the measurement has finished."""
        return self.local.point(self._batch.propose(id))

    def observe(self, id: int | None, observation: Observation) -> None:
        """Points that are not, or no longer, needed are passed over."""
        if self.finished or (offset := self._batch.expected(id)) is None:
            return
        if self._stage == "line":
            self._blur = np.maximum(self._blur, np.abs(observation.z - self.local.point(offset)))
        self._batch.settle(id, observation.value)
        if (blocked := self._batch.blocked) is not None:
            self._retreat(float(np.linalg.norm(blocked)))
        elif self._batch.complete:
            close = {"line": self._close_line, "axes": self._close_axes, "pairs": self._close_pairs}
            try:
                with one_blas_thread(), np.errstate(all="raise", under="ignore"):
                    close[self._stage]()
            except (FloatingPointError, np.linalg.LinAlgError):  # values like 1e300 that stand for failure
                self._finish("failed")

    def abandon(self, id: int) -> None:
        if self._batch.expected(id) is not None:
            self._batch.settle(id, None)

    def _open(self, stage: str, offsets: Array) -> None:
        self._stage, self._batch = stage, Batch.at(offsets)

    def _room(self, steps: Array) -> Array:
        """The factor by which each step could grow, and still be added to any other."""
        return np.minimum(self.local.reach(steps) / 2, self._longest / np.linalg.norm(steps, axis=-1))

    # The line

    def _line(self) -> tuple[Array, bool]:
        """A direction in which all eigenvectors have a part, and whether it could be longer."""
        line = np.linspace(1, 0.6, len(self._unit)) @ self._unit  # equal weights would cancel at a saddle
        line *= self._line_length / np.linalg.norm(line)
        room = float(self._room(line))
        return line * min(room, 1), room > 1

    def _open_line(self) -> None:
        self._previous = []
        self._open("line", np.outer(LINE_NODES, self._line()[0]))

    def _close_line(self) -> None:
        values, (line, can_grow) = self._batch.values, self._line()
        if (distinct := len(set(values.tolist()))) < _LEAST_DISTINCT and can_grow:
            self._line_length *= _RESCALING if distinct > 1 else _RESCALING**2
            self._open_line()
            return
        if distinct == 1:
            self._finish("flat")
            return
        self._centre, second, scatter = arithmetic.fit_line(LINE_NODES * self._batch.shares, values)
        self._noise = max(self._noise_level.given(scatter), float(np.spacing(np.abs(values).max())))

        # The line also tells the scale of the estimate, or at least a limit to it.
        expected = float(np.square(arithmetic.in_steps(line, self._unit)).sum())
        visible = VISIBLE * self._noise
        self._unit *= math.sqrt(expected / (abs(second) if abs(second) > visible else min(expected, visible)))

        blur = arithmetic.in_steps(self.local.offsets(np.diag(self._blur)), self._unit)
        # Noise disturbs the eigenvalues of n steps √n times as much as one value. It may use half the margin.
        self._least_level = max(
            visible * math.sqrt(len(line)) / (_AGREEMENT / 2),
            _STEP_PER_BLUR**2 * float(np.square(blur).sum(axis=0).max()),
        )
        has_grown = self._line_length > _LINE_LENGTHS[self._attempt]
        level = self._least_level if has_grown else max(self._least_level, abs(second))
        if any(1 / _LEVEL_RATIO < level / earlier < _LEVEL_RATIO for earlier in self._levels):
            self._try_another_scale()
        else:
            self._levels.append(level)
            self._open_round(level)

    # Rounds

    def _open_round(self, level: float) -> None:
        steps = self._unit * math.sqrt(level)
        steps *= np.minimum(self._room(steps), 1)[:, None]
        if self._previous:
            ratios = np.linalg.norm(arithmetic.in_steps(steps, self._previous[0]), axis=1)
            # Steps that are still on the last round's level would share its errors.
            alike = np.abs(np.log(ratios**2)) < math.log(_LEVEL_RATIO) / 2
            longer = math.sqrt(_LEVEL_RATIO) / ratios
            factors = np.where(longer <= self._room(steps), longer, longer / _LEVEL_RATIO)
            steps[alike] *= factors[alike, None]
        self._level, self._steps, self._sizings = level, steps, 0
        self._firsts, self._seconds = np.zeros(len(steps)), np.zeros(len(steps))
        self._open_axes(np.arange(len(steps)))

    def _open_axes(self, which: NDArray[np.intp]) -> None:
        self._sizing = which
        self._open("axes", np.vstack([self._steps[which], -self._steps[which]]))

    def _close_axes(self) -> None:
        batch, which = self._batch, self._sizing
        self._firsts[which], self._seconds[which] = arithmetic.fit_axes(
            batch.shares, batch.values - self._centre
        )
        if self._previous:
            # The axes alone can refute the last round, which saves the pairs.
            expected = np.diag(self._expected())
            gaps, sizes = np.abs(self._seconds - expected), np.maximum(np.abs(expected), self._noise)
            if (doubt := float((gaps / sizes).max())) > _AGREEMENT:
                if self._refute(doubt):
                    return
                self._previous = []
        if not self._previous and self._resize():
            return
        self._faint = bool(np.abs(self._seconds).min() < self._least_level / _LEVEL_RATIO)
        if self._faint and self.finding.steps:
            self._try_another_scale()
        else:
            self._open_pairs()

    def _resize(self) -> bool:
        """Try again the steps that missed the level. Returns whether there are any."""
        self._sizings += 1
        wanted = self._level / np.maximum(np.abs(self._seconds), VISIBLE * self._noise)
        # A cube root also settles where the function is quartic, and a square root would swing for ever.
        factors = np.sqrt(wanted) if self._sizings <= _BOLD_SIZINGS else np.cbrt(wanted)
        factors, tight = np.minimum(factors, self._room(self._steps)), math.sqrt(_LEVEL_RATIO)
        fit = min(max(self._levels[-1] / self._least_level / _LEVEL_RATIO, tight), _LOOSE_FIT)
        missed = (wanted < 1 / fit) | ((wanted > fit) & (factors**3 > tight))
        if not missed.any() or self._sizings > _MOST_TRIES:
            return False
        self._steps[missed] *= factors[missed, None]
        self._open_axes(np.flatnonzero(missed))
        return True

    def _open_pairs(self) -> None:
        order = len(self._steps)
        signs = self._rng.choice([-1.0, 1.0], (2, order * (order - 1) // 2))
        # One side costs half, and will do where the steps are as short as we please.
        central = self._attempt > 0 or self._levels[-1] < _LOOSE_FIT * self._least_level
        self._weights = arithmetic.pair_weights(signs, order, central=central)
        self._open("pairs", self._weights @ self._steps)
        if order == 1:
            self._close_pairs()

    def _close_pairs(self) -> None:
        weights, rises = self._weights * self._batch.shares[:, None], self._batch.values - self._centre
        differences = arithmetic.fit_pairs(weights, rises, self._firsts, self._seconds)
        self._rounds += 1
        self._unit = arithmetic.unit_steps(self._steps, differences, VISIBLE * self._noise)
        if self._previous and not self._faint:
            expected = self._expected()
            if (doubt := arithmetic.disagreement(differences, expected)) <= _AGREEMENT:
                self._offer(self._steps, (differences + expected) / 2, 0.0)
                # Cubic terms cancel in central differences, but matter once the best point moves.
                change = self._change_per_step()
                if len(weights) == len(differences) * (len(differences) - 1) > 0:
                    change = max(change, arithmetic.asymmetry(weights, rises, self._firsts, self._seconds))
                self.finding.radius = _AGREEMENT / max(change, _AGREEMENT / RADIUS)
                self._finish("reliable")
                return
            if self._refute(doubt):
                return
        self._offer(self._steps, differences, math.inf)
        if self._faint or self._rounds >= _MOST_TRIES:
            self._try_another_scale()
            return
        self._previous = [self._steps, differences, self._firsts]
        base = self._levels[-1]
        self._open_round(base * _LEVEL_RATIO if self._level == base else base)

    def _expected(self) -> Array:
        """The differences of this round's steps, going by the last round."""
        steps, differences, _ = self._previous
        weights = arithmetic.in_steps(self._steps, steps)
        return weights @ differences @ weights.T

    def _change_per_step(self) -> float:
        """The curvature's relative change over a step. A cubic term parts the slopes of two rounds."""
        steps, _, firsts = self._previous
        weights = arithmetic.in_steps(self._steps, steps)
        gaps = np.maximum(abs(self._firsts - weights @ firsts) - VISIBLE * self._noise, 0)
        cubics = 6 * gaps / abs(1 - 1 / np.square(weights).sum(axis=1))
        return float((cubics / abs(self._seconds)).max())

    def _refute(self, doubt: float) -> bool:
        """The last round was not confirmed. Returns whether that ends the attempt."""
        steps, differences, _ = self._previous
        if arithmetic.independence(differences) < _INDEPENDENT:
            return False
        self._offer(steps, differences, doubt)
        self._try_another_scale()
        return True

    # Endings

    def _try_another_scale(self) -> None:
        has_grown = self._line_length > _LINE_LENGTHS[self._attempt]
        self._attempt += 1
        while (
            has_grown
            and self._attempt < len(_LINE_LENGTHS)
            and _LINE_LENGTHS[self._attempt] < self._line_length
        ):
            self._attempt += 1  # rounding would hide a shorter line too
        if self._attempt < len(_LINE_LENGTHS) and self._rounds < _MOST_TRIES:
            self._line_length = _LINE_LENGTHS[self._attempt]
            self._open_line()
        else:
            self._finish("flat" if self._faint else "inconsistent")

    def _retreat(self, length: float) -> None:
        self._setbacks += 1
        self._longest = length / _RESCALING
        if self._setbacks >= _MOST_SETBACKS:
            self._finish("failed")
        elif self._stage == "line":
            self._open_line()
        else:
            self._open_round(self._level)

    def _offer(self, steps: Array, differences: Array, doubt: float) -> None:
        if doubt <= self._doubt:
            self._doubt = doubt
            moves, signed = self.local.moves(steps), self._noise_level.problem.sign * differences
            self.finding = dataclasses.replace(
                self.finding, steps=moves.tolist(), differences=signed.tolist()
            )

    def _finish(self, outcome: str) -> None:
        self.finished, self.finding = True, dataclasses.replace(self.finding, outcome=outcome)
