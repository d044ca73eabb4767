"""CUTEst problems in the S2MPJ translation (Gratton and Toint), as shipped with OptiProfiler."""

from collections.abc import Sequence
from typing import Any
from unittest import mock

import numpy as np
from scipy.optimize import LinearConstraint

from .problem import Constraints, Problem, usual_step
from .tracing import Flattened

INFINITE_BOUND = 1e20  # CUTEst's way to write "no bound"


class _ObjectNumPy:
    """NumPy, except that new arrays can hold the tracer's symbols."""

    def __getattr__(self, name: str) -> Any:
        return getattr(np, name)

    @staticmethod
    def zeros(shape: Any) -> np.ndarray:
        return np.full(shape, 0.0, dtype=object)


def _import(name: str, *arguments: Any) -> Any:
    return _ObjectNumPy() if name == "numpy" else __import__(name, *arguments)


def _column(values: Any) -> np.ndarray:
    values = np.ravel(values).astype(float)
    return np.where(np.abs(values) >= INFINITE_BOUND, np.copysign(np.inf, values), values)


class Source:
    """One problem at its default size, in its free variables, with the start moved inside the bounds."""

    def __init__(self, name: str) -> None:
        # The public loader hides the object whose arithmetic is traced, hence the private one.
        from optiprofiler.problem_libs.s2mpj.s2mpj_tools import _import_native_problem

        self.name = name
        self.module = _import_native_problem(name)
        self.native = getattr(self.module, name)()
        lower, upper = _column(self.native.xlower), _column(self.native.xupper)
        self.start = np.clip(_column(self.native.x0), lower, upper)
        self.free = lower < upper
        self.x0, self.lower, self.upper = self.start[self.free], lower[self.free], upper[self.free]
        self.step = usual_step(self.x0, self.upper - self.lower)
        if not np.isfinite([self.lower, self.upper]).any():
            self.lower = self.upper = None
        if hasattr(self.native, "H"):
            self.native.H = self.native.H.toarray()
        self.outputs = Flattened(self._evaluate, self._evaluate_symbols)

    def problem(self, budget_per_variable: int) -> Problem:
        return Problem(
            self.name,
            lambda x: self.outputs(x)[0],
            self.x0,
            self.step,
            budget_per_variable * len(self.x0),
            self.lower,
            self.upper,
            constraints=self._constraints() if getattr(self.native, "m", 0) else None,
        )

    def _constraints(self) -> Constraints:
        lower, upper = _column(self.native.clower), _column(self.native.cupper)
        is_linear = np.isin(np.arange(self.native.m), getattr(self.native, "lincons", []))
        linear = None
        if is_linear.any():
            values, jacobian = self.native.cJx(self.start)
            matrix = jacobian.toarray()[is_linear][:, self.free]
            offset = np.ravel(values)[is_linear] - matrix @ self.x0
            linear = LinearConstraint(matrix, lower[is_linear] - offset, upper[is_linear] - offset)
        capped = ~is_linear & np.isfinite(upper)
        floored = ~is_linear & np.isfinite(lower) & (lower < upper)

        def nonlinear(x: np.ndarray) -> np.ndarray:
            values = np.array(self.outputs(x)[1:])
            return np.concatenate([values[capped] - upper[capped], lower[floored] - values[floored]])

        is_equality = np.concatenate([(lower == upper)[capped], np.zeros(floored.sum(), dtype=bool)])
        return Constraints(nonlinear, is_equality, linear)

    def _evaluate(self, x: np.ndarray) -> Sequence[Any]:
        """The objective, then the constraints."""
        full = self.start.astype(x.dtype)
        full[self.free] = x
        with np.errstate(all="ignore"):
            constraints = np.ravel(self.native.cx(full)) if getattr(self.native, "m", 0) else ()
            return [self.native.fx(full), *constraints]

    def _evaluate_symbols(self, x: np.ndarray) -> Sequence[Any]:
        changes = {"np": _ObjectNumPy(), "to_scalar": lambda value: np.ravel(value)[0]}
        library = self.native.fx.__func__.__globals__
        with (
            mock.patch.dict(vars(self.module), changes),
            mock.patch.dict(library, changes),
            # Element functions import NumPy anew on each call, through the module's own builtins.
            mock.patch.dict(self.module.__builtins__, __import__=_import),
        ):
            return self._evaluate(x)
