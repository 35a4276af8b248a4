import re
import shutil
from collections import namedtuple
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import fbmco as fb
from fbmco.errors import BrokenObjective
from tests.problems import LIMITED, SQUARE, TRADE_OFF, bowl, metrics, params_of

DATA = Path(__file__).parents[1] / "data"
LAB = {"yield": fb.Maximize(), "cost": fb.Minimize(upper=40), "purity": fb.Limit(lower=0.95)}
RESULTS = [(90, 10, 0.5), (70, 30, 0.97), (50, 20, 0.95), (20, 12, 0.99), (45, 25, 0.99), (99, 41, 0.99)]


@pytest.fixture(params=["memory", "file"])
def lab(request, tmp_path):
    loop = fb.BOLoop(SQUARE, goals=LAB, seed=0, storage=tmp_path / "s.db" if request.param == "file" else None)
    for trial, row in zip(loop.ask_batch(5) + [{"a": 0, "b": 0}], RESULTS, strict=True):  # noqa: RUF005
        loop.tell(trial, dict(zip(LAB, row, strict=True)) | {"hours": 1})
    return loop


def test_the_pareto_front_and_its_balanced_member(lab):
    result = lab.result()
    assert [trial.feasible for trial in result.trials] == [False, True, True, True, True, False]
    assert [trial.number for trial in result.front] == [1, 2, 3]
    assert (result.number, result.value, result.feasible, result.direction) == (2, 50, True, "maximize")
    assert result.metrics == {"yield": 50, "cost": 20, "purity": 0.95, "hours": 1}
    assert "balanced" in repr(result)
    assert "balanced" in result._repr_html_()


def test_an_update_rescores_the_trials(lab):
    lab.update_goals({"hours": fb.Minimize(), "cost": fb.Minimize()})
    assert [(trial.number, trial.value) for trial in lab.result().front] == [(0, 1)]
    lab.update_goals({"yield": fb.Maximize(), "purity": fb.Limit(lower=0.98)})
    assert (lab.result().value, lab.trials[1].feasible, lab.trials[1].value) == (99, False, 70)
    assert lab.ask().origin == "global"
    with pytest.raises(ValueError, match='"purity"'):
        lab.update_goals({"puirty": fb.Maximize()})


def test_with_nothing_feasible_the_least_violating_trial_is_given_and_called_so(lab):
    lab.update_goals(LAB | {"cost": fb.Limit(upper=9), "purity": fb.Limit(lower=0.9)})
    result = lab.result()
    assert (result.number, result.feasible, result.front, result.best_observed.number) == (3, False, [], 3)
    assert "feasible=False" in repr(result)
    assert "Nothing is feasible" in result._repr_html_()


def test_a_new_limit_needs_new_trials_near_the_old_best():
    loop = fb.BOLoop(SQUARE, seed=0, noisy=False)
    loop.run(bowl, 15)
    loop.update_goals({"value": fb.Minimize(), "total": fb.Limit(lower=1.2)})
    assert not loop.result().feasible
    result = loop.run(lambda params: {"value": bowl(params), **metrics(params)}, 32)
    assert result.value == pytest.approx(0.045, abs=1e-3)


def test_a_metric_that_is_measured_later_is_told_later(lab):
    trial = lab.tell(lab.ask(), {"yield": 80, "cost": 5}, stderr={"yield": 2})
    assert (trial.state, trial.feasible, trial.reason) == ("done", False, '"purity" is missing')
    with pytest.raises(ValueError, match="already told"):
        lab.tell(trial, {"yield": 81, "purity": 0.96})
    lab.tell(trial, {"purity": 0.96})
    assert (trial.feasible, trial.reason, trial.value, trial.stderr) == (True, None, 80, 2)
    lab.correct(trial, {"yield": 8, "cost": None})
    assert (trial.metrics, trial.stderrs) == ({"yield": 8, "purity": 0.96}, {})
    assert trial.corrections[-1].metrics == {"yield": 80, "cost": 5, "purity": 0.96}


