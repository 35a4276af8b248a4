import math

import numpy as np
import optuna
import pytest

import fbmco as fb
from fbmco.optuna import from_optuna, to_optuna
from fbmco.space import sample
from tests.problems import params_of

optuna.logging.set_verbosity(optuna.logging.ERROR)


def study_of(objective, count, last=None):
    study = optuna.create_study(sampler=optuna.samplers.RandomSampler(0))
    study.optimize(objective, count)
    if last:
        study.enqueue_trial(last)
        study.optimize(objective, 1)
    return study


@pytest.mark.parametrize("layers", [1, 2])
def test_a_range_that_follows_a_parameter_is_kept_with_its_bound(layers, rng):
    def objective(trial):
        trial.suggest_categorical("loss", ["only"])
        return -trial.suggest_int("frozen", 0, trial.suggest_int("layers", 1, 4) - 1)

    theirs = study_of(objective, 20, {"layers": layers})
    loop = from_optuna(theirs)
    assert params_of(loop) == [trial.params for trial in theirs.trials]
    assert loop.result().params == theirs.best_params
    possible = {(each["layers"], each["frozen"]) for each in loop.space.decode(sample(loop.space, 300, rng))}
    assert possible == {(layers, frozen) for layers in range(1, 5) for frozen in range(layers)}


def test_a_range_goes_as_far_as_its_bound_allows():
    theirs = study_of(lambda trial: trial.suggest_int("k", 1, trial.suggest_int("n", 1, 1000)), 4)
    assert from_optuna(theirs).space.dimensions["k"] == fb.Integer(1, 1000)


def test_real_bounds_may_follow_a_parameter_on_both_sides():
    def objective(trial):
        a = trial.suggest_float("a", 0, 0.5)
        return trial.suggest_float("b", a / 2, 1 - a)

    expected = [fb.Linear({"b": 1, "a": -0.5}, lower=0), fb.Linear({"b": 1, "a": 1}, upper=1)]
    assert list(from_optuna(study_of(objective, 8)).space.constraints) == expected


def test_a_range_that_varies_otherwise_is_refused_unless_the_space_is_given():
    theirs = study_of(lambda trial: trial.suggest_int("k", 1, trial.suggest_int("n", 1, 4) ** 2), 30, {"n": 2})
    with pytest.raises(fb.FbmcoError, match='"k" varies'):
        from_optuna(theirs)
    space = fb.Space({"n": fb.Integer(1, 4), "k": fb.Integer(1, 16)}, [lambda params: params["k"] <= params["n"] ** 2])
    assert from_optuna(theirs, space=space).result().value == theirs.best_value


@pytest.mark.parametrize(("later", "expected"), [((2, 3), (2, 3)), ((2, 2), (0, 9))])
def test_an_edited_range_counts_unless_it_is_a_single_value(later, expected):
    theirs = study_of(lambda trial: trial.suggest_float("x", *((0, 9) if trial.number < 3 else later)), 6)
    assert from_optuna(theirs).space.dimensions == {"x": fb.Real(*expected)}


def test_a_constant_that_was_added_excludes_no_trial():
    theirs = study_of(lambda t: t.suggest_float("x", 0, 1) + (t.suggest_int("c", 5, 5) if t.number else 0), 3)
    assert [(trial.state, trial.params["c"]) for trial in from_optuna(theirs).trials] == [("done", 5)] * 3


@pytest.mark.parametrize(
    ("before", "after", "told"),
    [
        (fb.Categorical(["a", "b"]), fb.Categorical(["a", "b", "c"]), "c"),
        (fb.Categorical(["a", "b"]), fb.Categorical(["b", "a"]), "a"),
        (fb.Real(1, 9), fb.Real(1, 9, log=True), 2.0),
        (fb.Integer(1, 9), fb.Real(1, 9), 2.5),
    ],
)
def test_a_copy_follows_a_change_that_optuna_refuses(before, after, told, tmp_path):
    loop = fb.BOLoop({"p": before}, seed=0)
    loop.tell(loop.ask(), 1)
    to_optuna(loop, tmp_path / "copy.log")
    loop.update_space({"p": after})
    loop.tell({"p": told}, 0)
    copy = to_optuna(loop, tmp_path / "copy.log")
    assert [trial.params for trial in copy.trials] == params_of(loop)
    assert from_optuna(copy).space.dimensions == {"p": after}


@pytest.mark.parametrize(
    "grid", [(0, math.pi, math.pi / 4), (-math.pi, math.pi, math.pi / 6), (0, 1, 1 / 3), (0, 1, 0.3), (0.1 * 3, 1, 0.1)]
)
def test_a_grid_survives_optunas_storage(grid, tmp_path):
    low, high, step = grid
    values = np.arange(low, high + 1e-9, step).clip(max=high)
    loop = fb.BOLoop({"x": fb.Real(low, high, step=step)})
    for value in values:
        loop.tell({"x": value}, value)
    copy = to_optuna(loop, tmp_path / "copy.log")
    assert [trial.params for trial in copy.trials] == params_of(loop)
    back = from_optuna(copy).space.scales[0]
    assert (back.size, back.low, back.step) == pytest.approx((len(values), low, step), abs=1e-12)


def test_choices_that_optuna_would_confuse_stay_apart(tmp_path):
    choices = [1, 1.0, True, np.int64(7), lambda: 0, lambda: 1]
    loop = fb.BOLoop({"p": fb.Categorical(choices)})
    for choice in choices:
        loop.tell({"p": choice}, 0)
    copied = [trial.params["p"] for trial in to_optuna(loop, tmp_path / "copy.log").trials]
    assert copied[:4] == [1, "1.0 (float)", "True (bool)", 7]
    assert len(set(copied)) == 6
