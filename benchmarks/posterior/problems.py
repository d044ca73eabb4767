"""Calibrations with data that leave their parameters in doubt."""

import csv
import itertools
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy import exp

from ..problems.calibrations import log_currents, waveforms


@dataclass(frozen=True, eq=False)
class Calibration:
    """Every solver works on the logarithm of a log variable, and the prior is flat within the bounds there.

    Attributes:
        residuals: For each row of parameters a row of residuals, over their sigma if that is known.
        prior: The means and the standard deviation of a normal prior besides.
        effort: How many evaluations the true posterior may take.
    """

    name: str
    residuals: Callable[[np.ndarray], np.ndarray]
    truth: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    log: bool = False
    has_sigma: bool = True
    prior: tuple[np.ndarray, float] | None = None
    effort: int = 3_000_000

    @property
    def n(self) -> int:
        return len(self.truth)

    def flat(self, x: np.ndarray) -> np.ndarray:
        return np.log(x) if self.log else x

    def natural(self, u: np.ndarray) -> np.ndarray:
        return exp(u) if self.log else u

    @property
    def box(self) -> np.ndarray:
        return self.flat(np.array([self.lower, self.upper]))

    @property
    def start(self) -> np.ndarray:
        return 0.6 * self.flat(self.truth) + 0.4 * self.box.mean(axis=0)

    def all_residuals(self, u: np.ndarray) -> np.ndarray:
        """With the prior's."""
        residuals = self.residuals(self.natural(u))
        return np.c_[residuals, (u - self.prior[0]) / self.prior[1]] if self.prior else residuals

    def log_density(self, u: np.ndarray) -> np.ndarray:
        levels = np.full(len(u), -np.inf)
        if (inside := ((u > self.box[0]) & (u < self.box[1])).all(axis=1)).any():
            total = np.square(residuals := self.all_residuals(u[inside])).sum(axis=1)
            levels[inside] = -(total if self.has_sigma else residuals.shape[1] * np.log(total)) / 2
        return np.nan_to_num(levels, nan=-np.inf, neginf=-np.inf)


def made_up(name, model, truth, sigma, lower, upper, **options) -> Calibration:
    """The data are the `model` at the truth, with noise. It takes a column for each parameter."""
    truth, lower, upper = (np.array(each, dtype=float) for each in (truth, lower, upper))
    exact = model(*truth[:, None, None])[0]
    data = exact + sigma * np.random.default_rng(len(exact)).normal(size=len(exact))
    return Calibration(
        name, lambda x: (model(*x.T[:, :, None]) - data) / sigma, truth, lower, upper, **options
    )


def formulas() -> list[Calibration]:
    from scipy.special import exp1

    t, c = np.linspace(0.25, 8, 16), np.geomspace(0.1, 8, 10)

    def saturation(a, b):
        return a * (1 - exp(-b * t[:7]))

    def hill(v, k, h):
        return v * c**h / (k**h + c**h)

    def decays(a, k, b, q):
        return a * exp(-k * t) + b * exp(-q * t)

    def growth(a, b, k, v):
        return a / (1 + exp(b - k * t)) ** (1 / v)

    def rational(a, b, d, e):
        return a * (c**2 + b * c) / (c**2 + d * c + e)

    def dose(a, k, q, w, v):
        fast, slow, uptake = (exp(-exp(rate) * 3 * t) for rate in (k, q, a))
        return exp(-v) * (fast + exp(w) * slow - (1 + exp(w)) * uptake)

    def peak(h, m, w, a, k, b):
        return h * exp(-(((t - m) / w) ** 2)) + a * exp(-k * t) + b

    def heads(*conductivities):
        return np.cumsum(exp(-np.hstack(conductivities)), axis=1)[:, [2, 5, 9]]

    def drawdown(transmissivity, storage):
        return exp1(2500 * storage / (transmissivity * t[:6] / 24)) * 40 / transmissivity

    def ringing(a, damping, frequency, phase, offset):
        return a * exp(-damping * t) * np.cos(frequency * t + phase) + offset

    field = np.sin(np.arange(10)) / 2
    guess = field + 0.7 * np.random.default_rng(13).normal(size=13)[3:]
    return [
        made_up("saturation-2", saturation, [20, 0.4], 1.0, [5, 0.02], [80, 3]),
        made_up("hill-3", hill, [10, 3, 1.3], 0.35, [3, 0.3, 0.4], [40, 25, 4]),
        made_up("decays-4", decays, [5, 1.5, 2, 0.3], 0.04, [1, 0.7, 0.1, 0.01], [12, 5, 6, 0.7]),
        made_up("growth-4", growth, [700, 5, 1.4, 1.3], 25, [400, 0, 0.3, 0.2], [1200, 15, 4, 5]),
        made_up("rational-4", rational, [0.2, 0.2, 0.12, 0.14], 0.004, [0.05, 0, 0, 0.01], [0.5, 2, 1, 1]),
        made_up("dose-5", dose, [0.5, -1, -3, -1, -2], 0.12, [0, -2, -6, -4, -4], [2, -0.3, -2, 1, 0]),
        made_up(
            "peak-6", peak, [2, 4, 0.9, 5, 0.4, 1], 0.15, [0, 2, 0.3, 1, 0.05, -3], [6, 6, 2.5, 12, 1.5, 4]
        ),
        made_up("aquifer-10", heads, field, 0.15, [-4] * 10, [4] * 10, prior=(guess, 0.7)),
        made_up("well-2", drawdown, [120, 2e-4], 0.06, [10, 1e-6], [2000, 1e-2], log=True, has_sigma=False),
        made_up(
            "ringing-5", ringing, [2, 0.5, 2, 0.3, 0.5], 0.2, [0.5, 0.05, 1, -1.5, -1], [6, 2, 3, 1.5, 2]
        ),
    ]


