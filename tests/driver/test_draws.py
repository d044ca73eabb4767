import random
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest

from vrpopt import minimize
from vrpopt.driver.draws import DrawWatch

SHARED = np.random.RandomState(0)


class Simulator:
    def __init__(self):
        self.parts = {"noise": random.Random(0)}

    def __call__(self, x):
        return self.parts["noise"].random()


@pytest.mark.parametrize(
    "fun",
    [
        lambda x: sum(SHARED.normal() for _ in range(2)),
        Simulator(),
        Simulator().__call__,
        partial(lambda x, draw: draw(), draw=np.random.default_rng(0).normal),
    ],
)
def test_a_generator_is_found_wherever_the_objective_keeps_it(fun):
    watch = DrawWatch([fun])
    assert not watch.drawn()
    fun(0)
    assert len(watch.drawn()) == 1


def test_workers_that_repeat_a_draw_get_one_warning():
    rng = np.random.default_rng(0)
    with pytest.warns(UserWarning, match="same random numbers.*inside the function") as caught:
        result = minimize(lambda x: rng.normal(), [0], workers=2, max_evals=4)
    assert len(caught) == 1 and len(set(result.history.fun)) == 1


def test_threads_share_the_generator_and_get_no_warning():
    rng = np.random.default_rng(0)
    with warnings.catch_warnings(action="error"), ThreadPoolExecutor(2) as pool:
        result = minimize(lambda x: rng.normal(), [0], executor=pool, max_evals=4)
    assert len(set(result.history.fun)) == 4
