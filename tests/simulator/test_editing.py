"""A study is edited in place, and nothing that the simulator has returned is lost or asked for again."""

import csv
import math
import random
import re
import shutil
import signal
import subprocess
from pathlib import Path

import pytest

from tests.support import python_command
from vrpopt import VRPOptimizer

SIMULATOR = """
read a k c < deck
echo "$a $k $c" >> "$HERE/calls"
[ -e "$HERE/hold" ] && until [ -e "$HERE/go" ]; do sleep 0.02; done
awk -v a=$a -v k=$k -v c=$c 'BEGIN {
    print "t y" > "curve"
    for (t = 0; t < 5; t++) printf "%d %.17g\\n", t, a * exp(-k * t) + c > "curve"
    printf "cost = %.17g\\nheat = %.17g\\n", a + k, a * k
}'
"""
STUDY = """
[variables]
a = { start = 1, lower = 0.5, upper = 1.5 }
k = { start = 1, lower = 0.1, upper = 5 }
[simulator]
command = "sh simulate.sh"
link = "simulate.sh"
templates = "deck"
env.HERE = '<here>'
[outputs]
t = { file = "curve", column = "t" }
y = { file = "curve", column = "y" }
cost = { after = "cost =" }
[define]
[fit]
y = { along = "t", data = "data.csv", sigma = 0.1 }
[constraints]
[run]
seed = 0
measure_hess = false
max_evals = 6
"""
DATA = {0: 2.3, 1: 1.4, 3: 0.7}
NEW_VARIABLE = [
    ("study.toml", "[simulator]", "c = { start = 0.25, lower = -1, upper = 1 }\n[simulator]"),
    ("deck", "0.250", "{{c}}"),
]
NEW_OUTPUT = [
    ("study.toml", "[define]", 'heat = { after = "heat =" }\n[define]'),
    ("study.toml", "[constraints]", '[constraints]\ncool = "heat <= 1.2"'),
]


@pytest.fixture(autouse=True)
def _study(bench):
    bench.write("simulate.sh", SIMULATOR)
    bench.write("deck", "{{a}} {{k}} 0.250\n")
    bench.write("data.csv", "t,y\n" + "".join(f"{t},{y}\n" for t, y in DATA.items()))
    bench.write("study.toml", STUDY.replace("<here>", str(bench.folder)))


def edit(bench, changes):
    for change in changes:
        bench.edit(*change)


def run(bench, *arguments, more=0):
    """Returns what it has said."""
    before, _, budget = bench.study.read_text("utf-8").partition("max_evals = ")
    bench.write("study.toml", f"{before}max_evals = {int(budget) + more}\n")
    reply = bench("run", *arguments)
    assert reply.code in (0, 1), reply.err
    return reply.err


def calls(bench):
    return [tuple(map(float, line.split())) for line in bench.lines("calls")]


def exported(bench):
    return list(csv.DictReader(bench("status", "--csv", "-").out.splitlines()))


def misfit(a, k, c=0.25, data=DATA, sigma=0.1):
    return sum(((a * math.exp(-k * t) + c - y) / sigma) ** 2 for t, y in data.items())


def test_a_wider_bound_is_named_and_the_run_goes_on_to_the_new_minimum(bench):
    run(bench, more=200)
    first = bench.status()
    assert first["success"] and first["best"]["variables"]["a"] == 1.5
    bench.edit("study.toml", "upper = 1.5", "upper = 3")
    assert bench.status()["edits"] == ["variables.a.upper was 1.5 and is now 3.0"]
    said = run(bench)
    assert (
        "variables.a.upper was 1.5 and is now 3.0" in said and f"evaluation {first['evaluations']}:" in said
    )
    status = bench.status()
    assert status["success"] and status["best"]["variables"]["a"] == pytest.approx(2.03, abs=0.01)
    assert len(set(calls(bench))) == len(calls(bench)) == status["evaluations"]


def test_a_change_that_moves_no_score_leaves_a_finished_run_finished(bench):
    run(bench, more=200)
    count = len(calls(bench))
    edit(bench, [NEW_OUTPUT[0], ("study.toml", "[fit]", 'twice = "2 * heat"\n[fit]')])
    run(bench)
    best = bench.status()["best"]
    assert len(calls(bench)) == count
    assert best["defined"]["twice"] == pytest.approx(2 * math.prod(best["variables"].values()))


