import numpy as np
import pytest

from vrpopt.methods.model.metric import Metric
from vrpopt.methods.model.samples import Samples, coefficient_count, window_size


def window_on_a_line(places, values, size=20):
    samples = Samples.empty(1, 1, size)
    for place, value in zip(places, values, strict=True):
        samples.add(np.array([place], dtype=float), np.array([value]), np.zeros(1))
    return samples.around(np.zeros(1), 0.0, Metric.with_axes(np.array([[2.0]])), size)


def test_the_window_has_the_nearest_points_in_the_metric():
    window = window_on_a_line([6, 0, -4, 2], [3, 0, 2, 1], size=3)
    assert window.z.ravel().tolist() == [0, 1, -2]
    assert window.squares.tolist() == [0, 1, 4]
    assert window.outputs.ravel().tolist() == [0, 1, 2]
    assert len(window.all_z) == 4


@pytest.mark.parametrize("bad", [np.nan, 1e9, 1e300])
def test_failures_and_penalties_are_set_aside(bad):
    window = window_on_a_line(range(6), [0, 1, 2, bad, 4, 5])
    assert window.failures.tolist() == [[1.5]]
    assert window.outputs.ravel().tolist() == [0, 1, 2, 4, 5]
    assert window.squares == pytest.approx(window.z.ravel() ** 2)


@pytest.mark.parametrize(
    ("places", "values"),
    [([0, 1, 2, 3, 1e4], [0, 1, 4, 9, 1e8]), (range(8), [0, 1e-9, 1, 2, 3, 4, 5, 6])],
    ids=["distance", "a value close to the level"],
)
def test_other_jumps_are_no_penalties(places, values):
    assert not len(window_on_a_line(places, values).failures)


def test_the_ring_forgets_old_points_but_not_the_centre():
    samples, centre = Samples.empty(1, 1, 5), np.array([1.0])
    for place in range(1, 100):
        samples.add(np.array([float(place)]), np.zeros(1), centre)
    assert [samples.has(np.array([place])) for place in (1.0, 2.0, 99.0)] == [True, False, True]


def test_the_ring_holds_enough_for_an_exact_fit():
    assert len(Samples.empty(50, 1, window_size(50, None)).points) > coefficient_count(50) + 2
