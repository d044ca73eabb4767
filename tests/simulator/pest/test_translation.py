import numpy as np
import pytest

from tests.simulator.pest.cases import DEVIATIONS, START, write_case
from vrpopt.simulator.store.scoring import Scorer
from vrpopt.simulator.study.pest import prior
from vrpopt.simulator.study.pest.translation import translate

COVARIANCE = "3 3 1\n9 0 1.5\n0 1 0\n1.5 0 4\n* row and column names\nB\nc\nA\n"
DIAGONAL = "1 1 -1\n9\n* row and column names\nb\n"
UNCERTAINTIES = """START STANDARD_DEVIATION
std_multiplier 2
a 0.25
END STANDARD_DEVIATION
START COVARIANCE_MATRIX
file diagonal.mat
variance_multiplier 4
END COVARIANCE_MATRIX
"""
REGULARIZATION = "* regularization\n5 5.2\n2 1e-10 1e10\n1.3 0.01\n* prior information\n"


def prior_of(bench):
    """The mean and the covariance of (log10 A, b), as the optimizer has them."""
    own = Scorer(translate(bench.study, {})).plain_problem.prior
    root = own.root.times(np.eye(2)) * own.deviations
    return own.mean, root.T @ root


@pytest.mark.parametrize(
    ("option", "expected"),
    [
        ("", np.diag(DEVIATIONS**2)),
        ("++par_sigma_range(8)", np.diag(DEVIATIONS**2) / 4),
        ("++parcov(full.cov)", [[4, 1.5], [1.5, 9]]),
        ("++parcov(diagonal.mat)", [[4, 0], [0, 9]]),
        ("++parcov(prior.unc)", [[0.25, 0], [0, 36]]),
    ],
)
def test_the_prior(bench, option, expected):
    write_case(bench, option)
    for name, content in {
        "full.cov": COVARIANCE,
        "diagonal.mat": DIAGONAL,
        "prior.unc": UNCERTAINTIES,
    }.items():
        bench.write(name, content)
    mean, covariance = prior_of(bench)
    assert mean == pytest.approx(START) and covariance == pytest.approx(np.array(expected))


def test_an_ensemble_is_the_prior(bench):
    write_case(bench, "++ies_par_en(prior.csv)")
    draws = np.random.default_rng(0).multivariate_normal([2, 1], [[1, 0.8], [0.8, 2]], 200)
    bench.write("prior.csv", "real_name,B,A\n" + "".join(f"r,{b},{10**a}\n" for a, b in draws))
    mean, covariance = prior_of(bench)
    assert mean == pytest.approx(draws.mean(axis=0)) and covariance == pytest.approx(
        np.cov(draws.T), rel=0.01
    )


def test_regularization_is_a_prior_with_the_same_sum_of_squares(bench):
    equations = "r1 1 * log(a) = 2 3 regul\nr2 1 * log(a) - 2 * b + 0 * c = 1 0.5 regul_d\n"
    write_case(bench, REGULARIZATION + equations, "regularization")
    mean, covariance = prior_of(bench)
    rows = 2 * np.array([[3, 0], [0.5, -1]])
    assert mean == pytest.approx([2, 0.5]) and np.linalg.inv(covariance) == pytest.approx(rows.T @ rows)


def test_the_limit_on_a_covariance_is_stated(bench, monkeypatch):
    write_case(bench, "++parcov(full.cov)")
    bench.write("full.cov", COVARIANCE)
    monkeypatch.setattr(prior, "MOST_ENTRIES", 3)
    assert "couples up to 2 parameters with each other. The limit" in bench("check").err


def test_each_option_without_effect_is_listed_once(bench):
    write_case(bench, "++ies_localizer(a.jcb)\n++lambdas(1,2)\n++IES_localizer(a.jcb)\n++forecasts(y6)")
    reply = bench("check")
    listed = reply.out.partition("Without effect here:")[2].partition("Curve")[0]
    assert reply.code == 0 and listed.count("ies_localizer") == 1 and "forecasts" not in listed
    assert "4 parameters, 2 adjustable; 7 observations, 6 with a weight" in reply.out


@pytest.mark.parametrize(
    ("file", "old", "new", "words"),
    [
        ("case.pst", "pcf", "", "case.pst, line 2: a control file must begin with pcf"),
        ("case.pst", "estimation", "pareto", "line 3: PESTMODE pareto is not supported"),
        ("case.pst", "A log", "A lgo", "line 12: PARTRANS must be one of"),
        ("case.pst", "10 0.001 1e5", "10 0 1e5", "line 12: a is on a log scale"),
        ("case.pst", "0.5 -8 8", "9 -8 8", "line 13: b starts outside its bounds"),
        ("case.pst", "0.5 -8 8", "0,5 -8 8", "line 13: PARVAL1: the comma"),
        ("case.pst", "c fixed", "b fixed", "line 14: b is in line 13 already"),
        ("case.pst", "\nd a", "\nd c", "line 15: d is tied, but to no adjustable parameter"),
        ("case.pst", " 0 later", " -1 later", "line 24: the weight of y6 is negative"),
        ("case.pst", "model.tpl model.in", "modell.tpl model.in", "Did you mean 'model.tpl'?"),
        ("case.pst", "model.tpl model.in", "model.tpl ../model.in", "line 28: ../model.in is outside"),
        ("case.pst", "#", "++obscov(a.cov)", "line 30: obscov is refused"),
        ("case.pst", "#", "++opt_dec_var_groups(k)", "line 30: opt_dec_var_groups is refused"),
        ("case.pst", "#", "++forecasts(y66)", "line 30: the forecast y66 is no observation"),
        ("case.pst", "#", "++ies_par_en(gone.jcb)", "line 30: there is no file"),
        ("case.pst", "#", "* svd assist\nbase.pst", "line 30: * svd assist is refused"),
        ("case.pst", "#", "* observation groups\nhead head.cov", "line 31: COVFLE is refused"),
        ("case.pst", "#", "* prior information\np 1 * a = 1 1 g", "line 31: write log(a)"),
        ("case.pst", "#", "* prior information\np 1 * d = 1 1 g", "line 31: d is tied"),
        ("case.pst", "#", "* prior information\np b = 1 1 g", "line 31: 'b' is not a term"),
        ("model.tpl", "~B ", "~e ", "model.tpl, line 3: e is no parameter"),
        ("model.tpl", "~B ", "~c ", "case.pst, line 13: b is in no template"),
        ("model.ins", "!y6!", "!y7!", "model.ins, line 8: y7 is no observation"),
        ("model.ins", "!y6!", "!dum!", "case.pst, line 24: no instruction file reads y6"),
    ],
)
def test_a_fault_is_reported_with_its_line(bench, file, old, new, words):
    write_case(bench, "#")
    bench.edit(file, old, new)
    reply = bench("run")
    assert reply.code == 2 and words in reply.err
    assert not bench.results.exists()