def test_a_measurement_added_to_a_finished_run_is_made_or_explained(bench):
    run(bench)
    bench.edit("study.toml", "measure_hess = false", "measure_hess = true")
    run(bench)
    message = bench.status()["message"]
    assert "No evaluation is left for measure_hess" in message and "set aside" not in message
    run(bench, more=100)
    assert "measured Jacobian" in bench.status()["fit"]["message"]


def test_the_progress_line_and_the_status_say_what_is_left_to_gain(bench):
    shown = re.findall(r"about (\S+) to gain", run(bench))
    status = bench.status()
    assert float(shown[-1]) == float(f"{status['remaining']:.1g}") > 0
    assert f"about {shown[-1]} left to gain" in bench("status").out
    run(bench, more=100)
    assert bench.status()["success"] and "to gain" not in bench("status").out


def test_the_summary_names_the_bound_that_holds_a_variable(bench):
    run(bench, more=100)
    assert bench.status()["best"]["at_bounds"] == {"a": "at upper bound"}
    assert re.search(r"a = 1\.5 95% above 1\.4\d* \(at upper bound\)", bench("status").out)


def test_a_run_says_what_it_leaves_out_of_the_measurements(bench):
    assert "data.csv" not in run(bench)
    bench.write("data.csv", "t,y\n0,2.3\n1,n/a\n2,1.1\n3,0.7\n4,0.5\n")
    said = run(bench)
    assert "data.csv, lines 2 to 6, without 1 row with a gap" in said
    assert "fit.y.data has changed" in said and "sigma" not in said


def test_a_tolerance_of_zero_is_taken_and_a_negative_one_named(bench):
    bench.edit("study.toml", "seed = 0", "seed = 0\nftol = 0")
    run(bench)
    bench.edit("study.toml", "ftol = 0", "ftol = -1")
    reply = bench("run")
    assert reply.code == 2 and "ftol" in reply.err


def test_errors_that_are_still_to_be_measured_ask_for_no_setting(bench):
    bench.edit("study.toml", "measure_hess = false\nmax_evals = 6", "max_evals = 5")
    run(bench)
    assert "Set measure_hess" not in bench.status()["fit"]["message"]


def test_a_reading_that_outweighs_all_others_is_named(bench):
    bench.write("data.csv", "t,y\n0,2.3\n1,1.4\n2,-9999\n3,0.7\n4,0.5\n")
    run(bench)
    assert "-9999 of y, in line 4" in bench("status").out
    assert "-9999 of y, in line 4" in Path(bench("report").out.strip()).read_text("utf-8")


def test_new_data_and_weights_score_the_stored_curves_without_their_folders(bench):
    bench.edit("study.toml", "[run]", '[run]\nkeep = "none"')
    run(bench)
    assert not any((bench.results / "evaluations").iterdir())
    edit(bench, [("data.csv", "3,0.7", "4,0.5"), ("study.toml", "sigma = 0.1", "sigma = 0.2")])
    run(bench)
    data = {0: 2.3, 1: 1.4, 4: 0.5}
    assert bench.history().fun == pytest.approx([misfit(*x, data, 0.2) for x in calls(bench)])


def test_a_new_start_is_tried_first_and_narrower_bounds_hold(bench):
    run(bench)
    bench.edit("study.toml", "start = 1, lower = 0.5, upper = 1.5", "start = 0.7, lower = 0.5, upper = 0.8")
    run(bench, more=4)
    assert calls(bench)[6] == (0.7, 1, 0.25) and all(a <= 0.8 for a, _, _ in calls(bench)[6:])
    assert bench.status()["best"]["evaluation"] >= 6
    assert [row["evaluation"] for row in exported(bench)] == list(map(str, range(10)))


def test_a_variable_is_added_removed_and_added_again(bench):
    run(bench)
    edit(bench, NEW_VARIABLE)
    assert "variables.c is new" in run(bench, more=6)
    assert [tuple(x) for x in bench.history().x] == calls(bench)

    edit(bench, [(file, new, old) for file, old, new in NEW_VARIABLE])
    others = sum(c != 0.25 for _, _, c in calls(bench))
    assert f"Set aside {others} evaluations made with another c." in run(bench, more=2)
    assert (len(calls(bench)), bench.status()["set_aside"]) == (14, others)
    assert [tuple(float(row[name]) for name in "akc") for row in exported(bench)] == calls(bench)

    edit(bench, NEW_VARIABLE)
    run(bench)
    assert bench.history().fun == pytest.approx([misfit(*x) for x in calls(bench)])


