"""Finds the airfoil of least drag at a required lift and thickness, with vrpopt and with SciPy's COBYQA.

Needs NeuralFoil (`pip install neuralfoil`). Run it as `python examples/airfoil.py`.
"""

import argparse
import math

import neuralfoil
import numpy as np
import scipy.optimize

import vrpopt

REYNOLDS = 1e6
LIFT = 0.8
THICKNESS = {0.3: 0.12, 0.8: 0.04}  # room for the two spars: position and height, in chords
TOLERANCE = 1e-4  # by which a requirement may be missed

# Eight Kulfan weights for the upper surface, eight for the lower, and the angle of attack in degrees.
START = np.repeat([0.2, -0.12, 3.0], [8, 8, 1])
STEP = np.repeat([0.05, 0.05, 1.0], [8, 8, 1])
LOWER = np.repeat([0.0, -0.5, -2.0], [8, 8, 1])
UPPER = np.repeat([0.6, 0.3, 10.0], [8, 8, 1])


def thickness_row(position: float) -> np.ndarray:
    """The thickness at this position is the product of this row and the variables."""
    bernstein = np.array([math.comb(7, i) * position**i * (1 - position) ** (7 - i) for i in range(8)])
    surface = math.sqrt(position) * (1 - position) * bernstein
    return np.concatenate([surface, -surface, [0.0]])


SPARS = scipy.optimize.LinearConstraint([thickness_row(p) for p in THICKNESS], list(THICKNESS.values()))


class WindTunnel:
    """Pays once for each design, and tracks the least drag of those that meet the requirements."""

    def __init__(self) -> None:
        self.results: dict[bytes, tuple[float, float]] = {}
        self.least_drag: list[float] = []

    def measure(self, x: np.ndarray) -> tuple[float, float]:
        """Drag in counts (1e-4), and the lift coefficient."""
        if x.tobytes() not in self.results:
            shape = {
                "upper_weights": x[:8],
                "lower_weights": x[8:16],
                "leading_edge_weight": 0,
                "TE_thickness": 0,
            }
            aero = neuralfoil.get_aero_from_kulfan_parameters(shape, x[16], REYNOLDS, model_size="medium")
            drag, lift = self.results[x.tobytes()] = 1e4 * aero["CD"].item(), aero["CL"].item()
            acceptable = min(lift - LIFT, *SPARS.residual(x)[0]) >= -TOLERANCE
            self.least_drag.append(min([drag if acceptable else math.inf, *self.least_drag[-1:]]))
        return self.results[x.tobytes()]


def with_vrpopt(budget: int) -> list[float]:
    tunnel = WindTunnel()
    optimizer = vrpopt.VRPOptimizer(
        START,
        STEP,
        bounds=scipy.optimize.Bounds(LOWER, UPPER),
        n_constraints=1,  # the lift, which only the simulator knows
        linear_constraints=SPARS,  # known in advance, so no evaluation is spent on a design that is too thin
        ctol=TOLERANCE,
        max_evals=budget,
        seed=0,
    )
    while not optimizer.done:
        x = optimizer.ask()
        drag, lift = tunnel.measure(x)
        optimizer.tell(x, drag, constraints=[LIFT - lift])
    return tunnel.least_drag


def with_cobyqa(budget: int) -> list[float]:
    """COBYQA takes one radius for all variables, so it works in units of the step."""
    tunnel = WindTunnel()
    scipy.optimize.minimize(
        lambda z: tunnel.measure(STEP * z)[0],
        START / STEP,
        method="COBYQA",
        bounds=scipy.optimize.Bounds(LOWER / STEP, UPPER / STEP),
        constraints=[
            scipy.optimize.NonlinearConstraint(lambda z: tunnel.measure(STEP * z)[1], LIFT, np.inf),
            scipy.optimize.LinearConstraint(SPARS.A * STEP, SPARS.lb),
        ],
        options={"maxfev": budget, "feasibility_tol": TOLERANCE},
    )
    return tunnel.least_drag


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--budget", type=int, default=800, help="evaluations for each optimizer")
    budget = parser.parse_args().budget
    histories = [with_vrpopt(budget), with_cobyqa(budget)]
    print(f"Least drag, in counts, with a lift coefficient of {LIFT} and room for the spars")
    print(f"{'evaluations':>11}{'vrpopt':>10}{'COBYQA':>10}")
    for spent in (max(1, budget // share) for share in (8, 4, 2, 1)):
        drags = [history[:spent][-1] for history in histories]
        print(f"{spent:11}" + "".join(f"{d:10.1f}" if d < math.inf else f"{'none':>10}" for d in drags))


if __name__ == "__main__":
    main()
