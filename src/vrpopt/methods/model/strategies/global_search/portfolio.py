"""The global search as the optimizer sees it: which explorer or descent gets the next evaluation."""

from __future__ import annotations

import dataclasses
import math
from dataclasses import dataclass, field

import numpy as np

from vrpopt.core.blas_threads import one_blas_thread
from vrpopt.core.protocol import Array, Estimate, Observation, Task
from vrpopt.core.state import saved
from vrpopt.methods.model.archive import Scores
from vrpopt.methods.model.estimate import estimate_of
from vrpopt.methods.model.strategies.global_search.basin import Basin, Progress
from vrpopt.methods.model.strategies.global_search.budget import Budget
from vrpopt.methods.model.strategies.global_search.domain import Domain
from vrpopt.methods.model.strategies.global_search.exploration import AxisJumps, Explorer, SpaceFilling
from vrpopt.methods.model.strategies.global_search.global_model import GlobalModel
from vrpopt.methods.model.strategies.global_search.improvement import Improvement
from vrpopt.methods.model.strategies.global_search.minima import KnownMinima
from vrpopt.methods.model.strategies.global_search.trend import Trend
from vrpopt.methods.model.strategies.saving import SavedStrategy
from vrpopt.methods.model.strategies.starts import Starts

# Each strategy has a share of 1. One that suits the function has this, and so has the finishing of the best
# basin. Finishing the others seldom improves the result.
FAVOURED_SHARE, RUNNER_UP_SHARE = 5.0, 0.3
LEADER_WORKERS = 2  # A descent gains little from more than so many workers for each variable.
REDRAWS = 8  # An explorer draws again up to so many times, while the global model expects a failure.


@saved
@dataclass(eq=False)
class Strategy:
    """An explorer and the descents that it has started."""

    explorer: Explorer
    racing: list[Basin] = field(default_factory=list)
    turn: float = 0.0  # Each evaluation adds the inverse of the share, and the least goes next.


