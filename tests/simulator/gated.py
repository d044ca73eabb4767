"""A study whose third and later simulations wait at a gate, so that a fault can strike while they run."""

import pytest

SCRIPT = """
echo "$1 $2" >> "$HERE/started"
case "$PWD" in *0000[01]) ;; *)
    echo $$ >> "$HERE/waiting"
    until [ -e "$HERE/open" ]; do sleep 0.2; done
esac
awk -v x="$1" -v y="$2" 'BEGIN { printf "%.17g\\n", (x - 1)^2 + 3 * (y + x)^2 }'
echo "$1 $2" >> "$HERE/finished"
"""
WORKERS = 2


def write_study(bench, where, script=SCRIPT, simulator=""):
    run = f"workers = {WORKERS}\ntarget = 1e-6\nmax_evals = 80\n{where}"
    bench.shell_study(script, simulator=simulator, run=run)
    bench.edit("study.toml", 'method = "store"', "")


def await_gate(bench, times=1):
    """Wait until the simulations of all workers have come to the gate, so many times."""
    bench.wait_until(lambda: len(bench.lines("waiting")) >= times * WORKERS)


def finish(bench, run):
    """Open the gate, and check that the run ends well. Returns what it has said on the way."""
    bench.write("open", "")
    said = run.communicate(timeout=150)[1]
    assert run.returncode == 0, said
    history = bench.history()
    assert not history.failed.any(), said
    assert history[history.best].x == pytest.approx({"x": 1, "y": -1}, abs=2e-3)
    assert sorted(bench.lines("finished")) == sorted("{x!r} {y!r}".format(**e.x) for e in history)
    assert bench.status()["pending"] == 0
    return said


def repeats(bench):
    """How many simulations were started a second time."""
    return len(bench.lines("started")) - len(set(bench.lines("started")))
