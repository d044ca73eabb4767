"""An iterative ensemble smoother in the form of Chen and Oliver, as in PESTPP-IES, without localization."""

from collections.abc import Iterator

import numpy as np

from .aquifer import Aquifer

SIZES = (30, 60, 120)


def smoother(aquifer: Aquifer, size: int, seed: int) -> Iterator[tuple[np.ndarray, np.ndarray, bool]]:
    """Batches of points `u` and their outputs, and whether a batch has become the ensemble.

    Before each trial ensemble its mean is run, which is the first point to fit.
    """
    rng, m = np.random.default_rng(seed), aquifer.wells

    def run(points: np.ndarray) -> np.ndarray:
        return np.array([aquifer.outputs(field) for field in aquifer.field(points)])

    def typical(outputs: np.ndarray) -> float:
        return np.median(np.square(outputs[:, :m]).sum(axis=1))

    points = rng.normal(size=(size, aquifer.n))
    yield points, (outputs := run(points)), True
    damping, noise = np.mean(outputs[:, :m] ** 2), rng.normal(size=(size, m))
    while True:
        moves, rises = ((each - each.mean(axis=0)) / (size - 1) ** 0.5 for each in (points, outputs[:, :m]))
        gain = np.linalg.solve(rises.T @ rises + (1 + damping) * np.eye(m), rises.T @ moves)
        trial = points - (outputs[:, :m] + noise) @ gain
        yield (mean := trial.mean(axis=0, keepdims=True)), run(mean), False
        is_better = typical(new := run(trial)) < typical(outputs)
        yield trial, new, is_better
        points, outputs, damping = (
            (trial, new, damping / 10) if is_better else (points, outputs, 10 * damping + 1)
        )
