import csv
import json
import shlex
import shutil
from pathlib import Path

import pytest

from vrpopt.simulator.study.definition import read_study

TABLE = """\
wood,shift [mm],price,kind
oak,0,3,hard
"ash, $(touch injected)",0.5,2.5,hard
=fir,-1,4,soft
"""
ASH = "ash, $(touch injected)"
STUDY = """
[variables]
wood = { start = "oak", choices = "woods.csv" }
a = { start = 0.3, lower = -4, upper = 4, step = 1 }
[simulator]
command = "sh simulate.sh {{wood}}"
link = "simulate.sh"
templates = "input.txt"
[outputs]
miss = { after = "miss" }
[objective]
minimize = "miss + wood.price"
[run]
seed = 0
ftol = 1e-4
max_evals = 150
"""


@pytest.fixture
def woods(bench):
    bench.write("woods.csv", TABLE)
    bench.write("input.txt", "{{a}} {{wood.shift}} {{2 * wood.shift:.2f}} [{{wood.kind:>6}}] {{ wood }}\n")
    bench.write("simulate.sh", 'printf %s "$1" > name.txt; awk \'{ print "miss", ($1 - $2)^2 }\' input.txt')
    bench.write("study.toml", STUDY)
    return bench


def test_a_catalogue_reaches_the_simulator_as_text_and_may_change_during_the_study(woods):
    assert woods("run").code == 0
    status = woods.status()
    assert status["success"] and status["best"]["variables"] == pytest.approx(
        {"wood": ASH, "a": 0.5}, abs=0.02
    )
    folder = Path(status["best"]["folder"])
    assert (folder / "name.txt").read_text() == ASH and not list(woods.folder.rglob("injected"))
    assert (folder / "input.txt").read_text().split(" ", 1)[1] == f"0.5 1.00 [  hard] {ASH}\n"
    assert woods("report").code == 0 and ASH in (woods.folder / "study-report.html").read_text("utf-8")
    assert woods("status", "--csv", str(woods.folder / "all.csv")).code == 0
    with (woods.folder / "all.csv").open(encoding="utf-8-sig") as file:
        assert {row["wood"] for row in csv.DictReader(file)} == {"oak", ASH, "'=fir"}

    # A row in front of the others moves their numbers, and no stored result may move with them.
    before = [(each.x, each.fun) for each in woods.history()]
    woods.edit("woods.csv", "oak,0", "elm,2.5,1,hard\noak,0")
    assert "variables.wood.choices.elm is new" in woods("run").err
    assert [(each.x, each.fun) for each in woods.history()][: len(before)] == before
    assert woods.status()["best"]["variables"] == pytest.approx({"wood": "elm", "a": 2.5}, abs=0.02)

    woods.edit("study.toml", "max_evals = 150", "max_evals = 1")
    woods.edit("woods.csv", "-1,4,", "-1,0.5,")
    assert "variables.wood.choices.=fir.price was 4.0 and is now 0.5" in woods("run").err
    assert woods.status()["best"]["variables"]["wood"] == "=fir"

    woods.edit("woods.csv", "=fir,-1,0.5,soft\n", "")
    assert "made with a wood that is not among the choices" in woods("run").err
    assert woods.status()["best"]["variables"]["wood"] == "elm"
    woods.edit("woods.csv", "oak,0", "=fir,-2,0.5,soft\noak,0")
    assert "the simulator has changed (wood.shift of =fir)" in woods("run").err
    woods.edit("woods.csv", "=fir,-2", "=fir,-1")
    woods("run")
    assert woods.status()["best"]["variables"]["wood"] == "=fir" and not woods.status()["set_aside"]

    count = woods.status()["evaluations"]
    woods.write("other.toml", STUDY.replace("max_evals = 150", 'max_evals = 1\nearlier = "all.csv"'))
    woods.study = woods.folder / "other.toml"
    woods("run")
    assert woods.status()["evaluations"] == len(before) < count