@pytest.mark.parametrize("form", [dict, pd.Series, lambda row: namedtuple("Row", row)(**row)])
def test_results_come_in_the_usual_forms_with_other_things_beside_them(form):
    extras = {"model": object(), "path": "a.pt", "losses": np.arange(3), "ragged": [[1], []]}
    result = fb.optimize(lambda params: form(metrics(params) | extras), SQUARE, LIMITED, 3, seed=0)
    assert list(result.metrics) == ["loss", "total", "near", "far", "losses"]


@pytest.mark.parametrize(
    ("told", "options", "words"),
    [
        (3.0, {}, "must name its metrics"),
        ((1, 2), {}, "must name its metrics"),
        ({"Loss": 1, "total": 2}, {}, '"Loss" meant'),
        ({"other": 1}, {}, 'lacks "loss"'),
        ({"loss": "1", "total": 2}, {}, '"loss" must be one number'),
        ({"loss": [1, 2], "total": 2}, {}, '"loss" must be one number'),
        ({"loss": 1, "total": 2}, {"stderr": 0.1}, "stderr must name"),
        ({"loss": 1, "total": 2}, {"stderr": {"los": 0.1}}, "Did you mean"),
    ],
)
def test_a_bad_result_is_refused_and_changes_nothing(told, options, words):
    loop = fb.BOLoop(SQUARE, goals=LIMITED)
    with pytest.raises(ValueError, match=words):
        loop.tell(loop.ask(), told, **options)
    assert loop.trials[0].state == "pending"


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (fb.Limit, "needs lower="),
        (lambda: fb.Limit(0.95), "which side"),
        (lambda: fb.Limit(lower=2, upper=1), "Swap"),
        (lambda: fb.Minimize(upper=np.nan), "finite"),
        (lambda: fb.BOLoop(SQUARE, goals={}), "must be a dict"),
        (lambda: fb.BOLoop(SQUARE, goals={"a": "minimize"}), "Minimize"),
        (lambda: fb.BOLoop(SQUARE, goals={"a": fb.Minimize}), "Minimize"),
        (lambda: fb.BOLoop(SQUARE, goals=LAB, direction="maximize"), "own direction"),
        (lambda: fb.optimize(metrics, SQUARE, 20), "must be a dict"),
        (lambda: fb.minimize(metrics, SQUARE, 5, goals=LAB), "fbmco.optimize"),
        (lambda: fb.optimize(metrics, SQUARE, TRADE_OFF, stop=fb.AcquisitionBelow(1)), "exactly one objective"),
        (lambda: fb.optimize(metrics, SQUARE, {"far": fb.Limit(lower=0)}, stop=fb.Target(1)), "needs an objective"),
    ],
)
def test_mistakes_are_named(call, words):
    with pytest.raises(ValueError, match=words):
        call()


def test_an_objective_that_returns_metrics_without_goals_is_pointed_to_optimize():
    with pytest.raises(BrokenObjective, match=r"fbmco\.optimize"):
        fb.minimize(metrics, SQUARE, 20)


@pytest.mark.parametrize(("name", "calls"), [("totl", 3), ("weight", 8)])
def test_a_name_that_never_comes_stops_the_run_and_keeps_the_other_metrics(name, calls):
    loop = fb.BOLoop(SQUARE, goals={"loss": fb.Minimize(), name: fb.Limit(lower=1.2)}, seed=0)
    with pytest.raises(BrokenObjective, match=f'never returned "{name}".*total'):
        loop.run(metrics, 50)
    loop.update_goals(LIMITED)
    assert [trial.metrics for trial in loop.trials] == list(map(metrics, params_of(loop)))
    assert len(loop.trials) == calls


def test_a_metric_that_is_nan_at_first_is_no_typo():
    result = fb.optimize(lambda params: metrics(params) | {"total": np.nan}, SQUARE, LIMITED, 10, seed=0)
    assert (result.nfev, result.feasible) == (10, False)


