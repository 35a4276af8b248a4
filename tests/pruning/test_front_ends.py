import json
import sys
from pathlib import Path

import numpy as np
import optuna
import pytest

import fbmco as fb
from fbmco import plots
from fbmco.cli.main import main
from fbmco.optuna import Pruner, Sampler
from tests.problems import SQUARE, bowl, train
from tests.processes import gone

PROGRAM = """
import os, sys, time
open("pids", "a").write(f"{os.getpid()} ")
for step in range(1, 9):
    print("epoch", step, "value: not yet", end="\\r")
    print(f"Value = {float(sys.argv[1]) + 1 / step:e}")
time.sleep(0.3)
open("saved", "a").write("model ")
"""


@pytest.fixture(autouse=True)
def _in_a_temporary_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(*program, options="--budget 4 --steps 8"):
    fb.BOLoop(SQUARE, seed=0, storage="s.db")
    return main(["run", "s.db", *options.split(), "--", *program]), fb.BOLoop.open("s.db").trials


def test_a_program_is_read_line_by_line_and_ended(capsys):
    status, trials = run(sys.executable, "-c", PROGRAM, "{a}")
    assert (status, sum(len(trial.curve) for trial in trials)) == (0, 32)
    assert trials[0].curve == pytest.approx(trials[0].params["a"] + 1 / np.arange(1, 9))
    assert "stopped" in {trial.state for trial in trials}
    assert len(Path("saved").read_text().split()) >= sum(trial.state == "done" for trial in trials) > 1
    assert all(gone(int(pid)) for pid in Path("pids").read_text().split())
    capsys.readouterr()
    main(["trials", "s.db", "--state", "stopped", "--json"])
    assert all(0 < len(trial["curve"]) < 8 for trial in json.loads(capsys.readouterr().out))
    main(["report", "s.db", "page.html"])
    assert "Learning curves" in Path("page.html").read_text()


def test_a_program_that_prints_no_step_is_told_the_form(capsys):
    assert run("echo", "{a}")[0] == 1
    assert '"value: 0.31"' in capsys.readouterr().err


@pytest.mark.parametrize(("ending", "reason"), [("exit 3", "exit status 3"), ("sleep 600", "timed out")])
def test_a_program_that_fails_mid_curve_keeps_its_steps(ending, reason):
    _, trials = run("sh", "-c", f"echo value: 1; {ending}", options="--budget 1 --steps 2 --trial-timeout 2")
    assert trials[0].curve == [1]
    assert reason in trials[0].reason


def test_the_plot_marks_where_each_curve_ended():
    result = fb.minimize(train, SQUARE, 6, steps=20, seed=0)
    ends = [(line.get_xdata()[-1], line.get_ydata()[-1]) for line in plots.curves(result).axes[0].lines]
    assert sorted(ends) == sorted((len(trial.curve), trial.curve[-1]) for trial in result.trials)
    assert len(plots.convergence(result).axes[0].lines[0].get_xdata()) == len(result.trials)


def optuna_objective(trial, sign=1, final=lambda value: value):
    for step, value in enumerate(train({name: trial.suggest_float(name, 0, 1) for name in "ab"})):
        trial.report(sign * value, 10 * step)
        if trial.should_prune():
            raise optuna.TrialPruned
    return final(sign * value)


@pytest.mark.parametrize(("direction", "sign"), [("minimize", 1), ("maximize", -1)])
def test_the_pruner_decides_as_a_loop_does(direction, sign):
    study = optuna.create_study(direction=direction, sampler=optuna.samplers.RandomSampler(0), pruner=Pruner())
    study.optimize(lambda trial: optuna_objective(trial, sign), n_trials=15)
    loop = fb.BOLoop(SQUARE, steps=20)
    for theirs in study.trials:
        trial, values = loop.ask(fixed=theirs.params), train(theirs.params)
        while loop.report(trial, next(values)):
            pass
    assert [len(trial.intermediate_values) for trial in study.trials] == [len(trial.curve) for trial in loop.trials]
    assert sum(trial.state == "stopped" for trial in loop.trials) > 6


@pytest.mark.parametrize("final", [lambda value: value, lambda value: 100 * value - 7])
def test_the_sampler_finds_the_optimum_from_pruned_trials(final):
    class AllButTheFirst(optuna.pruners.BasePruner):
        def prune(self, study, trial):
            return trial.number > 3 and len(trial.intermediate_values) == 5

    study = optuna.create_study(sampler=Sampler(seed=0), pruner=AllButTheFirst())
    study.optimize(lambda trial: optuna_objective(trial, final=final), n_trials=25)
    assert np.median([bowl(trial.params) for trial in study.trials[15:]]) < 0.06  # 0.19 at random
    assert min(bowl(trial.params) for trial in study.trials) < 0.005


def test_what_a_wrapper_started_can_clean_up():
    Path("inner.sh").write_text(
        "trap 'sleep 0.3; touch cleaned; exit' TERM; echo value: 1; echo value: 1; while :; do sleep 0.05; done"
    )
    assert run("sh", "-c", "sh inner.sh; true", options="--budget 1 --steps 1")[0] == 0
    assert Path("cleaned").exists()


@pytest.mark.parametrize("scale", [1, 1e200])
def test_the_pruner_catches_up_on_rungs_and_passes_over_infinities(scale):
    def objective(trial):
        for step, value in enumerate(train({name: trial.suggest_float(name, 0, 1) for name in "ab"}), 1):
            trial.report(np.inf if step == 1 else scale * value, step)
            if step % 7 == 4 and trial.should_prune():
                raise optuna.TrialPruned
        return scale * value

    study = optuna.create_study(sampler=Sampler(seed=0), pruner=Pruner())
    study.optimize(objective, n_trials=12)
    assert 4 in {len(trial.intermediate_values) for trial in study.trials}
