"""Follows a sharp valley, by searching on its floor.

At a kink every move of one variable rises, though the floor may slope. But where one variable is always
set to its best value, the function of the others is smooth, and the default method can descend on that.
"""

from __future__ import annotations

import bisect
import math
from dataclasses import dataclass, field

import numpy as np

from vrpopt.core.events import Measured, Told
from vrpopt.core.noise import SMOOTH_ORDER
from vrpopt.core.protocol import Array, Method, Observation, Task, Verdict
from vrpopt.core.state import saved
from vrpopt.methods.model import ModelPursuit
from vrpopt.stages.moves import levels_of, moved
from vrpopt.stages.polling.poll import Poll
from vrpopt.stages.step_bound import MAX_LEAP

# A floor slopes far less than its walls, so the search on it begins with this many of the poll's moves,
# but between these shares of a variable's scale.
FIRST_MOVES, FIRST_STEPS = 100.0, (0.01, 0.3)
LEAST_SPREAD = 0.01  # Points give a slope only along directions in which they spread by this share.
FORECAST_ERROR = 0.1  # A plane through the floor misses it by about this share of the distance.
PATIENCE_PER_VARIABLE, LEAST_PATIENCE = 2, 5  # It ends after so many points of the floor without a gain.
CUT_ACCURACY = 0.03  # The floor is located to this share of its height above or below the best point.
CUT_GROWTH = 3.0  # A cut that has not yet crossed the floor widens by this factor.
LEVEL_FLOOR = 0.3  # A floor that rises by more than this share of the walls' slope is another wall.
MAX_CUT_POINTS = 12  # A V takes about five. Anything that takes many more is no V.


@saved
@dataclass
class Cut:
    """A line search across the valley, which finds the floor where the lines of its two walls meet."""

    number: int
    place: Array  # This is in the coordinates of the search on the floor.
    next: float
    width: float
    ends: tuple[float, float]  # It goes no further than these offsets.
    offsets: list[float] = field(default_factory=list)
    levels: list[Array] = field(default_factory=list)
    id: int | None = None

    @property
    def values(self) -> Array:
        return np.nan_to_num([levels[0] for levels in self.levels], nan=math.inf, posinf=math.inf)

    def add(self, levels: Array, level: float, tolerance: float) -> bool:
        """Takes the evaluation at `next`. Returns whether another is needed."""
        at = bisect.bisect(self.offsets, self.next)
        self.offsets.insert(at, self.next)
        self.levels.insert(at, levels)
        t, f = self.offsets, self.values
        low = int(f.argmin())
        if len(t) == MAX_CUT_POINTS or (len(t) > 2 and f[low] == f.max()):
            return False
        open_ends = [end for end in (-1, 0) if t[end] != self.ends[end]]
        falling = [end for end in open_ends if f[end] == f[low]]
        if falling or (open_ends and len(t) < 3):
            end = (falling or open_ends)[0]
            self.next = float(np.clip(t[end] + (self.width if end else -self.width), *self.ends))
            self.width *= CUT_GROWTH if len(t) > 1 else 1
            return True
        gaps = [left for left in (low - 1, low) if 0 <= left < len(t) - 1]
        with np.errstate(all="ignore"):
            slopes = [math.nan, *np.diff(f) / np.diff(t), math.nan]
            floor, self.next = min((_meeting(t, f, slopes, left) for left in gaps), default=(math.inf, 0.0))
        if floor == math.inf and len(gaps) == 2:  # The walls are not straight yet.
            left = max(gaps, key=lambda left: t[left + 1] - t[left])
            floor, self.next = 2 * f[low] - min(f[low - 1], f[low + 1]), (t[left] + t[left + 1]) / 2
        return bool(f[low] - floor > max(tolerance, CUT_ACCURACY * abs(f[low] - level)))