def test_an_infeasible_best_value_reaches_no_target_and_no_progress_bar(capsys):
    loop = fb.BOLoop(SQUARE, goals=LIMITED, seed=0)
    loop.tell({"a": 0.3, "b": 0.6}, {"loss": -7, "total": 0.9})
    result = loop.run(metrics, 30, stop=fb.Target(0.05), progress=True)
    assert (result.stop_reason, result.trials[-1].feasible, result.best_observed.feasible) == ("target", True, True)
    assert all(float(shown) >= 0.045 for shown in re.findall(r"best ([-\d.e]+)", capsys.readouterr().err))


def test_stagnation_waits_while_the_front_grows():
    assert fb.optimize(metrics, SQUARE, TRADE_OFF, 16, seed=0, stop=fb.Stagnation(4)).stop_reason == "budget"
    assert fb.optimize(metrics, SQUARE, TRADE_OFF, 40, seed=0, stop=fb.Stagnation(4, 0.05)).stop_reason == "stagnation"


def test_any_recorded_metric_can_be_predicted():
    loop = fb.BOLoop(SQUARE, goals={"far": fb.Maximize(), "total": fb.Limit(lower=0.5)}, design=fb.space.Sobol(16))
    loop.run(metrics, 16)
    at = {"a": 0.4, "b": 0.4}
    for name in (None, "total", "near"):
        assert loop.predict([at], metric=name)[0] == pytest.approx(metrics(at)[name or "far"], abs=0.01)
    with pytest.raises(ValueError, match="Did you mean 'total'"):
        loop.predict([at], metric="totl")


@pytest.mark.parametrize("goals", [LIMITED, TRADE_OFF])
def test_a_stored_study_goes_on_as_an_unbroken_one(goals, tmp_path):
    for budget in (10, 14):
        resumed = fb.optimize(metrics, SQUARE, goals, budget, seed=0, storage=tmp_path / "s.db")
    assert resumed.trials == fb.optimize(metrics, SQUARE, goals, 14, seed=0).trials
    assert fb.BOLoop.open(tmp_path / "s.db").goals == goals


def test_other_goals_are_refused_until_the_study_is_updated_and_other_processes_follow(tmp_path):
    path = tmp_path / "s.db"
    fb.optimize(metrics, SQUARE, LIMITED, 6, seed=0, storage=path)
    with pytest.raises(ValueError, match="update_goals"):
        fb.BOLoop(SQUARE, goals=TRADE_OFF, storage=path)
    with pytest.raises(ValueError, match="has the goals"):
        fb.minimize(bowl, SQUARE, 9, storage=path)
    other = fb.BOLoop.open(path)
    fb.BOLoop.open(path).update_goals({"far": fb.Maximize()})
    assert other.result().value == max(metrics(params)["far"] for params in params_of(other))


def test_a_study_of_format_1_that_gets_goals_keeps_everything(tmp_path):
    path = shutil.copy(DATA / "format-1.db", tmp_path)
    loop = fb.BOLoop.open(path)
    loop.tell(loop.trials[-1], 1.0)
    before = fb.BOLoop.open(path).trials
    loop.update_goals({"value": fb.Maximize(lower=-100)})
    after = fb.BOLoop.open(path).trials
    assert [t for t in after if t.state == "done"] == [t for t in before if t.state == "done"]
    assert [(t.params, t.state, t.reason) for t in after] == [(t.params, t.state, t.reason) for t in before]


@pytest.mark.parametrize("suffix", ["csv", "xlsx"])
def test_a_table_has_a_column_for_each_metric_and_comes_back(lab, suffix, tmp_path):
    lab.tell(lab.ask(), {"yield": 1 / 3, "cost": None, "purity": 1}, stderr={"yield": 0.5})
    lab.fail(lab.ask())
    assert list(lab.to_dataframe())[4:10] == ["yield", "yield stderr", "cost", "purity", "hours", "feasible"]
    lab.export_table(path := tmp_path / f"t.{suffix}")
    assert lab.import_table(path).known == 8
    copy = fb.BOLoop(SQUARE, goals=LAB | {"hours": fb.Limit(upper=9)})
    copy.import_table(path)
    assert [(t.state, t.metrics, t.stderrs) for t in copy.trials] == [
        (t.state, t.metrics, t.stderrs) for t in lab.trials
    ]


