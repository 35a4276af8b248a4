"""Run the examples. The name keeps this out of `make test`; `make test-examples` installs what it needs."""

import json
import math
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import mlflow
import pytest

import fbmco as fb

FOLDER = Path(__file__).parents[1] / "examples"
EXAMPLES = sorted(FOLDER.glob("tune_*.py"))

# It stands for a pre-emption between the first trial's third checkpoint and its report.
KILLED = """
import os, runpy, sys, fbmco
report = fbmco.RunningTrial.report
fbmco.RunningTrial.report = lambda trial, value: os._exit(9) if trial.step == 2 else report(trial, value)
runpy.run_path(sys.argv[1], run_name="__main__")
"""
# Ctrl-C in the middle of the first trial, in the process that runs the study.
INTERRUPTED = """
import os, runpy, signal, sys
from fbmco.loop.running import Run
signal.signal(signal.SIGINT, signal.default_int_handler)
on_report = Run.on_report
def interrupting(run, number, report):
    answer = on_report(run, number, report)
    if report and report[0] == 3:
        os.kill(os.getpid(), signal.SIGINT)
    return answer
Run.on_report = interrupting
runpy.run_path(sys.argv[1], run_name="__main__")
"""


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda path: path.stem)
def test_the_answers_directory_holds_the_model_that_was_measured(example, tmp_path):
    storage = tmp_path / f"{example.stem.removeprefix('tune_')}.db"
    first_steps = []
    if "trial.step" in example.read_text():
        assert subprocess.run([sys.executable, "-c", KILLED, example], cwd=tmp_path).returncode == 9
        first_steps = fb.BOLoop.open(storage).trials[0].curve
    assert subprocess.run([sys.executable, "-c", INTERRUPTED, example], cwd=tmp_path).returncode == -signal.SIGINT
    printed = subprocess.run([sys.executable, example], cwd=tmp_path, check=True, stdout=subprocess.PIPE, text=True)
    loop = fb.BOLoop.open(storage)
    assert float(printed.stdout.split()[-1]) == pytest.approx(loop.result().value, rel=1e-4)
    assert {trial.state for trial in loop.trials} <= {"done", "stopped"}
    if first_steps:
        first = loop.trials[0]
        assert (first.curve[:2], len(first.curve), len(list(first.directory.iterdir()))) == (
            first_steps,
            loop.steps,
            loop.steps,
        )
    shutil.rmtree(tmp_path)


def test_the_solver_is_tuned_on_coarse_meshes_and_answered_on_the_finest():
    script = FOLDER / "heat_sink_mesh.py"
    answer, meshes = subprocess.run(
        [sys.executable, script], check=True, capture_output=True, text=True
    ).stdout.splitlines()
    assert "'cells': 256" in answer
    assert min(json.loads(meshes.partition(":")[2])) < 256


def test_each_trial_of_a_nested_config_has_its_run_in_mlflow(tmp_path):
    subprocess.run([sys.executable, FOLDER / "team" / "tune.py"], cwd=tmp_path, check=True)
    client = mlflow.MlflowClient(f"sqlite:///{tmp_path / 'mlflow.db'}")
    trials = fb.BOLoop.open(tmp_path / "digits.db").trials
    assert [trial.state for trial in trials] == ["done"] * 10
    for trial in trials:
        logged = client.get_run(trial.attrs["mlflow run"]).data
        assert logged.metrics["error"] == trial.value
        assert logged.params["activation"] == trial.params["model"]["activation"]
        assert f"error of {trial.value:.3f}" in trial.log.read_text()


def test_ngspice_is_driven_without_a_script(tmp_path):
    assert shutil.which("ngspice"), "Install ngspice, which Debian and conda-forge both package."
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    subprocess.run(["sh", FOLDER / "filter" / "tune.sh"], cwd=tmp_path, env=os.environ | {"PATH": path}, check=True)
    result = fb.BOLoop.open(tmp_path / "filter.db").result()
    # The ladder's gain at 30 kHz in closed form.
    s = 2j * math.pi * 30e3
    shunt, series = 50 * s * result.params["shunt"], s * result.params["series"] / 50
    gain = 2 / abs((1 + shunt) * (2 + series * (1 + shunt)))
    assert result.metrics["stopband"] == pytest.approx(20 * math.log10(gain), abs=0.3)
    assert result.feasible
    assert not result.failures
