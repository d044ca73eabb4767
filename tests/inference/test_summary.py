import pickle

import numpy as np
from scipy.optimize import OptimizeResult

from vrpopt import Variable, VRPOptimizer

NAME = "<b>\x1b[31mgain"


def optimizer():
    run = VRPOptimizer({NAME: Variable(1, 0, 4), "R": Variable(1e3, log=True)})
    run.tell([[4, 250], [1, 1e3]], [0.125, None])
    return run


def test_a_result_reads_as_a_summary_and_stays_scipys():
    result = pickle.loads(pickle.dumps(optimizer().result))
    lines = [" ".join(line.split()) for line in str(result).splitlines()]
    assert {"fun: 0.125", "nfev: 2", "nfail: 1", "<b>gain 4 0 to 4 at upper bound", "R 250 above 0"} <= set(
        lines
    )
    assert isinstance(result, OptimizeResult)


def test_an_optimizer_prints_its_result_and_has_a_short_repr():
    assert str(optimizer()) == f"{optimizer()!r}\n{optimizer().result}"
    assert "\n" not in repr(optimizer())


def test_a_notebook_gets_tables_in_which_names_stay_text():
    for shown in (optimizer(), optimizer().result):
        page = shown._repr_html_()
        assert ">&lt;b&gt;gain</td>" in page
        assert "<b>" not in page


def test_many_variables_are_cut_short():
    text = str(VRPOptimizer(np.ones(100), method="fixed").result)
    assert "(70 more)" in text
    assert "x[99]" in text