def test_a_variable_is_fixed_at_its_start_and_freed(bench):
    run(bench)
    bench.edit("study.toml", "upper = 5 }", "upper = 5, fixed = true }")
    run(bench, more=2)
    assert [k for _, k, _ in calls(bench)[6:]] == [1, 1] and bench.status()["best"]["variables"]["k"] == 1
    bench.edit("study.toml", ", fixed = true", "")
    run(bench)
    assert bench.status()["best"]["objective"] == pytest.approx(min(misfit(*x) for x in calls(bench)))


def test_a_definition_becomes_a_variable(bench):
    edit(bench, [("study.toml", "[fit]", "c = 0.25\n[fit]"), NEW_VARIABLE[1]])
    run(bench)
    bench.edit("study.toml", "c = 0.25", "c = 0.5")
    assert "the simulator has changed" in bench("run").err
    edit(bench, [("study.toml", "c = 0.5\n", ""), NEW_VARIABLE[0]])
    run(bench)
    assert bench.history().x[:, 2].tolist() == [0.25] * 6


def test_what_a_variable_was_must_be_known_and_must_agree_with_the_deck(bench):
    run(bench)
    edit(bench, NEW_VARIABLE)
    bench.edit("study.toml", "upper = 1 }", "upper = 1, was = 0.3 }")
    assert "was is 0.3, but the simulator got 0.25" in bench("run").err
    edit(bench, [("deck", "{{c}}", "{{c / 2}}"), ("study.toml", ", was = 0.3", "")])
    assert "the simulator has changed (file deck)" in bench("run").err
    assert "`was = NUMBER`" in bench("run", "--accept").err
    for was, arguments in ((5, ["--accept"]), (0.5, [])):  # The first is a slip.
        bench.edit("study.toml", "lower = -1", f"was = {was}, lower = -1")
        run(bench, *arguments)
        assert bench.history().x[:, 2].tolist() == [was] * 6
        bench.edit("study.toml", f"was = {was}, ", "")


def test_the_order_of_a_parameter_file_belongs_to_the_simulator(bench):
    study = "[variables]\n{}\n[simulator]\ncommand = 'cat'\nparameters = 'nomad'\n[run]\nmax_evals = 2"
    bench.write("study.toml", study.format("a = 1\nb = 2"))
    run(bench)
    bench.write("study.toml", study.format("b = 2\na = 1"))
    assert "the variables in its parameter file" in bench("run").err


def test_a_new_output_is_read_from_the_folders_that_remain(bench):
    run(bench)
    shutil.rmtree(bench.results / "evaluations" / "00002")
    edit(bench, NEW_OUTPUT)
    assert "Set aside 1 evaluation without heat." in run(bench)
    history = bench.history()
    assert [each.id for each in history] == [0, 1, 3, 4, 5] and len(calls(bench)) == 6
    assert history.constraints.ravel() == pytest.approx(history.x.prod(axis=1) - 1.2)
    bench.edit("study.toml", 'cool = "heat <= 1.2"', "")
    run(bench)
    assert len(bench.history()) == 6


@pytest.mark.parametrize("file", ["../../../last", "data.csv"])
def test_a_shared_file_or_an_input_is_not_read_as_an_old_evaluations_output(bench, file):
    bench.edit("study.toml", "templates", 'copy = "data.csv"\ntemplates')
    bench.edit("simulate.sh", "read a k c < deck", 'read a k c < deck; echo $a > "$HERE/last"')
    run(bench)
    edit(bench, [("study.toml", "[define]", f"heat.file = '{file}'\n[define]"), NEW_OUTPUT[1]])
    assert "Set aside 6 evaluations without heat." in run(bench)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ([("data.csv", "3,0.7", "30,0.7")], "y does not cover the data"),
        ([*NEW_OUTPUT, ("study.toml", '"heat ="', '"haet ="')], "cannot read heat"),
    ],
)
def test_a_change_that_leaves_no_value_is_taken_for_a_slip(bench, changes, cause):
    run(bench)
    edit(bench, changes)
    reply = bench("run")
    assert (reply.code, cause in reply.err, int(bench.history().failed.sum())) == (2, True, 0)


