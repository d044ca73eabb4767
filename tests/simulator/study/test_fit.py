import re
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import least_squares

from vrpopt.simulator.errors import EvaluationFailed, StudyError
from vrpopt.simulator.study.definition import read_study

DATA = "t,y,s\n1,2,0.5\n2,n/a,1\n3,4,2\n"
SIMULATED = {"T": np.array([0.0, 4]), "Y": np.array([0.0, 12])}  # This is 3 and 9 at the measured places.


def study(bench, keys="", data=DATA):
    bench.write("data.csv", data)
    entry = f'output = "Y", along = "T", data = "data.csv", column = "y", at = "t"{", " * bool(keys)}{keys}'
    bench.write("study.toml", f"variables.x = 1\n[fit]\ncurve = {{ {entry} }}")
    return read_study(bench.study)


@pytest.mark.parametrize(
    ("keys", "misfit"),
    [
        ("", 1 + 25),
        ("sigma = 0.5", 4 + 100),
        ('sigma = "s"', 4 + 6.25),
        ("sigma = { column = 3 }", 4 + 6.25),
        ('sigma = "50%"', 1 + 6.25),
        ('sigma = ["50%", 1]', 1 / 2 + 25 / 5),
        ("log = true", np.log(1.5) ** 2 + np.log(2.25) ** 2),
        ('log = true, sigma = "10%"', 100 * (np.log(1.5) ** 2 + np.log(2.25) ** 2)),
        ('loss = "huber", loss_scale = 2', 1 + (2 * 2 * 5 - 4)),
    ],
)
def test_the_misfit(bench, keys, misfit):
    assert study(bench, keys).goal(SIMULATED)[0] == pytest.approx(misfit)


@pytest.mark.parametrize(
    ("keys", "data", "message"),
    [
        ('sigma = "1%"', DATA.replace("3,4", "3,0"), "at 3, it is not above 0"),
        ("log = true", DATA.replace("3,4", "3,0"), "at 3, the measured value is 0"),
        ("", DATA.replace("3,4", "3,4 V"), "line 4, column 'y'"),
        ("", DATA.replace("t,y", "t,yy"), "no column 'y'. Did you mean 'yy'"),
        ("", "t,y\n01/02/2024,1\n03/02/2024,2\n", 'dates = "dmy" or "mdy"'),
        ('loss = "hubber"', DATA, "Did you mean 'huber'"),
        ("origin = 2024-01-01", DATA, "same kind"),
        ("value = 1", DATA, "either `data`"),
        ("sigma = { column = 2 }", DATA, "different columns"),
        ("missing = [2, 4]", DATA, "no row of data.csv has a value"),
    ],
)
def test_faulty_data_is_refused_with_its_cause(bench, keys, data, message):
    with pytest.raises(StudyError, match=message):
        study(bench, keys, data)


@pytest.mark.parametrize(
    ("keys", "cell"),
    [
        ("missing = [-9999]", "-9999"),
        ("missing = -9999", "-9.999e3"),
        ('missing = ["bdl", "-9999"]', "-9999.0"),
        ('missing = ["<0.5", 1]', "<0.5"),  # The place 1 is no reading, and stays.
    ],
)
def test_a_marked_reading_is_left_out(bench, keys, cell):
    fitted = study(bench, keys, DATA.replace("n/a", cell))
    assert fitted.goal(SIMULATED)[0] == 1 + 25
    assert fitted.fit.curves[0].source == "data.csv, lines 2 to 4, without 1 row with a gap"


def test_a_default_column_yields_to_no_heading_unasked(bench):
    bench.write("data.csv", "Y,T\n2,1\n4,3\n")
    bench.write("study.toml", 'variables.x = 1\nfit.Y = { along = "T", data = "data.csv" }')
    with pytest.raises(StudyError, match=r"'Y' is not column 2\. Choose with `column`"):
        read_study(bench.study)


