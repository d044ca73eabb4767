import optuna
import pytest
from gest_api.vocs import VOCS

from vrpopt.integrations.gest import VRPGenerator
from vrpopt.integrations.optuna import VRPSampler

BOWLS = {"oak": (0.0, 3.0), None: (0.5, 2.5), "elm": (2.5, 1.0)}


def bowl(wood, a):
    return BOWLS[wood][1] + (a - BOWLS[wood][0]) ** 2


def test_optuna_searches_categorical_parameters_and_goes_on_from_its_trials():
    def objective(trial):
        return bowl(trial.suggest_categorical("wood", list(BOWLS)), trial.suggest_float("a", -4, 4))

    study = optuna.create_study(sampler=VRPSampler(seed=0))
    study.enqueue_trial({"wood": "oak"})
    study.optimize(objective, n_trials=8)
    study.sampler = VRPSampler(seed=1)
    study.optimize(objective, n_trials=50)
    assert study.best_params == pytest.approx({"wood": "elm", "a": 2.5}, abs=1e-3)


def test_gest_takes_values_that_are_no_numbers_for_choices():
    vocs = VOCS(variables={"wood": {"oak", "elm"}, "a": [-4, 4]}, objectives={"f": "MINIMIZE"})
    generator = VRPGenerator(vocs, seed=0)
    for _ in range(20):
        generator.ingest([x | {"f": bowl(**x)} for x in generator.suggest(2)])
    assert generator.optimizer.history[0].x["wood"] == "elm"
    assert {each.x["wood"] for each in generator.optimizer.history} == {"oak", "elm"}
    assert generator.optimizer.result.x == pytest.approx({"wood": "elm", "a": 2.5}, abs=1e-3)
