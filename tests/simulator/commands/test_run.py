import contextlib
import io
import os
import random
import signal
import subprocess
import sys
import time

import psutil
import pytest

from vrpopt.simulator.execution import batch, supervisor

BOWL = 'awk -v x="$1" -v y="$2" \'BEGIN { printf "%.17g\\n", (x - 1)^2 + 3 * (y + x)^2 }\'\n'

# Three children that are hard to find: one in a session of its own, one that has also lost its parent, and
# one with no environment that ignores SIGTERM.
FAMILY = f"""
detach="import os; os.setsid(); print(os.getpid(), flush=True); os.execlp('sleep', 'sleep', '300')"
'{sys.executable}' -S -c "$detach" >> "$HERE/pids" &
('{sys.executable}' -S -c "$detach" >> "$HERE/pids" &)
(env -i sh -c 'trap "" TERM; echo $$; exec sleep 300' >> "$HERE/pids" &)
echo $$ >> "$HERE/pids"
wait
"""


def folders(bench):
    return sorted(int(path.name) for path in (bench.results / "evaluations").iterdir())


def test_fortran_numbers_are_read_and_the_unreadable_fail(bench):
    script = """case "$PWD" in
        *0) echo 1.5D+02 ;; *1) echo 2.5-120 ;; *2) echo 'step 1: ********' ;; *3) ;; *4) echo 1 ;;
    esac"""
    bench.shell_study(script, run='max_evals = 5\nkeep = "failed-and-best"')
    reply = bench("run")
    assert reply.code == 0
    history = bench.history()
    assert [None if e.failed else e.fun for e in history] == [150, 2.5e-120, None, None, 1]
    assert history[0].notes["outputs"] == {"value": 150}
    assert "asterisks" in history[2].notes["message"]
    assert bench.status()["failures"] == {"cannot read value": 2}
    assert folders(bench) == [1, 2, 3]
    assert "evaluation 2: failed, cannot read value (3/5 done" in reply.err
    assert "evaluation 2: failed" in (bench.results / "log.txt").read_text("utf-8")
    assert "\r" not in reply.err


def test_a_timeout_ends_the_whole_tree_and_nothing_else_and_the_run_goes_on(bench):
    bench.shell_study(
        f'case "$PWD" in *0) {FAMILY} ;; *) echo 1 ;; esac', simulator="timeout = 2", run="max_evals = 2"
    )
    with subprocess.Popen(["sleep", "300"]) as bystander:
        try:
            assert bench("run").code == 0
            assert bystander.poll() is None
        finally:
            bystander.kill()
    assert len(bench.lines("pids")) == 4
    assert bench.alive("pids") == []
    assert [evaluation.notes.get("error") for evaluation in bench.history()] == ["timeout", None]


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_ends_the_whole_tree_and_the_point_stays_pending(bench, number):
    bench.shell_study(FAMILY.replace('trap "" TERM; ', ""), run="max_evals = 1")
    # A test suite that runs in the background has inherited an ignored SIGINT.
    run = bench.start("run", preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL))
    bench.wait_until(lambda: len(bench.lines("pids")) == 4)
    assert (bench.status()["active"], bench("ask").code) == (True, 2)
    os.killpg(run.pid, number)
    assert "Traceback" not in run.communicate()[1]
    assert run.returncode == 128 + number
    assert bench.alive("pids") == []
    status = bench.status()
    assert (status["evaluations"], status["pending"], status["running"], status["active"]) == (0, 1, 0, False)


def test_the_rounded_value_is_recorded_and_a_retry_has_a_fresh_folder(bench):
    script = """
        [ -e litter ] && exit 9
        touch litter
        echo "$1" >> "$HERE/seen"
        [ $(($(wc -l < "$HERE/seen") % 2)) = 0 ] && cat deck
    """
    bench.write("deck", "{{x:.1f}}")
    bench.shell_study(script, simulator='templates = "deck"\nretries = 1', run='max_evals = 4\nkeep = "none"')
    assert bench("run").code == 0
    written = [float(x) for x in bench.lines("seen")[::2]]
    assert [(e.x["x"], e.fun) for e in bench.history()] == [(round(x, 1), x) for x in written]
    assert (bench.status()["pending"], folders(bench)) == (0, [])


