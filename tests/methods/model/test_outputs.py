"""The default method on vectors of outputs, through the public interface."""

import pickle

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, least_squares, linprog

from tests.support import advance
from vrpopt import Status, Variable, VRPOptimizer, minimize
from vrpopt.core.formula import Formula, Term
from vrpopt.problem.combination import Combination

TIMES = np.linspace(0, 4, 40)
TRUTH, START = np.array([2.0, 1.3, 0.5]), np.array([1.0, 1.0, 1.0])


def decay(x, times=TIMES):
    return x[0] * np.exp(-x[1] * times) + x[2]


def residuals(x):
    return decay(x) - decay(TRUTH) - 0.02 * np.sin(37 * TIMES**2)


BEST = least_squares(residuals, START, xtol=1e-15, ftol=1e-15, gtol=1e-15)


@pytest.mark.parametrize("scale", [1e-60, 1, 1e100])
def test_a_fit_takes_a_fraction_of_the_evaluations_of_its_sum(scale):
    result = minimize(lambda x: scale * residuals(x), START, combine="squares", seed=0)
    assert result.success and result.x == pytest.approx(BEST.x, rel=1e-4)
    assert result.jac / scale == pytest.approx(BEST.jac, abs=0.01)
    plain = minimize(lambda x: residuals(x) @ residuals(x), START, seed=0)
    first, plain_first = ((run.history.fun < 1.000001 * run.fun).argmax() for run in (result, plain))
    assert first < 0.4 * plain_first and result.nfev < plain.nfev


def test_linear_outputs_are_solved_by_the_first_step():
    matrix = np.random.default_rng(0).normal(size=(9, 5))
    result = minimize(lambda x: matrix @ (x - 1.1), np.ones(5), combine="squares", target=1e-20, seed=0)
    assert result.status is Status.TARGET and result.nfev <= 8


@pytest.mark.parametrize("combine", ["abs", "max"])
def test_kinks_are_met_exactly_and_are_not_called_noise(combine):
    times = np.linspace(-1, 1, 30)
    powers, curve = np.vander(times, 4), np.exp(times)
    slacks = np.eye(30) if combine == "abs" else np.ones((30, 1))
    cost, rows = np.r_[np.zeros(4), np.ones(len(slacks.T))], np.block([[powers, -slacks], [-powers, -slacks]])
    least = linprog(cost, rows, np.r_[curve, -curve], bounds=(None, None)).fun

    def errors(x):
        error = powers @ np.sinh(x) - curve
        return error if combine == "abs" else np.r_[error, -error]

    result = minimize(errors, np.zeros(4), combine=combine, seed=0)
    assert result.status in (Status.X_TOLERANCE, Status.F_TOLERANCE) and result.noise is None
    assert result.fun == pytest.approx(least, rel=1e-6) and result.nfev < 70


def test_a_function_of_the_point_and_the_outputs():
    def cost(x, y):
        return y[0] + 50 * max(0, 4 - y[1]) ** 2 + 0.1 * x[1]

    def simulate(x):
        return np.array([x[0] ** 2 + x[1] ** 2, 3 * np.tanh(x[0]) + np.sqrt(x[1])])

    options = {"bounds": [(0, 9), (0.01, 9)], "seed": 0}
    result = minimize(simulate, [2.0, 2.0], combine=cost, **options)
    plain = minimize(lambda x: cost(x, simulate(x)), [2.0, 2.0], **options)
    assert result.success and result.x == pytest.approx(plain.x, abs=1e-5)
    first, plain_first = ((run.history.fun < plain.fun + 1e-6).argmax() for run in (result, plain))
    assert first < plain_first


@pytest.mark.parametrize(
    ("name", "function"), [("abs", lambda x, y: abs(y).sum()), ("max", lambda x, y: y.max())]
)
def test_a_function_with_kinks_of_its_own_ends_where_the_named_rule_does(name, function):
    def both_signs(x):
        return np.r_[residuals(x), -residuals(x)]

    named, hidden = (minimize(both_signs, START, combine=rule, seed=0) for rule in (name, function))
    assert hidden.fun == pytest.approx(named.fun, rel=2e-4)  # Other seeds leave up to half of that.
    assert (hidden.history.fun[:40] < 1.001 * named.fun).any()


def test_an_exact_penalty_in_a_function_is_followed_along_its_curved_kink():
    def cost(x, y):
        return y[0] + 10 * max(0, y[1] - 1)

    result = minimize(
        lambda x: np.array([x.sum(), x @ x]), [0.3, -0.6, 0.1], combine=cost, max_evals=60, seed=0
    )
    assert result.fun == pytest.approx(-(3**0.5), abs=1e-5)


def test_a_function_that_is_undefined_at_some_predictions():
    result = minimize(lambda x: np.exp(x), [2.0, -3.0], combine=lambda x, y: np.sum(y - np.log(y)), seed=0)
    assert result.success and result.x == pytest.approx(0, abs=1e-5)


