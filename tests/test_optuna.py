import pickle

import numpy as np
import optuna
import pytest
from optuna.testing import pytest_samplers as contract
from optuna.trial import TrialState
from scipy.spatial.distance import pdist

from fbmco.optuna import Sampler

optuna.logging.set_verbosity(optuna.logging.ERROR)
pytestmark = pytest.mark.filterwarnings("ignore::optuna.exceptions.ExperimentalWarning")


class TestOptunasContract(
    contract.BasicSamplerTestCase, contract.RelativeSamplerTestCase, contract.SingleOnlySamplerTestCase
):
    @pytest.fixture
    def sampler(self):
        return Sampler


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
    assert pdist([[t.params["a"], np.log10(t.params["b"]) / 4] for t in running]).min() > 0.02


def test_conditional_parameters_are_modelled():
    def objective(trial):
        if trial.suggest_categorical("kind", ["plain", None]) == "plain":
            return 0.5 + trial.suggest_int("n", 0, 5)
        return bowl(trial)

    study = study_of(objective, 40)
    assert study.sampler._mirror.loop.space.dimensions["a"].when == {"kind": [1]}
    assert study.best_value < 0.01


def test_enqueued_values_and_used_up_spaces_are_no_trouble():
    study = study_of(lambda trial: trial.suggest_int("n", 0, 2) + trial.suggest_int("m", 0, 1), 9)
    study.enqueue_trial({"n": 2})
    study.optimize(lambda trial: trial.suggest_int("n", 0, 2), 1)
    assert (study.best_value, study.trials[-1].value) == (0, 2)
