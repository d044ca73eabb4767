"""`VRPOptimizer`: checks what the user hands over, and passes it to the run."""

from __future__ import annotations

import contextlib
import copy
import os
import pickle
import weakref
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import Bounds, LinearConstraint, OptimizeResult

from vrpopt.core.events import StoppingCriteria, encode
from vrpopt.core.points import FLOAT, Point
from vrpopt.core.protocol import Settings
from vrpopt.history import Evaluation, History
from vrpopt.inference.summary import as_html, as_text
from vrpopt.methods import DEFAULT_METHOD, read_method, rebuild_method
from vrpopt.methods.model import ModelPursuit
from vrpopt.problem.agreement import read_target, warn_of_opening
from vrpopt.problem.arguments import (
    as_column,
    as_count,
    as_definite,
    as_generator,
    as_positive,
)
from vrpopt.problem.combination import Combination
from vrpopt.problem.constraints import Constraints
from vrpopt.problem.definition import Problem, is_global
from vrpopt.problem.labels import order_matrix, order_rows
from vrpopt.problem.likelihood import Likelihood
from vrpopt.problem.objectives import read_signs, refuse_for_front
from vrpopt.problem.prior import Prior
from vrpopt.problem.space import Space
from vrpopt.problem.tolerances import read_tolerances
from vrpopt.problem.variable import Variable, read_labels, read_variables
from vrpopt.result import make_result
from vrpopt.run.checkpoint.journal import Checkpoint, Contents, Journal, locate, read_checkpoint
from vrpopt.run.earlier import take_earlier
from vrpopt.run.pickles import upgrade_optimizer
from vrpopt.run.session import Session
from vrpopt.run.state import Run
from vrpopt.run.stopping import Status
from vrpopt.stages.posterior.region import check_posterior
from vrpopt.version import __version__

# The runs of this process that write a checkpoint.
_writers: weakref.WeakValueDictionary[Path, Session] = weakref.WeakValueDictionary()


