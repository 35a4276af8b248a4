"""Results at params that were not proposed, and params in other containers than dicts."""

import math
import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import optimize

import fbmco as fb
from fbmco.cli.main import main
from fbmco.errors import InfeasibleSpace
from tests.problems import MIXED, SQUARE, bowl, mixed, params_of

AXES = {"u": fb.Real(0, 5), "v": fb.Real(0, 1)}
LIMITS = [fb.Linear({"u": 1}, upper=2), lambda p: math.sqrt(2 - p["u"]) >= 0, lambda p: p["u"] <= 2]


def slope(params):
    return (params["v"] - 0.5) ** 2 - params["u"]


@pytest.mark.parametrize("limit", LIMITS[::2])
@pytest.mark.parametrize("noisy", [False, True])
def test_a_told_point_that_breaks_a_constraint_is_modelled_but_is_no_answer(limit, noisy):
    loop = fb.BOLoop(fb.Space(AXES, [limit]), seed=0, noisy=noisy)
    told = loop.tell({"u": 4, "v": 0.5}, -4)
    assert (told.feasible, loop.result().feasible, "infeasible" in repr(told)) == (False, False, True)
    result = loop.run(slope, 20, stop=fb.Target(-3))
    assert (result.stop_reason, result.feasible, result.best_observed.feasible) == ("budget", True, True)
    assert -2.01 < result.value < -1.98
    assert loop.predict([told.params])[0] == pytest.approx(-4, abs=0.2)


@pytest.mark.parametrize("limit", LIMITS)
def test_infeasibility_is_stored_and_follows_corrections_and_updates(limit, tmp_path, capsys):
    path = str(tmp_path / "s.db")
    loop = fb.BOLoop(AXES, storage=path)
    for u in (1, 4, 7):
        loop.tell({"u": u, "v": 0}, -u)
    loop.update_space(fb.Space(AXES, [limit]))
    report = loop.import_table(pd.DataFrame({"u": [2, 3], "v": 0, "value": [-2, -3]}))
    loop.correct(1, -1.5, params={"u": 1.5, "v": 0})
    assert report.infeasible == [1]
    assert [trial.feasible for trial in fb.BOLoop.open(path).trials] == [True, True, False, True, False]
    main(["best", path])
    assert "trial 3," in capsys.readouterr().out


def test_shares_that_a_person_rounded_still_make_their_total():
    loop = fb.BOLoop(fb.Space({n: fb.Real(0, 100) for n in "abc"}, [fb.Linear(dict.fromkeys("abc", 1), equals=100)]))
    assert [loop.tell([share] * 3, 0).feasible for share in (33.33, 33)] == [True, False]


def test_no_replicate_breaks_a_constraint():
    loop = fb.BOLoop(fb.Space(AXES, LIMITS[:1]), seed=0, replicate=fb.Replicate(each=2, incumbent=3, final=2))
    loop.tell(loop.ask(), -4, params={"u": 4, "v": 0.5})
    assert all(params["u"] <= 2 for params in params_of(loop.run(slope, 10))[1:])


def test_the_suggested_params_stay_on_record(tmp_path):
    loop = fb.BOLoop(SQUARE, storage=tmp_path / "s.db")
    suggested = [trial.params for trial in loop.ask_batch(3)]
    loop.tell(0, 3.0, params={"a": 0.5, "b": 0.5})
    loop.correct(0, 3.0, params={"a": 0.5, "b": 0.25})
    loop.import_table(loop.to_dataframe().iloc[[1]].assign(value=1.0, a=0.1))
    trials = fb.BOLoop.open(tmp_path / "s.db").trials
    assert [trial.suggested for trial in trials] == suggested
    assert (trials[0].params, trials[1].params["a"]) == ({"a": 0.5, "b": 0.25}, 0.1)


