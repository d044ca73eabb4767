"""The paper's other experiments, each drawn into benchmarks/results/figures/paper-NAME.png."""

import argparse
import itertools
from collections.abc import Callable

import numpy as np
from matplotlib.figure import Figure
from scipy.special import expit

from vrpopt import VRPOptimizer, theory
from vrpopt._kernels.metric import replay_unguarded

from ..harness.output import FIGURES
from .functions import SPECTRA, Instance, N, quadratic, two_scales
from .runs import TARGET, pursue, start, values

BLUE, ORANGE, GREY = "#0072b2", "#d55e00", "#777777"
COLOURS = {"corr": BLUE, "store": ORANGE}
CONDITION = 1e7
EXACT_COST = 3  # evaluations for each iteration of F-RP with the exact line search


def _band(axes, x: np.ndarray, runs: np.ndarray, colour: str, label: str) -> None:
    """The mean of the runs, and their range."""
    axes.fill_between(x, runs.min(axis=0), runs.max(axis=0), color=colour, alpha=0.18, linewidth=0)
    axes.semilogy(x, runs.mean(axis=0), color=colour, label=label)


def rate(figure: Figure, runs: int) -> None:
    """Figure 2: F-RP on g_i, against Theorem 2 and the bound that knows only the condition number."""
    n, condition, length = 50, 1000, 10_000
    steps = np.arange(0, length + 1, 100)
    for axes, steep in zip(figure.subplots(1, 2, sharey=True), (25, 5), strict=True):
        spectrum, curves = two_scales(condition, steep, n), []
        for seed in range(runs):
            # The bounds are for the worst case, which every run reaches soon. This start is there at once.
            problem = quadratic(spectrum, seed, 1 / spectrum)
            run = values(start("fixed", "exact", problem, seed), problem, 1 + EXACT_COST * length)
            best = np.minimum.accumulate(list(run))
            curves.append(best[EXACT_COST * steps] / best[0])
        _band(axes, steps, np.array(curves), BLUE, "measured")
        factor = theory.convergence_factor(np.diag(spectrum))
        axes.plot(steps, factor**steps, color=ORANGE, linestyle="--", label="Theorem 2")
        axes.plot(steps, (1 - 1 / (n * condition)) ** steps, color=GREY, linestyle=":", label="1 − 1 / (n ℓ)")
        axes.set(title=f"g{steep}, n = {n}, ℓ = {condition}", xlabel="iterations")
    figure.axes[0].set_ylabel("f / f at the start")
    figure.axes[0].legend(frameon=False)


def hessian(figure: Figure, runs: int) -> None:
    """The error of the unguarded estimator, against Theorem 4."""
    target, stride = np.diag(SPECTRA["f1, 1e1"]), N
    counts = np.arange(0, 2 * N * N + 1, stride)
    starts = {"B₀ = 0": np.zeros((N, N)), "B₀ = (Tr H / n) I": np.trace(target) / N * np.eye(N)}
    rng = np.random.default_rng(0)
    for axes, (title, first) in zip(figure.subplots(1, 2, sharey=True), starts.items(), strict=True):
        errors = np.empty((runs, len(counts)))
        for run in errors:
            estimate = first
            for k in range(len(counts)):
                run[k] = np.sum((estimate - target) ** 2)
                u = rng.standard_normal((stride, N))
                u /= np.linalg.norm(u, axis=1, keepdims=True)
                estimate = replay_unguarded(estimate, u, np.sum(u @ target * u, axis=1), np.arange(stride))
        expected = np.array([theory.hessian_error(first - target, count) for count in counts])
        _band(axes, counts, errors / expected[0], BLUE, "measured")
        axes.plot(counts, expected / expected[0], color=ORANGE, linestyle="--", label="Theorem 4")
        axes.plot(counts, (1 - 2 / (N * (N + 2))) ** counts, color=GREY, linestyle=":", label="earlier bound")
        axes.set(title=title, xlabel="updates")
    figure.axes[0].set_ylabel("|B − H|² / |B₀ − H|²")
    figure.axes[0].legend(frameon=False)


def _metric(optimizer: VRPOptimizer) -> np.ndarray:
    """B, which a result shows only once it fits the function."""
    return optimizer._run.search.method.estimate().metric


def _snapshots(estimator: str, problem: Instance, seed: int, scale: float, count: int) -> tuple[list, list]:
    """The best value and the metric at the start, and after every n² evaluations."""
    optimizer = start(estimator, "exact", problem, seed, scale * np.eye(N))
    run, best, metrics = values(optimizer, problem), [problem.f(problem.start)], [_metric(optimizer)]
    for _ in range(count):
        best.append(min(best[-1], *itertools.islice(run, N * N)))
        metrics.append(_metric(optimizer))
    return best, metrics


