"""The time of `import vrpopt` as a ratio to that of `import scipy.optimize`, which it includes."""

import os
import statistics
import subprocess
import sys

ROUNDS = 11

# Both times come from one process, so that a busy machine slows them alike.
PROBE = """
from time import process_time

start = process_time()
import scipy.optimize
middle = process_time()
import vrpopt
print((process_time() - start) / (middle - start))
"""


def ratio() -> float:
    environment = os.environ | {"PYTHONDONTWRITEBYTECODE": ""}  # an installed package has its bytecode
    return float(subprocess.check_output([sys.executable, "-c", PROBE], env=environment))


def main() -> None:
    ratio()  # writes the bytecode
    measured = statistics.median(ratio() for _ in range(ROUNDS))
    print(f"import vrpopt takes {measured:.2f} times as long as import scipy.optimize")


if __name__ == "__main__":
    main()
