"""Run the examples. The name keeps this out of `make test`; `make test-examples` installs what it needs."""

import json
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest

import fbmco as fb

EXAMPLES = sorted(Path(__file__).parents[1].glob("examples/tune_*.py"))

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
    script = Path(__file__).parents[1] / "examples" / "heat_sink_mesh.py"
    answer, meshes = subprocess.run(
        [sys.executable, script], check=True, capture_output=True, text=True
    ).stdout.splitlines()
    assert "'cells': 256" in answer
    assert min(json.loads(meshes.partition(":")[2])) < 256