def test_a_residual_that_outweighs_all_others_is_named_with_its_line(bench):
    noise = np.random.default_rng(0).normal(size=(1000, 12))
    data = "t,y\n0,n/a\n" + "".join(f"{t},{-9999 if t == 7 else t}\n" for t in range(12))
    fit = study(bench, data=data).fit
    message = fit.outlier(noise[0] + 20 * (fit.curves[0].measured < 0))
    assert re.match(r"The measurement -9999 of curve, in line 10 .* missing = \[-9999\]", message)
    assert fit.outlier(np.zeros(12)) is None
    assert sum(fit.outlier(residuals) is not None for residuals in noise) < 75  # The rule allows 5%.
    assert study(bench, 'loss = "arctan"', data).fit.outlier(noise[0] + 20 * np.eye(12)[7]) is None


@pytest.mark.parametrize("curve", ["", 'v = { data = "v.csv", sigma = 1e6 }'])
def test_single_readings_are_fitted(bench, curve):
    bench.write("v.csv", "0\n0\n")
    bench.shell_study(
        "awk -v x=$1 -v y=$2 "
        """'BEGIN { printf "level = %.15g\\nflow = %.15g\\nv\\n1\\n2", x + y, x - y }'""",
        more=f"""
        [outputs]
        level = {{ after = "level" }}
        flow = {{ after = "flow" }}
        {'v = { column = "v" }' * bool(curve)}
        [fit]
        level = {{ value = 3, sigma = 0.1 }}
        twice = {{ output = "2 * flow", value = 2, sigma = "10%" }}
        {curve}
        """,
    )
    bench.edit("study.toml", 'method = "store"', "max_evals = 100")
    checked = bench("check")
    assert checked.code == bench("run").code == 0
    assert "Reading level: 3\n" in checked.out and "level: simulated 0.75, off by 22.5 sigma" in checked.out
    page = Path(bench("report").out.strip()).read_text("utf-8")
    assert ">Reading<" in page and (">Curve<" in page) == bool(curve) and "2 readings" in page
    status = bench.status()
    assert list(status["best"]["variables"].values()) == pytest.approx([2, 1], abs=1e-3)
    assert list(status["fit"]["errors"].values()) == pytest.approx([0.1 / np.sqrt(2)] * 2, rel=0.02)


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        ("a = { value = 1, along = 'v' }", "along: needs `data`"),
        ("a = { value = 1, sigma = 's' }", "sigma: needs `data`"),
        ("a = { value = inf }", "finite"),
        ("v = { value = 1 }", "is a vector"),
        ("a = { sigma = 1 }", "either `data`"),
    ],
)
def test_a_faulty_reading_is_refused(bench, entry, message):
    outputs = "outputs = { a = { after = 'a' }, v = { column = 1 } }"
    bench.write("study.toml", f"variables.x = 1\n{outputs}\nfit.{entry}")
    with pytest.raises(StudyError, match=message):
        read_study(bench.study)


def test_nothing_is_extrapolated(bench):
    with pytest.raises(EvaluationFailed) as failure:
        study(bench).goal(SIMULATED | {"T": np.array([0, 2.5])})
    assert failure.value.message == "there is a measurement at 3, but the simulated curve runs from 0 to 2.5"


def test_dates_are_compared_with_dates_or_from_an_origin(bench):
    dated = "t,y\n02.03.2024 00:00:01,2\n02.03.2024 00:00:03,4\n"
    assert study(bench, 'dates = "dmy", origin = 2024-03-02', dated).goal(SIMULATED)[0] == 26
    with pytest.raises(EvaluationFailed, match="`origin`"):
        study(bench, 'dates = "dmy"', dated).goal(SIMULATED)
    bench.write("run.txt", "T Time Y\n2024-03-02 00:00:00 0\n2024-03-02 00:00:04 12\n")
    assert bench("tell", "x=1", "--file", str(bench.folder / "run.txt")).code == 0
    assert bench.history().fun.tolist() == [26]


def test_changed_data_is_noticed_and_the_old_runs_can_be_used_again(bench):
    study(bench)
    bench.write("run.csv", "T,Y\n0,0\n4,12")
    assert "--file" in bench("tell", "x=1").err
    assert bench("tell", "x=1", "--file", str(bench.folder / "run.csv")).code == 0
    bench("status", "--csv", str(bench.folder / "old.csv"))
    bench.write("data.csv", DATA.replace(",", ";").replace(".", ","))
    assert bench("ask").code == 0
    bench.write("data.csv", DATA.replace("3,4", "4,10"))
    assert "has changed" in bench.status()["fit"]["message"]
    assert "fit.curve.data has changed" in bench("ask").err
    assert bench.history().fun.tolist() == [1 + 4]

    bench.write("next.toml", "run.earlier = 'old.csv'\n" + bench.study.read_text())
    bench.study, bench.results = bench.folder / "next.toml", bench.folder / "next.vrpopt"
    assert bench("ask").code == 0
    assert bench.history().fun.tolist() == [1 + 4]


