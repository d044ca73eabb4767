"""`minimize`: a whole run in one call."""

from __future__ import annotations

import contextlib
import difflib
import inspect
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from vrpopt.core.points import Point, key_of
from vrpopt.driver.loop import Executor, OnError, check_options, drive
from vrpopt.driver.objective import ConstraintFunction, Objective, split_constraints
from vrpopt.driver.progress import ProgressBar, is_interactive
from vrpopt.history import Evaluation
from vrpopt.optimizer import VRPOptimizer, read_earlier, session_of
from vrpopt.problem.arguments import as_count, as_positive
from vrpopt.problem.constraints import KnownLimits, rivalry
from vrpopt.problem.space import Space
from vrpopt.problem.variable import read_variables
from vrpopt.run.checkpoint import Checkpoint, read_fingerprint
from vrpopt.run.earlier import take_earlier

# For these keywords of SciPy, the most similar name would mislead.
_SCIPY_HINTS = {
    **dict.fromkeys(["maxfev", "maxiter", "max_nfev"], "; did you mean 'max_evals'?"),
    **dict.fromkeys(["jac", "hessp"], "; it uses no derivatives"),
    "tol": "; give 'xtol' or 'ftol'",
    "options": "; give each option as a keyword, such as max_evals=100",
    "disp": "; did you mean 'progress'?",
}


def minimize(
    fun: Callable[..., Any],
    x0: Any,
    step: Any = None,
    *,
    args: Any = (),
    constraints: Any = None,
    workers: int | None = None,
    executor: Executor | None = None,
    on_error: OnError = "raise",
    callback: Callable[[OptimizeResult], Any] | None = None,
    progress: bool | None = None,
    **options: Any,
) -> OptimizeResult:
    """Minimize `fun`, on one worker or many.

    Evaluations in flight are awaited and recorded before this returns or raises. Ctrl-C does not wait:
    it returns the result so far, with the status `INTERRUPTED`.

    Args:
        fun: Takes a point and returns its value; NaN, infinity or None mean that the evaluation failed.
            With `combine` it returns an array of outputs in place of the value. With `n_constraints` it
            returns `(value, constraints)`.
        x0: The start, as for `VRPOptimizer`.
        step: The size of a first move that makes sense, as for `VRPOptimizer`.
        args: Further arguments of `fun`, which is called as `fun(x, *args)`.
        constraints: A `LinearConstraint`, a `NonlinearConstraint` or a dict as in `scipy.optimize.minimize`,
            or a list of them. Their functions are called after `fun`, on the same worker, and in this
            process at each point of `earlier`.
        workers: How many evaluations run at once. By default one, in this process, or as many as a
            `concurrent.futures` pool given as `executor` has. Without an executor, more than one means that
            many processes; `fun` may be a lambda or come from a notebook.
        executor: Anything whose `submit(function, *args)` returns an object with `done()` and `result()`,
            such as a thread pool or an executor of Dask or submitit. It is left running.
        on_error: `"raise"` passes on an exception from `fun`; `"fail"` counts it as a failed evaluation.
            One of vrpopt's own workers that dies counts as one failed evaluation either way. A point that an
            `executor` loses is evaluated again.
        callback: Called with the result so far after each evaluation. It ends the run by returning True or
            raising `StopIteration`.
        progress: Whether to show a progress bar. By default only on a terminal or in a notebook.
        **options: The keyword arguments of `VRPOptimizer`, such as `bounds`, `max_evals` and `checkpoint`.

    Returns:
        The optimizer's `result`.
    """
    if not callable(fun):
        raise TypeError(f"fun must be callable, not {fun!r}")
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be callable, not {callback!r}")
    if workers is None:
        workers = getattr(executor, "_max_workers", 1)
    check_options(workers, executor, on_error)
    _check_names(options)
    linear, functions = split_constraints(constraints)
    objective = Objective(
        fun, args if isinstance(args, tuple) else (args,), bool(options.get("n_constraints")), functions
    )
    if linear:
        options["linear_constraints"] = split_constraints(options.get("linear_constraints"))[0] + linear
    earlier, own = read_earlier(options.pop("earlier", None)), options.get("n_constraints", 0)
    if functions:
        options |= _constraint_options(functions, x0, options, on_error)

    with contextlib.ExitStack() as stack:
        optimizer = stack.enter_context(VRPOptimizer(x0, step, **options))
        session = session_of(optimizer)
        take_earlier(session, earlier, partial(_revised, functions, own, session.problem.space, on_error))
        bar = None
        if is_interactive() if progress is None else progress:
            bar = stack.enter_context(
                contextlib.closing(ProgressBar(optimizer.history, options.get("max_evals")))
            )

        def report(evaluation: Evaluation) -> None:
            if bar is not None:
                bar.update(optimizer.history, session.remaining)
            if callback is not None and _is_true(callback(optimizer.result)):
                raise StopIteration

        on_result = None if bar is None and callback is None else report
        return drive(
            optimizer, objective, workers=workers, executor=executor, on_error=on_error, on_result=on_result
        )


