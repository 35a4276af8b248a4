import gc
import json
import os
import shlex
import subprocess
import sys
from pathlib import Path

# The suite runs in several processes, whose libraries' own threads would only fight over the cores.
for pool in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ.setdefault(pool, "1")

import numpy as np  # noqa: E402
import pytest  # noqa: E402

from fbmco._utils.global_state import isolated_numerics  # noqa: E402
from fbmco.cli.main import main  # noqa: E402

# A suite that is started in the background, or under nohup, passes on ignored signals to its children.
PREAMBLE = f"""
import os, signal, sys, time
signal.signal(signal.SIGINT, signal.default_int_handler)
signal.signal(signal.SIGHUP, signal.SIG_DFL)
sys.path.insert(0, {str(Path(__file__).parents[1])!r})
import fbmco as fb
from tests.problems import SQUARE, bowl
"""


def pytest_addoption(parser):
    parser.addoption("--reseed", type=int, help="mix this into every seed, to find the tests that rest on one")


def pytest_configure(config):
    if (salt := config.getoption("reseed")) is not None:
        default_rng = np.random.default_rng

        def salted(seed=None):
            is_numbers = isinstance(seed, int | list | np.integer | np.ndarray)
            return default_rng([salt, *map(int, np.ravel(np.array(seed, dtype=object)))] if is_numbers else seed)

        np.random.default_rng = salted


def pytest_collection_finish():
    gc.freeze()  # or each full collection would walk through all of torch


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def python(tmp_path, monkeypatch):
    """Starts a script in a temporary folder, which is also the test's."""
    monkeypatch.chdir(tmp_path)
    started = []

    def start(code, **options):
        script = tmp_path / f"script_{len(started)}.py"
        script.write_text(PREAMBLE + code)
        command = [sys.executable, "-u", script]
        started.append(subprocess.Popen(command, stdout=subprocess.PIPE, text=True, start_new_session=True, **options))
        return started[-1]

    yield start
    for process in started:
        with process:
            process.kill()


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Runs a line of `fbmco` in a temporary folder. It gives the output, parsed after --json, or else the error."""
    monkeypatch.chdir(tmp_path)

    def call(line, *more, status=0):
        assert main([*shlex.split(line), *more]) == status
        printed = capsys.readouterr()
        return printed.err if status else json.loads(printed.out) if "--json" in line else printed.out

    return call


@pytest.fixture(autouse=True)
def _single_threaded_algebra():
    with isolated_numerics():
        yield
