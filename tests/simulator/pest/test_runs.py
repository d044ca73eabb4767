import numpy as np
import pytest
from scipy.optimize import brentq

from tests.simulator.pest import cases
from tests.simulator.pest.cases import found, misfit, solution, table, write_case, write_field, write_model
from vrpopt.simulator.formats.pest.matrices import read_matrix

NEAR = 2e-3  # The standard errors are about 0.05.


def files_in(folder):
    own = (path for path in folder.rglob("*") if path.is_file() and "case.vrpopt" not in path.parts)
    return {path: path.read_bytes() for path in own}


def test_a_calibration_and_the_files_that_it_leaves(bench):
    write_case(bench, "++forecasts(y6)\n++ies_num_reals(400)")
    bench.write("case.par", "from PEST")
    bench.write("out/model.out", "from an earlier run")
    before = files_in(bench.folder)
    assert bench("run", "--posterior", "--set", "seed=1").code == 0
    assert files_in(bench.folder) == before
    best, covariance = solution()
    assert (x := found(bench)) == pytest.approx(best, abs=NEAR)
    assert bench.lines("case.vrpopt/case.par")[2].split()[2:] == ["2.0", "1.0"]
    assert float(bench.lines("case.vrpopt/case.par")[4].split()[1]) == pytest.approx(3 * 10 ** x[0])

    measured, modelled, residuals, weights = np.loadtxt(
        bench.results / "case.rei", skiprows=1, usecols=(2, 3, 4, 5)
    ).T
    assert modelled == pytest.approx(cases.SLOPES @ x + cases.CONSTANTS)
    assert residuals == pytest.approx(measured - modelled) and (weights == cases.WEIGHTS).all()
    first, *_, last = table(bench, "iobj")
    assert float(first["total_phi"]) == pytest.approx(misfit(cases.START))
    assert float(last["head"]) + float(last["flow"]) == pytest.approx(misfit(x))
    rows, columns, jacobian = read_matrix(bench.results / "case.jcb")
    assert (rows, columns) == ([f"y{i}" for i in range(7)], ["a", "b"])
    assert jacobian.toarray() == pytest.approx(cases.SLOPES, rel=0.01, abs=1e-3)

    members, simulated = table(bench, "post.par.csv"), table(bench, "post.obs.csv")
    draws = np.array([[np.log10(float(row["a"])), float(row["b"])] for row in members])
    assert len(draws) == 400 and members[-1]["real_name"] == "base" and draws[-1] == pytest.approx(x)
    assert draws.std(axis=0) == pytest.approx(covariance.diagonal() ** 0.5, rel=0.25)
    for i in (0, 6):
        values = [float(row[f"y{i}"]) for row in simulated]
        assert values == pytest.approx(draws @ cases.SLOPES[i] + cases.CONSTANTS[i], abs=0.01)
    assert bench.status()["success"] and not bench.status()["edits"]
    assert bench("report").code == 0 and "flow" in (bench.folder / "case-report.html").read_text()


def test_prior_information_and_inequalities(bench):
    groups = ["head"] * 3 + ["flow", "less_than", "greater_than", "later"]
    write_case(bench, "* prior information\npi 1 * log(a) + 2 * b = 1 4 guess\n", groups=groups)
    assert bench("run").code == 0
    # The fit lies above y4, which counts, and below y5 only without that.
    precision = np.diag(cases.DEVIATIONS**-2) + 16 * np.outer([1, 2], [1, 2])
    mean = np.linalg.solve(precision, cases.START / cases.DEVIATIONS**2 + 16 * np.array([1, 2]))
    misses = cases.SLOPES @ found(bench) + cases.CONSTANTS - cases.MEASURED
    counts = np.array([1, 1, 1, 1, misses[4] > 0, misses[5] < 0, 0])
    assert counts[4] != counts[5]
    assert found(bench) == pytest.approx(solution(precision, mean, cases.WEIGHTS * counts)[0], abs=NEAR)
    assert bench.lines("case.vrpopt/case.rei")[-1].split()[:3] == ["pi", "guess", "1.0"]


def test_regularization_reaches_its_target_and_stays_there(bench):
    more = "* regularization\n30 30.5\n1 1e-10 1e10\n1.3 0.01\n* prior information\n"
    write_case(bench, more + "r1 1 * log(a) = 1 1 regul\nr2 1 * b = 0.5 1 regul\n", "regularization")
    reply = bench("run")
    factor = brentq(lambda each: misfit(solution(each**2 * np.eye(2))[0]) - 30, 0.1, 100)
    assert reply.code == 0 and "PHIMLIM is 30" in reply.out
    assert found(bench) == pytest.approx(solution(factor**2 * np.eye(2))[0], abs=0.01)
    assert float(bench.lines("case.vrpopt/case.rei")[-1].split()[-1]) == pytest.approx(factor, rel=0.02)
    status = bench.status()
    assert not status["edits"] and bench("run").code == 0
    assert bench.status()["evaluations"] == status["evaluations"]