def _revised(
    functions: Sequence[ConstraintFunction], own: int, space: Space, on_error: OnError, x: Point, stored: Any
) -> Any:
    """An earlier evaluation's constraints. Only the `own` values that `fun` returns cannot be had anew."""
    if not functions or (own and len(stored) not in (own, own + sum(len(f.sides()) for f in functions))):
        return stored
    values = list(stored[:own])
    for function in functions:
        try:
            values += function.values(x)
        except Exception:
            # A function need not be defined beyond the new bounds.
            if on_error == "raise" and space.allows(np.frombuffer(space.read("x", x)[0][0])):
                raise
            values += [np.nan] * len(function.sides())
    return values


def _is_true(answer: Any) -> bool:
    """A callback such as `lambda result: file.write(...)` returns a number without meaning to stop."""
    return isinstance(answer, bool | np.bool_) and bool(answer)


def _check_names(options: dict[str, Any]) -> None:
    known = [*inspect.signature(minimize).parameters, *inspect.signature(VRPOptimizer).parameters]
    for name in options:
        if name not in known:
            similar = difflib.get_close_matches(name, known, n=1)
            hint = _SCIPY_HINTS.get(name) or (f"; did you mean {similar[0]!r}?" if similar else "")
            raise TypeError(f"minimize() has no option {name!r}{hint}")


def _constraint_options(
    functions: Sequence[ConstraintFunction], x0: Any, options: dict[str, Any], on_error: OnError
) -> dict[str, Any]:
    """The optimizer's options with the constraint functions added."""
    checkpoint = options.get("checkpoint")
    stored = None if checkpoint is None else read_fingerprint(checkpoint)
    sizes: list[Any] = [None] * len(functions)
    if isinstance(stored, dict) and len(stored.get("constraints", ())) == len(functions):
        sizes = [len(limits["lb"]) for limits in stored["constraints"]]
    space = Space(*read_variables(x0, None, options.get("bounds")))
    for function, size in zip(functions, sizes, strict=True):
        function.find_size(space.present(key_of(space.start)), size, on_error)

    own = as_count("n_constraints", options.get("n_constraints", 0), 0)
    kinds = [equal for function in functions for *_, equal in function.sides()]
    added: dict[str, Any] = {
        "n_constraints": own + len(kinds),
        "equalities": [*options.get("equalities", ()), *(own + i for i, equal in enumerate(kinds) if equal)],
    }
    limits = [float(limit) for function in functions for _, _, limit, _ in function.sides()]
    if options.get("ctol") is None:
        added["ctol"] = KnownLimits((*[0.0] * own, *limits))
    else:
        ctol = as_positive("ctol", options["ctol"])
        for message in filter(None, (rivalry(ctol, limit, "a constraint's limit") for limit in limits)):
            warnings.warn(message, stacklevel=3)
    if checkpoint is not None:
        # The stored values are distances from the limits, so other limits make another problem.
        added["checkpoint"] = Checkpoint(checkpoint, {"constraints": [each.describe() for each in functions]})
    return added
