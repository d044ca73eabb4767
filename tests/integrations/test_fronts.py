"""Several objectives under other programs."""

import numpy as np
import optuna
import pytest
from gest_api.vocs import VOCS

from vrpopt.integrations.gest import VRPGenerator
from vrpopt.integrations.optuna import VRPSampler


def check(points):
    """The front runs along b = 2, from a = 0 to the limit at 0.8."""
    a, b = np.array([[each["a"], each["b"]] for each in points]).T
    assert len(a) > 12 and a.min() < 0.1 and 0.75 < a.max() <= 0.8 + 1e-6 and np.median(abs(b - 2)) < 0.05


def outputs(a, b):
    return {"cost": a**2 + (b - 2) ** 2, "gain": -((a - 1) ** 2) - (b - 2) ** 2 if b < 7 else np.nan, "c": a}


def test_optuna_finds_the_front_also_after_a_change_of_sampler():
    def objective(trial):
        cost, gain, c = outputs(trial.suggest_float("a", -4, 4), trial.suggest_float("b", 0, 10)).values()
        trial.set_constraint("c", c - 0.8)
        return cost, gain

    study = optuna.create_study(directions=["minimize", "maximize"])
    for seed in range(2):
        study.sampler = VRPSampler(seed=seed)
        study.optimize(objective, 25)
    check(trial.params for trial in study.best_trials)


def test_optuna_is_refused_too_many_objectives_at_once():
    study = optuna.create_study(directions=["minimize"] * 7, sampler=VRPSampler())
    with pytest.raises(ValueError, match="the limit is 6"):
        study.optimize(lambda trial: [trial.suggest_float("a", 0, 1)] * 7, 1)


def test_gest_finds_the_front():
    objectives, box = {"gain": "MAXIMIZE", "cost": "MINIMIZE"}, {"a": [-4, 4], "b": [0, 10]}
    vocs = VOCS(variables=box, objectives=objectives, constraints={"c": ["LESS_THAN", 0.8]})
    generator = VRPGenerator(vocs, seed=0)
    for _ in range(17):
        generator.ingest([point | outputs(**point) for point in generator.suggest(3)])
    front = generator.optimizer.result.front
    check(each.x for each in front)
    assert front[0].fun.tolist() == [outputs(**front[0].x)[name] for name in vocs.objective_names]
