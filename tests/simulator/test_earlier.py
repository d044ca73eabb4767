"""Earlier results, and archives."""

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