def test_a_faulty_file_of_results_records_nothing(bench):
    study(bench)
    bench("ask")
    bench.write("run.csv", "T,Y\n0,0\n4,***\n")
    reply = bench("tell", "evaluation=0", "--file", str(bench.folder / "run.csv"))
    assert (reply.code, "asterisks" in reply.err, bench.status()["pending"]) == (2, True, 1)


TIMES = np.arange(1.0, 9)
DECAY = np.array([2.31, 1.58, 1.17, 0.79, 1.4, 0.41, 0.25, 0.19])


@pytest.mark.parametrize("loss", ["linear", "soft_l1"])
def test_a_dakota_driver_is_fitted_row_by_row_as_scipy_would(bench, loss):
    bench.write("data.txt", "\n".join(map(str, DECAY)))
    bench.shell_study(
        "awk -v a=$1 -v k=$2 '/functions/ { for (t = 1; t <= $1; t++) "
        """printf "%.15g y(%d)\\n", a * exp(-k * t), t }' "$3" > "$4"; """,
        simulator='parameters = "dakota"',
        more=f"""
        [outputs]
        decay = {{ position = [1, 8] }}
        [fit]
        decay = {{ data = "data.txt", sigma = 0.05, loss = "{loss}" }}
        """,
    )
    bench.edit("study.toml", 'method = "store"', "max_evals = 200")
    assert "8 measurements matched" in bench("check").out
    assert bench("run").code == 0
    peer = least_squares(
        lambda p: (p[0] * np.exp(-p[1] * TIMES) - DECAY) / 0.05, [3, 0.3], loss=loss, ftol=1e-14
    )
    status = bench.status()
    assert list(status["best"]["variables"].values()) == pytest.approx(peer.x, rel=1e-3)
    if loss == "linear":
        errors = np.sqrt(np.diag(np.linalg.inv(peer.jac.T @ peer.jac)))
        assert list(status["fit"]["errors"].values()) == pytest.approx(errors, rel=0.02)
        assert status["fit"]["reliable"]
        assert "times what sigma allows" in status["fit"]["message"]


def test_a_json_array_is_a_vector_where_one_is_needed(bench):
    bench.shell_study(
        """echo '{"s": [1, -7, 3], "mass": 2}'""",
        more="[outputs]\ns = { json = 's' }\nmass = { json = 'mass' }\n"
        "[objective]\nminimize = 'mass * max(abs(s))'",
    )
    out = bench("check").out
    assert "s has 3 rows: 1 ... 3" in out
    assert "minimize: 14.0" in out


def test_a_dakota_driver_finds_its_files_in_the_environment(bench):
    script = 'grep -q variables "$DAKOTA_PARAMETERS_FILE" && echo "1.5 f:1 2.5 c=2" > "$DAKOTA_RESULTS_FILE"'
    more = "[outputs]\nv = { position = 'all' }\n[objective]\nminimize = 'sum(v)'"
    bench.shell_study(script, simulator='parameters = "dakota"', more=more)
    assert "v has 2 rows: 1.5 ... 2.5" in bench("check").out
    for huge in ("[1, 2000000000]", "'all', rows = 2000000000"):
        bench.shell_study(script, simulator='parameters = "dakota"', more=more.replace("'all'", huge))
        assert "reads at most" in bench("check").err


def test_measurements_in_another_order_keep_the_results(bench):
    study(bench)
    bench.write("run.csv", "T,Y\n0,0\n4,12")
    assert bench("tell", "x=1", "--file", str(bench.folder / "run.csv")).code == 0
    study(bench, data="s,y,t\n1,n/a,2\n2,4,3\n0.5,2,1\n")
    assert bench("ask").code == 0
    assert bench.history().fun.tolist() == [1 + 25]
