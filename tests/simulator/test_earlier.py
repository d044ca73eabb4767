"""Earlier results, and archives."""

import shutil
from pathlib import Path

ARCHIVE = "earlier = 'study.vrpopt/archive/1/results.csv'\n"


def test_a_summary_row_is_left_out_with_a_note(bench):
    bench.write("old.csv", "run,x,y,value\nA,1,2,5\nB,2,1,4\nTotal,3,3,-9\n")
    bench.shell_study("echo 7", run="max_evals = 3\nearlier = 'old.csv'")
    assert "old.csv: line 4 is a summary, and is left out." in bench("run").err
    assert bench.history().fun.tolist() == [5, 4, 7]


def test_an_archive_knows_its_simulator(bench):
    bench.shell_study("echo 1", run="max_evals = 2")
    bench("run")
    bench.shell_study("echo 1", run=f"max_evals = 3\n{ARCHIVE}")
    assert bench("check").code == 0
    assert "Took 2 earlier results" in bench("run", "--restart").err

    bench.write("simulate.sh", "echo 5")
    for reply in (bench("run", "--restart"), bench("check")):
        assert (reply.code, "another simulator" in reply.err, "simulate.sh" in reply.err) == (2, True, True)
    assert not (bench.results / "archive" / "2").exists()
    assert bench("run", "--restart", "--accept").code == bench("run").code == 0
    assert bench.history().fun.tolist() == [1, 1, 5]


def test_vectors_are_read_again_from_the_archives(bench):
    more = "[outputs]\nv = { column = 1 }\n[objective]\nminimize = 'max(v)'"
    bench.shell_study('printf "1\\n2\\n6\\n"', run="max_evals = 2", more=more)
    bench("run")
    for archive, aggregate, value in [(1, "sum", 9), (2, "mean", 3)]:
        run = "max_evals = 2\n" + ARCHIVE.replace("1", str(archive))
        bench.shell_study('printf "1\\n2\\n6\\n"', run=run, more=more.replace("max", aggregate))
        assert "Took 2 earlier results" in bench("run", "--restart").err
        assert bench.history().fun.tolist() == [value] * 2


CURVE = 'printf "$1\\n$2\\n"'
SUM = "[outputs]\nv = { column = 1 }\n[objective]\nminimize = 'sum(v)'"


def test_an_export_never_pairs_its_points_with_another_runs_files(bench):
    bench.shell_study(CURVE, run="max_evals = 3", more=SUM)
    bench("run")
    bench("status", "--csv", str(bench.folder / "old.csv"))
    bench.edit("study.toml", "start = 0.5", "start = 3")
    bench("run", "--restart")
    bench.edit("study.toml", "max_evals = 3", "max_evals = 3\nearlier = 'old.csv'")
    assert "Took 3 earlier results" in bench("run").err
    assert bench.history().fun.tolist() == bench.history().x.sum(axis=1).tolist()

    shutil.rmtree(bench.results)
    bench.edit("study.toml", "earlier", "# earlier")
    bench("run")
    bench.edit("study.toml", "# earlier", "earlier")
    assert "old.csv: left out 3 rows whose point" in bench("run").err
    assert len(bench.history()) == 3


def test_later_archives_count_too_and_vectors_outlast_their_folders(bench):
    bench.shell_study(CURVE, run='max_evals = 4\nkeep = "failed-and-best"', more=SUM)
    bench("run")
    bench.edit("study.toml", "max_evals = 4", f"{ARCHIVE}max_evals = 7")
    assert "Took 4 earlier results" in bench("run", "--restart").err
    points = bench.history().x
    assert "Took 7 earlier results" in bench("run", "--restart").err
    assert (bench.history().x == points).all() and bench.history().fun.tolist() == points.sum(axis=1).tolist()


def test_ones_own_folders_are_read_and_all_evaluations_share_one_numbering(bench):
    bench.write("old.csv", "x,y,folder,failure\n1,2,one,\n2,1,gone,\n3,1,,crash\n")
    bench.write("one/stdout.txt", "-4\n-5\n")
    bench.shell_study(CURVE, run="max_evals = 3\nearlier = 'old.csv'", more=SUM)
    said = bench("run").err
    assert "left out 1 row without v" in said and "evaluation 2: " in said
    assert (bench.status()["best"]["evaluation"], bench.status()["best"]["objective"]) == (0, -9)
    assert '1 × crash</h3><p class="aside">Evaluation 1<' in Path(bench("report").out.strip()).read_text(
        "utf-8"
    )


def test_a_table_gives_a_new_output_to_the_points_that_the_study_has(bench):
    bench.write("study.toml", "variables.x = 1")
    bench("tell", "x=2", "value=5")
    bench.write("costs.csv", "x,value,cost\n2,5,7\n")
    bench.write(
        "study.toml", "variables.x = 1\nobjective.minimize = 'value + cost'\nrun.earlier = 'costs.csv'"
    )
    bench("ask")
    assert bench.history().fun.tolist() == [12]
    bench.write("costs.csv", "x,value,cost,size\n2,5,7,1\n")
    bench.edit("study.toml", "variables", "outputs = { value = {}, cost = {}, size = {} }\nvariables")
    assert (bench("ask").code, bench.history().fun.tolist()) == (0, [12])


def test_a_number_that_may_have_a_thousands_mark_is_refused_until_the_study_says(bench):
    bench.write("old.csv", "R,value\n1.200,5\n")
    study = "variables.R = { start = 500, lower = 100, upper = 5000 }\nrun.earlier = "
    bench.write("study.toml", study + "'old.csv'")
    assert "may mean 1.2 or 1200" in bench("ask").err
    bench.write("study.toml", study + "{ file = 'old.csv', decimal = '.' }")
    assert (bench("ask").code, bench.history().x.tolist()) == (0, [[1.2]])


def test_a_typeset_minus_sign_is_read(bench):
    bench.write("old.csv", "x,value\n0.5,−2.125\n")
    bench.write("study.toml", "variables.x = 1\nrun.earlier = 'old.csv'")
    assert (bench("ask").code, bench.history().fun.tolist()) == (0, [-2.125])
