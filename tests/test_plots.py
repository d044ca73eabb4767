import io
import math

import numpy as np
import pytest
from matplotlib.figure import Figure

from tests.support import Puppet, run_python
from vrpopt import Variable, VRPOptimizer, minimize, plots

NAMES = [r"$\nonsense{$", "R"]


def told(values, constraints=None, **options):
    x0 = {NAMES[0]: Variable(1, 0, 10), "pinned": Variable(2, 2, 2), "R": Variable(10, 1, 1e4, log=True)}
    optimizer = VRPOptimizer(x0, method=Puppet(), n_constraints=int(bool(constraints)), **options)
    for i, value in enumerate(values):
        optimizer.tell([i, 2, 10.0**i], value, constraints and constraints[i])
    return optimizer


def drawn(plot, run):
    ax = Figure().add_subplot()
    assert plot(run, ax) is ax
    return ax


def lines(ax):
    return {line.get_label(): line for line in ax.lines}


@pytest.mark.parametrize(
    ("maximize", "best"), [(False, [math.nan, 5, 5, 5, 3]), (True, [math.nan, 5, 7, 7, 7])]
)
def test_progress_follows_the_best_and_marks_failures(maximize, best):
    found = lines(drawn(plots.progress, told([None, 5, 7, math.inf, 3], maximize=maximize).result))
    np.testing.assert_array_equal(found["best so far"].get_ydata(), best)
    assert found["failed"].get_xdata().tolist() == [1, 4]


def test_progress_passes_over_infeasible_values():
    found = lines(drawn(plots.progress, told([1, 5, 0, 4], constraints=[1, -1, 2, 0])))
    np.testing.assert_array_equal(found["best so far"].get_ydata(), [math.nan, 5, 5, 4])
    assert found["breaks a constraint"].get_xdata().tolist() == [1, 3]


@pytest.mark.parametrize(("values", "scale"), [([1e3, 1, 1e-4, 0], "log"), ([1e3, 1, -2], "linear")])
def test_progress_chooses_its_scale(values, scale):
    assert drawn(plots.progress, told(values)).get_yscale() == scale


def test_paths_put_each_variable_within_its_bounds_and_names_stay_text():
    ax = drawn(plots.paths, told([3, 2, 1]))
    assert [label.get_text() for label in ax.get_yticklabels()] == NAMES
    linear, log = (line.get_ydata() for line in ax.lines[-2:])
    np.testing.assert_allclose((linear + 0.4) / 0.8, [0, 0.1, 0.2], atol=1e-12)
    np.testing.assert_allclose((log + 1.4) / 0.8, [0, 0.25, 0.5], atol=1e-12)
    ax.figure.savefig(io.BytesIO(), format="svg")


def test_spectrum_and_correlations_show_the_curvature():
    hessian = np.array([[1, 0.9], [0.9, 1]])
    result = minimize(lambda x: -x @ hessian @ x, [1, 2], 1, maximize=True, measure_hess=True, seed=0)
    soft, stiff = (line.get_ydata() for line in drawn(plots.spectrum, result).lines)
    np.testing.assert_allclose(stiff / soft, [high / low for _, (low, high) in result.history.spectra])
    np.testing.assert_allclose(stiff * soft, 1)
    assert stiff[-1] > soft[-1]
    ax = drawn(plots.correlations, result)
    np.testing.assert_allclose(ax.images[0].get_array(), [[1, -0.9], [-0.9, 1]], atol=0.01)
    assert ax.get_title() == "measured"


@pytest.mark.parametrize("values", [[], [None], [4, 4]])
def test_runs_with_little_to_show(values):
    for plot in (plots.progress, plots.paths, plots.spectrum):
        assert drawn(plot, told(values)).get_xlim()[1] > len(values)
    with pytest.raises(ValueError, match="measure_hess"):
        plots.correlations(told(values))


def test_matplotlib_is_optional(tmp_path):
    source = """
        import sys
        sys.modules["matplotlib"] = None
        import vrpopt.cli
        vrpopt.minimize(sum, [1, 2], max_evals=3, checkpoint=sys.argv[1])
        print(vrpopt.cli.main(["report", sys.argv[1]]))
        try:
            import vrpopt.plots
        except ImportError as error:
            print(error)
    """
    _, code, complaint = run_python(source, tmp_path / "run.jsonl").splitlines()
    assert code == "0"
    assert "vrpopt[plot]" in complaint
    assert "The best design" in (tmp_path / "run-report.html").read_text("utf-8")


@pytest.mark.parametrize("width", [3.9, 7.5])
def test_the_legend_covers_no_label_of_an_axis(width):
    figure = Figure(figsize=(width, 3), layout="constrained")
    ax = plots.progress(told([5e-9, None, 4e-9, 3e-9], [[0], [0], [1], [0]]), figure.add_subplot())
    figure.draw_without_rendering()
    factor, legend = ax.yaxis.get_offset_text(), ax.get_legend().get_window_extent()
    assert factor.get_text() == "1e−9"
    assert not any(legend.overlaps(label.get_window_extent()) for label in (factor, ax.yaxis.label))
    assert legend.y1 <= figure.bbox.y1