def test_if_the_first_evaluations_fail_the_run_stops_and_can_be_mended(bench):
    bench.shell_study("echo no licence >&2; exit 7", run='max_evals = 50\nkeep = "none"')
    reply = bench("run")
    assert reply.code == 1
    assert len(bench.history()) == 10
    first = bench.results / "evaluations" / "00000"
    assert f"command: sh simulate.sh 0.5 0.25\n  folder:  {first}\n  | no licence" in reply.err
    assert first.is_dir()
    bench.shell_study(BOWL, run="max_evals = 2")
    assert bench("run").code == 0
    assert (bench.history()[0].x, bench.status()["failed"]) == ({"x": 0.5, "y": 0.25}, 0)


def test_a_changed_study_continues_or_is_refused_with_a_way_forward(bench):
    bench.shell_study(BOWL, run="max_evals = 3", more="[objective]\nminimize = '2 * value'")
    assert bench("run").code == 0
    bench.edit("study.toml", "max_evals = 3", "max_evals = 6\nworkers = 2")
    bench.edit("study.toml", "2 * value", "(2*value)")
    assert "Resuming after 3" in bench("run").err
    stored = (bench.results / "checkpoint.jsonl").read_bytes()

    bench.edit("simulate.sh", "awk", "# a comment\nawk")
    reply = bench("run")
    assert (reply.code, "file simulate.sh" in reply.err, "--accept" in reply.err) == (2, True, True)
    assert (bench.results / "checkpoint.jsonl").read_bytes() == stored
    assert bench("run", "--accept").code == 0

    before = bench.history().fun
    bench.edit("study.toml", "2*value", "4*value")
    reply = bench("run")
    assert (reply.code, "minimize 2 * value and is now minimize 4 * value" in reply.err) == (0, True)
    assert bench.history().fun.tolist() == (2 * before).tolist()


def test_killed_again_and_again_no_finished_simulation_is_run_twice(bench):
    script = f'sleep 0.0$(($$ % 10)); {BOWL} echo "$1 $2" >> "$HERE/finished"'
    bench.shell_study(script, run="max_evals = 70\nworkers = 3")
    chance = random.Random(0)
    for _ in range(5):
        count = len(bench.lines("finished"))
        run = bench.start("run")
        bench.wait_until(lambda: len(bench.lines("finished")) > count + 3 or run.poll() is not None)  # noqa: B023
        time.sleep(chance.uniform(0, 0.05))
        with contextlib.suppress(ProcessLookupError):
            os.killpg(run.pid, signal.SIGKILL)
        run.wait()
    assert bench("run").code == 0
    history = bench.history()
    assert len(history) > 20
    assert not history.failed.any()
    assert sorted(bench.lines("finished")) == sorted("{x!r} {y!r}".format(**e.x) for e in history)


def test_a_resumed_run_waits_for_a_simulation_that_is_still_going(bench):
    script = 'echo $$ >> "$HERE/pids"; until [ -e "$HERE/go" ]; do sleep 0.02; done; echo 42'
    bench.shell_study(script, run="max_evals = 1")
    first = bench.start("run")
    bench.wait_until(lambda: bench.lines("pids"))
    first.kill()
    second = bench.start("run")
    assert "Resuming" in second.stderr.readline()
    bench.wait_until(psutil.Process(second.pid).children)
    assert bench.status()["running"] == 1
    bench.write("go", "")
    assert second.wait() == 0
    assert (len(bench.lines("pids")), bench.history().fun.tolist()) == (1, [42])


def test_if_the_supervisor_dies_the_run_ends_its_simulations_and_says_so(bench):
    bench.shell_study('echo $$ >> "$HERE/pids"; exec sleep 300')
    run = bench.start("run")
    bench.wait_until(lambda: bench.lines("pids"))
    (supervisor,) = psutil.Process(run.pid).children()
    supervisor.kill()
    assert "has died" in run.communicate()[1]
    assert (bench.alive("pids"), bench.status()["pending"]) == ([], 1)


class Terminal(io.StringIO):
    def isatty(self):
        return True


def test_a_terminal_gets_a_live_line(bench):
    bench.shell_study(BOWL, run="max_evals = 3")
    with contextlib.redirect_stderr(Terminal()) as terminal:
        assert bench("run").code == 0
    assert "\r1/3 done, 1 running, 0 failed, best 1.9375, up to " in terminal.getvalue()
    assert "evaluation 0" not in terminal.getvalue()


def test_an_evaluation_needs_no_numpy():
    modules = "import vrpopt.simulator.execution.evaluator; sys.exit('numpy' in sys.modules)"
    script = supervisor._START.replace(".serve(*sys.argv[2:])", f"; {modules}")
    assert subprocess.run([sys.executable, "-c", script, batch.__name__]).returncode == 0
