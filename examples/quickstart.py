"""Fit a damped oscillation to a recorded signal with an ask/tell loop. Needs nothing but vrpopt."""

import numpy as np

from vrpopt import VRPOptimizer

TIMES = np.linspace(0, 5, 100)


def simulate(amplitude, damping, frequency, phase):
    return amplitude * np.exp(-damping * TIMES) * np.cos(frequency * TIMES + phase)


truth = [2.0, 0.5, 3.0, 0.4]
recorded = simulate(*truth)

opt = VRPOptimizer([1.0, 1.0, 2.5, 0.0], step=0.3, max_evals=2000, seed=0)
while not opt.done:
    x = opt.ask()
    opt.tell(x, np.mean((simulate(*x) - recorded) ** 2))

result = opt.result
print(result.message)
print(f"found {result.x.round(4).tolist()} in {result.nfev} evaluations, with misfit {result.fun:.1e}")
print(f"truth {truth}")