def test_evaluations_that_failed_for_a_wrong_label_count_once_it_is_mended(bench):
    bench.edit("study.toml", '"cost ="', '"price ="')
    run(bench)
    assert bench.status()["failures"] == {"cannot read cost": 6}
    bench.edit("study.toml", '"price ="', '"cost ="')
    run(bench)
    assert bench.history().fun == pytest.approx([misfit(*x) for x in calls(bench)])


def test_a_simulation_that_outlives_its_run_and_a_change_is_collected(bench):
    bench.write("hold", "")
    first = bench.start("run")
    bench.wait_until(lambda: calls(bench))
    first.kill()
    first.wait()
    edit(bench, NEW_VARIABLE + NEW_OUTPUT)
    second = bench.start("run")
    assert any("Waiting" in line for line in iter(second.stderr.readline, ""))
    bench.write("go", "")
    assert second.wait() == 0
    assert [tuple(x) for x in bench.history().x] == calls(bench) and len(set(calls(bench))) == 6
    assert bench.history()[0].notes["outputs"] == {"cost": 2, "heat": 1}


def test_a_point_asked_before_a_change_can_be_told_after_it(bench):
    bench.write("study.toml", "variables.x = { start = 4, lower = 0, upper = 5 }")
    assert bench("ask").out == "evaluation=0 x=4.0\n"
    bench.write(
        "study.toml", "[variables]\nx = { start = 1, lower = 0, upper = 2 }\ny = { start = 3, was = 7 }"
    )
    assert bench("ask").out == "evaluation=1 x=1.0 y=3.0\n"
    assert (
        bench("tell", "evaluation=0", "value=-9").code == bench("tell", "evaluation=1", "value=2").code == 0
    )
    assert (bench.history().x.tolist(), bench.status()["best"]["evaluation"]) == ([[4, 7], [1, 3]], 1)


def test_every_number_that_an_expression_takes_is_shown(bench):
    bench.edit("study.toml", "[fit]", 'half = "cost / 2"\n[objective]')
    bench.edit(
        "study.toml", 'y = { along = "t", data = "data.csv", sigma = 0.1 }', "minimize = 'y[0] + half'"
    )
    bench.edit("study.toml", "[constraints]", "[constraints]\nlow = 'max(2 * (y[1:] - 0.25)) <= 5'")
    run(bench, more=-5)
    shown = {"half": 1, "y[0]": 1.25, "max(2 * (y[1:] - 0.25))": pytest.approx(2 / math.e)}
    assert bench.status()["best"]["defined"] == shown and "y[0]" in bench("status").out
    assert {name: float(exported(bench)[0][name]) for name in shown} == shown
    assert "y[0]" in Path(bench("report").out.strip()).read_text("utf-8")


def test_a_lower_value_that_breaks_a_constraint_says_so(bench):
    bench.edit("study.toml", "[constraints]", "[constraints]\ncheap = 'cost <= 1.9'")
    said = run(bench, more=-5)
    assert ", but it breaks cheap" in said and "best" not in said.partition("evaluation 0")[2]
    status = bench("status").out
    assert "It breaks: cheap" in status and "Best" not in status


@pytest.mark.parametrize("release", ["0.1", "0.2"])
def test_a_folder_of_an_older_release_is_edited(bench, release):
    released = Path(__file__).parents[1] / "released" / release
    shutil.copytree(released / "study.vrpopt", bench.results)
    shutil.copy(released / "study.toml", bench.study)
    before = bench.history()
    edit(bench, [("study.toml", "a**2 + b**2", "a**2 + 3 * b**2"), ("study.toml", "upper = 5", "upper = 9")])
    run(bench, more=-193)
    after = bench.history()
    assert [each.id for each in after] == list(range(7)) and (after.x[:5] == before.x).all()
    assert after.fun == pytest.approx([(x - 1) ** 2 + 3 * (y - 2 * x) ** 2 for x, y in after.x], rel=1e-4)


