"""Take the checkpoint and the study in FOLDER, which another system may have begun, to COUNT evaluations.

python scripts/check_exchange.py FOLDER COUNT
"""

import json
import subprocess
import sys
from pathlib import Path

from vrpopt import VRPOptimizer

SIMULATOR = """import sys
a, k = map(float, sys.argv[1:])
with open("out/curve.csv", "w") as file:
    print("t,y", *(f"{t},{a * k**t}" for t in range(5)), sep="\\n", file=file)
"""
STUDY = """variables = { a = 1.0, k = 0.9 }
[simulator]
command = "python -S model/decay.py {{a}} {{k}}"
copy = ["model", "out"]
[outputs]
y = { file = "out/curve.csv", column = "y" }
[fit]
y = { data = "measured.csv", sigma = 0.01 }
[run]
seed = 0
"""
FILES = {"study.toml": STUDY, "model/decay.py": SIMULATOR, "measured.csv": "y\n3\n1.5\n0.75\n0.37\n0.19\n"}


def go_on_with_checkpoint(path: Path, count: int) -> None:
    """A point is left pending for the next system."""
    before = VRPOptimizer.load(path).history.fun.tolist() if path.exists() else []
    with VRPOptimizer([3.0, -2.0], seed=0, checkpoint=path) as optimizer:
        assert len(optimizer.pending) == bool(before)
        while len(optimizer.history) < count:
            x = optimizer.ask()
            optimizer.tell(x, float((x[0] - 1) ** 4 + x[1] ** 2))
        optimizer.ask()
        assert optimizer.history.fun.tolist()[: len(before)] == before


def go_on_with_study(folder: Path, count: int) -> None:
    if not (is_begun := (folder / "study.toml").exists()):
        (folder / "out").mkdir()
        for name, content in FILES.items():
            (folder / name).parent.mkdir(exist_ok=True)
            (folder / name).write_text(content)
    command = [sys.executable, "-m", "vrpopt"]
    run = subprocess.run(
        [*command, "run", "study.toml", "--max-evals", str(count)], cwd=folder, capture_output=True
    )
    assert run.returncode == 0 and (b"Resuming" in run.stderr) == is_begun, run.stderr
    assert b"has changed" not in run.stderr, run.stderr
    status = json.loads(subprocess.check_output([*command, "status", "study.toml", "--json"], cwd=folder))
    assert [status[key] for key in ("evaluations", "failed", "set_aside")] == [count, 0, 0], status
    assert Path(status["best"]["folder"]).is_dir()


if __name__ == "__main__":
    home, budget = Path(sys.argv[1]).resolve(), int(sys.argv[2])
    home.mkdir(exist_ok=True)
    go_on_with_checkpoint(home / "run.jsonl", budget)
    go_on_with_study(home, budget)
    print(f"{sys.platform}: both have gone on to {budget} evaluations")
