import copy
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from gest_api.vocs import VOCS, ContinuousVariable

from vrpopt.integrations.gest import VRPGenerator

BOX = {"a": [-4, 4], "b": [0, 10]}

# libEnsemble takes over logging and the working folder, so it gets a process of its own.
ENSEMBLE = """
import numpy as np
from gest_api.vocs import VOCS
from libensemble import Ensemble
from libensemble.alloc_funcs.start_only_persistent import only_persistent_gens
from libensemble.specs import AllocSpecs, ExitCriteria, GenSpecs, LibeSpecs, SimSpecs

from vrpopt.integrations.gest import VRPGenerator

vocs = VOCS(variables={"a": [-4, 4], "b": [0, 10]}, objectives={"f": "MAXIMIZE"}, constants={"top": 7.0})


def simulate(p):
    return {"f": np.nan if p["b"] > 6 else p["top"] - (p["a"] - 1) ** 2 - 5 * (p["a"] + p["b"] - 3) ** 2}


def run(generator, evaluations, earlier=None):
    ensemble = Ensemble(
        libE_specs=LibeSpecs(comms="threads", nworkers=3, gen_on_manager=True, disable_resource_manager=True),
        sim_specs=SimSpecs(simulator=simulate, vocs=vocs),
        gen_specs=GenSpecs(generator=generator, vocs=vocs, initial_batch_size=3, batch_size=3),
        alloc_specs=AllocSpecs(alloc_f=only_persistent_gens),
        exit_criteria=ExitCriteria(sim_max=evaluations),
        H0=earlier,
    )
    history = ensemble.run()[0]
    return history[history["sim_ended"]]


first = run(VRPGenerator(vocs, seed=0), 9)
generator = VRPGenerator(vocs, seed=1)
history = run(generator, 90, first)
np.savez("runs.npz", a=history["a"], b=history["b"], f=history["f"], told=generator.optimizer.history.x)
"""


def test_libensemble_runs_it_and_continues_from_an_earlier_history(tmp_path):
    subprocess.run([sys.executable, "-c", ENSEMBLE], cwd=tmp_path, check=True, timeout=300)
    with np.load(tmp_path / "runs.npz") as runs:
        history, told = dict(runs), runs["told"]
    points = np.column_stack([history["a"], history["b"]])
    assert len(np.unique(points, axis=0)) == len(points) == 99
    assert np.array_equal(told[:9], points[:9])
    assert np.isnan(history["f"]).any()
    assert points[np.nanargmax(history["f"])] == pytest.approx([1, 2], abs=0.01)


def valley(point):
    return {"f": (point["a"] - 1) ** 2 + 5 * (point["a"] + point["b"] - 3) ** 2}


def earlier_data():
    points = [{"a": 0.0, "b": 1.0}, {"a": 2.0, "b": 4.0}]
    return pd.DataFrame([point | valley(point) for point in points])


@pytest.mark.parametrize("host", ["Xopt", "AsynchronousXopt"])
def test_xopt_runs_it_from_earlier_data(host):
    xopt = pytest.importorskip("xopt", reason="Xopt needs PyTorch, and so is not in the extra `test`")
    run = getattr(xopt, host)(
        generator=generator_for(), evaluator=xopt.Evaluator(function=valley), data=earlier_data()
    )
    for _ in range(30):
        run.step()
    result = run.generator.optimizer.result
    assert result.nfev == len(run.data) == 32
    assert result.x == pytest.approx({"a": 1, "b": 2}, abs=1e-2)


def test_the_calls_that_xopt_makes_beside_the_standard():
    generator = generator_for()
    generator.add_data(earlier_data())
    assert generator.optimizer.history.fun.tolist() == [21, 46]
    assert len(generator.generate(3)) == len(generator.optimizer.pending) == 3


def generator_for(variables=BOX, **fields):
    return VRPGenerator(VOCS(variables=variables, **{"objectives": {"f": "MINIMIZE"}} | fields), seed=0)