def _two_scale_problem(seed: int) -> Instance:
    spectrum = two_scales(CONDITION)
    return quadratic(spectrum, seed, spectrum**-0.5)


def learning(figure: Figure, runs: int) -> None:
    """Figure 5: convergence on f3, and the rate that Theorem 2 gives the metric of the moment."""
    left, right = figure.subplots(1, 2)
    for estimator, count in (("corr", 90), ("store", 36)):
        curves, rates = [], []
        for seed in range(runs):
            problem = _two_scale_problem(seed)
            best, metrics = _snapshots(estimator, problem, seed, CONDITION / 2, count)
            curves.append(best)
            covariances = [np.linalg.inv(metric) for metric in metrics]
            rates.append([1 / theory.kappa_t(problem.hessian, cov=(c + c.T) / 2) for c in covariances])
        _band(left, np.arange(count + 1), np.array(curves), COLOURS[estimator], estimator)
        _band(right, np.arange(count + 1), np.array(rates), COLOURS[estimator], estimator)
    left.set(xlabel="evaluations / n²", ylabel="f", ylim=(TARGET, 100))
    right.set(xlabel="evaluations / n²", ylabel="rate, relative to a perfect metric")
    left.legend(frameon=False)


def spectrum(figure: Figure, runs: int) -> None:
    """Figure 6: the eigenvalues of B⁻¹ in one run on f3."""
    panels = [("corr", CONDITION / 2, "ℓ/2 I"), ("corr", 1.0, "I"), ("store", CONDITION / 2, "ℓ/2 I")]
    for axes, (estimator, scale, name) in zip(figure.subplots(1, 3, sharey=True), panels, strict=True):
        metrics = _snapshots(estimator, _two_scale_problem(0), 0, scale, 90 if estimator == "corr" else 36)[1]
        axes.semilogy(1 / np.linalg.eigvalsh(metrics), color=COLOURS[estimator], linewidth=0.6)
        axes.set(title=f"{estimator}, B₀ = {name}", xlabel="evaluations / n²", xlim=(0, 90))
    figure.axes[0].set_ylabel("eigenvalues of B⁻¹")


def _shaped(bend: float) -> np.ndarray:
    """Log-eigenvalues from 0 to 1: a line at 0, a sigmoid for a positive bend, its inverse for a negative."""
    position = np.linspace(0, 1, N)
    if not bend:
        return position
    fine = np.linspace(0, 1, 2001)
    sigmoid = expit(abs(bend) * (fine - 0.5))
    sigmoid = (sigmoid - sigmoid[0]) / (sigmoid[-1] - sigmoid[0])
    return np.interp(position, fine, sigmoid) if bend > 0 else np.interp(position, sigmoid, fine)


def shape(figure: Figure, runs: int) -> None:
    """The cost at one condition number, from a spectrum with one scale to one with two."""
    bends = {"flat": -40, "": -10, "even": 0, " ": 10, "two scales": 40}
    spectra = [CONDITION ** _shaped(bend) for bend in bends.values()]
    left, right = figure.subplots(1, 2)
    for k, (name, eigenvalues) in enumerate(zip(bends, spectra, strict=True)):
        left.semilogy(
            range(1, N + 1), eigenvalues, ".-", color=str(0.75 - 0.18 * k), label=name.strip() or None
        )
    for estimator, colour in COLOURS.items():
        counts = [
            [pursue(estimator, "es", quadratic(s, seed), seed)[0] for s in spectra] for seed in range(runs)
        ]
        _band(right, np.arange(len(bends)), np.array(counts) / N**2, colour, estimator)
    left.set(xlabel="index", ylabel="eigenvalue", xticks=[1, 5, 10, 15, 20])
    right.set(ylabel="evaluations / n² to reach 1e-8", yscale="linear", ylim=(0, None))
    right.set_xticks(range(len(bends)), bends)
    left.legend(frameon=False)
    right.legend(frameon=False)


# Each with its number of runs.
EXPERIMENTS: dict[str, tuple[Callable[[Figure, int], None], int]] = {
    "rate": (rate, 3),
    "hessian": (hessian, 200),
    "learning": (learning, 5),
    "spectrum": (spectrum, 1),
    "shape": (shape, 3),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("name", nargs="?", choices=EXPERIMENTS, help="by default all of them")
    name = parser.parse_args().name
    FIGURES.mkdir(exist_ok=True)
    for chosen in [name] if name else EXPERIMENTS:
        draw, runs = EXPERIMENTS[chosen]
        figure = Figure(figsize=(8.4, 3.2), layout="constrained")
        draw(figure, runs)
        for axes in figure.axes:
            axes.spines[["top", "right"]].set_visible(False)
        figure.savefig(path := FIGURES / f"paper-{chosen}.png", dpi=100)
        print(path, flush=True)


if __name__ == "__main__":
    main()
