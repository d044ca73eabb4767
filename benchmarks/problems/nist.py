"""NIST's Statistical Reference Datasets for nonlinear regression, read from a folder that the user names."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from .problem import Outputs, Problem, usual_step

BUDGET_PER_VARIABLE = 200
HEADER_LINES = 60  # in every file


def saturation(b: np.ndarray, x: np.ndarray) -> np.ndarray:
    return b[0] * (1 - np.exp(-b[1] * x))


def chwirut(b: np.ndarray, x: np.ndarray) -> np.ndarray:
    return np.exp(-b[0] * x) / (b[1] + b[2] * x)


def enso(b: np.ndarray, x: np.ndarray) -> np.ndarray:
    phases = 2 * np.pi * x[:, None] / [12, b[3], b[6]]
    return b[0] + np.cos(phases) @ b[1::3] + np.sin(phases) @ b[2::3]


def gauss(b: np.ndarray, x: np.ndarray) -> np.ndarray:
    return b[0] * np.exp(-b[1] * x) + np.exp(-(((x[:, None] - b[3::3]) / b[4::3]) ** 2)) @ b[2::3]


def lanczos(b: np.ndarray, x: np.ndarray) -> np.ndarray:
    return np.exp(-x[:, None] * b[1::2]) @ b[::2]


def rational(b: np.ndarray, x: np.ndarray) -> np.ndarray:
    """The numerator and the denominator have the same degree."""
    numerator, denominator = np.split(b, [len(b) // 2 + 1])
    return np.polyval(numerator[::-1], x) / np.polyval([*denominator[::-1], 1], x)


MODELS: dict[str, Callable[..., np.ndarray]] = {
    "Bennett5": lambda b, x: b[0] * (b[1] + x) ** (-1 / b[2]),
    "BoxBOD": saturation,
    "Chwirut1": chwirut,
    "Chwirut2": chwirut,
    "DanWood": lambda b, x: b[0] * x ** b[1],
    "ENSO": enso,
    "Eckerle4": lambda b, x: b[0] / b[1] * np.exp(-(((x - b[2]) / b[1]) ** 2) / 2),
    "Gauss1": gauss,
    "Gauss2": gauss,
    "Gauss3": gauss,
    "Hahn1": rational,
    "Kirby2": rational,
    "Lanczos1": lanczos,
    "Lanczos2": lanczos,
    "Lanczos3": lanczos,
    "MGH09": lambda b, x: b[0] * x * (x + b[1]) / (x * (x + b[2]) + b[3]),
    "MGH10": lambda b, x: b[0] * np.exp(b[1] / (x + b[2])),
    "MGH17": lambda b, x: b[0] + np.exp(-x[:, None] * b[3:]) @ b[1:3],
    "Misra1a": saturation,
    "Misra1b": lambda b, x: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Misra1c": lambda b, x: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Misra1d": lambda b, x: b[0] * b[1] * x / (1 + b[1] * x),
    "Nelson": lambda b, time, temperature: b[0] - b[1] * time * np.exp(-b[2] * temperature),
    "Rat42": lambda b, x: b[0] / (1 + np.exp(b[1] - b[2] * x)),
    "Rat43": lambda b, x: b[0] / (1 + np.exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Roszman1": lambda b, x: b[0] - b[1] * x - np.arctan(b[2] / (x - b[3])) / np.pi,
    "Thurber": rational,
}


@dataclass(frozen=True, eq=False)
class Dataset:
    """A regression with its two starts, the far one first, and its certified solution."""

    name: str
    outputs: Outputs
    starts: np.ndarray
    parameters: np.ndarray
    standard_errors: np.ndarray

    def problem(self, start: int) -> Problem:
        """From start 1 or 2, as NIST numbers them."""
        x0, f = self.starts[start - 1], self.outputs.f
        name, budget = f"{self.name}-s{start}", BUDGET_PER_VARIABLE * len(x0)
        return Problem(name, f, x0, usual_step(x0), budget, minimum=f(self.parameters), outputs=self.outputs)


def read(path: Path) -> Dataset:
    name, lines = path.stem, path.read_text().splitlines()
    rows = [found[1].split() for line in lines[:HEADER_LINES] if (found := re.match(r"\s*b\d+ *=(.*)", line))]
    if not rows or any(len(row) != 4 for row in rows):
        raise ValueError(f"{path} does not have NIST's table of starting and certified values")
    table = np.array(rows, dtype=float).T
    response, *predictors = np.loadtxt(lines[HEADER_LINES:]).T
    if name == "Nelson":  # Its model is stated for the logarithm.
        response = np.log(response)
    return Dataset(name, Outputs(lambda b: MODELS[name](b, *predictors) - response), table[:2], *table[2:])


def datasets(folder: Path) -> list[Dataset]:
    paths = [folder / f"{name}.dat" for name in MODELS]
    if missing := [path.name for path in paths if not path.is_file()]:
        raise ValueError(f"{folder} lacks {len(missing)} of NIST's {len(paths)} files, such as {missing[0]}")
    return [read(path) for path in paths]