class VRPOptimizer:
    """Minimizes a function that you evaluate yourself: `ask` for a point, `tell` its value.

    Any number of points can be pending, results can come in any order, and no point is asked twice. The
    optimizer may be called from several threads. It can be pickled and copied; a copy continues exactly
    as the original would, but does not write to its checkpoint.

    Args:
        x0: The start: a list or array, or a dict that names the variables, in which case points are dicts.
            Each entry is a number or a `Variable`.
        step: The size of a first move that makes sense: one number, one for each variable, or a dict by
            name. By default 0.3 |x0| (0.3 at zero), and at most a third of the range.
        bounds: A `(lower, upper)` pair for each variable with None for an open side, a dict of pairs by
            name, or a `scipy.optimize.Bounds`. They hold exactly for every point asked.
        combine: Tell an array of outputs for each point, such as the residuals of a fit, in place of one
            value. Each output is then modelled, which takes far fewer evaluations. The value is their sum
            of `"squares"`, the sum of their sizes (`"abs"`), their `"max"`, or what a cheap function
            `(x, outputs)` returns. That function is also called at predicted outputs, many times in an `ask`.
        objectives: With 2 to 6, tell as many values for each point, or let `combine` be a function that
            returns them. The search then looks for their trade-off, `result.front`.
        sigma: With `combine="squares"`, each output's standard deviation: one for all, or one for each. `inf`
            marks a forecast, which is modelled and not fitted. A text names a group whose level is estimated;
            by default all outputs are one such group.
        prior: With `combine="squares"`, a normal prior `(mean, spread)`. Each is one number, one for each
            variable or a dict by name, and `spread` may be a covariance matrix. For a log variable the mean
            is in its own units and the spread in decades. A spread of `inf` means no prior. It may also
            be `{"ensemble": draws}`, or `{"mean": mean, "root": root}` for the covariance `root @ root.T`.
        method: `"model"`, `"store"`, `"corr"`, `"fixed"`, or a `ModelPursuit` or `RandomPursuit`.
        search: `"local"` stops at the first minimum. `"global"` looks for the best of several until the
            budget is spent. It needs finite bounds, and `max_evals` or `max_time`.
        maximize: Look for the largest value. All values in and out keep their sign. With `combine`, this
            needs a function. With several objectives it can be a list.
        max_evals: The budget. Every evaluation told counts, failed and earlier ones too.
        target: Stop once a feasible point has this value or a better one. A fit can stop once its misfit
            agrees with its `"sigma"`, or at `{"misfit": number}`.
        max_time: Stop this many seconds after the optimizer was created or resumed.
        xtol: Stop when the point is settled to this distance, in the variables' units; for a log variable
            it is relative. By default the method decides.
        ftol: Stop when less than this is left to gain, in the objective's units. By default about 1e-11
            of the decrease so far, or a thousandth of a fit's standard error. 0 goes on to rounding.
            With several objectives it is a share of the front's hypervolume.
        n_constraints: The number of constraint values that come with each evaluation. Each is met when it
            is at most zero.
        equalities: The indices of those among them that must equal zero instead.
        linear_constraints: One `scipy.optimize.LinearConstraint` or a list. They hold, to rounding, for
            every point asked.
        ctol: The violation up to which a constraint counts as met. By default each has a tolerance that
            follows its own size.
        hess: A positive definite Hessian known in advance (of -f when maximizing), as the first metric.
        cov: A covariance matrix, whose inverse takes the place of `hess`.
        measure_hess: Once the search has ended, spend further evaluations on a reliable `result.hess`: for
            n variables about n² + 3n, and twice that under noise. They come out of `max_evals`. With
            `combine="squares"` it measures `result.jac` instead, unless the test of success has done so.
        posterior: With `combine="squares"`, spend further evaluations on `result.posterior`, until its
            intervals are accurate. They come out of `max_evals`, of which up to half is kept for them.
        pass_rate: With tolerances on variables, go on from the optimum to the best design of whose parts at
            least this share meets the constraints.
        seed: An integer or a `numpy.random.Generator`, to make the run repeatable.
        checkpoint: A file that every `tell` reaches before it returns. If it exists the run resumes from
            it, with its random state, and first offers the points that were pending.
        earlier: Another run's evaluations to begin with: its checkpoint, result or history, or a list of
            `Evaluation`. The bounds, start, linear constraints and `combine` may differ.

    Raises:
        ValueError: An argument has a wrong shape or value, or the method cannot take the problem.
        CheckpointError: The checkpoint has another writer, another problem or a newer format.
    """

    def __init__(
        self,
        x0: ArrayLike | Sequence[float | Variable] | Mapping[str, float | Variable],
        step: ArrayLike | Mapping[str, float] | None = None,
        *,
        bounds: Bounds | Iterable[Any] | None = None,
        combine: str | Callable[[Point, Any], float] | Combination | None = None,
        objectives: int = 1,
        sigma: Any = None,
        prior: tuple[Any, Any] | Mapping[str, Any] | None = None,
        method: str | Settings = DEFAULT_METHOD,
        search: Literal["local", "global"] = "local",
        maximize: bool | Sequence[bool] = False,
        max_evals: int | None = None,
        target: float | Literal["sigma"] | Mapping[str, float] | None = None,
        max_time: float | None = None,
        xtol: float | None = None,
        ftol: float | None = None,
        n_constraints: int = 0,
        equalities: Iterable[int] = (),
        linear_constraints: LinearConstraint | Sequence[LinearConstraint] | None = None,
        ctol: float | None = None,
        hess: ArrayLike | None = None,
        cov: ArrayLike | None = None,
        measure_hess: bool = False,
        posterior: bool = False,
        pass_rate: float | None = None,
        seed: int | np.random.Generator | None = None,
        checkpoint: str | os.PathLike[str] | Checkpoint | None = None,
        earlier: str | os.PathLike[str] | OptimizeResult | Iterable[Evaluation] | None = None,
    ) -> None:
        space = Space(*read_variables(x0, step, bounds), read_labels(x0))
        hess, cov = order_matrix("hess", hess, space.labels), order_matrix("cov", cov, space.labels)
        if cov is not None:
            if hess is not None:
                raise ValueError("give hess or cov, not both")
            inverse = np.linalg.inv(as_definite("cov", cov, space.n))
            hess = (inverse + inverse.T) / 2
        if is_global(search) and max_evals is None and max_time is None:
            raise ValueError('search="global" never ends by itself, so it needs max_evals or max_time')
        signs = read_signs(objectives, maximize)
        if signs[1:]:
            refuse_for_front(target=target, xtol=xtol, cov=cov, hess=hess, measure_hess=measure_hess or None)
            if not isinstance(read_method(method), ModelPursuit):
                raise ValueError(f'several objectives need method="model", not {method!r}')
        problem = Problem(
            space,
            Constraints.read(space, n_constraints, equalities, linear_constraints, ctol),
            sign=signs[0],
            method=read_method(method),
            xtol=None if xtol is None else as_positive("xtol", xtol, or_zero=True),
            ftol=None if ftol is None else as_positive("ftol", ftol, or_zero=True),
            hess=None if hess is None else as_definite("hess", hess, space.n),
            combination=Combination.read(combine, signs),
            is_global=is_global(search),
            signs=signs if signs[1:] else (),
        )
        known = Prior.read(prior, space)
        if isinstance(combine, str) and combine == "squares":
            problem = problem.as_fit(Likelihood.read(sigma), known)
        elif sigma is not None or known is not None:
            name = "sigma" if known is None else "a prior"
            raise ValueError(f'{name} belongs to a fit: return the residuals, and set combine="squares"')
        limits = StoppingCriteria(
            max_evals=None if max_evals is None else as_count("max_evals", max_evals, 1),
            max_time=None if max_time is None else as_positive("max_time", max_time),
            measure_hess=bool(measure_hess),
            posterior=bool(posterior),
            **read_tolerances(problem, pass_rate),
            **read_target(target, problem),
        )
        check_posterior(problem, limits)
        warn_of_opening(problem)
        evaluations = read_earlier(earlier)
        self._adopt(_start(problem, as_generator(seed), limits, checkpoint))
        try:
            take_earlier(self._session, evaluations)
        except BaseException:
            self.close()
            raise

    def _adopt(self, session: Session) -> None:
        self._session = session
        self._lent: dict[int, Point] = {}  # the very arrays and dicts that `ask` returned, by id

    @property
    def _run(self) -> Run:
        return self._session.run

    @property
    def _space(self) -> Space:
        return self._session.problem.space

    def ask(self, k: int | None = None) -> Point:
        """Get points to evaluate. This never waits for pending ones, and goes on working after convergence.

        Args:
            k: How many points. There are fewer only where the budget or a grid ends.

        Returns:
            A new float64 array of shape (n,), or with `k` of shape (k, n). For named variables a dict, or
            a list of dicts.

        Raises:
            RuntimeError: No point is left in the budget or on the grid; `done` is then true.
        """
        with self._session.lock:
            pending = self._session.record.pending
            if k is None:
                (id,) = self._session.ask(1)
                x = self._lent[id] = self._space.present(pending[id])
                return x
            ids = self._session.ask(as_count("k", k, 0))
            xs = self._space.present_all([pending[id] for id in ids])
            self._lent.update(zip(ids, xs, strict=True))
            return xs

    def tell(
        self,
        x: Any,
        y: Any,
        constraints: Any = None,
        *,
        notes: Mapping[str, Any] | Sequence[Mapping[str, Any] | None] | None = None,
        asked: Any = None,
    ) -> None:
        """Report one evaluation, or several with one entry for each in every argument.

        A point that lost digits in a text file still settles its pending entry, and is recorded as told.
        A point that was never asked is welcome at any time. If the call raises because of its arguments or
        the disk, nothing has been recorded and it can be repeated.

        Args:
            x: Where the function was evaluated.
            y: Its value. NaN, infinity or None mean that the evaluation failed. With `combine`, its outputs:
                up to a million numbers, in an array of the same shape each time. It failed if any of them is
                not finite. With several objectives and no `combine`, a value for each.
            constraints: The `n_constraints` constraint values. A failed evaluation needs none.
            notes: A small dict that JSON can hold, kept with the evaluation in history and checkpoint.
            asked: The pending point that this answers, if `x` is too far from it to be recognized.

        Raises:
            ValueError: An argument has the wrong shape, `asked` is not pending, or `x` is a point from `ask`
                that has been overwritten.
            OSError: The checkpoint could not be written.
        """
        with self._session.lock:
            # Most calls return one array as it was asked, which needs no further checks.
            if type(x) is np.ndarray and x.dtype is FLOAT and x.ndim == 1 and asked is None:
                key = x.tobytes()
                if (id := self._session.record.pending_ids.get(key)) is not None:
                    self._run.tell([self._session.intake.evaluation(id, key, y, constraints, notes)])
                    self._lent.pop(id, None)
                    return

            keys, single = self._space.read("x", x)
            ids = self._session.record.match(keys) if asked is None else self._pending_ids("asked", asked)
            if len(ids) != len(keys):
                raise ValueError(f"asked has {len(ids)} points, but x has {len(keys)}")
            self._refuse_overwritten({key for id, key in zip(ids, keys, strict=True) if id is None})
            if single:
                evaluations = [self._session.intake.evaluation(ids[0], keys[0], y, constraints, notes)]
            else:
                columns = [
                    [None] * len(keys)
                    if given is None and name != "y"
                    else as_column(name, order_rows(name, given, x), len(keys))
                    for name, given in (("y", y), ("constraints", constraints), ("notes", notes))
                ]
                evaluations = self._session.intake.evaluations(ids, keys, *columns)
            self._session.tell_all(evaluations)

    def abandon(self, x: Any) -> None:
        """Give up one pending point, or several, that will not be evaluated.

        Unlike a failure this says nothing about the function, and costs none of the budget. The point is
        not asked again; should its value arrive after all, `tell` takes it.

        Raises:
            ValueError: A point is not pending.
        """
        with self._session.lock:
            self._session.abandon(*self._pending_ids("x", x))

    def measure_hess(self, max_evals: int | None = None) -> None:
        """Switch `measure_hess` on, as after a run: `done` is false again until the Hessian is measured.

        Args:
            max_evals: A new budget for the whole run, where the old one leaves too little.
        """
        if self._session.problem.signs:
            refuse_for_front(measure_hess=True)
        self._switch_on("measure_hess", max_evals)

    def sample_posterior(self, max_evals: int | None = None) -> None:
        """Switch `posterior` on, as after a fit: `done` is false again until its intervals are accurate.

        Args:
            max_evals: A new budget for the whole run, where the old one leaves too little.
        """
        self._switch_on("posterior", max_evals)

    def _switch_on(self, stage: str, max_evals: int | None) -> None:
        with self._session.lock:
            limits = copy.copy(self._session.record.limits)
            setattr(limits, stage, True)
            if max_evals is not None:
                limits.max_evals = as_count("max_evals", max_evals, 1)
            check_posterior(self._session.problem, limits)
            self._run.set_limits(limits)

    @property
    def pending(self) -> Any:
        """The points asked and not yet told, oldest first: rows of an array, or a list of dicts."""
        with self._session.lock:
            return self._space.present_all(list(self._session.record.pending.values()))

    @property
    def done(self) -> bool:
        """Whether a stopping rule has fired. Pending points count toward the budget."""
        return self._session.done

    @property
    def history(self) -> History:
        """Every evaluation so far, in the user's units."""
        return history_of(self._session)

    @property
    def result(self) -> OptimizeResult:
        """The outcome so far, as a `scipy.optimize.OptimizeResult`.

        | Field | Meaning |
        | --- | --- |
        | `x`, `fun` | The best feasible evaluation, else the least infeasible; at first the start and NaN. |
        | `outputs`, `jac` | With `combine`: the outputs at `x`, and their Jacobian or None. |
        | `front` | With several objectives, their `Front`; `x` is then a compromise on it. Otherwise None. |
        | `misfit` | For a fit: the data's part of `fun`, without the prior's. |
        | `posterior` | With `posterior=True`, the fit's `Posterior` once the search has ended. |
        | `minima` | The distinct local minima found, best first: `x`, `fun`, `count` and `converged`. |
        | `nfev`, `nfail` | The number of evaluations told, and of failures among them. |
        | `success` | True only with evidence of a minimum, or at the target. |
        | `status`, `message` | Why the run ended, as a `Status` and in words. |
        | `remaining` | What the method's model thinks is left to gain, or None if it cannot say. |
        | `maxcv`, `constraints` | The largest violation at `x`, and the evaluated constraints there. |
        | `active`, `active_linear` | Indices of the constraints and linear rows that bind at `x`. |
        | `multipliers` | The price of each evaluated constraint, and then of each linear row. |
        | `prices`, `sensitivities` | The `Prices` of all limits with their errors, and the `Sensitivities`. |
        | `tolerances` | With tolerances on variables, the `Tolerances`: how the made parts would turn out. |
        | `x_fit`, `fun_fit`, `noise` | Under noise: the fitted best point, its value, and the noise level. |
        | `hess`, `hess_inv` | The objective's Hessian at `x` and its inverse, or None. |
        | `hess_reliable`, `hess_message` | Whether it has been measured to 10%, and if not, why. |
        | `no_effect` | The variables that the test of success moved far, to no visible effect. |
        | `history` | The same as the optimizer's `history`. |
        """
        return result_of(self._session)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the run to a checkpoint, replacing the file if it exists.

        Raises:
            CheckpointError: Another optimizer is writing that file.
        """
        self._session.save(locate(path))

    @classmethod
    def load(
        cls,
        path: str | os.PathLike[str],
        *,
        combine: str | Callable[[Point, Any], float] | Combination | None = None,
    ) -> Self:
        """Read a checkpoint into a new optimizer, which does not write to it. This is safe during a run.

        After `save`, the copy continues exactly as the original would: its pending points are still yours
        to tell. From a file written through `checkpoint=`, it offers them again.

        Args:
            path: The checkpoint.
            combine: The run's function, if it has one, since no function is stored. Without it the run can
                be read, but cannot go on.

        Raises:
            CheckpointError: The file is not a checkpoint, has a newer format, or had another `combine`.
        """
        log, optimizer = locate(path), cls.__new__(cls)
        optimizer._adopt(Session.read(log, read_checkpoint(log), combine))
        return optimizer

    def close(self) -> None:
        """Release the checkpoint for another writer. `result` and `history` stay available.

        Leaving a `with` block does the same. Nothing is lost if the optimizer is never closed.
        """
        self._session.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def __getstate__(self) -> dict[str, Any]:
        """What a checkpoint holds, so that no change inside the package can spoil a pickle."""
        with self._session.lock:
            problem, cache = self._run.problem, self._run.search.state()
            return self._transient_state() | {
                "problem": problem.identity(),
                "events": [encode(event) for event in self._session.record.events],
                "combine": problem.combination and problem.combination.pickled_function(),
                "cache": {__version__: cache},
            }

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = upgrade_optimizer(state)
        stored = Contents.decoded(state["problem"], state["fingerprint"], state["events"])
        if (cache := state.get("cache", {}).get(__version__)) is not None:
            stored.snapshot = len(stored.events), cache
        combine = None
        with contextlib.suppress(Exception):  # Without its function, the run can still be read.
            combine = pickle.loads(state["combine"])
        problem = Problem.rebuild(
            stored.problem, stored.tuning, rebuild_method(stored.tuning.get("method")), combine
        )
        problem.space.labels = problem.space.names or state.get("labels")
        self._continue(problem, stored, state)

    def __copy__(self) -> Self:
        with self._session.lock:
            cache, events = self._run.search.state(), list(self._session.record.events)
            twin = type(self).__new__(type(self))
            stored = Contents({}, self._session.fingerprint, events, (len(events), cache))
            twin._continue(self._run.problem, stored, self._transient_state())
            return twin

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self.__copy__()  # All that two copies share is never changed.

    def _transient_state(self) -> dict[str, Any]:
        # Any other attribute comes from the user or a subclass, and goes into a copy as it is.
        attributes = {name: part for name, part in vars(self).items() if name not in ("_session", "_lent")}
        return self._session.transient_state() | {"labels": self._space.labels, "attributes": attributes}

    def _continue(self, problem: Problem, stored: Contents, transient: dict[str, Any]) -> None:
        self._adopt(Session.restored(problem, stored, transient))
        vars(self).update(copy.deepcopy(transient.get("attributes", {})))

    def __repr__(self) -> str:
        with self._session.lock:
            record, status = self._session.record, self._session.status
            best = "" if record.best is None else f", best {record.told[record.best].fun:.6g}"
            if self._session.problem.signs:
                best = f", front of {len(record.front)}"
            return (
                f"<VRPOptimizer of {self._space.n} variables, {status.name}: "
                f"{len(record.told)} told, {len(record.pending)} pending{best}>"
            )

    def __str__(self) -> str:
        with self._session.lock:
            return f"{self!r}\n{as_text(self.result)}"

    def _repr_html_(self) -> str:
        with self._session.lock:
            return as_html(self.result, title=repr(self).strip("<>"))

    def _refuse_overwritten(self, strangers: set[bytes]) -> None:
        """An objective that writes into its argument would have its value recorded at the wrong point."""
        pending = self._session.record.pending
        self._lent = {id: x for id, x in self._lent.items() if id in pending}
        for id, x in self._lent.items() if strangers else ():
            with contextlib.suppress(TypeError, ValueError):  # it may no longer be a point at all
                (key,), _ = self._space.read("x", x)
                if key != pending[id] and key in strangers:
                    break
        else:
            return
        raise ValueError(
            f"x was asked as {self._space.present(pending[id])} and has been changed in place to {x}. "
            "Give the objective a copy; or, to move a point on purpose, pass the original as asked="
        )

    def _pending_ids(self, argument: str, points: Any) -> list[int]:
        keys, _ = self._space.read(argument, points)
        ids = self._session.record.match(keys)
        if None in ids:
            raise ValueError(
                f"{argument} must be pending, but {self._space.present(keys[ids.index(None)])} is not"
            )
        return [id for id in ids if id is not None]


def _start(problem: Problem, rng: np.random.Generator, limits: StoppingCriteria, checkpoint: Any) -> Session:
    if checkpoint is None:
        return Session.begin(problem, rng, limits)
    options = checkpoint if isinstance(checkpoint, Checkpoint) else Checkpoint(checkpoint)
    path = locate(options.path)
    # In a notebook, the optimizer of a finished run is still alive when its cell is run again.
    if (finished := _writers.get(path)) is not None and finished.done and not finished.record.out:
        finished.close()
    session = _writers[path] = Session.open(problem, rng, limits, Journal(path, options.wait), options)
    return session


def read_earlier(given: Any) -> Sequence[Evaluation]:
    if isinstance(given, str | os.PathLike):
        given = VRPOptimizer.load(given)
    if isinstance(given := getattr(given, "history", given), History):
        return given
    evaluations = [] if given is None else list(given) if isinstance(given, Iterable) else [given]
    for stranger in (each for each in evaluations if not isinstance(each, Evaluation)):
        raise TypeError(
            "earlier must be a checkpoint's path, a result, a history or a list of its evaluations, "
            f"but it holds a {type(stranger).__name__}"
        )
    return evaluations


def session_of(optimizer: VRPOptimizer) -> Session:
    """The run by id, for the driver and the commands."""
    return optimizer._session


def history_of(session: Session) -> History:
    with session.lock:
        return History(session.problem, session.record)


def result_of(session: Session, ending: Status | None = None) -> OptimizeResult:
    """`ending` is why the driver stopped, should the run itself not be over."""
    with session.lock:
        status, search = session.status, session.run.search
        if ending is not None and (status is Status.RUNNING or session.record.out):
            status = ending
        return make_result(
            session.problem,
            session.record,
            session.stopping,
            status,
            search.estimate(),
            search.finding,
            session.remaining,
            search.sampled,
        )
