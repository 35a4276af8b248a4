import numpy as np
import pandas as pd
import pytest

import fbmco as fb
from fbmco import plots
from fbmco.strategies.presets import PRESETS
from fbmco.study import read_candidates
from tests.problems import LIMITED, TRADE_OFF, bowl, metrics, params_of, train


def rows_of(count, seed=0):
    rng = np.random.default_rng(seed)
    return pd.DataFrame({"a": rng.random(count), "b": rng.random(count), "kind": rng.choice(["x", "y"], count)})


ROWS = rows_of(200).to_dict("records")


def test_number_columns_are_axes_and_names_are_passed_on():
    rows = [{"name": f"n{n}", "n": n, "rate": 10.0 ** (n % 5), "flag": n % 2 == 0} for n in range(200)]
    space = fb.Candidates(rows)
    assert all(map(isinstance, space.dimensions.values(), [fb.Categorical, fb.Integer, fb.Real, fb.Categorical]))
    assert (space.dimensions["rate"].log, space.modelled.tolist()) == (True, [False, True, True, True])
    result = fb.minimize(lambda p: abs(p["n"] - 77), space, 15, seed=0)
    assert all(repr(params) in map(repr, rows) for params in params_of(result))


@pytest.mark.parametrize("strategy", PRESETS)
def test_only_rows_are_proposed_each_once_until_they_run_out(strategy):
    result = fb.minimize(bowl, fb.Candidates(ROWS[:18] * 2), 40, seed=0, strategy=strategy, noisy=False)
    assert result.stop_reason == "exhausted"
    assert sorted(map(repr, params_of(result))) == sorted(map(repr, ROWS[:18]))


@pytest.mark.parametrize("strategy", ["auto", "gp", "fit-based"])
def test_the_best_of_very_many_are_found(strategy):
    rows = rows_of(50_000)
    result = fb.minimize(bowl, fb.Candidates(rows), 25, seed=0, strategy=strategy)
    assert result.value < np.quantile(bowl(rows), 0.005)
    assert {params["a"] for params in params_of(result)} <= set(rows["a"])


@pytest.mark.parametrize("strategy", ["auto", "gp", "fit-based"])
@pytest.mark.parametrize("goals", [LIMITED, TRADE_OFF, {"total": fb.Match(1.2), "loss": fb.Limit(upper=0.3)}])
def test_with_goals_batches_guesses_and_sources(goals, strategy):
    known = {"guesses": [{"kind": "y"}, ROWS[5]], "learn_from": fb.minimize(bowl, fb.Candidates(ROWS), 6, seed=0)}
    loop = fb.BOLoop(fb.Candidates(ROWS), goals=goals, seed=0, strategy=strategy, **known)
    for _ in range(3):
        for trial in loop.ask_batch(3):
            loop.tell(trial, metrics(trial.params))
    assert len({ROWS.index(params) for params in params_of(loop)}) == 9
    assert ROWS[5] in params_of(loop)[:2]
    assert loop.ask(fixed={"kind": "x"}).params["kind"] == "x"


def test_with_workers_steps_and_plots():
    result = fb.minimize(train, fb.Candidates(ROWS), 6, steps=20, workers=2, seed=0)
    assert all(params in ROWS for params in params_of(result))
    for plot in (plots.surface, plots.slices, plots.partial_dependence, plots.posterior):
        assert plot(result)._repr_png_()


def test_a_stored_study_keeps_its_list_and_takes_a_new_one(tmp_path):
    path = tmp_path / "s.db"
    fb.minimize(bowl, fb.Candidates(ROWS), 12, seed=0, storage=path, callback=lambda trial: trial.number == 6)
    fb.minimize(bowl, fb.Candidates(ROWS[::-1]), 9, storage=path)
    loop = fb.BOLoop.open(path)
    assert params_of(loop.run(bowl, 12)) == params_of(fb.BOLoop(fb.Candidates(ROWS), seed=0).run(bowl, 12))
    stock = [row | {"kind": "z"} for row in ROWS[:5]]
    with pytest.raises(ValueError, match="update_space"):
        fb.BOLoop(fb.Candidates(stock), storage=path)
    loop.update_space(fb.Candidates(stock))
    result = fb.minimize(bowl, fb.Candidates(stock), 30, storage=path)
    assert (result.nfev, result.value) == (17, min(map(bowl, stock)))


def test_results_outlive_their_rows_and_a_used_up_guess_is_no_error(tmp_path):
    rows = [{"salt": salt, "heat": heat} for salt in ("a", "b", "c") for heat in (20, 32.5, 40)]
    descriptors = {"salt": {"a": [1], "b": [2], "c": [9]}}
    options = {"guesses": [rows[1]], "storage": tmp_path / "s.db"}
    loop = fb.BOLoop(fb.Candidates(rows, descriptors=descriptors), **options)
    loop.tell(loop.ask(), -1)
    left = fb.Candidates([rows[3], rows[5], rows[8]], descriptors=descriptors)
    loop.update_space(left)
    result = fb.minimize(lambda params: params["heat"], left, 9, **options)
    assert (result.params, result.nfev, result.space.dimensions["salt"].table.tolist()) == (rows[3], 4, [[2], [9], [1]])


def test_pandas_column_types():
    level = pd.Categorical(["high", "low", "mid"], ["low", "mid", "high", "unused"], ordered=True)
    frame = pd.DataFrame({"level": level, "time": pd.to_timedelta([1, 2, 3], "h")}, index=["p", "q", "r"])
    space = fb.Candidates(frame)
    assert space.dimensions["level"] == fb.Categorical(["low", "mid", "high"], ordered=True)
    assert {"name": "q", "level": "low", "time": pd.Timedelta("2h")} in space.decode(space.points())


@pytest.mark.parametrize(
    ("rows", "words"),
    [
        ([], "no candidates"),
        ([{"a": 1}, {"b": 1}], "Candidate . has no"),
        ([{"a": 1.0}, {"a": np.nan}], 'Candidate 1 has nan for "a"'),
        ("stock.csv", "list of dicts"),
    ],
)
def test_invalid_rows_are_named(rows, words):
    with pytest.raises(ValueError, match=words):
        fb.Candidates(rows)


def test_a_file_of_candidates(tmp_path):
    (tmp_path / "c.csv").write_text("No.;heat;salt;yield\n;°C;;%\n1;20,5;NaCl;\n2;30;KCl;7\n3;30;KCl;8\n", "utf-8")
    with pytest.warns(fb.NoEffectWarning, match="row 2 was skipped"):
        space = read_candidates(tmp_path / "c.csv", ignore=["yield"])
    found = sorted(tuple(params.values()) for params in space.decode(space.points()))
    assert found == [(20.5, "NaCl"), (30, "KCl")]
    with pytest.raises(ValueError, match="Did you mean 'yield'"):
        read_candidates(tmp_path / "c.csv", ignore=["yeild"])