def test_constant_outputs_in_a_function_do_not_outweigh_the_others():
    def misfit(x, outputs):
        curve, times = np.split(outputs, 2)
        return np.sum((curve - 2 * np.exp(-times / 2)) ** 2)

    times = np.linspace(0, 5, 12)
    result = minimize(lambda p: np.r_[p[0] * np.exp(-times / p[1]), times], [1, 1], combine=misfit, seed=0)
    assert result.success and result.nfev < 40 and result.x == pytest.approx(2, abs=1e-4)


def test_a_constraint_on_the_largest_of_many_outputs():
    angles = np.linspace(0, np.pi / 2, 51)

    def stresses(x):
        return np.cos(angles) / x[0] + np.sin(angles) / x[1]

    formula = Formula((Term.SUM,), lambda x, y: [x[:1] + x[1:], y - 1], derived=1)
    counts = []
    for seed in range(9):
        optimizer = VRPOptimizer(
            [3.0, 5.0],
            combine=Combination(lambda x, y: x.sum(), formula),
            n_constraints=1,
            bounds=[(0.1, 9)] * 2,
            seed=seed,
        )
        while not optimizer.done:
            x = optimizer.ask()
            optimizer.tell(x, stresses(x), constraints=[stresses(x).max() - 1])
        result = optimizer.result
        assert result.success and result.fun == pytest.approx(8**0.5, rel=1e-3)
        counts.append(result.nfev)
    assert np.median(counts) < 50  # Single seeds take up to 70.


def test_bounds_log_scales_and_both_kinds_of_constraint():
    variables = [Variable(1.0, 0, 1.8), Variable(1.0, 1e-3, 1e3, log=True), 1.0]
    constraints = [
        LinearConstraint([[1, 0, 1]], 2.4, np.inf),
        {"type": "eq", "fun": lambda x: x[1] * x[2] - 0.9},
    ]
    result = minimize(residuals, variables, combine="squares", constraints=constraints, seed=0)
    assert result.success and result.x == pytest.approx([1.8, 1.5, 0.6], abs=1e-6)


def test_a_stepped_variable():
    result = minimize(residuals, [Variable(7, 0, 20, integer=True), 1.0, 1.0], combine="squares", seed=0)
    rest = least_squares(lambda x: residuals([2, *x]), [1, 1], xtol=1e-15, ftol=1e-15).x
    assert result.success and result.x == pytest.approx([2, *rest], abs=1e-5)


def test_failures_and_one_huge_curve_do_not_spoil_the_fit():
    rng = np.random.default_rng(0)

    def unreliable(x):
        luck = rng.random()
        return None if luck < 0.15 else residuals(x) + 1e9 * (luck > 0.9)

    result = minimize(unreliable, START, combine="squares", target=2.00002 * BEST.cost, seed=0)
    assert result.status is Status.TARGET and result.nfev < 40


@pytest.mark.parametrize("combine", ["squares", "abs"])
def test_noise_in_the_outputs_is_measured_and_averaged(combine):
    rng = np.random.default_rng(0)

    def noisy(x):
        return decay(x) - decay(TRUTH) + 0.01 * rng.normal(size=len(TIMES))

    result = minimize(noisy, START, combine=combine, seed=0)
    assert result.status is Status.NOISE_FLOOR and result.x_fit == pytest.approx(TRUTH, abs=0.02)
    scatter = np.std([Term[combine.upper()](noisy(TRUTH)) for _ in range(300)])
    assert scatter / 3 < result.noise < 3 * scatter


def test_eight_workers_take_few_rounds():
    optimizer = VRPOptimizer(START, combine="squares", target=2.000002 * BEST.cost, seed=0)
    while not optimizer.done:
        for x in optimizer.ask(8)[::-1]:
            optimizer.tell(x, residuals(x))
    assert optimizer.result.status is Status.TARGET and optimizer.result.nfev <= 7 * 8


@pytest.mark.parametrize("combine", ["squares", "abs"])
def test_a_copy_goes_on_identically(combine):
    optimizer = VRPOptimizer(START, combine=combine, seed=0)
    for _ in range(8):
        copy = pickle.loads(pickle.dumps(optimizer))
        runs = [advance(each, residuals, 7).history.x.tolist() for each in (optimizer, copy)]
        assert runs[0] == runs[1]


@pytest.mark.parametrize("seed", range(3))
def test_a_fit_of_printed_digits_stops_soon_and_reports_their_noise(seed):
    result = minimize(
        lambda x: decay(x).round(5) + residuals(x) - decay(x), START, combine="squares", seed=seed
    )
    assert result.status is Status.NOISE_FLOOR and result.nfev < 60
    assert result.x == pytest.approx(BEST.x, rel=1e-3) and 1e-7 < result.noise < 2e-6