def test_an_error_about_a_fixed_slice_names_its_values():
    grid = {"n": fb.Integer(0, 3), "m": fb.Integer(0, 1), "k": fb.Integer(0, 1, when={"n": 0})}
    loop = fb.BOLoop(fb.Space(grid, [fb.Linear({"n": 1}, upper=2), lambda p: p["n"] + p["m"] != 3]))
    assert len(loop.ask_batch(5, fixed={"n": 1})) == 2
    with pytest.raises(fb.SpaceExhausted, match="with n=1 has been tried"):
        loop.ask(fixed={"n": 1})
    for fixed in ({"n": 3}, {"n": 2, "m": 1}, {"n": 1, "k": 0}):
        with pytest.raises(InfeasibleSpace, match=", ".join(f"{name}={value}" for name, value in fixed.items())):
            loop.ask(fixed=fixed)


def test_equal_values_get_one_warning_at_the_users_line():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        loop = fb.BOLoop(SQUARE, seed=0)
        loop.run(lambda params: 0.5, 30)
        loop.tell([0, 0], 0.5)
    assert [(w.category, w.filename) for w in caught] == [(fb.NoEffectWarning, __file__)]
    assert "No parameter has had an effect" in str(caught[0].message)


def test_equal_replicates_get_no_warning_and_a_warning_loses_no_result():
    loop = fb.BOLoop([(0, 30)])
    for x in [0] * 30 + list(range(24)):
        loop.tell([x], 1)
    with pytest.raises(fb.NoEffectWarning):  # as the tests make warnings errors
        loop.tell([24], 1)
    assert len(loop.trials) == 55


def test_scipys_bounds_are_a_space():
    as_bounds, as_pairs = (
        fb.minimize(sum, space, 6, seed=0) for space in (optimize.Bounds([0, -1], 2), [(0, 2), (-1, 2)])
    )
    assert params_of(as_bounds) == params_of(as_pairs)
    with pytest.raises(ValueError, match='"x0": high must be a finite'):
        fb.BOLoop(optimize.Bounds([0], np.inf))


def test_rows_and_tables_of_pandas_are_params():
    source = fb.BOLoop(MIXED | {"weights": fb.Categorical([None, "even"])}, seed=0)
    source.run(mixed, 8)
    table = pd.DataFrame(params_of(source)).assign(result=1.0)
    ways = [
        [row for _, row in table.iterrows()],
        [row for _, row in table.convert_dtypes().iterrows()],
        [table.iloc[[row]] for row in range(8)],
        list(table.reindex(columns=source.space.names).itertuples()),
        table.drop(columns="result").to_dict("records"),
        [source.space.as_array(params) for params in params_of(source)],
    ]
    for rows in ways:
        loop = fb.BOLoop(source.space)
        assert [loop.tell(row, 1).params for row in rows] == params_of(source)
    expected = source.predict(params_of(source))
    for frame in (table, table.iloc[:, ::-1], source.to_dataframe()):
        np.testing.assert_array_equal(source.predict(frame), expected)
    assert len(source.predict(table.iloc[0])[0]) == 1
    assert source.ask(fixed=pd.Series({"depth": 2})).params["depth"] == 2


def test_unlabelled_values_go_by_order_and_wrong_labels_are_refused():
    loop = fb.BOLoop(SQUARE)
    for params in (pd.Series([0.25, 0.5]), torch.tensor([0.25, 0.5]), {"a": np.array(0.25), "b": torch.tensor(0.5)}):
        assert loop.tell(params, bowl({"a": 0, "b": 0})).params == {"a": 0.25, "b": 0.5}
    with pytest.raises(ValueError, match="labels"):
        loop.tell(pd.Series({"B": 0.5, "A": 0.25}), 1)


def test_integers_get_no_allowance_for_rounding():
    loop = fb.BOLoop(fb.Space({n: fb.Integer(0, 9000) for n in "ab"}, [fb.Linear({"a": 1, "b": 1}, equals=9000)]))
    assert [loop.tell([4500, b], 0).feasible for b in (4500, 4501)] == [True, False]


def test_a_huge_integer_does_not_tell_its_pending_neighbour():
    loop = fb.BOLoop({"seed": fb.Integer(0, 2**63)})
    pending = loop.ask(fixed={"seed": 1234567890123456789})
    assert (loop.tell({"seed": 1234567890123456790}, 1).params["seed"] % 10, pending.state) == (0, "pending")
