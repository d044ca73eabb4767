import math
import pickle

import optuna
import pytest
from optuna.distributions import FloatDistribution
from optuna.samplers import RandomSampler
from optuna.trial import TrialState

from vrpopt.integrations.optuna import VRPSampler

SPACE = {"a": FloatDistribution(-4, 4), "b": FloatDistribution(0, 10)}
BEST = pytest.approx({"a": 1, "b": 2}, abs=1e-2)


def valley(trial):
    a, b = trial.suggest_float("a", -4, 4), trial.suggest_float("b", 0, 10)
    return (a - 1) ** 2 + 20 * (a + b - 3) ** 2


def new_study(search_space=None, **arguments):
    return optuna.create_study(sampler=VRPSampler(search_space, seed=0), **arguments)


def points(study):
    return [tuple(trial.params.values()) for trial in study.trials]


def all_differ(study):
    return len(set(points(study))) == len(study.trials)


@pytest.mark.parametrize(("direction", "sign"), [("minimize", 1), ("maximize", -1)])
@pytest.mark.parametrize("search_space", [None, SPACE], ids=["inferred", "given"])
def test_it_converges_from_the_middle(search_space, direction, sign):
    study = new_study(search_space, direction=direction)
    study.optimize(lambda trial: sign * valley(trial), 40)
    assert points(study)[0] == (0, 5)
    assert study.best_params == BEST
    assert all_differ(study)


def test_log_integer_and_stepped_parameters():
    def objective(trial):
        return (
            math.log(trial.suggest_float("rate", 1e-9, 1, log=True) / 1e-7) ** 2
            + math.log(trial.suggest_int("width", 1, 1000, log=True) / 8) ** 2
            + (trial.suggest_int("layers", 1, 29, step=4) - 21) ** 2
            + (trial.suggest_float("drop", 0.1, 0.7, step=0.1) - 0.7) ** 2
            + trial.suggest_int("fixed", 3, 3)
        )

    study = new_study()
    study.optimize(objective, 120)
    expected = {"rate": 1e-7, "width": 8, "layers": 21, "drop": 0.7, "fixed": 3}
    assert study.best_params == pytest.approx(expected, rel=1e-2)
    assert all_differ(study)


def test_a_small_grid_is_tried_whole_before_any_repeat():
    study = new_study()
    study.optimize(lambda trial: trial.suggest_int("k", -2, 2) ** 2, 7)
    assert sorted(points(study)[:5]) == [(-2,), (-1,), (0,), (1,), (2,)]


def test_several_jobs():
    study = new_study()
    study.optimize(valley, 100, n_jobs=4)
    assert study.best_params == BEST
    assert all_differ(study)


def test_failed_and_pruned_trials_are_not_taken_for_values():
    def objective(trial):
        if trial.number % 11 == 3:
            trial.suggest_float("a", -4, 4)
            raise OSError("before b was drawn")
        value = valley(trial)
        if trial.number % 11 == 6:
            trial.report(-1e6, 0)
            raise optuna.TrialPruned
        return {9: math.nan, 21: math.inf}.get(trial.number, value)

    study = new_study()
    study.optimize(objective, 70, catch=OSError)
    assert {trial.state for trial in study.trials} == {
        TrialState.COMPLETE,
        TrialState.FAIL,
        TrialState.PRUNED,
    }
    assert study.best_params == BEST


def test_an_enqueued_trial_is_the_start_and_steps_have_names():
    study = optuna.create_study(sampler=VRPSampler(step={"a": 0.01, "b": 0.01}, seed=0))
    study.enqueue_trial({"a": -3, "b": 9})
    study.optimize(valley, 3)
    assert points(study) == [pytest.approx((-3, 9), abs=0.1)] * 3
    assert all_differ(study)

    study.sampler = VRPSampler(step={"c": 1})
    with pytest.warns(UserWarning, match=r"step names \['c'\]"):
        study.optimize(valley, 1)


def test_a_step_for_a_conditional_parameter_is_ignored_where_that_is_absent():
    def objective(trial):
        if trial.number < 3:
            trial.suggest_float("extra", 0, 1)
        return valley(trial)

    study = optuna.create_study(sampler=VRPSampler(step={"extra": 0.1}, seed=0))
    study.optimize(objective, 40)
    assert study.best_params == BEST


