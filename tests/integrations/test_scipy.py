import numpy as np
import pytest
from scipy import optimize

from vrpopt import scipy_method

CENTRE = np.array([1.0, -2.0])


def bowl(x, centre=CENTRE):
    d = x - centre
    return d[0] ** 2 + 10 * (d[0] + d[1]) ** 2


def solve(fun=bowl, x0=(0.5, 0.5), options=None, **arguments):
    return optimize.minimize(fun, x0, method=scipy_method, options={"seed": 0} | (options or {}), **arguments)


def test_args_reach_the_objective_and_the_start_is_untouched():
    x0 = np.array([0.5, 0.5])
    result = solve(x0=x0, args=(np.array([3.0, 4.0]),))
    assert isinstance(result, optimize.OptimizeResult)
    assert result.success
    assert result.x == pytest.approx([3, 4], abs=1e-3)
    assert x0.tolist() == [0.5, 0.5]


@pytest.mark.parametrize(
    "bounds",
    [[(None, 0.5), (-1, None)], optimize.Bounds([-np.inf, -1], [0.5, np.inf])],
    ids=["pairs", "Bounds"],
)
def test_bounds_hold_from_a_start_outside_them(bounds):
    result = solve(x0=[7, -7], bounds=bounds)
    points = result.history.x
    assert points[0].tolist() == [0.5, -1]
    assert (points[:, 0] <= 0.5).all()
    assert (points[:, 1] >= -1).all()
    assert result.x == pytest.approx([1 / 11, -1], abs=1e-3)


@pytest.mark.parametrize("bounds", [[(-1, 0.5)], np.array([[-1, 0.5]]), optimize.Bounds(-1, 0.5)])
def test_one_pair_of_bounds_holds_for_all(bounds):
    theirs = optimize.minimize(bowl, [0, 0], method="L-BFGS-B", bounds=bounds)
    assert solve(x0=[7, -7], bounds=bounds).x == pytest.approx(theirs.x, abs=1e-3)


@pytest.mark.parametrize("bounds", [[(0, 1)] * 3, [(0, 1, 2)] * 2, [(1, 0)] * 2, [0, 1]])
def test_faulty_bounds_are_named(bounds):
    with pytest.raises(ValueError, match="bound"):
        solve(bounds=bounds)


@pytest.mark.parametrize(
    "constraint",
    [
        optimize.LinearConstraint([[1, 1]], 2, np.inf),
        optimize.NonlinearConstraint(np.sum, 2, np.inf),
        {"type": "ineq", "fun": lambda x, least: x.sum() - least, "args": (2,)},
        [{"type": "eq", "fun": lambda x: x.sum() - 2}],
        np.array([{"type": "ineq", "fun": lambda x: x.sum() - 2}, {"type": "ineq", "fun": lambda x: x[0]}]),
    ],
    ids=["linear", "nonlinear", "ineq", "eq", "array"],
)
def test_constraints(constraint):
    result = solve(lambda x: x @ x, [3.0, 0.0], constraints=constraint)
    assert result.maxcv <= 1e-6
    assert result.x == pytest.approx([1, 1], abs=1e-2)


def test_a_looser_tol_ends_sooner():
    loose, tight = (solve(lambda x: bowl(x) ** 2, tol=tol) for tol in (1e-1, 1e-7))
    assert loose.success
    assert loose.nfev < tight.nfev
    assert tight.fun < loose.fun


@pytest.mark.parametrize("name", ["maxfev", "max_evals"])
def test_the_budget_has_either_name(name):
    result = solve(options={name: 5, "disp": False})
    assert (result.nfev, result.nit, result.success) == (5, 5, False)


def test_what_is_not_used_is_reported_at_the_callers_line():
    with pytest.warns(optimize.OptimizeWarning, match="does not use: jac, maxiter") as caught:
        result = solve(jac=np.zeros_like, options={"maxiter": 3, "maxfev": 5})
    assert caught[0].filename == __file__
    assert result.nfev == 5


def test_a_plain_callback_gets_a_copy_of_the_best_point():
    values = []

    def callback(xk):
        values.append(bowl(xk))
        xk[:] = 0
        return True  # SciPy's methods ignore this

    result = solve(callback=callback, options={"maxfev": 5})
    assert values == np.minimum.accumulate(result.history.fun).tolist()
    assert len(values) == 5


def test_a_result_callback_can_stop_the_run():
    def callback(*, intermediate_result):
        if intermediate_result.fun < 1:
            raise StopIteration

    result = solve(callback=callback)
    assert (result.status, result.success) == (99, False)
    assert result.history.fun[-1] == result.fun < 1


def hop(fun):
    minimizer = {"method": scipy_method, "bounds": [(-1.5, 1.5)], "options": {"seed": 0, "step": 0.05}}
    return optimize.basinhopping(fun, [1.0], 8, stepsize=3, minimizer_kwargs=minimizer, seed=0)


def test_basinhopping_leaves_the_first_basin():
    result = hop(lambda x: (x[0] ** 2 - 1) ** 2 + 0.3 * x[0])
    assert result.x == pytest.approx([min(np.roots([4, 0, -4, 0.3]))], abs=1e-3)


def test_shgo_takes_no_callable_method_as_the_docstring_says():
    with pytest.raises(AttributeError, match="lower"):
        optimize.shgo(bowl, [(-3, 3)] * 2, minimizer_kwargs={"method": scipy_method})


def test_ctrl_c_ends_basinhopping():
    def interrupted(x):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        hop(interrupted)
