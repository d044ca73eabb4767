"""Time for an evaluation over a long run, in 60 variables of which six combinations matter."""

import argparse
import time

import numpy as np

from vrpopt import VRPOptimizer

from ..harness.output import table

N, COMBINATIONS = 60, 6
BLOCK = 5 * N
FUNCTIONS = {
    "log-cosh": lambda v: np.logaddexp(v, -v).sum(),
    "quartic": lambda v: np.sum(v**2 + v**4) + np.sum((v[1:] - v[:-1] ** 2) ** 2),
}


def measure(name: str, evaluations: int) -> list[str]:
    """Goes on asking after the run has ended. The early level is that of the second block."""
    rng = np.random.default_rng(0)
    mixing, optimizer = rng.normal(size=(COMBINATIONS, N)) / N**0.5, VRPOptimizer(np.ones(N), seed=0)
    seconds, ending = [], "none"
    for block in range(evaluations // BLOCK):
        began = time.process_time()
        for count in range(block * BLOCK + 1, (block + 1) * BLOCK + 1):
            x = optimizer.ask()
            optimizer.tell(x, FUNCTIONS[name](mixing @ x))
            if ending == "none" and optimizer.done:
                ending = f"{optimizer.result.status} at {count}"
        seconds.append(time.process_time() - began)
    left = optimizer.result.fun - FUNCTIONS[name](np.zeros(COMBINATIONS))
    ratios = np.array(seconds) / seconds[1]
    return [name, ending, f"{left:.1g}", f"{ratios.mean():.2f}", f"{ratios.max():.2f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--evaluations", type=int, default=100 * N)
    parser.add_argument("--functions", nargs="+", choices=FUNCTIONS, default=list(FUNCTIONS))
    options = parser.parse_args()
    rows = [measure(name, options.evaluations) for name in options.functions]
    print(table(["function", "ending", "left", "mean time over early", "slowest block"], rows))


if __name__ == "__main__":
    main()