def test_by_hand_with_a_list_and_a_choice_that_joins_the_study(bench):
    bench.write("study.toml", '[variables]\na = 1.0\n[objective]\nminimize = "f"\n[run]\nseed = 0')
    assert bench("tell", "a=1", "f=5").code == 0
    bench.edit("study.toml", "a = 1.0", 'a = 1.0\nk = { choices = ["it\'s x=1", "two"], was = "two" }')
    words = shlex.split(bench("ask").out)
    assert bench("tell", *words, "f=9").code == 0
    assert bench("tell", "a=2", "k=IT'S X=1", "f=3").code == 0
    assert "Did you mean 'two'" in bench("tell", "a=2", "k=twoo", "f=3").err
    assert [each.x["k"] for each in bench.history()][::2] == ["two", "it's x=1"]
    asked = [shlex.split(line)[-1] for line in bench("ask", "-n", "8").out.splitlines()]
    assert set(asked) == {"k=it's x=1", "k=two"}
    assert json.loads(bench("ask", "--json").out)["k"] in ("it's x=1", "two")


@pytest.mark.parametrize(
    ("content", "options"),
    [
        ("name;E (GPa);note\n6061;69,5;\nS 235;210;mild\n", ""),
        ("name\tE\tnote\n6061\t69.5\t\nS 235\t210\tmild\n", ""),
        ("# From the data sheets\nname,E,note\n6061,69.5,\nS 235,210,mild\n", ""),
        ('name,E,note\n6061,"69,500",\nS 235,210,mild\n', ', decimal = ","'),
    ],
)
def test_tables_as_people_save_them(tmp_path, content, options):
    (tmp_path / "m.csv").write_text(content, "utf-8-sig")
    (tmp_path / "s.toml").write_text(f'[variables]\nm = {{ choices = {{ file = "m.csv"{options} }} }}')
    variable = read_study(tmp_path / "s.toml").variables["m"]
    assert variable.start == "6061"
    assert variable.choices == {"6061": {"E": 69.5, "note": None}, "S 235": {"E": 210, "note": "mild"}}


@pytest.mark.parametrize(
    ("file", "old", "new", "message"),
    [
        ("study.toml", '"oak"', '"oka"', "Did you mean 'oak'"),
        ("study.toml", '"oak",', '"oak", lower = 0,', "does not go with `choices`"),
        ("study.toml", '"woods.csv"', '"wood.csv"', "Did you mean 'woods.csv'"),
        ("study.toml", '"woods.csv"', "[1, 2]", "use `values`"),
        ("study.toml", '"woods.csv"', '["oak", "a\\nb"]', "one line of visible text"),
        ("study.toml", '"woods.csv"', '["oak", "ash"]', "columns need a table"),
        ("study.toml", "wood.price", "wood.prize", "Did you mean 'price'"),
        ("study.toml", "wood.price", "wood", "a choice, not a number"),
        ("study.toml", "wood.price", "wood.kind", "a column of text"),
        ("study.toml", "wood.price", "a.price", "a has no `choices`"),
        ("study.toml", "link =", "shell = true\nlink =", "a shell could misread"),
        ("study.toml", "link =", 'parameters = "dakota"\nlink =', "a driver could misread"),
        ("input.txt", "{{wood.shift}}", "{{wood.shft}}", "Did you mean 'shift'"),
        ("input.txt", ":>6", ":.3f", "not a format for text"),
        ("input.txt", ":>6", ":>3", "'hard' does not fit"),
        ("woods.csv", "=fir", "oak", "'oak' is there twice"),
        ("woods.csv", "-1,4", ",4", "wood.shift is empty in the row '=fir'"),
        ("woods.csv", "-1,4", "-1,4x", "line 4, column 'price'"),
        ("woods.csv", "wood,shift [mm],price,kind\n", "", "must name each column"),
        ("woods.csv", "oak,0,3,hard", "yew,tbd,tbd,soft\noak,0,3,hard", "line 2"),
    ],
)
def test_bad_input(woods, file, old, new, message):
    woods.edit(file, old, new)
    reply = woods("check")
    assert reply.code and message in reply.err


def test_the_cheapest_jib_in_calculix(bench):
    example = Path(__file__).parents[2] / "examples" / "calculix_jib"
    shutil.copytree(example, bench.folder, dirs_exist_ok=True, ignore=shutil.ignore_patterns("*.vrpopt"))
    bench.edit("study.toml", "run.ftol = 0.01", "run = { seed = 0, target = 36, max_evals = 200 }")
    assert bench("run").code == 0
    best = bench.status()["best"]
    # No design with the first material and tube costs less than 49.
    assert best["objective"] <= 36 and not best["broken_constraints"]
    assert f"This is {best['variables']['tube']} in " in (Path(best["folder"]) / "jib.inp").read_text()
