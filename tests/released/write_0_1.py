"""Writes `0.1/`. Run it with release 0.1.0 installed, and never with a later one."""

import pickle
from pathlib import Path

from scipy.optimize import LinearConstraint

from vrpopt import Variable, VRPOptimizer, __version__, minimize
from vrpopt.cli import main

FILES = Path(__file__).with_name("0.1")

OPTIONS = {
    "x0": {"R": Variable(1e3, 10, 1e6, log=True), "gain": 2, "turns": Variable(3, 1, 9, integer=True)},
    "n_constraints": 1,
    "linear_constraints": LinearConstraint([0, 1, 1], ub=20),
    "max_evals": 300,
    "seed": 0,
}


def design(x):
    return (x["R"] / 500 - 1) ** 2 + (x["gain"] - 3) ** 2 + (x["turns"] - 5) ** 2, [x["gain"] - 2.5]


def chi2(x):
    return (x[0] - 1) ** 2 / 4 + (x[1] - 2) ** 2 / 9


STUDY = """\
[variables]
x = { start = 0.5, lower = -5, upper = 5 }
y = 0.25

[simulator]
command = ["awk", "BEGIN { print \\"a =\\", {{x}} - 1; print \\"b =\\", {{y}} - 2 * {{x}} }"]

[outputs]
a = { after = "a =" }
b = { after = "b =" }

[objective]
minimize = "a**2 + b**2"

[constraints]
small = "a <= -0.25"

[run]
seed = 0
max_evals = 5
"""


def write_optimizers():
    with VRPOptimizer(**OPTIONS, checkpoint=FILES / "checkpoint.jsonl") as optimizer:
        for x in optimizer.ask(6):
            optimizer.tell(x, *design(x))
        optimizer.tell(optimizer.ask(), None, notes={"error": "no convergence"})
        optimizer.abandon(optimizer.ask(3)[0])
        (FILES / "optimizer.pickle").write_bytes(pickle.dumps(optimizer))
    result = minimize(chi2, [0, 0], method="store", measure_hess=True, seed=0)
    (FILES / "result.pickle").write_bytes(pickle.dumps(result))


def write_study():
    study = FILES / "study.toml"
    study.write_text(STUDY)
    main(["run", str(study)])
    study.write_text(STUDY.replace("max_evals = 5", "max_evals = 200"))
    for _ in range(2):
        main(["ask", str(study)])
    (FILES / "study.vrpopt" / "log.txt").unlink()


if __name__ == "__main__":
    assert __version__ == "0.1.0"
    write_optimizers()
    write_study()
    for lock in list(FILES.rglob("*.lock")):
        lock.unlink()