def test_a_fit_of_an_older_release_takes_new_data_and_keeps_scores_whose_folders_are_gone(bench):
    files = shutil.copytree(Path(__file__).parents[1] / "released" / "0.2", bench.folder / "old")
    bench.study, checkpoint = files / "fit.toml", files / "fit.vrpopt" / "checkpoint.jsonl"
    before = VRPOptimizer.load(checkpoint).history
    shutil.rmtree(files / "fit.vrpopt" / "evaluations" / "00001")
    bench.edit("old/fit.toml", "upper = 5", "upper = 6")
    assert "Scored 5 stored evaluations anew." in bench("ask", "--pending").err
    assert (VRPOptimizer.load(checkpoint).history.outputs == before.outputs).all()
    bench.edit("old/fit.toml", "sigma = 0.02", "sigma = 0.04")
    assert "Set aside 1 evaluation without" in bench("ask", "--pending").err
    assert VRPOptimizer.load(checkpoint).history.fun == pytest.approx(before.fun[[0, 2, 3, 4]] / 4)


# This dies, as by kill -9, just before its n-th call that puts a file on disk or in its place.
DYING = """
import os, sys
from vrpopt.cli import main

left = int(sys.argv[1])

def dying(function):
    def call(*arguments, **options):
        global left
        if (left := left - 1) < 0:
            os.kill(os.getpid(), 9)
        return function(*arguments, **options)
    return call

os.fsync, os.replace, os.rename = map(dying, (os.fsync, os.replace, os.rename))
sys.exit(main(sys.argv[2:]))
"""
EDITS = [
    NEW_VARIABLE,
    NEW_OUTPUT,
    [("study.toml", "upper = 1.5", "upper = 3")],
    [("study.toml", "lower = 0.1", "lower = 0.45")],
    [("study.toml", "k = { start = 1", "k = { start = 0.8")],
    [("study.toml", "upper = 5", "upper = 5, log = true")],
    [("study.toml", "sigma = 0.1", "sigma = 0.2")],
    [("data.csv", "3,0.7", "4,0.5")],
    [
        ("study.toml", "[fit]", "limit = 2.8\n[fit]"),
        ("study.toml", "[run]", 'cheap = "cost <= limit"\n[run]'),
    ],
    [("study.toml", "lower = 0.5,", "lower = 0.5, fixed = true,")],
]


def die_in(bench, countdown, *arguments):
    command = python_command(DYING, countdown, "run", bench.study, *arguments)
    return subprocess.run(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL).returncode


def test_ten_edits_in_random_order_repeat_no_evaluation(bench):
    chance, kills = random.Random(0), 0
    bench.edit("study.toml", "[run]", "[run]\nworkers = 2")
    run(bench)
    for changes in chance.sample(EDITS, len(EDITS)):
        edit(bench, changes)
        before, _, budget = bench.study.read_text("utf-8").partition("max_evals = ")
        bench.write("study.toml", f"{before}max_evals = {int(budget) + 3}\n")
        kills += die_in(bench, chance.randrange(8)) == -signal.SIGKILL
        run(bench)
    assert kills >= 8
    made, rows = calls(bench), exported(bench)
    assert len(set(made)) == len(made) > 25
    assert sorted(tuple(float(row[name]) for name in "akc") for row in rows) == sorted(made)
    assert sorted(int(row["evaluation"]) for row in rows) == sorted({int(row["evaluation"]) for row in rows})
    history, data = bench.history(), {0: 2.3, 1: 1.4, 4: 0.5}
    assert len(history) == len(made)
    assert history.fun == pytest.approx([misfit(*x, data, 0.2) for x in history.x])


def test_a_restart_that_is_killed_is_finished_by_the_next_command(bench):
    run(bench)
    bench.edit("simulate.sh", "a + k", "a - k")
    assert die_in(bench, 3, "--restart") == -signal.SIGKILL
    run(bench, more=-4)
    assert bench.history()[0].notes["outputs"] == {"cost": 0} and len(bench.history()) == 2
    assert len(VRPOptimizer.load(bench.results / "archive" / "1" / "checkpoint.jsonl").history) == 6


def test_a_torn_line_of_the_log_and_a_lost_checkpoint_lose_nothing(bench):
    run(bench)
    with (bench.results / "results.jsonl").open("ab") as file:
        file.write(b'{"evaluation": 6, "x": {"a"')
    (bench.results / "checkpoint.jsonl").unlink()
    for _ in range(2):
        run(bench, more=1)
    assert [tuple(x) for x in bench.history().x] == [x[:2] for x in calls(bench)]