def run(generator, simulate, rounds, batch=2):
    for _ in range(rounds):
        points = generator.suggest(batch)
        assert len(points) == batch
        generator.ingest([point | simulate(point) for point in reversed(points)])
    return generator.optimizer.result


def test_the_first_point_has_default_values_middles_and_constants():
    variables = BOX | {"c": ContinuousVariable(domain=[0, 1], default_value=0.2), "d": [3, np.inf]}
    generator = generator_for(variables, constants={"mesh": "fine"})
    assert generator.suggest() == [{"a": 0, "b": 5, "c": 0.2, "d": 3, "mesh": "fine"}]


def test_steps_are_given_by_name():
    vocs = VOCS(variables=BOX, objectives={"f": "MINIMIZE"})
    points = VRPGenerator(vocs, step={"b": 1e-3}, seed=0).suggest(5)
    assert 0 < np.ptp([point["b"] for point in points]) < 0.02
    with pytest.raises(ValueError, match="bee"):
        VRPGenerator(vocs, step={"bee": 1})


@pytest.mark.parametrize("constraint", [["GREATER_THAN", 2], ["BOUNDS", 2, 9]])
def test_constraints(constraint):
    generator = generator_for(constraints={"sum": constraint, "b too": ["LESS_THAN", 0.5]})
    result = run(
        generator, lambda p: {"f": p["a"] ** 2 + p["b"] ** 2, "sum": p["a"] + p["b"], "b too": p["b"]}, 25
    )
    assert result.x == pytest.approx({"a": 1.5, "b": 0.5}, abs=1e-2)


def test_a_used_up_grid_still_gives_points():
    generator = generator_for({"turns": {2, 3, 5}, "taps": ContinuousVariable(domain=[0, 1], dtype=int)})
    run(generator, lambda p: {"f": abs(p["turns"] - 5) + p["taps"]}, 4)
    (point,) = generator.suggest(1)
    assert point == {"turns": 5, "taps": 0}
    assert type(point["turns"]) is type(point["taps"]) is int


def test_failed_and_foreign_results_are_taken_as_hosts_send_them():
    generator = generator_for()
    missing, nan, none = generator.suggest(3)
    foreign = {"a": 1, "b": 1, "f": 2.0, "_id": None, "runtime": 3}
    generator.ingest([missing | {"xopt_error": True}, nan | {"f": np.nan}, none | {"f": None}, foreign])
    result = generator.optimizer.result
    assert (result.nfev, result.nfail, result.fun) == (4, 3, 2.0)
    assert not generator.optimizer.pending


@pytest.mark.parametrize(("row", "cause"), [({"a": 1, "b": 1, "_id": 7}, "_id 7"), ({"a": 1}, "'b'")])
def test_a_faulty_result_is_refused_with_its_whole_batch(row, cause):
    generator = generator_for()
    with pytest.raises(ValueError, match=cause):
        generator.ingest([{"a": 0, "b": 0, "f": 1}, row | {"f": 1}])
    assert generator.optimizer.result.nfev == 0


def test_a_deep_copy_continues_alike():
    generator = generator_for()
    run(generator, lambda p: {"f": p["a"] * p["b"]}, 3)
    assert copy.deepcopy(generator).suggest(3) == generator.suggest(3)


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"objectives": {}}, "1 to 6 objectives"),
        ({"objectives": {"f": "EXPLORE"}}, "to MINIMIZE or MAXIMIZE"),
        ({"objectives": dict.fromkeys("fghijkl", "MINIMIZE")}, "1 to 6 objectives"),
        ({"variables": BOX | {"weather": "CONTEXTUAL"}}, "contextual variable 'weather'"),
        ({"variables": {"x": ContinuousVariable(domain=[0, 1], dtype=(float, (3,)))}}, "'x' to be a single"),
    ],
)
def test_unsupported_problems_are_refused(fields, cause):
    with pytest.raises(ValueError, match=cause):
        generator_for(**fields)