def test_a_regularized_field_fits_in_fewer_runs_than_it_has_parameters(bench):
    equations = "".join(f"r{i} 1 * p{i} = 0 1 regul\n" for i in range(200))
    matrix, data = write_field(
        bench, 200, "pestmode regularization\nphimlim 6", f"* prior information\n{equations}"
    )
    assert bench("run").code == 0
    x = np.loadtxt(bench.results / "case.par", skiprows=1, usecols=1)
    assert np.square(3 * (matrix @ x - data)).sum() <= 6 and bench.status()["evaluations"] < 100
    assert float(table(bench, "iobj")[-1]["measurement_phi"]) <= 6
    assert not (bench.results / "case.jcb").exists()


def test_the_ensemble_of_a_field_has_the_observations_without_weight_too(bench):
    matrix, _ = write_field(bench, 200)
    bench.edit("o.txt", " 3 y\ny1", " 0 y\ny1")
    assert bench("run", "--posterior", "--max-evals", "70", "--set", "target=sigma").code == 0
    members, simulated = (
        np.array([list(row.values())[1:] for row in table(bench, f"post.{kind}.csv")], dtype=float)
        for kind in ("par", "obs")
    )
    assert len(members) > 5 and simulated == pytest.approx(members @ matrix.T)


def test_noptmax_of_zero_and_what_may_change_between_runs(bench):
    write_case(bench)
    bench.edit("case.pst", "\n30 0.005", "\n0 0.005")
    assert "give --max-evals" in bench("run").err and bench.status()["evaluations"] == 1
    for count in (2, 3):
        assert bench("status", "--csv", str(bench.folder / "mine.csv")).code == 0
        assert bench("run", "--max-evals", str(count)).code == 0
    bench.edit("case.pst", " 0 later", " 1 later")
    bench.edit("case.pst", "b none", "b fixed")
    assert "Scored 3 stored evaluations anew" in bench("run", "--max-evals", "4").err
    bench.edit("model.awk", "y = 0", "y = 1")
    reply = bench("run", "--max-evals", "5")
    assert reply.code == 2 and "the simulator has changed (file model.awk)" in reply.err


def test_an_old_output_file_is_never_read(bench):
    write_case(bench)
    bench.write("out/model.out", "y = 1\n" * 7)
    bench.edit("case.pst", "awk -f model.awk model.in matrix.txt", "echo no > log")
    reply = bench("check")
    assert reply.code == 1 and "out/model.out was not written" in reply.out


def test_a_study_file_uses_templates_and_instructions(bench):
    write_model(bench, ["plain ~u    ~", "plain ~ V   ~"], np.array([[1, 1], [1, -1], [0, 1]]))
    bench.study, bench.results = bench.folder / "study.toml", bench.folder / "study.vrpopt"
    study = """
    variables = { U = 1.0, v = 1.0 }
    [simulator]
    command = "awk -f model.awk model.in matrix.txt"
    templates = { "model.in" = "model.tpl" }
    copy = ["model.awk", "matrix.txt", "out"]
    [outputs]
    y = { file = "out/model.out", instructions = "model.ins" }
    last = { file = "out/model.out", instructions = "model.ins", observation = "Y2" }
    [objective]
    minimize = "(y[0] - 1/3)^2 + (last - 2)^2"
    """
    bench.write("study.toml", study)
    assert bench("run", "--max-evals", "15").code == 0
    best = bench.status()["best"]
    assert best["variables"] == pytest.approx({"U": -1.6667, "v": 2}, abs=1e-3)
    assert best["outputs"]["last"] == best["variables"]["v"] and len(repr(best["variables"]["U"])) <= 7
    bench.edit("study.toml", '"Y2"', '"y3"')
    assert "outputs.last.observation: 'y3' is not known" in bench("check").err


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        (["sed=1"], "unknown key 'sed'. Did you mean 'seed'?"),
        (["slurm.time=00:30:00", "slurm.partitoin=a"], "run.slurm: unknown key 'partitoin'"),
        (["slurm=1", "slurm.time=5"], "slurm has been given a value already"),
        (["dask=tcp://127.0.0.1:1", "slurm.time=5"], "give `dask` or `slurm`, not both"),
    ],
)
def test_a_faulty_setting(bench, settings, words):
    write_case(bench)
    reply = bench("check", *(f"--set={each}" for each in settings))
    assert reply.code == 2 and words in reply.err


def test_a_control_file_runs_as_cluster_jobs(bench):
    write_case(bench)
    assert bench("run", "--max-evals", "2", "--workers", "2", "--set", "slurm.cluster=local").code == 0
    assert float(table(bench, "iobj")[0]["total_phi"]) > 0 == bench.status()["failed"]