def _meeting(t: list[float], f: Array, slopes: list[float], left: int) -> tuple[float, float]:
    """The value and the offset where the walls meet, if that is between the point `left` and the next."""
    down, up = slopes[left], slopes[left + 2]
    # A wall that has only one point is taken to mirror the other.
    down, up = (down if math.isfinite(down) else -up), (up if math.isfinite(up) else -down)
    gap = t[left + 1] - t[left]
    offset = (f[left + 1] - f[left] - up * gap) / (down - up)
    if not (down < 0 < up and t[left] < t[left] + offset < t[left + 1]):
        return math.inf, t[left]
    return float(f[left] + down * offset), float(t[left] + offset)


@saved
@dataclass
class ValleySearch:
    """Shifts are from the poll's centre, in the problem's steps. Stepped variables keep their values."""

    poll: Poll
    rng: np.random.Generator
    across: int
    along: list[int]
    steps: Array
    tolerance: float
    lowest: float
    is_wide: bool  # It may be sharp in several directions, and a cut keeps to the floor in only one.
    floor: list[Array]  # Each point of it has its place, and then its offset across.
    method: Method = field(init=False)  # It searches on the floor.
    slopes: list[float] = field(default_factory=list)  # The floor rose by these shares of a wall's slope.
    cuts: list[Cut] = field(default_factory=list)
    count: int = 0
    misses: int = 0  # So many points of the floor in a row have gained nothing.
    gained: bool = False
    finding: Measured | None = None
    ground: float = 1.0  # Gains have been made this many steps away. The guard's rule holds here too.

    @classmethod
    def begin(cls, poll: Poll, rng: np.random.Generator, *, is_wide: bool, gained: bool) -> ValleySearch:
        steps, kinks = np.maximum(poll.steps, poll.way), poll.kinks()
        across = max(kinks, key=lambda i: kinks[i][1] / kinks[i][0] * steps[i])
        along = [i for i in range(len(steps)) if i != across and i not in poll.problem.space.grids]
        (length, rise), seen = kinks[across], np.zeros(len(steps))
        wall = rise / length * steps[across]
        for side in poll.sides[: 2 * len(steps)]:
            i = side.move.variable
            seen[i] = max(seen[i], side.seen)
            if side.rise > 0:  # A variable's step may be far too short to matter beside the wall.
                steps[i] = max(steps[i], side.seen * (wall / side.rise) ** (1 / SMOOTH_ORDER))
        steps = np.clip(FIRST_MOVES * seen, *np.multiply.outer(FIRST_STEPS, steps))
        tolerance, level = poll.noise.visible()[0], poll.noise.level[0]
        return cls(
            poll,
            rng,
            across,
            along,
            steps,
            tolerance,
            float(level),
            is_wide,
            [np.zeros(len(along) + 1)],
            gained=gained,
        )

    def __post_init__(self) -> None:
        start, constraints = np.zeros(len(self.along)), self.poll.problem.constraints
        lower, upper = self._room()
        task = Task(
            start,
            lower[self.along],
            upper[self.along],
            equalities=constraints.equalities,
            ctol=constraints.ctol,
            limits=constraints.limits,
        )
        self.method, levels = ModelPursuit()._start(task, self.rng), self.poll.noise.samples[0]
        self.method.observe(None, Observation.plain(start, self.lowest, levels[1:].tolist()))

    @property
    def finished(self) -> bool:
        return self._is_out_of_patience and not self.cuts

    @property
    def refuted(self) -> bool:
        return self.gained or self.poll.refuted

    @property
    def confirmed(self) -> Verdict | None:
        if not self.finished or self.refuted:
            return None
        is_floor = not self.is_wide or sorted(self.slopes)[len(self.slopes) // 2] < LEVEL_FLOOR
        return self.poll.verdict and (self.poll.verdict if is_floor else Verdict.STALLED)

    @property
    def idle(self) -> list[int]:
        return self.poll.idle

    def stretch(self) -> Array:
        return np.maximum(self.poll.stretch(), self.steps)

    @property
    def waiting(self) -> bool:
        return bool(self.cuts) and all(cut.id is not None for cut in self.cuts) and not self._has_room

    def propose(self, id: int) -> bytes | None:
        """None while all that it needs is pending."""
        cut = next((cut for cut in self.cuts if cut.id is None), None)
        if cut is None:
            if not self._has_room:
                return None
            place = np.clip(self.method.propose(self.count), -MAX_LEAP * self.ground, MAX_LEAP * self.ground)
            offset, width = self._forecast(place)
            low, high = (float(room[self.across]) for room in self._room())
            reach = MAX_LEAP * max(1.0, float(abs(place).max()))
            low, high = max(low, -reach), min(high, reach)
            self.cuts.append(cut := Cut(self.count, place, min(max(offset, low), high), width, (low, high)))
            self.count += 1
        cut.id = id
        return moved(self.poll.problem, self.poll.centre, self._shift(cut.place, cut.next), self.steps)

    def _shift(self, place: Array, offset: float) -> Array:
        shift = np.zeros(len(self.steps))
        shift[self.along], shift[self.across] = place, offset
        return shift * self.steps

    def observe(self, id: int | None, told: Told | None) -> bool:
        """Whether it had asked for this evaluation. None stands for one that cannot be had."""
        cut = next((cut for cut in self.cuts if id is not None and cut.id == id), None)
        if cut is None:
            return self.poll.observe(id, told)
        cut.id = None
        levels = levels_of(self.poll.problem, told) if told else self.poll.noise.samples[0] * math.nan
        if told and self.poll.noise.is_feasible(told) and levels[0] < self.lowest - self.tolerance:
            self.lowest, self.gained, self.misses = float(levels[0]), True, -1
            self.ground = max(self.ground, float(abs(cut.place).max()))
        if not cut.add(levels, self.lowest, self.tolerance):
            self.cuts, self.misses = [other for other in self.cuts if other is not cut], self.misses + 1
            levels = cut.levels[low := int(cut.values.argmin())]
            self.floor.append(np.append(cut.place, cut.offsets[low]))
            shift = self._shift(cut.place, cut.offsets[low])
            wall = math.hypot(*(shift[i] * rise / length for i, (length, rise) in self.poll.kinks().items()))
            self.slopes.append((float(cut.values[low]) - self.lowest) / wall if wall else math.inf)
            self.method.observe(
                cut.number, Observation.plain(cut.place, float(levels[0]), levels[1:].tolist())
            )
        return True

    @property
    def _is_out_of_patience(self) -> bool:
        patience = LEAST_PATIENCE + PATIENCE_PER_VARIABLE * len(self.along)
        return self.misses >= patience

    @property
    def _has_room(self) -> bool:
        """More cuts side by side than a gradient needs would use up the patience before any could count."""
        return not self._is_out_of_patience and len(self.cuts) < len(self.along)

    def _room(self) -> tuple[Array, Array]:
        space, origin = self.poll.problem.space, self.poll.origin
        return np.minimum(space.z_lower - origin, 0) / self.steps, np.maximum(
            space.z_upper - origin, 0
        ) / self.steps

    def _forecast(self, place: Array) -> tuple[float, float]:
        """The floor's offset on a plane through its nearest points, and a first width for the cut."""
        floor = np.array(self.floor)
        distances = np.linalg.norm(floor[:, :-1] - place, axis=1)
        near = floor[distances.argsort(kind="stable")[: len(place) + 1]]
        moves = near[1:] - near[0]
        # Points that all but coincide say nothing of the slope at this distance.
        moves = moves[np.linalg.norm(moves[:, :-1], axis=1) > LEAST_SPREAD * distances.min()]
        slopes = np.linalg.lstsq(moves[:, :-1], moves[:, -1], rcond=LEAST_SPREAD)[0]
        least = self.poll.kinks()[self.across][0] / self.steps[self.across]
        share = FORECAST_ERROR if len(near) > len(place) else 1.0
        return float(near[0, -1] + slopes @ (place - near[0, :-1])), max(least, share * distances.min())
