import csv
import json
import subprocess
import sys

import pytest

STUDY = """
[variables]
heat = { start = 180, lower = 100, upper = 250 }
time = { start = 30, lower = 5, upper = 90 }
[objective]
maximize = "rise - burn"
[run]
method = "store"
max_evals = 6
"""


@pytest.fixture
def bench(bench):
    bench.write("study.toml", STUDY)
    return bench


def test_the_loop_from_a_shell(bench):
    assert bench("ask").out == "evaluation=0 heat=180.0 time=30.0\n"
    assert bench("tell", "evaluation=0", "heat=182", "RISE=-1.5e-1", "burn=1").code == 0
    first, second, third = map(json.loads, bench("ask", "-n", "3", "--json").out.splitlines())
    assert bench("tell", "evaluation=3", "rise=4", "burn=1").code == 0
    assert bench("tell", "--failed", "evaluation=1", "--cause", "oven broke").code == 0
    assert json.loads(bench("ask", "--pending", "--json").out) == second
    assert bench("tell", "evaluation=2", "--give-up").code == 0
    assert "Recorded as failed" in bench("tell", "heat=250", "time=90", "rise=nan", "burn=9").err

    history = bench.history()
    assert (history[0].x, history[0].fun) == ({"heat": 182, "time": 30}, -1.15)
    assert history[2].x == {"heat": first["heat"], "time": first["time"]}
    status = bench.status()
    assert status["failures"] == {"oven broke": 1, "no value": 1}
    assert status["best"]["variables"] == {"heat": third["heat"], "time": third["time"]}
    assert (status["best"]["objective"], status["pending"]) == (3, 0)
    assert len(bench("ask", "-n", "5").out.splitlines()) == 2
    reply = bench("ask")
    assert (reply.code, reply.out, "budget" in reply.err) == (3, "", True)


@pytest.mark.parametrize(
    ("pairs", "message"),
    [
        ("evaluation=0 rise=1 burn=1", "told already"),
        ("evaluation=9 rise=1 burn=1", "not pending"),
        ("evaluation=1 rise=1", "give burn=NUMBER"),
        ("evaluation=1 rize=1 burn=1", "Did you mean 'rise'"),
        ("evaluation=1 rise=1,5 burn=1", "decimal mark"),
        ("evaluation=1 1.5", "NAME=NUMBER"),
        ("heat=120 rise=1 burn=1", "a value of time"),
    ],
)
def test_a_mistaken_tell_records_nothing(bench, pairs, message):
    bench("ask", "-n", "2")
    bench("tell", "evaluation=0", "rise=1", "burn=0")
    reply = bench("tell", *pairs.split())
    assert (reply.code, message in reply.err) == (2, True)
    assert (len(bench.history()), bench.status()["pending"]) == (1, 1)


CLIENT = """
import contextlib, io, sys
from vrpopt.cli import main

print("ready", flush=True)
sys.stdin.read()
for _ in range(6):
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        assert main(["ask", sys.argv[1]]) == 0
    number, heat, _ = printed.getvalue().split()
    assert main(["tell", sys.argv[1], number, heat.replace("heat", "rise"), "burn=0"]) == 0
"""


def test_several_processes_at_once(bench):
    bench.edit("study.toml", "max_evals = 6", "seed = 0")
    line = [sys.executable, "-c", CLIENT, bench.study]
    bench.started += [subprocess.Popen(line, stdin=subprocess.PIPE, stdout=subprocess.PIPE) for _ in range(3)]
    assert [client.stdout.readline().strip() for client in bench.started] == [b"ready"] * 3
    for client in bench.started:
        client.stdin.close()
    assert [client.wait() for client in bench.started] == [0, 0, 0]
    assert sorted((e.id, e.fun == e.x["heat"]) for e in bench.history()) == [(i, True) for i in range(18)]


CLEAN = "heat,time,rise,burn\n150,20.5,3.25,0.5\n200,40,,\n210,10,2,1\n"


def seed(bench, content, encoding="utf-8"):
    bench.write("old results.csv", content, encoding)
    bench.write("study.toml", STUDY + "earlier = 'old results.csv'")
    return bench("ask")


@pytest.mark.parametrize(
    ("content", "encoding"),
    [
        (CLEAN, "utf-8"),
        (CLEAN.replace("\n", "\r\n"), "utf-8-sig"),
        (CLEAN.replace(",", "\t"), "utf-16"),
        (CLEAN.replace("burn\n", "burn\n°C,min,cm,1/s\n"), "utf-8"),
        ("Öfen, März\n\n" + CLEAN.replace(",", ";").replace(".", ",").upper() + ";;;\n", "cp1252"),
        ("note,Time,Heat,objective\nok,20.5,150,2.75\n,40,200,#DIV/0!\n,10,210,1\n", "utf-8"),
    ],
)
def test_earlier_results_seed_a_study_once(bench, content, encoding):
    assert seed(bench, content, encoding).code == bench("ask").code == 0
    rows = [(*e.x.values(), None if e.failed else e.fun) for e in bench.history()]
    assert rows == [(150, 20.5, 2.75), (200, 40, None), (210, 10, 1)]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("burn", "brun", "no column 'burn'. Did you mean 'brun'"),
        ("210,10", "210,10 min", "line 4, column 'time'"),
        ("210,10", "210,", "line 4 has no value of time"),
        ("2,1\n", "2,1,5\n", "line 4 has more cells"),
    ],
)
def test_a_faulty_file_of_earlier_results_adds_none(bench, old, new, message):
    reply = seed(bench, CLEAN.replace(old, new))
    assert (reply.code, message in reply.err, len(bench.history())) == (2, True, 0)


def test_the_export_is_exact_and_text_stays_text(bench):
    bench("tell", "heat=100.00000000000001", "time=5", "rise=-0.1", "burn=0")
    bench("tell", "heat=200", "time=6", "--cause", "=1+1")
    bench("status", "--csv", str(bench.folder / "all.csv"))
    exported = (bench.folder / "all.csv").read_text("utf-8-sig")
    assert exported == bench("status", "--csv", "-").out
    assert list(csv.reader(exported.splitlines())) == [
        ["evaluation", "heat", "time", "rise", "burn", "objective", "seconds", "failure", "message"],
        ["0", "100.00000000000001", "5.0", "-0.1", "0.0", "-0.1", "", "", ""],
        ["1", "200.0", "6.0", "", "", "", "", "'=1+1", ""],
    ]
    bench.study = bench.folder / "next.toml"
    bench.write("next.toml", STUDY + "earlier = 'all.csv'")
    bench("ask")
    assert bench("status", "--csv", "-").out == exported


def test_the_export_overwrites_an_older_one_and_no_other_file(bench):
    bench("tell", "heat=200", "time=6", "rise=1", "burn=0")
    for precious in (bench.study, bench.study.with_suffix(".vrpopt") / "checkpoint.jsonl"):
        before = precious.read_bytes()
        reply = bench("status", "--csv", str(precious))
        assert (reply.code, "does not end in .csv" in reply.err, precious.read_bytes()) == (2, True, before)
    bench.write("ALL.CSV", "older")
    bench("status", "--csv", str(bench.folder / "ALL.CSV"))
    assert (bench.folder / "ALL.CSV").read_text("utf-8-sig") == bench("status", "--csv", "-").out
