import pytest

from vrpopt.simulator.errors import StudyError
from vrpopt.simulator.study.definition import read_study

CLEAN = """# Größe in mm
[variables]
R1 = { start = 1e3, lower = 10, upper = 1e6, log = true }
turns = { start = 5, lower = 1, upper = 40, integer = true }
gauge = { start = 0.8, values = [0.5, 0.8, 1.0] }

[simulator]
command = "solver -x {{R1}} {{ turns }} '{{gauge}} mm'"
timeout = 60

[outputs]
CL = { after = "CL =" }
CD = { after = "CD =" }

[objective]
minimize = "CD"

[constraints]
lift = "CL >= 0.8"
trim = "CL * R1 == 900"
room = "turns + 10 * gauge <= 30"

[run]
max_evals = 300
"""


def read(bench, content, encoding="utf-8"):
    bench.write("study.toml", content, encoding)
    return read_study(bench.study)


@pytest.mark.parametrize(
    ("content", "encoding"),
    [
        *((CLEAN, encoding) for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252")),
        (CLEAN.replace("\n", "\r\n"), "utf-8"),
        (CLEAN.replace(" ", "\u00a0"), "utf-8"),
        (CLEAN.replace("[variables]", "[Variables]").replace("max_evals", "Max-Evals"), "utf-8"),
        (CLEAN.replace("1e3", '"1e3"').replace("300", "3e2"), "utf-8"),
    ],
    ids=lambda value: value[-9:],
)
def test_a_study_as_people_save_it(bench, content, encoding):
    study = read(bench, content, encoding)
    assert (study.variables["R1"].start, study.variables["R1"].log) == (1000, True)
    assert study.variables["gauge"].values == (0.5, 0.8, 1.0)
    point = {"R1": 1e3, "turns": 5, "gauge": 1.0}
    assert study.simulation.commands(point) == [["solver", "-x", "1000.0", "5", "1.0 mm"]]
    assert study.goal(point | {"CL": 1.0, "CD": 0.02}) == (0.02, [0.8 - 1.0, 100])
    options = dict(study.options)
    (room,) = options.pop("linear_constraints")
    assert (room.A.tolist(), room.ub.tolist()) == ([[0, 1, 10]], [30])
    assert options.pop("ctol").limits == (0.8, 900)
    assert options == {"maximize": False, "n_constraints": 2, "equalities": [1], "max_evals": 300}


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("timeout", "timeot", "simulator: unknown key 'timeot'. Did you mean 'timeout'"),
        ("[outputs]", "[output]", "Did you mean 'outputs'"),
        ("lower = 10", "lowr = 10", "variables.R1: unknown key 'lowr'. Did you mean 'lower'"),
        ("start = 1e3", "start = 1", "variables.R1: the start 1.0 is outside"),
        ("start = 1e3, ", "", "`start` is missing"),
        ("start = 1e3", "start = 1k", "without a unit"),
        ("start = 0.8", "start = 0,8", "decimal point"),
        ("log = true", "log = True", "small letters"),
        ("log = true", "log = 1", "must be true or false"),
        ('"CD"', "“CD”", "straight quotes"),
        ('"CD"', '"CD + drag"', "objective.minimize: 'drag' is neither"),
        ('minimize = "CD"', "", "give either `minimize` or `maximize`"),
        ("CL >= 0.8", "CL", "constraints.lift: .* not a comparison"),
        ("{{R1}}", "{{R_1}}", "R1 never reaches the simulator.*'R_1'"),
        ("-x", "<", "shell = true"),
        ("-x", "'", "No closing quotation"),
        ("timeout = 60", "timeout = 0", "more than 0"),
        ("timeout = 60", 'templates = ["study.tom"]', "Did you mean 'study.toml'"),
        ("timeout = 60", 'copy = ["."]', "does not fit inside"),
        ("timeout = 60", 'steps = ["a"]', "either `command`, or `steps`"),
        ('after = "CL ="', 'after = "CL =", json = "CL"', "does not go with `after`"),
        ('after = "CL ="', 'regex = "(a)(b)"', "only the number"),
        ("max_evals = 300", "max_evals = 2.5", "whole number"),
        ("max_evals = 300", 'keep = "failed"', "Did you mean 'failed-and-best'"),
        ("max_evals = 300", 'workers = 2\n[outputs.T]\nfile = "../t"', "all workers would share"),
        pytest.param("300", "[" * 5000 + "]" * 5000, "nested deeper", id="arrays"),
        pytest.param("max_evals", "a." * 100_000 + "a", "nested deeper", id="keys"),
        pytest.param("# G", "#" * 2**20, "limit of 1 MB", id="size"),
    ],
)
def test_a_mistake_is_named(bench, old, new, message):
    assert old in CLEAN
    with pytest.raises(StudyError, match=message):
        read(bench, CLEAN.replace(old, new))


def test_a_code_page_is_not_guessed_outside_comments(bench):
    with pytest.raises(StudyError, match="Save it as UTF-8"):
        read(bench, CLEAN.replace('CL ="', 'Höhe ="'), "cp1252")
