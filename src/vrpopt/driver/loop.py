"""Keeping workers busy with an optimizer's points, and telling it what they find."""

from __future__ import annotations

import contextlib
import threading
import warnings
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, Future
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal, Protocol, TypeAlias

from scipy.optimize import OptimizeResult

from vrpopt.cluster.errors import ClusterError, JobFailed, JobLost
from vrpopt.cluster.submitit import submitit_errors
from vrpopt.core.outcome import Outcome
from vrpopt.core.pauses import WATCH_SECONDS
from vrpopt.core.points import Point
from vrpopt.driver.draws import RepeatedDraws
from vrpopt.driver.setbacks import Pause, Setbacks
from vrpopt.driver.signals import SignalGate
from vrpopt.driver.workers import Processes, adapted
from vrpopt.history import Evaluation
from vrpopt.optimizer import VRPOptimizer, history_of, result_of, session_of
from vrpopt.problem.arguments import as_count
from vrpopt.run.session import Session
from vrpopt.run.stopping import Status
from vrpopt.text.layout import LONGEST_MESSAGE

OnError: TypeAlias = Literal["raise", "fail"]

# A future that cannot call back is polled, less and less often while nothing happens.
_FIRST_POLL_SECONDS = 0.001


class Executor(Protocol):
    def submit(self, function: Callable[..., Any], /, *arguments: Any) -> Any:
        """Start a call, and return something that has `done()` and `result()`."""


def drive(
    optimizer: VRPOptimizer | Session,
    evaluate: Callable[[int, Point], Outcome],
    *,
    workers: int = 1,
    executor: Executor | None = None,
    on_error: OnError = "raise",
    on_start: Callable[[int], object] | None = None,
    on_result: Callable[[Evaluation], object] | None = None,
    on_setback: Callable[[str], object] = warnings.warn,
) -> OptimizeResult:
    """Run `optimizer` until it is done, with `workers` evaluations in flight.

    However the run ends, evaluations in flight are awaited and recorded first. Only KeyboardInterrupt cuts
    that short: it leaves them pending, and gives a result with the status INTERRUPTED.

    What a cluster does to a job says nothing about the point. If it loses or refuses one, the point stays
    pending and is submitted again, a bounded number of times.

    Args:
        optimizer: It is left open.
        evaluate: Takes a point's id and the point.
        workers: Without an executor, one means this thread and more mean that many processes.
        executor: It is not shut down.
        on_error: Whether an exception from `evaluate` is raised, or counts as a failed evaluation.
        on_start: Called with the id of each evaluation that starts. May raise StopIteration to end the run.
        on_result: Called with each evaluation once it is recorded. May raise StopIteration too.
        on_setback: Called with a sentence on what the cluster has done, and what follows from it.
    """
    check_options(workers, executor, on_error)
    session = optimizer if isinstance(optimizer, Session) else session_of(optimizer)
    with contextlib.ExitStack() as stack:
        if executor is None and workers > 1:
            executor = stack.enter_context(contextlib.closing(Processes(int(workers))))
        executor = stack.enter_context(adapted(executor, on_setback))
        setbacks = Setbacks(on_setback)
        return _Loop(session, evaluate, workers, executor, on_error, on_start, on_result, setbacks).run()


def check_options(workers: Any, executor: Any, on_error: Any) -> None:
    as_count("workers", workers, 1)
    if executor is not None and (isinstance(executor, type) or not hasattr(executor, "submit")):
        raise TypeError(f"executor must be an object with a submit method, not {executor!r}")
    if on_error not in ("raise", "fail"):
        raise ValueError(f"on_error must be 'raise' or 'fail', not {on_error!r}")