def circuits() -> list[Calibration]:
    """Device models in ngspice, which prints six digits. The second has an adaptive time step."""

    def circuit(name, simulate, truth, sigma, ratios) -> Calibration:
        count = len(simulate(truth := np.array(truth)))

        def model(*columns):
            rows = map(simulate, np.hstack(columns))
            return np.array([row if len(row) == count else np.full(count, np.nan) for row in rows])

        lower, upper = truth / np.power(ratios, 0.8), truth * np.power(ratios, 1.2)
        return made_up(name, model, truth, sigma, lower, upper, log=True, effort=40_000)

    transistor, diode = (
        [7e-15, 250, 60e-15, 1.7, 0.05, 25, 0.4, 60],
        [13, 160e-9, 600, 4e-9, 0.8, 18e-9, 65e-12],
    )
    return [
        circuit("transistor-8", log_currents, transistor, 0.1, [5, 3, 30, 1.3, 5, 5, 5, 5]),
        circuit("diode-7", waveforms, diode, 4.0, [2, 2, 5, 10, 5, 2, 2]),
    ]


def petab(folder: Path) -> list[Calibration]:
    """Two problems of the PEtab benchmark collection, with their data, in bounds of 4 decades."""

    def measurements(name: str) -> list[dict[str, str]]:
        with (folder / name / f"measurementData_{name}.tsv").open(encoding="utf-8") as file:
            return list(csv.DictReader(file, delimiter="\t"))

    def problem(name, residuals, truth) -> Calibration:
        truth = np.array(truth)
        lower, upper = truth / 10**1.5, truth * 10**2.5
        return Calibration(name, residuals, truth, lower, upper, log=True, has_sigma=False, effort=1_000_000)

    rows = measurements("Perelson_Science1996")
    days, loads = (np.array([float(row[key]) for row in rows]) for key in ("time", "measurement"))

    def virus(x: np.ndarray) -> np.ndarray:
        """The viral load under a protease inhibitor. Its three linear equations have a closed solution."""
        c, delta, start, cells = *x.T[:, :, None], 1.86e6, 15061.32075
        infection, gap = 3.9e-7 * 11000 * start / (c - delta), c - delta
        cleared, rise = exp(-c * days), (exp(-delta * days) - exp(-c * days)) / gap
        made = 480 * delta * ((cells + infection) * rise - infection * days * cleared)
        return np.log10(np.maximum(start * cleared + made, 1e-300) / loads)

    rows = measurements("Blasi_CellSystems2016")
    sites = ("k5", "k8", "k12", "k16")
    motifs = [motif for size in range(5) for motif in itertools.combinations(sites, size)]
    names = ["0ac", *("".join(motif) for motif in motifs[1:-1]), "4ac"]
    observed = [names.index(row["observableId"].removeprefix("observable_")) for row in rows]
    shares = np.array([float(row["measurement"]) for row in rows])
    specific = [
        "0ac k8",
        "k5 k5k12",
        "k12 k5k12",
        "k16 k12k16",
        "k5k12 k5k8k12",
        "k12k16 k8k12k16",
        "k8k12k16 4ac",
    ]
    routes = np.zeros((9, 16, 16))  # the rates of change for each parameter, and last for deacetylation
    for (i, motif), (j, more) in itertools.permutations(enumerate(motifs), 2):
        if len(more) == len(motif) + 1 and set(motif) < set(more):
            step = f"{names[i]} {names[j]}"
            routes[1 + specific.index(step) if step in specific else 0, [j, i], i] += [1, -1]
            routes[8, [i, j], j] += [1, -1]

    def histones(x: np.ndarray) -> np.ndarray:
        """The steady shares of the 16 patterns in which histone H4 is acetylated."""
        rates = np.tensordot(x, routes[:8], 1) + routes[8]
        rates[:, 0] = 1
        return np.log(np.linalg.solve(rates, np.eye(16)[0])[:, observed] / shares)

    return [
        problem("Perelson-2", virus, [2.06, 0.53]),
        problem("Blasi-8", histones, [0.0668, 0.0273, 2.062, 0.5519, 0.6959, 0.3253, 2.2055, 3.5917]),
    ]
