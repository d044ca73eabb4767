"""What the optimizer is told of a study's outputs."""

import numpy as np
import pytest

from vrpopt.simulator.study import layout

STUDY = """
[variables]
x = { start = 0.5, lower = -5, upper = 5 }
[outputs]
s = { column = "s" }
unused = { column = "t" }
[objective]
minimize = "x^2 + s[0]"
[constraints]
limit = "max(abs(s)) <= 100"
"""


def tell(bench, x, stresses):
    bench.write("result.csv", "s,t\n" + "".join(f"{s},0\n" for s in stresses))
    reply = bench("tell", f"x={x}", "--file", str(bench.folder / "result.csv"))
    assert (reply.code, reply.err) == (0, "")


def test_rows_are_modelled_until_their_number_changes(bench):
    bench.write("study.toml", STUDY)
    assert bench("tell", "x=4", "--failed").code == 0
    tell(bench, 1, [1, -7, 3])
    tell(bench, 2, [2, 5, -8])
    assert bench.history().outputs[1:].tolist() == [[1, 1, -7, 3], [2, 2, 5, -8]]
    tell(bench, 3, [3, 9])
    tell(bench, 0, [4, 0, 6])
    history = bench.history()
    assert history.outputs[1:].tolist() == [[1, 7], [2, 8], [3, 9], [4, 6]]
    assert history.fun[1:].tolist() == [2, 6, 12, 4]
    assert history.constraints[1:].ravel().tolist() == [-93, -92, -91, -94]
    assert bench("ask").code == 0


def test_many_rows_are_modelled_by_the_maxima_of_their_blocks(bench):
    bench.write("study.toml", STUDY)
    stresses = np.sin(np.arange(5000.0)) * np.linspace(1, 50, 5000)
    tell(bench, 1, stresses)
    (outputs,) = bench.history().outputs
    assert outputs[1:].tolist() == np.abs(stresses).reshape(-1, 20).max(axis=1).tolist()
    assert len(outputs) <= 1 + layout.BLOCKS


@pytest.mark.parametrize("rows", ["5", "5 + int(9 * (x + 5)) % 3"], ids=["fixed", "remeshed"])
def test_a_design_under_a_limit_on_every_row(bench, rows):
    program = (
        f'BEGIN {{ x = $1; for (i = 0; i < {rows}; i++) printf \\"%.15g\\\\n\\", $2 + (i % 2 ? -x : x) }}'
    )
    bench.shell_study(
        f'awk "{program}"',
        more="""
        workers = 2
        [outputs]
        s = { column = 1 }
        [define]
        peak = "max(s)"
        [objective]
        minimize = "(x - 3)^2 + (y - 2)^2"
        [constraints]
        limit = "s <= 1"
        """,
    )
    bench.edit("study.toml", 'method = "store"', "max_evals = 150")
    assert bench("run").code == 0
    best = bench.status()["best"]
    assert best["variables"] == pytest.approx({"x": 1, "y": 0}, abs=1e-3)
    assert best["defined"] == pytest.approx({"peak": 1}, abs=1e-3)
    assert bench.history().outputs.shape[1] == (5 if rows == "5" else 1)


def test_a_folder_of_the_first_format_goes_on_with_its_stored_outputs(bench):
    bench.write("study.toml", "variables.x = 1\nobjective.minimize = '(a - 2)^2 + abs(b)'")
    problem = (
        '{"names": ["x"], "variables": [{"start": 1.0, "lower": null, "upper": null, "log": false, '
        '"integer": false, "values": null}], "maximize": false}'
    )
    goal = (
        '{"outputs": {"a": {}, "b": {}}, "objective": "(a - 2) ** 2 + abs(b)", '
        '"constraints": [], "linear constraints": []}'
    )
    bench.write(
        "study.vrpopt/checkpoint.jsonl",
        f'{{"type": "vrpopt checkpoint", "format": 1, "problem": {problem}, "fingerprint": {goal}}}\n'
        '{"event": "tell", "id": null, "x": [3.0], "fun": 6.0, "time": 0, '
        '"notes": {"outputs": {"a": 3.0, "b": -5.0}}}\n',
    )
    assert bench("tell", "x=2", "a=2", "b=1").code == bench("ask").code == 0
    assert bench.history().outputs.tolist() == [[3, -5], [2, 1]]
