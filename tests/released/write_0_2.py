"""Writes `0.2/`. Run it as a module with release 0.2.0 installed, and never with a later one."""

import pickle
from pathlib import Path

import numpy as np

from tests.released.write_0_1 import OPTIONS, STUDY, chi2, design
from vrpopt import (
    ModelPursuit,
    RandomPursuit,
    Variable,
    VRPOptimizer,
    __version__,
    error_bars,
    least_squares,
    minimize,
)
from vrpopt.cli import main

FILES = Path(__file__).with_name("0.2")

TIMES, READINGS = np.arange(5.0), np.array([2.02, 1.19, 0.75, 0.44, 0.28])
FIT_OPTIONS = {"x0": [1, 1], "combine": "squares", "measure_hess": True, "seed": 0}
SETTINGS = [Variable(1e3, 10, 1e6, log=True), ModelPursuit(window=30), RandomPursuit(preset="paper")]


def decay(x):
    return x[0] * np.exp(-x[1] * TIMES) - READINGS


_CURVE = """\
[variables]
a = { start = 1, lower = 0.1, upper = 5 }
k = { start = 1, lower = 0.1, upper = 5 }

[simulator]
command = ["awk", "BEGIN { print \\"t y\\"; for (t = 0; t < 5; t++) printf \\"%d %.12f\\\\n\\", t, \
{{a}} * exp(-{{k}} * t) }"]

[outputs]
t = { column = "t" }
y = { column = "y" }

GOAL

[run]
seed = 0
max_evals = 5
"""
STUDIES = {
    "value": STUDY.replace('b = { after = "b =" }\n', "")
    .replace("a**2 + b**2", "a")
    .replace('[constraints]\nsmall = "a <= -0.25"\n\n', "")
    .replace("{{x}} - 1;", "({{x}} - 1)^2 + ({{y}} - 2)^2;"),
    "study": STUDY,
    "fit": _CURVE.replace("GOAL", '[fit]\ny = { along = "t", data = "readings.csv", sigma = 0.02 }'),
    "tidy": _CURVE.replace("GOAL", '[objective]\nminimize = "(y[0] - 2)^2 + (sum(y) / y[0] - 2.3328755)^2"')
    + 'keep = "failed-and-best"\n',
}


def write_optimizers():
    with VRPOptimizer(**OPTIONS, checkpoint=FILES / "checkpoint.jsonl") as optimizer:
        for x in optimizer.ask(6):
            optimizer.tell(x, *design(x))
        optimizer.tell(optimizer.ask(), None, notes={"error": "no convergence"})
        optimizer.abandon(optimizer.ask(3)[0])
        (FILES / "optimizer.pickle").write_bytes(pickle.dumps(optimizer))
    with VRPOptimizer(**FIT_OPTIONS, checkpoint=FILES / "outputs.jsonl") as optimizer:
        while "being measured" not in optimizer.result.message:
            x = optimizer.ask()
            optimizer.tell(x, decay(x))
        optimizer.ask()
        (FILES / "outputs.pickle").write_bytes(pickle.dumps(optimizer))
    fit = least_squares(decay, [1, 1], seed=0)
    for name, content in {
        "result": minimize(chi2, [0, 0], method="store", measure_hess=True, seed=0),
        "least_squares": fit,
        "error_bars": error_bars(minimize(decay, **FIT_OPTIONS), "squares"),
        "settings": SETTINGS,
    }.items():
        (FILES / f"{name}.pickle").write_bytes(pickle.dumps(content))


def write_studies():
    rows = "".join(f"{t:g},{y}\n" for t, y in zip(TIMES, READINGS, strict=True))
    (FILES / "readings.csv").write_text(f"t,y\n{rows}")
    for name, text in STUDIES.items():
        study = FILES / f"{name}.toml"
        study.write_text(text + "measure_hess = false\n")
        main(["run", str(study)])
        study.write_text(text.replace("max_evals = 5", "max_evals = 200"))
        main(["ask", str(study), "-n", "2"])
        (FILES / f"{name}.vrpopt" / "log.txt").unlink()


def write_finished_study():
    study = FILES / "finished.toml"
    study.write_text(STUDIES["fit"].replace("max_evals = 5", 'max_evals = 200\nkeep = "none"'))
    main(["run", str(study)])
    (FILES / "finished.vrpopt" / "log.txt").unlink()


if __name__ == "__main__":
    assert __version__ == "0.2.0"
    FILES.mkdir()
    write_optimizers()
    write_studies()
    write_finished_study()
    # No other release reads a cache, so one is enough.
    for idle in [*FILES.rglob("*.lock"), *FILES.glob("*/*.state"), FILES / "outputs.jsonl.state"]:
        idle.unlink()
