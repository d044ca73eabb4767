from dataclasses import replace

import numpy as np
import pytest

from benchmarks.harness import trial
from benchmarks.harness.ours import LABEL
from benchmarks.multimodal.race import Results
from benchmarks.multimodal.session import OursGlobal
from benchmarks.multimodal.suites import Case, Sample
from benchmarks.peers.global_search import DIRECT
from benchmarks.problems.multimodal import basins


@pytest.fixture(autouse=True)
def own_cache(monkeypatch, tmp_path):
    monkeypatch.setattr(trial, "CACHE", tmp_path)


@pytest.mark.parametrize(
    ("name", "x", "published"),
    [
        ("goldstein-price", [0, -1], 3),
        ("camel", [0.0898, -0.7126], -1.0316),
        ("hartmann-3", [0.114614, 0.555649, 0.852547], -3.86278),
        ("hartmann-6", [0.20169, 0.150011, 0.476874, 0.275332, 0.311652, 0.6573], -3.32237),
        ("shekel5", [4] * 4, -10.1532),
        ("shekel10", [4] * 4, -10.5364),
    ],
)
def test_the_functions_have_their_published_minima(name, x, published):
    (landscape,) = [each for each in basins(1) if each.name == name]
    assert landscape.f(np.array(x)) == pytest.approx(published, abs=2e-4)


def test_the_repetitions_make_every_pair_of_seed_and_instance():
    cases = Sample(20).cases(lambda instance: basins(instance)[-1:])
    assert len({(case.landscape.name, case.seed) for case in cases}) == 15


def test_solvers_are_compared_only_on_the_runs_that_both_made():
    landscape = replace(basins(1)[0], minimum=3.0)
    first, second = Case(landscape, 0), Case(landscape, 1)
    ours = {case: case.run(OursGlobal().solver, 100) for case in (first, second)}
    results = Results({LABEL: ours, "DIRECT": {second: second.run(DIRECT, 20)}})
    assert results.duel("DIRECT", 20).startswith(f"{second.share(ours[second], 20):.3f} : ")
    assert results.duel("DIRECT", 20).endswith("(1)")
    assert results.duel("DIRECT", 100) == "–"