class Portfolio(SavedStrategy):
    """A `Method` that never has a verdict. It plans for the present budget, so a run can be extended."""

    def __init__(self, task: Task, rng: np.random.Generator, window: int | None) -> None:
        self._task, self._rng = task, rng
        starts = Starts.of(Scores(task), rng, window)
        self._domain = domain = Domain.of(starts)
        self._minima = KnownMinima(domain)
        self._first = self._from_start = Basin(domain, starts.first())
        self._filling = SpaceFilling(domain)
        self._model = GlobalModel(domain)
        self._improvement = Improvement(domain, self._filling, self._model)
        self._strategies = [
            Strategy(self._filling, [self._first]),
            Strategy(Trend.of(domain)),
            Strategy(AxisJumps(domain)),
            Strategy(self._improvement),
        ]
        self._is_surveyed = False
        self._finishing_turn = 0.0
        self._leader: Basin | None = self._first  # It goes before all turns, as long as it makes progress.
        self._winner: Strategy | None = None
        self._askers: dict[int, tuple[Explorer | Basin | KnownMinima, Strategy | None]] = {}
        self.evaluations_left = math.inf  # The run sets this for each proposal, as a budget can grow.

    def propose(self, id: int) -> Array:
        with np.errstate(all="ignore"), one_blas_thread():
            asker, _ = self._askers[id] = self._next_asker()
            x = asker.propose(id)
            for _ in range(REDRAWS if isinstance(asker, SpaceFilling | Trend | AxisJumps) else 0):
                if self._model.expects_success(x):
                    break
                asker.abandon(id)
                x = asker.propose(id)
            return x

    def observe(self, id: int | None, observation: Observation) -> None:
        row = self._domain.starts.scores.add(observation)
        if self._domain.best is None:
            self._domain.note_typical(row)
        with np.errstate(all="ignore"), one_blas_thread():
            if id is None:
                self._adopt(row)
                return
            asker, strategy = self._askers.pop(id)
            if self._domain.note(row) and strategy is not None and asker is not self._first:
                self._winner = strategy
            asker.observe(id, row)
            if isinstance(asker, Basin) and asker.descent is not None:
                self._review(asker)
            elif row == self._domain.best and isinstance(asker, KnownMinima | Basin):
                self._filling.observe(None, row)  # Nobody else would descend from it.

    def abandon(self, id: int) -> None:
        self._askers.pop(id)[0].abandon(id)

    def verdict(self) -> None:
        """A better minimum may always exist."""

    def estimate(self) -> Estimate:
        basins = [basin for basin in self._minima.basins + self._racing if basin.descent]
        best = min(basins, key=lambda basin: basin.rank, default=None)
        estimate = Estimate(np.eye(self._task.n))
        if best is not None and best.descent is not None:
            with np.errstate(all="ignore"), one_blas_thread():
                estimate = estimate_of(best.descent)
            if best.row != self._domain.best:  # Its derivatives belong to another point.
                estimate = dataclasses.replace(estimate, hessian=None, jacobian=None)
        return dataclasses.replace(estimate, minima=self._minima.listed())

    @property
    def _racing(self) -> list[Basin]:
        return [basin for strategy in self._strategies for basin in strategy.racing]

    @property
    def _budget(self) -> Budget:
        spent = self._domain.starts.scores.count + len(self._askers)
        return Budget(self._domain.size, spent, self.evaluations_left)

    def _next_asker(self) -> tuple[Explorer | Basin | KnownMinima, Strategy | None]:
        budget = self._budget
        if budget.spent and not self._is_surveyed:  # The first descent asks for the start.
            if budget.is_surveying:
                return self._improvement, self._strategies[-1]
            self._end_survey()
        if self._minima.untested():
            return self._minima, None
        leader, own = self._leader, self._from_start
        if leader is None and own.row is not None and self._strategy_of(own):
            leader = own
        if budget.is_closing:
            going = self._racing + self._minima.unfinished()
            leader = next((basin for basin in going if basin.row == self._domain.best), leader)
        if leader and leader.descent and leader.pending < LEADER_WORKERS * self._domain.size:
            return leader, self._strategy_of(leader)
        return self._next_in_turn(budget)

    def _end_survey(self) -> None:
        """If it has beaten the start, the first descent sets out from its best point instead.

        The start's own goes second. On a short budget, the start competes with the other samples for that.
        """
        self._is_surveyed, self._winner = True, None  # The survey has had no rival.
        if (descent := self._improvement.start_from_best()) is None:
            return
        if (row := self._first.row) is not None and self._budget.is_short:
            self._strategies[0].racing.remove(self._first)
            self._filling.observe(None, row)
        self._first = self._leader = Basin(self._domain, descent, descent.row)
        self._strategies[-1].racing.append(self._first)

    def _next_in_turn(self, budget: Budget) -> tuple[Explorer | Basin, Strategy | None]:
        """A short budget has room only for descents from the samples, one after another."""
        # Many narrow descents waste fewer evaluations, and a few wide ones end sooner. This balances the two.
        width = math.ceil(math.sqrt(len(self._askers) + 1) / 2)
        strategy = (
            self._strategies[0] if budget.is_short else min(self._strategies, key=lambda each: each.turn)
        )
        if self._finishing_turn <= strategy.turn and not budget.puts_off_polishing:
            self._finishing_turn = strategy.turn
            for basin in self._minima.unfinished():
                if basin.pending < width:
                    share = FAVOURED_SHARE if basin.row == self._domain.best else RUNNER_UP_SHARE
                    self._finishing_turn += 1 / share
                    return basin, None
        strategy.turn += 1 / self._share(strategy)
        for basin in strategy.racing:
            if basin.pending < width:
                return basin, strategy
        if (descent := strategy.explorer.take_start()) is None:
            return strategy.explorer, strategy
        strategy.racing.append(Basin(self._domain, descent, descent.row))
        return strategy.racing[-1], strategy

    def _share(self, strategy: Strategy) -> float:
        """It suits the function if it found the best point, or if it is the trend and there are ripples."""
        sees_further = self._first.is_rugged and isinstance(strategy.explorer, Trend)
        share = FAVOURED_SHARE if strategy is self._winner or sees_further else 1.0
        return share * self._improvement.credit if strategy.explorer is self._improvement else share

    def _adopt(self, row: int) -> None:
        """The first descent sets out from the best of the earlier evaluations. Any other may be a start."""
        if not self._domain.allows(self._domain.points[row]):
            return
        self._domain.note(row)
        if self._first.descent is not None and not self._first.age:
            self._first.observe(None, row)
        if row != self._first.row:
            self._filling.observe(None, row)

    def _review(self, basin: Basin) -> None:
        """After each of its evaluations, a descent may take the lead, lose it, or leave the race."""
        strategy, is_ahead = self._strategy_of(basin), basin.deficit() <= 0
        if is_ahead and basin.descent and basin.descent.plan:
            self._domain.merit = basin.descent.merit
        # Until another minimum is known there may be only one, so the first descent goes all the way.
        goes_all_the_way = basin is self._first and not basin.is_rugged
        resting = (
            basin.ended or basin.is_idle() or (basin.progress is not Progress.OPEN and not goes_all_the_way)
        )
        resting = resting or (self._budget.puts_off_polishing and basin.is_levelling_off())
        absorbed = self._minima.absorb(basin)
        if is_ahead and not resting and not absorbed:
            self._leader = basin
        elif self._leader is basin and (resting or absorbed or basin.row is not None):
            self._leader = None
        # The minimum that a local search would have found is worth knowing, even if it is not the best.
        may_give_up = basin is not self._from_start
        if absorbed or strategy is None or resting or (may_give_up and basin.is_hopeless()):
            if strategy is not None:
                strategy.racing.remove(basin)
            if not absorbed:
                self._minima.record(basin)

    def _strategy_of(self, basin: Basin) -> Strategy | None:
        return next((strategy for strategy in self._strategies if basin in strategy.racing), None)
