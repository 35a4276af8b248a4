import sys
from pathlib import Path

import numpy as np
import optuna
import pytest

import fbmco as fb
from fbmco import plots
from fbmco.cli.goal_arguments import read_goals
from fbmco.optuna import Sampler
from fbmco.tables.column_roles import Options
from tests.problems import LIMITED, SQUARE, TRADE_OFF, metrics


@pytest.fixture
def fbmco(command):
    Path("space.toml").write_text('[x]\ntype = "real"\nlow = 0\nhigh = 1\n')
    command('init s.db --space space.toml --seed 0 --goal "yield:maximize" --goal "<b>:min" --goal "purity:>=0.95"')
    return command


def test_goals_are_read_as_they_are_typed():
    texts = ["Yield (%): Maximise", "a:b:minimize, <= 4e1", "pH:≥6.5", "pH:<=7.5", "t:>=-3"]
    assert read_goals(texts, Options()) == {
        "Yield (%)": fb.Maximize(),
        "a:b": fb.Minimize(upper=40),
        "pH": fb.Limit(lower=6.5, upper=7.5),
        "t": fb.Limit(lower=-3),
    }


@pytest.mark.parametrize(
    "text", ["yield", ":min", "a:", "a:best", "a:>1", "a:<=1,5", "a:min,max", "a:<=1,<=2", "a:<=nan"]
)
def test_a_goal_that_is_unclear_is_refused(text, fbmco):
    assert fbmco("init t.db --space space.toml --goal", text, status=1)
    assert not Path("t.db").exists()


def test_tell_best_update_and_report(fbmco):
    fbmco("ask s.db -n 4")
    assert "not feasible" in fbmco("tell s.db 0 yield=99 '<b>=1' purity=0.5")
    assert "Nothing is feasible" in fbmco("best s.db")
    assert "Best" not in fbmco("best s.db")
    fbmco("tell s.db 1 yield=70 '<b>=5' purity=0.97 hours=2")
    fbmco("tell s.db 2 yield=60 '<b>=-3' purity=true")
    assert "by its name" in fbmco("tell s.db 3 5", status=1)
    assert [trial["number"] for trial in fbmco("best s.db --json")["front"]] == [1, 2]
    assert "The Pareto front" in fbmco("best s.db")
    assert fbmco("trials s.db").split()[:6] == ["number", "x", "yield", "<b>", "purity", "hours"]
    fbmco("report s.db page.html")
    page = Path("page.html").read_text()
    assert all(words in page for words in ("The Pareto front", "Trade-offs", "balanced", "&lt;b&gt; (minimize)"))
    fbmco("update s.db --goal yield:maximize")
    assert fbmco("best s.db --json")["value"] == 99
    assert fbmco("tell s.db 3 5 --stderr 2 --json")["stderrs"] == {"yield": 2}


def test_run_reads_a_json_object(fbmco):
    assert "JSON object" in fbmco("run s.db --budget 6 -- echo 0.5", status=1)
    code = "import json; print('hi'); print(json.dumps({'yield': {x}, '<b>': {x}, 'purity': 1, 'log': [0.5] * 3000}))"
    best = fbmco("run s.db --budget 6 --json --", sys.executable, "-c", code)
    assert len(best["front"]) == 6
    assert best["metrics"]["log"] == [0.5] * 3000


def test_the_front_plot_tells_the_kinds_of_trial_apart():
    result = fb.optimize(
        metrics, SQUARE, TRADE_OFF | {"total": fb.Limit(upper=1.3)}, 16, design=fb.space.Sobol(16), seed=0
    )
    counts = {line.get_label(): len(line.get_xdata()) for line in plots.front(result).axes[0].lines}
    infeasible = sum(not trial.feasible for trial in result.trials)
    front = len(result.front)
    assert counts == {
        "infeasible": infeasible,
        "dominated": 16 - infeasible - front,
        "front": front,
        "balanced choice": 1,
    }
    assert len([axes for axes in plots.front(result, ["near", "far", "total"]).axes if axes.get_visible()]) == 3


def test_progress_is_the_hypervolume_up_to_one_reference_point():
    def run(*rows):
        loop = fb.BOLoop(SQUARE, goals=TRADE_OFF | {"ok": fb.Limit(lower=1)})
        for number, (near, far, ok) in enumerate(rows):
            loop.tell({"a": number / 9, "b": 0}, {"near": near, "far": far, "ok": ok})
        return loop

    rows = [(-9, 9, False), (0, -1, True), (1, 0, True), (5, -5, True)]
    longer, shorter = plots.convergence({"all": run(*rows), "some": run(*rows[:2])}).axes[0].lines
    side = 1 + 0.1 + 2 / 3
    np.testing.assert_allclose(longer.get_ydata(), [0, side * (side - 1), side**2 - 1, side**2 - 1])
    np.testing.assert_allclose(shorter.get_ydata(), longer.get_ydata()[:2])


def test_the_plots_of_one_objective_skip_infeasible_values_and_take_any_metric():
    result = fb.optimize(metrics, SQUARE, LIMITED, 14, seed=0, guesses=[{"a": 0.3, "b": 0.6}])  # best, but infeasible
    assert min(trial.value for trial in result.trials) < result.value
    assert plots.convergence(result).axes[0].lines[0].get_ydata()[-1] == result.value
    assert plots.parameter_importance(result, metric="total") == pytest.approx({"a": 0.5, "b": 0.5}, abs=0.05)
    assert plots.front(result).axes[0].get_xlabel() == "total (at least 1.2)"
    assert plots.posterior(result, "a", metric="far").axes[0].get_ylabel() == "far"


def suggested(trial):
    return metrics({name: trial.suggest_float(name, 0, 1) for name in "ab"})


def test_the_optuna_sampler_takes_several_directions():
    study = optuna.create_study(directions=["minimize", "maximize"], sampler=Sampler(seed=0))
    study.optimize(lambda trial: [suggested(trial)[name] for name in TRADE_OFF], n_trials=20)
    assert len(study.best_trials) >= 10
    assert np.median([abs(trial.params["b"] - 0.6) for trial in study.best_trials]) < 0.03


@pytest.mark.skipif(not hasattr(optuna.Trial, "set_constraint"), reason="it came with Optuna 5")
def test_the_optuna_sampler_keeps_to_constraints_beside_pruned_trials():
    def objective(trial):
        found = suggested(trial)
        if trial.params["b"] < 0.2:
            raise optuna.TrialPruned
        trial.set_constraint("total", 1.2 - found["total"])
        return found["loss"]

    study = optuna.create_study(sampler=Sampler(seed=0))
    study.optimize(objective, n_trials=22)
    assert study.best_value == pytest.approx(0.045, abs=1e-3)
