"""The true intervals of a calibration: importance sampling on the model itself, guided by a run of emcee."""

import json
from collections.abc import Callable

import numpy as np

from vrpopt.stages.posterior.accuracy import weighted_ends
from vrpopt.stages.posterior.sampler import Mixture

from ..harness.trial import CACHE
from .problems import Calibration

BLOCK = 20_000


def cached(name: str, compute: Callable[[], object]):
    if not (path := CACHE / "posterior" / f"{name}.json").exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(compute()))
    return json.loads(path.read_text())


def run_emcee(problem: Calibration, starts: np.ndarray, steps: int, seed: int) -> np.ndarray:
    """The second half of the chains."""
    import emcee

    moves = [(emcee.moves.DEMove(), 0.5), (emcee.moves.StretchMove(), 0.5)]
    chain = emcee.EnsembleSampler(*starts.shape, problem.log_density, vectorize=True, moves=moves)
    state = emcee.State(starts, random_state=np.random.RandomState(seed).get_state())
    with np.errstate(invalid="ignore"):
        chain.run_mcmc(state, steps, skip_initial_state_check=True)
    return chain.get_chain(discard=steps // 2, flat=True)


def _compute(problem: Calibration) -> dict[str, object]:
    rng, (lower, upper) = np.random.default_rng(0), problem.box
    walkers = 400 if problem.effort > 100_000 else 4 * problem.n
    starts = problem.flat(problem.truth) + 1e-3 * (upper - lower) * rng.normal(size=(walkers, problem.n))
    guide = rng.choice(run_emcee(problem, starts, problem.effort // 3 // walkers, 0), 8000)
    for count in (problem.effort // 6, problem.effort // 2):  # The first round mends the guide.
        mixture, points, levels = Mixture.covering(guide, [], rng), [], []
        for start in range(0, count, BLOCK):
            points.append(block := mixture.draw(min(BLOCK, count - start), rng))
            levels.append(problem.log_density(block) - mixture.log_density(block))
        points, weights = np.vstack(points), np.exp((joined := np.concatenate(levels)) - joined.max())
        guide = rng.choice(points, 8000, p=weights**0.8 / (weights**0.8).sum())
    points, weights = problem.natural(points[weights > 0]), weights[weights > 0]
    ends, halves = (
        weighted_ends(points, weights),
        [weighted_ends(points[i::2], weights[i::2]) for i in (0, 1)],
    )
    return {
        "ends": ends.tolist(),
        "error": float(np.max(abs(halves[0] - halves[1]) / np.ptp(ends, axis=0)) / 2),
    }


def reference(problem: Calibration) -> dict:
    """The `ends`, and their own `error`, from how the two halves of the draws differ."""
    return cached(f"truth-{problem.name}", lambda: _compute(problem))


def interval_error(problem: Calibration, draws: np.ndarray) -> float:
    """That of the worst end of any parameter's 95% interval, over the true interval's width."""
    true = np.array(reference(problem)["ends"])
    return float(np.max(abs(np.quantile(draws, [0.025, 0.975], axis=0) - true) / np.ptp(true, axis=0)))
