"""An answer lies in today's space, was made with today's parameters, and is known to meet every constraint."""

import enum

import numpy as np
import pytest

import fbmco as fb
from fbmco.errors import NoResult
from tests.problems import told

HEAT = {"heat": fb.Real(20, 200)}


def heated(**settings):
    heat = np.arange(30, 200, 20)
    return told(HEAT, heat, -heat, **settings)


@pytest.mark.parametrize("noisy", [None, True])
def test_a_trial_outside_a_narrowed_range_cannot_answer(noisy):
    loop = heated(noisy=noisy)
    loop.update_space({"heat": fb.Real(20, 120)})
    result = loop.result()
    assert (result.params, result.best_observed.params) == ({"heat": 110}, {"heat": 190})
    assert [trial.params for trial in result.front] == [{"heat": 110}]
    loop.update_space(HEAT)
    assert loop.result().params == {"heat": 190}


def test_a_trial_outside_the_range_does_not_meet_a_target():
    loop = heated(noisy=False)
    loop.update_space({"heat": fb.Real(20, 120)})
    assert loop.run(lambda params: -params["heat"], 11, stop=fb.Target(-150)).stop_reason == "budget"


def test_a_study_with_no_trial_in_its_space_says_so():
    loop = heated()
    loop.update_space({"heat": fb.Real(300, 400)})
    with pytest.raises(NoResult, match="outside the present space"):
        loop.result()
    assert loop.run(lambda params: -params["heat"], 10).params["heat"] >= 300


def test_a_candidate_that_was_removed_cannot_answer():
    rows = [{"a": a, "b": b} for a in (1, 2, 3) for b in (1, 2, 3)]
    loop = fb.BOLoop(fb.Candidates(rows))
    for row in rows:
        loop.tell(row, abs(row["a"] - 2) + 2 * abs(row["b"] - 2) + row["a"] / 10)
    loop.update_space(fb.Candidates([row for row in rows if row != {"a": 2, "b": 2}]))
    assert loop.result().params == {"a": 1, "b": 2}


def test_trials_with_a_dropped_parameter_are_neither_answers_nor_replicates():
    loop = fb.BOLoop({"x": fb.Integer(1, 9), "y": fb.Real(0, 1)}, seed=0)
    for x, y in [(3, 0.0), (3, 1.0), (5, 0.2), (7, 0.1)]:
        loop.tell({"x": x, "y": y}, x + 10 * y)
    loop.update_space({"x": fb.Integer(1, 9)})
    loop.tell({"x": 3}, 8.0)
    result = loop.result()
    assert (result.params, result.value, result.stderr, result.replicates) == ({"x": 3}, 8.0, None, [4])


def test_a_told_point_cannot_answer_until_a_constraint_function_has_checked_it(tmp_path):
    space, path = fb.Space({"x": fb.Real(0, 1)}, constraints=[lambda params: params["x"] > 0.5]), tmp_path / "study.db"
    fb.BOLoop(space, storage=path).tell({"x": 0.9}, 0.9)
    opened = fb.BOLoop.open(path)
    opened.tell({"x": 0.1}, 0.1)
    opened.tell({"x": 0.6}, 0.6)
    assert opened.result().params == {"x": 0.9}
    assert fb.BOLoop(space, storage=path).result().params == {"x": 0.6}
    assert fb.BOLoop.open(path).result().params == {"x": 0.6}


class Colour(enum.Enum):
    RED = 1
    BLUE = 2


def test_a_choice_that_a_file_only_describes_equals_the_real_one(tmp_path):
    path = tmp_path / "study.db"
    fb.BOLoop({"colour": fb.Categorical(list(Colour))}, storage=path).tell({"colour": Colour.BLUE}, 1)
    colour = fb.BOLoop.open(path).result().params["colour"]
    assert colour == Colour.BLUE
    assert Colour.BLUE == colour  # noqa: SIM300
    assert colour != Colour.RED


def test_an_answer_that_a_bound_holds_back_says_so():
    (remark,) = fb.minimize(
        lambda p: (p["x"] - 7) ** 2 + p["y"] ** 2, {"x": fb.Real(0, 5), "y": fb.Real(0, 1)}, 20, seed=0
    ).remarks
    assert 'upper bound of "x"' in remark
    assert "update_space" in remark
