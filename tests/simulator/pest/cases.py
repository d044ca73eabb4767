"""A control file whose model is linear in its inputs or their logarithms, so that its answers are known."""

import csv

import numpy as np

MODEL = """
FILENAME == "model.in" { x[FNR] = $1 == "log" ? log($2) / log(10) : $2; next }
{ y = 0; for (i = 1; i <= NF; i++) y += $i * x[i]; printf "y = %.17g\\n", y > "out/model.out" }
"""
CONTROL = """pcf
* control data
restart {mode}
4 7 1 0 3
1 1 single point
10 -3 0.3 0.03 10
10 10 0.001
0.1
30 0.005 4 4 0.005 4
1 1 1
* parameter data
A log factor 10 0.001 1e5 k 1 0 1
b none relative 0.5 -8 8 r 2 1 1
c fixed relative 0.123456789012345 0 1 r 1 0 1
d tied factor 30 1 100 k 1 0 1
d a
* observation data
{observations}
* model command line
awk -f model.awk model.in matrix.txt
* model input/output
model.tpl model.in
model.ins out\\model.out
"""
FIXED = 0.123456789012345
MATRIX = np.random.default_rng(0).normal(size=(7, 4)).round(3)
# The outputs are SLOPES @ (log10 A, b) + CONSTANTS.
SLOPES = np.c_[MATRIX[:, 0] + MATRIX[:, 3], 2 * MATRIX[:, 1]]
CONSTANTS = MATRIX[:, 1] + 0.1234568 * MATRIX[:, 2] + np.log10(3) * MATRIX[:, 3]
MEASURED = (SLOPES @ [2, -1] + CONSTANTS + [0.1, -0.2, 0.1, 0.3, -0.1, 0.2, 0]).round(3)
WEIGHTS = np.array([5, 5, 5, 2, 2, 2, 0])
START, DEVIATIONS = np.array([1, 0.5]), np.array([2.0, 4.0])


def write_model(bench, fields, matrix):
    bench.study, bench.results = bench.folder / "case.pst", bench.folder / "case.vrpopt"
    (bench.folder / "out").mkdir()
    np.savetxt(bench.folder / "matrix.txt", matrix)
    bench.write("model.awk", MODEL)
    bench.write("model.tpl", "ptf ~\n" + "".join(f"{field}\n" for field in fields))
    bench.write("model.ins", "pif @\n" + "".join(f"@y =@ !y{i}!\n" for i in range(len(matrix))))


def write_case(bench, more="", mode="estimation", groups=("head",) * 3 + ("flow",) * 3 + ("later",)):
    write_model(
        bench, [f"log ~{'a':<24}~", f"plain ~{'B':<24}~", "plain ~c     ~", f"log ~{'d':<24}~"], MATRIX
    )
    rows = (f"y{i} {MEASURED[i]} {WEIGHTS[i]} {group}" for i, group in enumerate(groups))
    bench.write("case.pst", CONTROL.format(mode=mode, observations="\n".join(rows)) + more)


def write_field(bench, count, settings="", more=""):
    """In version 2, with `count` parameters and 6 observations. Returns the matrix and the data."""
    rng = np.random.default_rng(1)
    matrix = rng.normal(size=(6, count))
    data = matrix @ rng.normal(size=count)
    write_model(bench, [f"plain ~p{i:<11}~" for i in range(count)], matrix)
    rows = "".join(f"p{i},none,0,-20,20,p,1\n" for i in range(count))
    bench.write("p.csv", f"parnme,partrans,parval1,parlbnd,parubnd,pargp,standard_deviation\n{rows}")
    bench.write("o.txt", "name value weight group\n" + "".join(f"y{i} {y} 3 y\n" for i, y in enumerate(data)))
    bench.write(
        "case.pst",
        f"pcf version=2\n* control data keyword\nnoptmax 5\nrandom_seed 1\n{settings}\n"
        "* parameter data external\np.csv\n* observation data external\no.txt sep=w\n"
        "* model command line\nawk -f model.awk model.in matrix.txt\n"
        f"* model input\nmodel.tpl model.in\n* model output\nmodel.ins out/model.out\n{more}",
    )
    return matrix, data


def solution(precision=None, mean=START, weights=WEIGHTS):
    """The best (log10 A, b), and its covariance."""
    precision = np.diag(DEVIATIONS**-2) if precision is None else precision
    slopes, misses = SLOPES * weights[:, None], (MEASURED - CONSTANTS) * weights
    covariance = np.linalg.inv(slopes.T @ slopes + precision)
    return covariance @ (slopes.T @ misses + precision @ mean), covariance


def misfit(x):
    return np.square((SLOPES @ x + CONSTANTS - MEASURED) * WEIGHTS).sum()


def found(bench):
    values = {line.split()[0]: float(line.split()[1]) for line in bench.lines("case.vrpopt/case.par")[1:]}
    return np.array([np.log10(values["a"]), values["b"]])


def table(bench, suffix):
    return list(csv.DictReader(bench.lines(f"case.vrpopt/case.{suffix}")))