@dataclass
class _Loop:
    session: Session
    evaluate: Callable[[int, Point], Outcome]
    workers: int
    executor: Executor | None
    on_error: OnError
    on_start: Callable[[int], object] | None
    on_result: Callable[[Evaluation], object] | None
    setbacks: Setbacks

    def __post_init__(self) -> None:
        self._running: dict[int, Any] = {}
        self._wake = threading.Event()
        self._gate = SignalGate()
        self._draws = RepeatedDraws()
        self._ending: Status | None = None
        self._error: Exception | None = None

    def run(self) -> OptimizeResult:
        with self._gate.installed():
            try:
                while self._fill() or self._running:
                    if self._running:
                        # One at a time: its worker gets a new point before the next result is digested.
                        self._attempt(self._collect, self._next_finished())
            except KeyboardInterrupt:
                self._ending = Status.INTERRUPTED
                for id in self._finished():
                    self._attempt(self._collect, id)
            finally:
                self._cancel()
        if isinstance(self._error, ClusterError):
            self._error.add_note(
                "No point is blamed for this. A resumed run takes up those that are pending."
            )
        if self._error is not None:
            raise self._error
        return result_of(self.session, self._ending)

    @property
    def _is_ending(self) -> bool:
        return bool(self._ending or self._error)

    def _fill(self) -> bool:
        """Start evaluations until all workers are busy. Returns whether any was started."""
        started = False
        while len(self._running) < self.workers and not (self._is_ending or self.session.done):
            if self._running and self.session.awaits_results:
                break
            self._attempt(self._start)
            started = True
        return started

    def _attempt(self, action: Callable[..., object], *arguments: Any) -> None:
        """An error ends the run, but only after the evaluations in flight have been recorded."""
        try:
            action(*arguments)
        except Exception as error:
            self._error = self._error or error

    def _start(self) -> None:
        with self._gate:
            (id,) = self.session.ask()
            x = self.session.point(id)
        if self.executor is None:
            self._notify(self.on_start, id)
            self._record(id, partial(self.evaluate, id, x))
            return
        self._running[id] = self._submit(id, x)
        self._notify(self.on_start, id)

    def _submit(self, id: int, x: Point) -> Any:
        """The point's future, or a pause to make before it is submitted."""
        assert self.executor is not None
        if not (pause := self.setbacks.submissions).done():
            return pause
        try:
            future = self.executor.submit(self.evaluate, id, x)
        except JobLost as refusal:
            busy = not all(isinstance(other, Pause) for other in self._running.values())
            return self.setbacks.refused(refusal, others_in_flight=busy)
        self.setbacks.accepted()
        if hasattr(future, "add_done_callback"):
            future.add_done_callback(lambda _: self._wake.set())
        return future

    def _finished(self) -> list[int]:
        return [id for id, future in self._running.items() if future.done()]

    def _next_finished(self) -> int:
        pause = _FIRST_POLL_SECONDS
        while True:
            self._wake.clear()
            for id, future in self._running.items():
                if future.done() or (isinstance(future, Pause) and self._is_ending):
                    return id
            self._wake.wait(pause)
            pause = min(2 * pause, WATCH_SECONDS)

    def _collect(self, id: int) -> None:
        future = self._running[id]
        try:
            if not isinstance(future, Pause):
                self._record(id, partial(_result_of, future))
            elif self._is_ending:
                del self._running[id]
            else:
                self._running[id] = self._submit(id, self.session.point(id))
        except Exception:
            self._running.pop(id, None)
            raise

    def _record(self, id: int, get_outcome: Callable[[], Outcome]) -> None:
        try:
            outcome = get_outcome()
        except Exception as error:
            # After Ctrl-C an error is more likely its echo in a worker than the fault of the point.
            if self._ending is Status.INTERRUPTED:
                return
            if isinstance(error, JobLost) and not self.setbacks.blames(id, error):
                self._running[id] = Pause(0.0) if self._is_ending else self.setbacks.lost(id, error)
                return
            if not self._is_failure(error):
                raise
            outcome = Outcome(None, notes=_notes(error))
        with self._gate:
            self._running.pop(id, None)
            try:
                self.session.tell(id, outcome.value, outcome.constraints, outcome.x, outcome.notes)
            except OSError as error:
                x = self.session.point(id)
                error.add_note(f"This evaluation could not be saved: {outcome.value!r} at {x!r}")
                raise
        self._draws.check(outcome.drawn)
        if self.on_result is not None:
            self._notify(self.on_result, history_of(self.session)[-1])

    def _is_failure(self, error: Exception) -> bool:
        """Whether to hold an exception against the point, or to raise it."""
        if isinstance(error, BrokenExecutor):
            # A shared pool fails all its tasks at once, which says nothing about any of them.
            return isinstance(self.executor, Processes) and type(error).__name__ == "TerminatedWorkerError"
        if isinstance(error, ClusterError):
            return False
        return self.on_error == "fail" or isinstance(error, JobFailed | JobLost)

    def _notify(self, hook: Callable[[Any], object] | None, argument: Any) -> None:
        try:
            if hook is not None:
                hook(argument)
        except StopIteration:
            self._ending = self._ending or Status.CALLBACK

    def _cancel(self) -> None:
        for future in self._running.values():
            if hasattr(future, "cancel"):
                with contextlib.suppress(Exception):  # the executor may be gone, and the result matters more
                    future.cancel()


def _result_of(future: Any) -> Any:
    if isinstance(future, Future) and future.cancelled():
        raise JobLost("the executor cancelled it")
    with submitit_errors():
        return future.result()


def _notes(error: Exception) -> dict[str, str]:
    if isinstance(error, JobFailed):
        return {"error": error.cause, "message": error.message}
    cause = str(error) if isinstance(error, JobLost) else f"{type(error).__name__}: {error}"
    return {"error": cause[:LONGEST_MESSAGE]}