@pytest.mark.parametrize(("low", "high", "best"), [(-20, 20, 9), (-2, 2, 2)], ids=["widened", "narrowed"])
def test_an_edited_range_is_searched_with_the_old_trials(low, high, best):
    def objective(trial):
        a = trial.suggest_float("a", *((-4, 4) if trial.number < 30 else (low, high)))
        return (a - 9) ** 2 + 20 * (a + trial.suggest_float("b", -10, 10) - 3) ** 2

    study = new_study()
    study.optimize(objective, 55)
    found = min(study.trials[30:], key=lambda trial: trial.value)
    assert found.params == pytest.approx({"a": best, "b": 3 - best}, abs=1e-2)
    assert len(study.sampler._search._optimizer.history) == 54


def test_a_range_that_depends_on_another_parameter_is_left_to_the_independent_sampler():
    def objective(trial):
        a = trial.suggest_float("a", -4, 4)
        return a**2 + trial.suggest_float("b", a, a + 1)

    with pytest.warns(UserWarning, match="'b' at random"):
        new_study().optimize(objective, 12)


def test_trials_enqueued_in_part_or_out_of_range_do_not_mislead():
    study = new_study()
    study.optimize(valley, 3)
    for params in [{"a": -3.5}, {"b": 9.5}, {"a": 40, "b": -30}]:
        study.enqueue_trial(params)
    with pytest.warns(UserWarning, match="out of range"):
        study.optimize(valley, 40)
    assert study.best_params == BEST


def test_a_reopened_study_goes_on_from_its_trials(tmp_path):
    storage = f"sqlite:///{tmp_path / 'study.db'}"
    new_study(storage=storage, study_name="valley").optimize(valley, 6)
    study = new_study(storage=storage, study_name="valley", load_if_exists=True)
    study.optimize(valley, 14)
    assert study.best_params == BEST
    assert all_differ(study)


def test_samplers_with_one_seed_share_a_storage():
    storage = optuna.storages.InMemoryStorage()
    studies = [new_study(SPACE, storage=storage, study_name="valley", load_if_exists=True) for _ in range(2)]
    for _ in range(25):
        for study, trial in [(study, study.ask()) for study in studies]:
            study.tell(trial, valley(trial))
    assert studies[0].best_params == BEST
    assert len(set(points(studies[0])[:12])) == 12


def test_a_pickled_study_continues_alike():
    study = new_study()
    study.optimize(valley, 5)
    twin = pickle.loads(pickle.dumps(study))
    for each in (study, twin):
        each.optimize(valley, 5)
    assert points(twin) == points(study)


def test_constraints():
    def objective(trial):
        a, b = trial.suggest_float("a", -4, 4), trial.suggest_float("b", 0, 10)
        trial.set_constraint("sum", 2 - a - b)
        return a**2 + b**2

    study = new_study(SPACE)
    study.optimize(objective, 40)
    assert study.best_params == pytest.approx({"a": 1, "b": 1}, abs=1e-2)


@pytest.mark.parametrize("start", [(-1, -1), (2, 2)], ids=["met at first", "broken at first"])
def test_a_constraint_that_a_trial_does_not_set_is_met(start):
    def objective(trial):
        a, b = trial.suggest_float("a", -4, 4), trial.suggest_float("b", -4, 4)
        if a + b > 1:
            trial.set_constraint("sum", a + b - 1)
        return (a - 1) ** 2 + (b - 1) ** 2

    study = optuna.create_study(sampler=VRPSampler(seed=0))
    study.enqueue_trial(dict(zip("ab", start, strict=True)))
    study.optimize(objective, 80)
    assert study.best_value == pytest.approx(0.5, abs=0.02)


def test_categorical_parameters_go_to_the_independent_sampler():
    def objective(trial):
        trial.suggest_categorical("colour", ["red", "green"])
        return valley(trial)

    with pytest.warns(UserWarning, match="'colour' at random"):
        optuna.create_study(sampler=VRPSampler(method="store")).optimize(objective, 3)
    study = optuna.create_study(sampler=VRPSampler(seed=0, independent_sampler=RandomSampler(0)))
    study.optimize(objective, 40)
    assert {trial.params["colour"] for trial in study.trials} == {"red", "green"}
    assert study.best_value < 1e-3


def test_a_global_search_leaves_the_basin_of_the_start():
    def two_wells(trial):
        a, b = trial.suggest_float("a", -4, 4), trial.suggest_float("b", 0, 10)
        return min(a**2 + (b - 5) ** 2, (a - 3) ** 2 + (b - 1) ** 2 - 2)

    study = optuna.create_study(sampler=VRPSampler(search="global", seed=0))
    study.optimize(two_wells, n_trials=150)
    assert study.best_params == pytest.approx({"a": 3, "b": 1}, abs=1e-2)
    with pytest.raises(ValueError, match="search must be"):
        VRPSampler(search="wide")
