"""Try an installed vrpopt as a new user would: the README's code, then a study, outside the checkout.

Needs nothing but the package, so it is also the test of each wheel on every platform.
"""

import json
import subprocess
import sys
import sysconfig
import tempfile
from pathlib import Path

from run_docs import run_page, script_of

import vrpopt

CHECKOUT = Path(__file__).resolve().parent.parent

SIMULATOR = """
import sys

a, b = map(float, sys.argv[1:])
print("loss =", (a - 1) ** 2 + 10 * (a + b - 3) ** 2)
"""

STUDY = f"""
[variables]
a = {{ start = 0, lower = -5, upper = 5 }}
b = {{ start = 0, lower = -5, upper = 5 }}

[simulator]
command = {json.dumps([sys.executable, "simulator.py", "{{a}}", "{{b}}"])}
copy = ["simulator.py"]

[outputs]
loss = {{ after = "loss =" }}

[objective]
minimize = "loss"

[run]
max_evals = 100
workers = 2
"""


def run_study() -> dict:
    """Run the study with the installed command, and return its status."""
    command = Path(sysconfig.get_path("scripts"), "vrpopt")
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "simulator.py").write_text(SIMULATOR, encoding="utf-8")
        Path(folder, "study.toml").write_text(STUDY, encoding="utf-8")
        subprocess.run([command, "run", "study.toml"], cwd=folder, check=True, stdout=subprocess.DEVNULL)
        return json.loads(subprocess.check_output([command, "status", "study.toml", "--json"], cwd=folder))


if __name__ == "__main__":
    if Path(vrpopt.__file__).is_relative_to(CHECKOUT / "src"):
        sys.exit("vrpopt is imported from the checkout, not from a wheel")
    readme = CHECKOUT / "README.md"
    if not script_of(readme.read_text(encoding="utf-8")) or not run_page(readme):
        sys.exit("the README has no example that runs")
    best = run_study()["best"]["objective"]
    if not best < 1e-6:
        sys.exit(f"the study ended at {best}, not at its minimum 0")
    print(f"study.toml: ok, best value {best:.1e}")
