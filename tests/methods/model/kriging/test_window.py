import numpy as np
import pytest

from vrpopt.methods.model.kriging.window import (
    RECENT_WINDOWS,
    Samples,
    coefficient_count,
    noisy_window_size,
    window_size,
)
from vrpopt.methods.model.metric import Metric


def window_on_a_line(places, values, size=20):
    samples = Samples.empty(1, size)
    for row, place in enumerate(places):
        samples.add(np.array([place], dtype=float), row, np.zeros(1))
    levels = np.array(values, dtype=float)[:, None]
    return samples.around(np.zeros(1), np.zeros(1), levels, Metric.with_axes(np.array([[2.0]])), size)


def test_the_window_has_the_nearest_points_in_the_metric():
    window = window_on_a_line([6, 0, -4, 2], [3, 0, 2, 1], size=3)
    assert window.s.ravel().tolist() == [0, 1, -2]
    assert window.squares.tolist() == [0, 1, 4]
    assert window.rows.tolist() == [1, 3, 2]
    assert window.everything()[1].tolist() == [1, 3, 2, 0]


@pytest.mark.parametrize(
    ("places", "clustered"), [([0, 1, 2], 1), ([0, 1e-8, -1e-8, 1], 3), ([0, 1e-8, 2e-8], 1), ([0], 0)]
)
def test_points_cluster_only_beside_others_that_are_far_wider_apart(places, clustered):
    assert window_on_a_line(places, np.abs(places)).clustered == clustered


@pytest.mark.parametrize("bad", [np.nan, 1e9, 1e300])
def test_failures_and_penalties_are_set_aside(bad):
    window = window_on_a_line(range(6), [0, 1, 2, bad, 4, 5])
    assert window.failures.tolist() == [[1.5]]
    assert window.rows.tolist() == [0, 1, 2, 4, 5]
    assert window.squares == pytest.approx(window.s.ravel() ** 2)


@pytest.mark.parametrize(
    ("places", "values"),
    [([0, 1, 2, 3, 1e4], [0, 1, 4, 9, 1e8]), (range(8), [0, 1e-9, 1, 2, 3, 4, 5, 6])],
    ids=["distance", "a value close to the level"],
)
def test_other_jumps_are_no_penalties(places, values):
    assert not len(window_on_a_line(places, values).failures)


def test_far_points_expose_penalties_that_fill_the_window():
    window = window_on_a_line(range(12), [0, *[1e9] * 3, *range(4, 12)], size=4)
    assert window.rows.tolist() == [0, 4, 5, 6]


@pytest.mark.parametrize(
    ("n", "chosen", "size"), [(5, None, 80), (60, None, 320), (200, None, 610), (5, 30, 30)]
)
def test_noise_widens_the_window_unless_it_is_large_or_was_chosen(n, chosen, size):
    assert noisy_window_size(window_size(n, 6, chosen), chosen) == size


def test_the_ring_forgets_old_points_but_not_the_centre():
    samples, centre = Samples.empty(1, 5), np.array([1.0])
    for place in range(1, 100):
        samples.add(np.array([float(place)]), place, centre)
    assert [samples.has(np.array([place])) for place in (1.0, 2.0, 99.0)] == [True, False, True]


@pytest.mark.parametrize("n", [2, 50, 100])
def test_the_ring_holds_enough_for_an_exact_fit(n):
    assert len(Samples.empty(n, window_size(n, 6, None)).points) > coefficient_count(n) + 2


@pytest.mark.parametrize("count", [15, 20, 23, 50])
def test_a_large_ring_offers_only_its_recent_points_and_the_centre_to_a_window(count):
    samples, centre = Samples(np.zeros((20, 1)), np.zeros(20, dtype=int)), np.zeros(1)
    for place in np.arange(float(count)):
        samples.add(np.array([place]), int(place), centre)
    window = samples.around(centre, np.zeros(1), np.arange(50.0)[:, None], Metric.with_axes(np.eye(1)), 2)
    assert window.s[0] == 0
    assert window.s[1] >= count - 2 * RECENT_WINDOWS
    assert len(window.everything()[0]) == min(count, 20)
