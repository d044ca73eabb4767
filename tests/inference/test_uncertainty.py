import numpy as np
import pytest
from iminuit import Minuit
from scipy.optimize import OptimizeResult

from tests.support import Puppet
from vrpopt import Variable, VRPOptimizer, error_bars, minimize

RNG = np.random.default_rng(0)
TIMES = np.linspace(0, 10, 40)
READINGS = 5 * np.exp(-TIMES / 3) + 1 + 0.1 * RNG.normal(size=40)
SAMPLE = RNG.normal(1500, 20, size=200)
COUNTS = RNG.poisson(10 + 60 * np.exp(-(((TIMES - 4) / 0.8) ** 2) / 2))


def decay(height, tau, floor):
    return np.sum(((height * np.exp(-TIMES / tau) + floor - READINGS) / 0.1) ** 2)


def gaussian(mean, width):
    return np.sum(((SAMPLE - mean) / width) ** 2 / 2 + np.log(width))


def peak(background, height, place, width):
    expected = background + height * np.exp(-(((TIMES - place) / width) ** 2) / 2)
    return np.sum(expected - COUNTS * np.log(expected))


FITS = {
    decay: ("chi2", {"height": 4, "tau": Variable(2, log=True), "floor": 0.5}),
    gaussian: ("nll", {"mean": 1400, "width": Variable(50, 1, 1000)}),
    peak: (
        "nll",
        {"background": Variable(5, 1), "height": Variable(40, 1), "place": 4.3, "width": Variable(1, 0.1)},
    ),
}


def fit(cost, sign=1, digits=17, **changes):
    def fun(x):
        return sign * float(f"{cost(**x):.{digits}g}")

    return minimize(fun, FITS[cost][1] | changes, maximize=sign < 0, measure_hess=True, seed=0)


def hesse(cost, x, fixed=()):
    minuit = Minuit(cost, **x)
    minuit.errordef = Minuit.LEAST_SQUARES if FITS[cost][0] == "chi2" else Minuit.LIKELIHOOD
    for name in fixed:
        minuit.fixed[name] = True
    assert minuit.migrad().hesse().accurate
    return minuit


@pytest.mark.parametrize(
    ("cost", "sign", "digits"), [(decay, 1, 17), (gaussian, -1, 17), (peak, 1, 17), (decay, 1, 6)]
)
def test_errors_and_correlations_agree_with_hesse(cost, sign, digits):
    bars = error_bars(fit(cost, sign, digits), FITS[cost][0])
    minuit = hesse(cost, bars.x)
    assert bars.reliable
    tolerance = 0.01 if digits > 6 else 0.05  # a reliable Hessian is promised to 10%, so an error to 5%
    assert bars.errors == pytest.approx(minuit.errors.to_dict(), rel=tolerance)
    np.testing.assert_allclose(bars.correlation, minuit.covariance.correlation(), atol=tolerance)
    np.testing.assert_allclose(np.diag(bars.covariance), np.diag(minuit.covariance), rtol=2 * tolerance)


def test_a_variable_at_a_bound_is_marked_and_held():
    bars = error_bars(fit(decay, floor=Variable(0.5, upper=0.8)), "chi2")
    minuit = hesse(decay, bars.x, fixed=["floor"])
    assert bars.at_bound == {"height": False, "tau": False, "floor": True}
    assert bars.errors == pytest.approx(minuit.errors.to_dict() | {"floor": np.nan}, rel=0.01, nan_ok=True)
    assert "at a bound" in next(line for line in str(bars).splitlines() if line.startswith("floor"))


def test_arrays_a_fixed_variable_and_a_bound_nearby():
    bounds = [(-0.5, 9), (2, 2)]
    bars = error_bars(
        minimize(lambda x: (x[0] / 3) ** 2, [1, 2], bounds=bounds, measure_hess=True, seed=0), "chi2"
    )
    np.testing.assert_allclose(bars.errors, [3, 0], rtol=1e-3)
    assert not bars.at_bound.any()
    assert "x[0] is within one error of a bound" in bars.message


def test_an_active_constraint_or_an_unfinished_search_spoils_the_errors():
    optimizer = VRPOptimizer([0.0], method=Puppet(), n_constraints=1, target=1, measure_hess=True, seed=0)
    while not optimizer.done:
        x = optimizer.ask()
        optimizer.tell(x, x @ x, x)
    unfinished = minimize(lambda x: x @ x, [9, 9], method="fixed", max_evals=80, measure_hess=True, seed=0)
    for result, reason in ((optimizer.result, "constraints"), (unfinished, "not converged")):
        assert result.hess_reliable
        assert not error_bars(result, "chi2").reliable
        assert reason in error_bars(result, "chi2").message


def test_mistakes_are_named():
    result = VRPOptimizer([1.0]).result
    with pytest.raises(ValueError, match="Set measure_hess"):
        error_bars(result, "chi2")
    with pytest.raises(ValueError, match="'chi2' or 'nll'"):
        error_bars(result, "sse")
    with pytest.raises(TypeError, match="result of vrpopt"):
        error_bars(OptimizeResult(x=[1]), "nll")
