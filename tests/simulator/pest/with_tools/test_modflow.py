import shutil
from pathlib import Path

import numpy as np
import pyemu
import pytest

from benchmarks.pest import corpus
from vrpopt.simulator.formats.pest.matrices import read_matrix

VALLEY = Path(__file__).parents[4] / "examples" / "modflow_valley"
TRUTH = {"slope": 2, "terrace": 6, "gravel": 25, "recharge": 400}
HEAD_AT_WELL = 31.289


def take(bench, name):
    shutil.copytree(VALLEY, bench.folder, dirs_exist_ok=True, ignore=shutil.ignore_patterns("*.vrpopt"))
    bench.study, bench.results = bench.folder / f"{name}.pst", bench.folder / f"{name}.vrpopt"
    return pyemu.Pst(str(bench.study))


def test_the_zones_are_calibrated_and_pyemu_reads_the_results(bench):
    pst = take(bench, "zones")
    assert bench("run", "--posterior", "--set", "seed=0").code == 0
    status, stem = bench.status(), str(bench.results / "zones")
    errors = status["fit"]["errors"]
    pst.parrep(f"{stem}.par")
    for name, value in TRUTH.items():
        assert abs(pst.parameter_data.parval1[name] - value) < 3 * errors[name] < 0.25 * value

    pst.set_res(f"{stem}.rei")
    last = bench.lines("zones.vrpopt/zones.iobj")[-1].split(",")
    assert [pst.phi, pst.phi_components["heads"]] == pytest.approx([float(last[3]), float(last[5])])

    # From the Jacobian and the bounds, pyemu's linear analysis must find the same standard errors.
    prior = pyemu.Cov.from_parameter_data(pst, scale_offset=False)
    linear = pyemu.Schur(jco=f"{stem}.jcb", pst=pst, parcov=prior, verbose=False)
    deviations = linear.get_parameter_summary().post_var ** 0.5
    assert deviations["recharge"] == pytest.approx(errors["recharge"], rel=0.02)
    assert deviations["slope"] * np.log(10) * pst.parameter_data.parval1["slope"] == pytest.approx(
        errors["slope"], rel=0.02
    )

    members = pyemu.ParameterEnsemble.from_csv(pst, f"{stem}.post.par.csv")
    assert members.shape == (200, 4) and members._df.loc["base", "slope"] == pytest.approx(
        pst.parameter_data.parval1["slope"]
    )
    well = pyemu.ObservationEnsemble.from_csv(pst, f"{stem}.post.obs.csv")._df["well"]
    assert well.std() == pytest.approx(linear.get_forecast_summary().post_var["well"] ** 0.5, rel=0.3)
    assert abs(well.mean() - HEAD_AT_WELL) < 4 * well.std()


def test_the_cells_are_calibrated_with_a_covariance_from_pyemu(bench):
    pst = take(bench, "cells")
    names, (rows, columns) = pst.par_names[:-1], np.indices((8, 12)).reshape(2, -1)
    correlations = np.exp(-np.hypot(rows - rows[:, None], columns - columns[:, None]) / 6)
    pyemu.Cov(0.2 * correlations, names=names).to_coo(str(bench.folder / "prior.jcb"))
    bench.edit("cells.pst", "noptmax 30", "noptmax 30\nparcov prior.jcb")
    assert bench("run", "--max-evals", "96", "--set", "target=sigma", "--set", "seed=0").code == 0
    pst.set_res(str(bench.results / "cells.rei"))
    assert bench.status()["status"] == "TARGET" and pst.phi < 2 * pst.nnz_obs


@pytest.mark.parametrize("version", [1, 2])
def test_what_pyemu_writes_is_read_as_it_reads_it(bench, version):
    pst = take(bench, "zones")
    pst.parameter_data.loc["gravel", ["partrans", "partied"]] = "tied", "terrace"
    pyemu.helpers.zero_order_tikhonov(pst)
    pst.write(str(bench.study), version=version)
    assert bench("check").code == 0
    shutil.copy(bench.results / "check" / "heads.csv", bench.folder)
    for name, ours, theirs in [
        ("zones.pst", corpus.our_control, corpus.their_control),
        ("cells.tpl", corpus.our_template, corpus.their_template),
        ("heads.ins", corpus.our_values, corpus.their_values),
    ]:
        assert corpus.compare(bench.folder / name, ours, theirs) == (corpus.SAME, "")


@pytest.mark.parametrize(
    ("method", "suffix"), [("to_binary", "jcb"), ("to_coo", "jcb"), ("to_dense", "bin"), ("to_ascii", "mat")]
)
def test_each_form_of_a_matrix(tmp_path, method, suffix):
    values, path = np.array([[1.5, 0], [0, -2e-120], [3, 4]]), tmp_path / f"a.{suffix}"
    getattr(pyemu.Matrix(values, ["x", "y", "z"], ["k", "s"]), method)(str(path))
    rows, columns, read = read_matrix(path)
    assert (rows, columns, (read @ np.eye(2)).tolist()) == (["x", "y", "z"], ["k", "s"], values.tolist())