@pytest.mark.parametrize("numbered", [True, False])
def test_a_column_that_is_filled_in_later_completes_its_trials(numbered):
    loop = fb.BOLoop(SQUARE, goals=LAB, seed=0)
    loop.ask_batch(2)
    table = loop.to_dataframe().assign(**{"yield": [1 / 3, 2], "cost": 3})
    table = table if numbered else table[["a", "b", *LAB]]
    assert loop.import_table(table.drop(columns="purity")).completed == 2
    assert loop.import_table(table.assign(purity=[0.99, None], **{"yield": [0.333333, 2]})).completed == 1
    assert [(trial.feasible, trial.value) for trial in loop.trials] == [(True, 1 / 3), (False, 2)]
    with pytest.raises(ValueError, match='no column "purity"'):
        loop.import_table(table.rename(columns={"purity": "purty"}))


def test_a_metric_may_share_its_name_with_a_parameter_or_a_column():
    goals = {"a": fb.Minimize(), "note": fb.Minimize(), "=1+1": fb.Limit(upper=1)}
    loop, copy = fb.BOLoop(SQUARE, goals=goals), fb.BOLoop(SQUARE, goals=goals)
    told = loop.tell({"a": 0.5, "b": 0.5}, {"a": 7, "note": 8, "=1+1": 9}, note="fine")
    copy.import_table(loop.to_dataframe())
    assert (copy.trials[0].params, copy.trials[0].metrics, copy.trials[0].note) == (told.params, told.metrics, "fine")


def test_params_tell_a_later_metric_too(lab):
    lab.tell({"a": 1, "b": 1}, {"yield": 1, "cost": 1, "purity": np.nan}, stderr={"yield": 0.1, "purity": np.nan})
    assert (lab.tell({"a": 1, "b": 1}, {"purity": 1}).number, lab.trials[-1].feasible) == (6, True)


def test_fixing_the_only_goals_name_brings_its_results_back():
    loop = fb.BOLoop(SQUARE, goals={"Loss": fb.Minimize()}, seed=0)
    with pytest.raises(BrokenObjective, match='"loss" meant'):
        loop.run(metrics, 20)
    loop.update_goals({"loss": fb.Minimize()})
    assert loop.result().nfev == 3


def test_final_replicates_do_not_outlast_their_goals(tmp_path):
    options = {"seed": 0, "replicate": fb.Replicate(final=2), "storage": tmp_path / "s.db"}
    fb.optimize(metrics, SQUARE, {"total": fb.Minimize()}, 10, **options)
    fb.BOLoop.open(tmp_path / "s.db").update_goals({"total": fb.Maximize()})
    assert fb.BOLoop.open(tmp_path / "s.db").result().value > 1


@pytest.mark.parametrize(
    ("told", "remark"),
    [
        ([{"loss": 1}], 'Nothing is feasible so far. This result lacks "total".'),
        (
            [{"loss": None, "total": 2}, {"loss": 1, "total": 0}],
            'No feasible result has every metric. This one lacks "loss".',
        ),
    ],
)
def test_an_answer_that_lacks_a_metric_says_so(told, remark):
    loop = fb.BOLoop(SQUARE, goals=LIMITED)
    for each in told:
        loop.tell(loop.ask(), each)
    assert loop.result().remarks == [remark]


def test_a_table_can_have_its_own_column_of_flags(tmp_path):
    (tmp_path / "t.csv").write_text("a,b,steps,Feasible\n0,0,1,No\n1,1,2,TRUE\n")
    loop = fb.BOLoop(SQUARE, goals={"steps": fb.Minimize(), "feasible": fb.Limit(lower=1)})
    assert loop.import_table(tmp_path / "t.csv").infeasible == [2]
    assert loop.import_table(loop.to_dataframe()).known == 2


def test_a_missing_metrics_name_stays_text_in_a_page():
    loop = fb.BOLoop(SQUARE, goals={"loss": fb.Minimize(), "<script>": fb.Limit(upper=1)})
    loop.tell(loop.ask(), {"loss": 1})
    page = loop.result()._repr_html_()
    assert "lacks &#34;&lt;script&gt;" in page
    assert "<script>" not in page
