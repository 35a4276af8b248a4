import math

import numpy as np
import optuna
import pytest
from optuna.trial import TrialState

import fbmco as fb
from fbmco.optuna import Pruner
from fbmco.optuna.mirror import _curves
from fbmco.optuna.translation import Record, goals_of

optuna.logging.set_verbosity(optuna.logging.ERROR)
STEPS = 16


def loss(x, step):
    return x + 1 / (step + 1)


def study_of(report, value=lambda x: x, direction="minimize", count=20, **options):
    def objective(trial):
        x = trial.suggest_float("x", 0, 1)
        for step in range(STEPS):
            trial.report(report(x, step), step)
            if trial.should_prune():
                raise optuna.TrialPruned
        return value(x)

    study = optuna.create_study(direction=direction, sampler=optuna.samplers.RandomSampler(0), pruner=Pruner(**options))
    study.optimize(objective, count)
    return study


def assert_prunes_only_poor_trials(study):
    assert study.best_params["x"] == min(trial.params["x"] for trial in study.trials)
    assert len(study.get_trials(states=[TrialState.PRUNED])) >= 8


def length_of(reports, study):
    trial = study.ask()
    for step, value in enumerate(reports):
        trial.report(value, step)
        if trial.should_prune():
            break
    return step + 1


@pytest.mark.parametrize(
    ("blank", "delay"),
    [(math.nan, lambda x: 1), (math.nan, lambda x: 3), (math.nan, lambda x: 4 * (x < 0.4)), (math.inf, lambda x: 3)],
)
def test_it_waits_for_a_first_value(blank, delay):
    assert_prunes_only_poor_trials(study_of(lambda x, step: blank if step < delay(x) else loss(x, step)))


@pytest.mark.parametrize(
    ("reports", "length"), [([math.nan] * STEPS, 9), ([math.inf] * STEPS, 9), ([0] * 3 + [math.nan] * 13, 7)]
)
def test_a_trial_that_diverges_is_pruned(reports, length):
    assert length_of(reports, study_of(loss, count=2)) == length


def test_gaps_are_steps_without_a_value_unless_the_user_says_otherwise():
    def report(x, step):
        return math.nan if step % 2 else loss(x, step)

    assert_prunes_only_poor_trials(study_of(report))
    assert {trial.state for trial in study_of(report, nan="prune").trials} == {TrialState.PRUNED}
    with pytest.raises(ValueError, match='"prune" or "skip"'):
        Pruner(nan="ignore")


@pytest.mark.parametrize(("direction", "sign"), [("minimize", 1), ("maximize", -1)])
@pytest.mark.parametrize(
    "report",
    [
        lambda x, step: math.exp(-loss(x, step)),
        lambda x, step: 10 * loss(x, step),
        lambda x, step: 1 - x,
        lambda x, step: x * (step + 1),
    ],
    ids=["score", "loss", "flat score", "running total"],
)
def test_it_learns_which_way_the_reports_go(report, direction, sign):
    assert_prunes_only_poor_trials(study_of(report, lambda x: sign * (x + 5), direction))


def test_reports_that_say_nothing_of_the_value_get_a_warning():
    with pytest.warns(fb.NoEffectWarning, match="do not predict"):
        study = study_of(lambda x, step: step)
    assert {trial.state for trial in study.trials} == {TrialState.COMPLETE}


def test_the_sampler_reads_a_score_as_the_loss_that_it_stands_for():
    study = study_of(lambda x, step: 3 - 2 * loss(x, step), lambda x: loss(x, STEPS - 1))
    curves = _curves([Record.of(trial, {}) for trial in study.trials], goals_of(["value"], study.directions, ()))
    for trial in study.trials:
        np.testing.assert_allclose(
            curves[trial.number], loss(trial.params["x"], np.array([*trial.intermediate_values]))
        )
