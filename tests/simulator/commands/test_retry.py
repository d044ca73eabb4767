import csv
import io
import os
import signal

import pytest

BOWL = 'awk -v x="$1" -v y="$2" \'BEGIN { printf "%.17g\\n", (x - 1)^2 + 3 * (y + x)^2 }\'\n'
# Evaluations 1 and 3 fail until there is a licence, and 4 always does.
LICENSED = (
    'echo "${PWD##*/}" >> "$HERE/calls"\n'
    'case "$PWD" in *[13]) test -e "$HERE/licence" || exit 7 ;; *4) exit 9 ;; esac\n'
)


def bowl(x):
    return (x["x"] - 1) ** 2 + 3 * (x["y"] + x["x"]) ** 2


def table(bench):
    return list(csv.DictReader(io.StringIO(bench("status", "--csv", "-").out)))


def with_decks(bench, fallbacks):
    """Its odd evaluations need a gentle deck, and number 3 patience too."""
    for name in ("bold", "gentle"):
        bench.write(f"{name}.txt", name + " {{x}}")
    script = """case "$PWD" in *[135]) grep -q gentle deck || exit 3 ;; esac
        case "$PWD" in *3) test "$PATIENT" || exit 4 ;; *5) exit 5 ;; esac
        """
    bench.shell_study(
        script + BOWL, simulator='templates.deck = "bold.txt"', run="max_evals = 6", more=fallbacks
    )


GENTLE = '[[simulator.fallback]]\ntemplates.deck = "gentle.txt"\n'


def test_fallbacks_are_tried_in_order_as_one_evaluation(bench):
    with_decks(bench, f"{GENTLE}{GENTLE}env.PATIENT = 1")
    assert bench("run").code == 0
    history = bench.history()
    assert [e.fun for e in history[:5]] == pytest.approx([bowl(e.x) for e in history[:5]])
    assert [row["fallback"] for row in table(bench)] == ["", "1", "", "2", "", "2"]
    assert bench.status()["failures"] == {"exit code 5": 1}
    assert "Without one, the cause was: exit code 3" in history[5].notes["message"]


def test_a_new_fallback_mends_old_failures_and_is_then_part_of_the_simulator(bench):
    with_decks(bench, "")
    bench("run")
    with_decks(bench, GENTLE)
    assert "1 of 3 now has a value" in bench("retry").err
    with_decks(bench, f'{GENTLE}[[simulator.fallback]]\ncommand = "echo {{{{x}}}} {{{{y}}}} 8"')
    assert bench("run").code == 0
    bench.edit("study.toml", " 8", " 9")
    assert bench("retry", "5").code == 0
    assert bench.history()[5].fun == 9
    bench.write("gentle.txt", "very gentle {{x}}")
    reply = bench("retry")
    assert reply.code == 2
    assert "(fallback 1)" in reply.err
    assert bench("retry", "--accept").code == 0
    assert bench.status()["failed"] == 0


def test_check_runs_each_fallback(bench):
    with_decks(bench, f'{GENTLE}[[simulator.fallback]]\ncommand = "false {{{{y}}}}"')
    reply = bench("check")
    assert reply.code == 1
    assert reply.out.count("Objective to minimize: 1.9375") == 2
    assert "Failed: exit code 1" in reply.out.partition("Fallback 2:")[2]


@pytest.mark.parametrize(
    ("fallback", "message"),
    [
        ("", "say what differs"),
        ("failure_values = 1", "simulator.fallback: unknown key"),
        ('command = "echo 1"', "simulator.fallback: the variable y never reaches"),
    ],
)
def test_a_faulty_fallback_is_named(bench, fallback, message):
    with_decks(bench, f"[simulator.fallback]\n{fallback}")
    assert message in bench("check").err


def test_retry_runs_the_failed_points_alone_and_keeps_their_numbers(bench):
    bench.shell_study(LICENSED + BOWL, run="max_evals = 6\nworkers = 2")
    bench("run")
    before = {e.id: e.x for e in bench.history()}
    assert bench("retry", "4").code == 1
    assert "evaluation 2 is not among" in bench("retry", "2").err
    assert "no evaluation has failed with 'timeout'" in bench("retry", "--cause", "timeout").err
    bench.write("licence", "")
    assert bench("retry", "--cause", "Code 7").code == 0
    assert sorted(bench.lines("calls")[6:]) == ["00001", "00003", "00004"]
    after = {e.id: e for e in bench.history()}
    assert {id: e.x for id, e in after.items()} == before
    assert [after[id].fun for id in (1, 3)] == pytest.approx([bowl(before[id]) for id in (1, 3)])
    assert bench.status()["failures"] == {"exit code 9": 1}
    bench.edit("study.toml", "max_evals = 6", "max_evals = 7")
    assert bench("run").code == 0
    assert bench.lines("calls")[9:] == ["00006"]


@pytest.mark.parametrize("command", ["run", "retry"])
def test_a_killed_retry_loses_nothing(bench, command):
    wait = 'test -e "$HERE/licence" && while test ! -e "$HERE/go"; do sleep 0.01; done\n'
    bench.shell_study(LICENSED + wait + BOWL, run="max_evals = 3")
    bench("run")
    bench.write("licence", "")
    process = bench.start("retry")
    bench.wait_until(lambda: len(bench.lines("calls")) == 4)
    os.kill(process.pid, signal.SIGKILL)
    process.wait()
    bench.write("go", "")
    assert bench(command).code == 0
    assert bench.status()["failed"] == 0
    assert len(bench.lines("calls")) == 4


def test_a_run_warns_once_when_most_of_the_last_ten_fail(bench):
    bench.shell_study('case "$PWD" in *00[01]) ;; *) exit 3 ;; esac\n' + BOWL, run="max_evals = 12")
    lines = bench("run").err.splitlines()
    (place,) = [i for i, line in enumerate(lines) if line.startswith("warning")]
    assert lines[place - 1].startswith("evaluation 7:")
    assert "6 of the last 8 evaluations failed, 6 of them with 'exit code 3'" in lines[place]
