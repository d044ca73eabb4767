"""SciPy's own tests of `least_squares`, as installed, run on ours. docs/migrating.md has each difference."""

import inspect

import pytest

import vrpopt

theirs = pytest.importorskip("scipy.optimize.tests.test_least_squares")

# A search ends by its own tests, and not at the rounding error, as Newton's steps do on these problems.
LEAST_TOLERANCE = 1e-4
SPARSE_VARIABLES = 6  # SciPy's 100 take minutes without derivatives.

DIFFERENCES = {
    "what only steers SciPy's solvers is not checked": """
        jac_options jac_wrong_dimensions fun_and_jac_inconsistent_dimensions exact_tr_solver wrong_parameters
        wrong_jac_sparsity linear_operator x_scale_jac_scale error_raised_when_all_tolerances_below_eps""",
    "'lm' has no limits of its own": """
        TestLM.rosenbrock_cropped bounds_not_supported m_less_n_not_supported sparse_not_supported
        jac_sparsity_not_supported LinearOperator_not_supported loss callback_with_lm_method
        small_tolerances_for_lm""",
    "jac is dense, and unknown after one call": "grad jac TestTRF.full_result_single_fev solver_selection",
    "nfev counts every call, and njev is 0": "full_result TestTRF.bvp",
    "another path can end at another local minimum": "TestLM.bvp",
    "the path depends on the number of workers": "workers",
    "gtol has no effect, so the status is never 1": "gh_18793_and_19351",
}
REASONS = {name: reason for reason, names in DIFFERENCES.items() for name in names.split()}


def cases():
    """`method` has no effect, so the class for 'dogbox' would repeat that for 'trf'."""
    for owner in (theirs, theirs.TestTRF(), theirs.TestLM()):
        for name, test in inspect.getmembers(owner, callable):
            if name.startswith("test_"):
                short = name.removeprefix("test_")
                full = short if owner is theirs else f"{type(owner).__name__}.{short}"
                reason = REASONS.get(full) or REASONS.get(short)
                is_slow = short in ("bvp", "workers")
                marks = [pytest.mark.xfail(reason=reason, run=not is_slow, strict=True)] if reason else []
                yield pytest.param(test, id=full, marks=marks)


@pytest.mark.filterwarnings("ignore:vrpopt does not use jac")
@pytest.mark.parametrize("test", list(cases()))
def test_as_in_scipy(test, monkeypatch):
    def assert_allclose(actual, desired, rtol=1e-7, atol=0, compare=theirs.assert_allclose):
        compare(actual, desired, rtol=rtol, atol=max(atol, LEAST_TOLERANCE))

    smaller = (SPARSE_VARIABLES, *theirs.BroydenTridiagonal.__init__.__defaults__[1:])
    monkeypatch.setattr(theirs.BroydenTridiagonal.__init__, "__defaults__", smaller)
    monkeypatch.setattr(theirs, "assert_allclose", assert_allclose)
    monkeypatch.setattr(theirs, "least_squares", vrpopt.least_squares)
    test()
