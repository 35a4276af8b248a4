import math

import optuna
import pytest

import fbmco as fb
from fbmco.optuna import Sampler, from_optuna
from fbmco.optuna.mirror import _goals
from fbmco.optuna.translation import Record

pytestmark = pytest.mark.skipif(not hasattr(optuna.Trial, "set_constraint"), reason="it came with Optuna 5")
optuna.logging.set_verbosity(optuna.logging.ERROR)


def only_when_broken(trial):
    x = trial.suggest_float("x", 0, 1)
    if x < 0.4:
        trial.set_constraint("floor", 0.4 - x)
    if x > 0.9:
        trial.set_constraint("ceiling", 1)
    return x


def with_constraints(values):
    study = optuna.create_study()
    for place, value in enumerate(values):
        trial = study.ask()
        trial.suggest_float("x", 0, 1)
        if value is not None:
            trial.set_constraint("c", value)
        study.tell(trial, place)
    return study


def test_an_unset_constraint_is_met_in_an_import_and_a_source():
    theirs = optuna.create_study(sampler=optuna.samplers.RandomSampler(0))
    theirs.optimize(only_when_broken, 30)
    loop = from_optuna(theirs)
    assert [trial.feasible for trial in loop.trials] == [not trial.constraints for trial in theirs.trials]
    assert loop.result().params == theirs.best_params
    study = optuna.create_study(sampler=Sampler(learn_from=theirs))
    study.optimize(only_when_broken, 1)
    assert study.trials[0].params == pytest.approx(theirs.best_params)


def test_feasibility_is_optunas_at_every_kind_of_value():
    loop = from_optuna(with_constraints([math.inf, 2, -math.inf, None, 0, -1]))
    assert [bool(trial.feasible) for trial in loop.trials] == [False, False, True, True, True, True]


def test_the_sampler_finds_the_edge_of_a_constraint_that_is_set_only_when_broken():
    study = optuna.create_study(sampler=Sampler(seed=0))
    study.optimize(only_when_broken, 20)
    assert study.best_value == pytest.approx(0.4, abs=0.02)


@pytest.mark.parametrize(("early", "is_kept"), [([1, 2], True), ([1, None, -1], True), ([1, -1], False)])
def test_only_a_constraint_that_was_always_set_is_ever_dropped(early, is_kept):
    study = with_constraints(early + [None] * 8)
    goals = _goals(study.directions, [Record.of(trial, {}) for trial in study.trials])
    assert (fb.Limit(upper=0) in goals.values()) == is_kept
