import pickle

import numpy as np
import optuna
import pytest
from optuna.trial import TrialState
from scipy.spatial.distance import pdist

from fbmco.optuna import Sampler
from fbmco.optuna.space_inference import infer_space
from fbmco.optuna.translation import Record

optuna.logging.set_verbosity(optuna.logging.ERROR)
pytestmark = pytest.mark.filterwarnings("ignore::optuna.exceptions.ExperimentalWarning")


def bowl(trial):
    return (trial.suggest_float("a", 0, 1) - 0.3) ** 2 + np.log10(trial.suggest_float("b", 1e-3, 10, log=True)) ** 2


def study_of(objective, count, **options):
    study = optuna.create_study(sampler=Sampler(seed=0), **options)
    study.optimize(objective, count, catch=[RuntimeError])
    return study


def test_it_finds_the_bowl_repeatably_in_either_direction():
    down, up = study_of(bowl, 25), study_of(lambda trial: -bowl(trial), 25, direction="maximize")
    assert down.best_value < 1e-4
    assert [trial.params for trial in down.trials] == [trial.params for trial in up.trials]


@pytest.mark.parametrize("error", [RuntimeError, optuna.TrialPruned])
def test_failed_and_pruned_regions_are_left(error):
    def objective(trial):
        value = bowl(trial)
        if trial.params["a"] > 0.6:
            raise error
        return value

    study = study_of(objective, 35)
    assert sum(trial.state != TrialState.COMPLETE for trial in study.trials[10:]) < 7
    assert study.best_value < 0.01


def test_running_trials_spread_out_also_between_samplers():
    study = study_of(bowl, 15)
    studies = [study, optuna.load_study(study_name=study.study_name, storage=study._storage, sampler=Sampler(seed=0))]
    studies.append(
        optuna.load_study(
            study_name=study.study_name, storage=study._storage, sampler=pickle.loads(pickle.dumps(study.sampler))
        )
    )
    running = [each.ask() for each in studies * 2]
    assert [bowl(trial) for trial in running]
    assert pdist([[t.params["a"], np.log10(t.params["b"]) / 4] for t in running]).min() > 0.001


def test_conditional_parameters_are_modelled():
    def objective(trial):
        if trial.suggest_categorical("kind", ["plain", None]) == "plain":
            return 0.5 + trial.suggest_int("n", 0, 5)
        return bowl(trial)

    study = study_of(objective, 40)
    distributions = {name: d for trial in study.trials for name, d in trial.distributions.items()}
    space = infer_space(distributions, [Record.of(trial, distributions) for trial in study.trials])
    assert (space.dimensions["a"].when, space.dimensions["n"].when) == ({"kind": [1]}, {"kind": [0]})
    assert study.best_value < 0.01


def test_enqueued_values_and_exhausted_spaces_are_no_trouble():
    study = study_of(lambda trial: trial.suggest_int("n", 0, 2) + trial.suggest_int("m", 0, 1), 9)
    study.enqueue_trial({"n": 2})
    study.optimize(lambda trial: trial.suggest_int("n", 0, 2), 1)
    assert (study.best_value, study.trials[-1].value) == (0, 2)


def distinct(study):
    return len({repr(sorted(trial.params.items())) for trial in study.trials})


def test_hyperbands_brackets_share_one_design_and_one_model():
    def objective(trial):
        value = bowl(trial)
        for step in range(9):
            trial.report(value + 1 / (step + 1), step)
            if trial.should_prune():
                raise optuna.TrialPruned
        return value

    study = study_of(objective, 30, pruner=optuna.pruners.HyperbandPruner(1, 9), study_name="brackets")
    assert (distinct(study), study.best_value < 1e-3) == (30, True)


@pytest.mark.parametrize("seed", range(4))
def test_points_that_were_pruned_before_any_result_are_not_repeated(seed):
    def objective(trial):
        if trial.suggest_int("x", 0, 3) < 3:
            raise optuna.TrialPruned
        return trial.suggest_float("y", 0, 1)

    study = optuna.create_study(sampler=Sampler(seed=seed))
    study.optimize(objective, 12)
    assert distinct(study) == 11  # one is the check for noise


def test_the_search_goes_on_when_a_parameter_is_added_dropped_or_narrowed():
    def grid(trial):
        return abs(trial.suggest_int("n", 0, 3) - 2) + trial.suggest_int("m", 0, 1)

    study = study_of(grid, 7)
    study.optimize(lambda trial: grid(trial) + abs(trial.suggest_float("z", 0, 1) - 0.4), 20)
    assert min(trial.value for trial in study.trials[7:]) < 0.1
    study.optimize(lambda trial: trial.suggest_float("z", 0.6, 0.9), 15)
    assert min(trial.value for trial in study.trials[27:]) < 0.61
    assert distinct(study) >= 42 - 3  # each space may have a check for noise


def test_added_trials_may_have_other_choices_and_kinds():
    old = {"kind": optuna.distributions.CategoricalDistribution(["gone", "b"])}
    old["a"] = optuna.distributions.CategoricalDistribution(["low", "high"])
    study = optuna.create_study(sampler=Sampler(seed=0))
    for kind in ("gone", "b"):
        study.add_trial(optuna.create_trial(params={"kind": kind, "a": "low"}, distributions=old, value=9.0))
    study.optimize(lambda trial: (trial.suggest_categorical("kind", ["b", "c", "d"]) != "c") + bowl(trial), 20)
    assert study.best_value < 0.3


def test_a_partly_fixed_study_is_searched_along_the_free_parameters():
    study = study_of(bowl, 6)
    study.sampler = optuna.samplers.PartialFixedSampler({"b": 0.01}, study.sampler)
    study.optimize(bowl, 12)
    assert min(abs(trial.params["a"] - 0.3) for trial in study.trials[6:]) < 0.01


def test_threads_never_get_the_same_point():
    study = optuna.create_study(sampler=Sampler(seed=0, noisy=False))
    study.optimize(bowl, 16, n_jobs=4)
    assert distinct(study) == 16
