import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

EXAMPLES = Path(__file__).parents[2] / "examples"


def take(bench, name):
    shutil.copytree(
        EXAMPLES / name, bench.folder, dirs_exist_ok=True, ignore=shutil.ignore_patterns("*.vrpopt")
    )


def test_the_amplifier_is_tuned_by_ask_and_tell():
    script = EXAMPLES / "ngspice_amplifier.py"
    printed = subprocess.run([sys.executable, script], capture_output=True, text=True, check=True).stdout
    assert float(re.search(r"miss = (\S+)", printed)[1]) < 1e-4
    # Six volts are to drop at a little under a milliampere.
    assert float(re.search(r"Rc = (\d+)", printed)[1]) == pytest.approx(6400, rel=0.05)


def test_the_filter_in_ngspice(bench):
    take(bench, "ngspice_filter")
    assert bench("run").code == 0
    outputs = bench.status()["best"]["outputs"]
    assert outputs["cutoff"] == pytest.approx(1e4, rel=0.02)
    assert outputs["ripple"] < 0.01


def test_the_fortran_program_that_crashes_and_hangs(bench):
    take(bench, "fortran_beam")
    subprocess.run(["gfortran", "-fno-backtrace", "-o", "beam", "beam.f90"], cwd=bench.folder, check=True)
    assert bench("run").code == 0
    # Each segment's mass a·h and deflection b/h³ add up to the least at h⁴ = 3b/a.
    a = 7850 * 0.02 * 0.5 / 1000
    heights = [(3 * 4e12 * 2000 * cubes / 8 / (210e9 * 0.02) / a) ** 0.25 for cubes in (19, 7, 1)]
    status = bench.status()
    assert status["best"]["objective"] == pytest.approx(4 / 3 * a * sum(heights), rel=1e-3)
    assert set(status["failures"]) <= {"killed by SIGABRT", "timeout"}

    bench.edit("study.toml", "root = { start = 60,", "root = { start = 60.00013,")
    assert "Failed: timeout" in bench("check").out
    bench.edit("study.toml", "60.00013", "59.99995")
    bench.edit("study.toml", "timeout = 1", "")
    assert "Failed: killed by SIGABRT" in bench("check").out


def test_the_dakota_driver(bench):
    take(bench, "dakota_driver")
    assert bench("run").code == 0
    assert bench.status()["best"]["variables"] == pytest.approx({"ambient": 21, "tau": 18}, rel=0.01)


def test_the_diode_is_fitted_in_ngspice(bench):
    take(bench, "ngspice_diode")
    assert len(bench.lines("study.toml")) <= 25
    assert bench("run").code == 0
    status = bench.status()
    assert status["success"] and status["fit"]["reliable"]
    for name, made_up in {"IS": 2.5e-9, "N": 1.75, "RS": 0.6}.items():
        error = status["fit"]["errors"][name]
        assert abs(status["best"]["variables"][name] - made_up) < 3 * error < 0.1 * made_up


def test_the_lightest_bracket_in_calculix(bench):
    take(bench, "calculix_bracket")
    assert len(bench.lines("study.toml")) <= 25
    bench.edit("study.toml", "run.ftol = 1e-3", "run = { seed = 0, target = 28.2, max_evals = 80 }")
    assert bench("run").code == 0
    best, history = bench.status()["best"], bench.history()
    assert history.constraints[history.best] / [120e6, 0.006] == pytest.approx([0, 0], abs=0.03)
    # By beam theory, the stress at the wall needs this height. The mesh has its first points a little inside.
    assert best["variables"]["h0"] == pytest.approx((6 * 20e3 * 1.2 / 0.02 / 120e6) ** 0.5, rel=0.15)
    assert best["objective"] <= 28.2
