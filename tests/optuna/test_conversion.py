import warnings
from pathlib import Path

import optuna
import pytest
from optuna.trial import TrialState

import fbmco as fb
from fbmco.errors import NoEffectWarning
from fbmco.optuna import from_optuna, to_optuna
from tests.problems import LIMITED, MIXED, SQUARE, TRADE_OFF, metrics, mixed, params_of, train

optuna.logging.set_verbosity(optuna.logging.ERROR)


def test_a_study_goes_there_and_back():
    result = fb.maximize(lambda p: None if p["depth"] == 8 else -mixed(p), MIXED, 40, seed=0, design=fb.space.Sobol(40))
    theirs = to_optuna(result)
    assert (theirs.best_params, theirs.best_trial.number) == (result.params, result.number)
    back = from_optuna(theirs)
    assert [(t.params, t.value, t.state) for t in back.trials] == [(t.params, t.value, t.state) for t in result.trials]
    assert back.space.conditions.wanted == result.space.conditions.wanted
    assert back.run(lambda p: -mixed(p), 42).value >= result.value


@pytest.mark.parametrize("goals", [LIMITED, TRADE_OFF])
def test_goals_become_directions_and_constraints(goals):
    result = fb.optimize(metrics, SQUARE, goals, 20, seed=0, design=fb.space.Sobol(40))
    theirs = to_optuna(result)
    assert {trial.number for trial in theirs.best_trials} == {trial.number for trial in result.front}
    assert {trial.number for trial in from_optuna(theirs).result().front} == {trial.number for trial in result.front}


def test_curves_and_values_beyond_the_space_are_copied():
    loop = fb.BOLoop(SQUARE | {"c": fb.Categorical([(1, 2), None]), "n": fb.Integer(0, 8, step=4)}, steps=20, seed=0)
    loop.run(train, 6)
    loop.tell({"a": 1.5, "b": 0, "c": None, "n": 3}, 9)
    theirs = to_optuna(loop).trials
    assert [list(trial.intermediate_values.values()) for trial in theirs] == [trial.curve for trial in loop.trials]
    assert [t.state == TrialState.PRUNED for t in theirs] == [trial.state == "stopped" for trial in loop.trials]
    assert theirs[-1].params == loop.trials[-1].params


@pytest.mark.parametrize("storage", ["copy.db", "sqlite:///copy.db", "copy.log"])
def test_a_copy_is_kept_up_to_date(storage, command):
    loop = fb.BOLoop(SQUARE, storage="s.db", seed=0)
    first, second = loop.ask_batch(2)
    changes = [
        lambda: loop.tell(first, 1, note="fine"),
        lambda: loop.tell(second, 2, params={"a": 0.5, "b": 0.5}),
        lambda: loop.correct(first, 3),
        lambda: loop.update_settings(direction="maximize"),
        loop.ask,
    ]
    for change in changes:
        change()
        command(f"to-optuna s.db {storage}")
        theirs = to_optuna(loop, storage, "s")
        assert [(t.params, t.value) for t in theirs.trials] == [(t.params, t.value) for t in loop.trials]
    assert theirs.best_value == 3
    assert "with 3 trials" in command(f"from-optuna back.db {storage}")
    assert params_of(fb.BOLoop.open("back.db")) == params_of(loop)


def test_other_studies_and_files_are_left_alone(command):
    fb.minimize(sum, [(0, 1)], 2, storage="s.db")
    optuna.create_study(storage="sqlite:///theirs.db", study_name="s").optimize(lambda t: t.suggest_float("x", 0, 1), 1)
    Path("lab.log").write_text("my notes")
    before = {path.name: path.read_bytes() for path in Path().iterdir()}
    assert "not an Optuna storage" in command("to-optuna s.db lab.log", status=1)
    assert "--name" in command("to-optuna s.db theirs.db", status=1)
    assert "not an Optuna storage" in command("to-optuna s.db s.db", status=1)
    assert "already exists" in command("from-optuna s.db theirs.db", status=1)
    assert "no file" in command("from-optuna new.db gone.db", status=1)
    assert {path.name: path.read_bytes() for path in Path().iterdir()} == before


def test_a_history_with_pruning_failures_and_a_growing_space():
    def objective(trial):
        x = trial.suggest_float("x", 0, 1 + trial.number)
        trial.suggest_categorical("kind", ["a", "b"])
        if trial.number == 1:
            trial.report(-5, 0)
            raise optuna.TrialPruned
        return float("nan") if trial.number == 2 else x + (trial.suggest_int("late", 1, 99) if trial.number else 0)

    theirs = optuna.create_study(sampler=optuna.samplers.RandomSampler(0))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        theirs.optimize(objective, 12)
    theirs.enqueue_trial({"x": 0.5})
    with pytest.warns(NoEffectWarning, match='lacks "late"'):
        assert from_optuna(theirs).trials[0].state == "excluded"
    loop = from_optuna(theirs, fill={"late": 1})
    assert [trial.state for trial in loop.trials[:4]] == ["done", "excluded", "failed", "done"]
    enqueued = loop.ask()
    assert (loop.result().value, enqueued.number, enqueued.params["x"]) == (theirs.best_value, 12, 0.5)


def test_new_goals_do_not_bring_back_trials_that_lack_a_parameter():
    study = optuna.create_study()
    study.optimize(lambda trial: trial.suggest_float("x", 0, 1), 2)
    study.optimize(lambda trial: 5 + trial.suggest_float("x", 0, 1) + trial.suggest_float("y", 0, 1), 2)
    with pytest.warns(fb.NoEffectWarning):
        loop = from_optuna(study)
    loop.update_goals({"value": fb.Minimize()})
    assert [trial.state for trial in loop.trials] == ["excluded", "excluded", "done", "done"]


def test_what_was_added_to_a_copy_outlasts_an_update_and_a_correction(tmp_path):
    loop, path = fb.BOLoop([(0, 1)]), tmp_path / "copy.db"
    loop.run(lambda x: x[0], 3)
    copy = to_optuna(loop, path)
    to_optuna(loop, path, "another")  # so that new trials get other ids
    copy.set_user_attr("owner", "B")
    for key in ("dashboard:note_str:0", f"dashboard:{copy.trials[1]._trial_id}:note_str:0"):
        copy._storage.set_study_system_attr(copy._study_id, key, "a note")
    loop.correct(1, 7.0)
    copy = to_optuna(loop, path)
    notes = copy._storage.get_study_system_attrs(copy._study_id)
    assert (copy.trials[1].value, copy.user_attrs["owner"], notes["dashboard:note_str:0"]) == (7, "B", "a note")
    assert notes[f"dashboard:{copy.trials[1]._trial_id}:note_str:0"] == "a note"
