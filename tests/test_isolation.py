"""The user's process is left as it was."""

import gc
import subprocess
import sys
import tracemalloc

import numpy as np
import pytest
import torch
from gpytorch.kernels import MaternKernel

import fbmco as fb
from fbmco.acquisition import MaxValueEntropySearch, MultiStart
from fbmco.strategies import BayesianOptimization
from fbmco.surrogates import GP, Posterior
from tests.problems import SQUARE, bowl, params_of


def run_python(code):
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert (done.returncode, done.stdout, done.stderr) == (0, "", "")


def test_torch_is_not_loaded_until_a_torch_part_is_used():
    run_python("""
import sys, fbmco as fb
fb.minimize(lambda p: p["a"], fb.Space({"a": fb.Real(0, 1)}), 7, progress=False)
assert not {"torch", "sklearn"} & sys.modules.keys()
""")


def test_importing_and_running_change_no_global_state():
    run_python("""
import logging, os, random, warnings
import numpy as np, torch, threadpoolctl

pools = threadpoolctl.ThreadpoolController()

def state():
    return (
        random.getstate(), np.random.get_state()[1].tolist(), np.random.get_state()[2], np.geterr(),
        torch.get_rng_state().tolist(), torch.get_default_dtype(), torch.get_num_threads(), pools.info(),
        list(warnings.filters), list(logging.root.handlers), logging.root.level,
        {name: value for name, value in os.environ.items() if not name.startswith("KMP_")},
    )

before = state()
import fbmco as fb
from fbmco.acquisition import MaxValueEntropySearch
from fbmco.strategies import BayesianOptimization

def objective(x):
    assert state() == before
    return x.sum()

for strategy in ("auto", "forest", BayesianOptimization(acquisition=MaxValueEntropySearch())):
    assert not fb.minimize(objective, [(0, 1)], 7, strategy=strategy, progress=False).failures
assert state() == before
""")


def test_what_a_library_sets_for_itself_stays_set():
    run_python("""
import os
for name in ("KMP_DUPLICATE_LIB_OK", "KMP_INIT_AT_FORK"):
    os.environ.pop(name, None)
import fbmco.sklearn
assert {"KMP_DUPLICATE_LIB_OK", "KMP_INIT_AT_FORK"} <= os.environ.keys()
""")


def test_torch_parts_work_without_gradients_enabled():
    strategy = BayesianOptimization(GP(MaternKernel()), MaxValueEntropySearch(), MultiStart(32, 1))
    usual = fb.minimize(bowl, SQUARE, 7, seed=0, strategy=strategy)
    with torch.no_grad(), np.errstate(all="raise"):
        assert params_of(fb.minimize(bowl, SQUARE, 7, seed=0, strategy=strategy)) == params_of(usual)


def test_an_objective_may_reseed_numpy_and_change_its_params():
    def rude(params):
        np.random.seed(0)  # noqa: NPY002
        value = bowl(params)
        params.clear()
        return value

    assert params_of(fb.minimize(rude, SQUARE, 9, seed=0)) == params_of(fb.minimize(bowl, SQUARE, 9, seed=0))


@pytest.mark.slow
def test_memory_holds_only_the_trials_after_a_thousand(rng):
    loop = fb.BOLoop([(0, 1)] * 3, seed=0, noisy=False, trial_directories="/t")  # each trial holds that path
    loop.run(np.sum, 10)
    tracemalloc.start()
    for _ in range(10):
        for x in rng.random((98, 3)):
            loop.tell(x, x.sum())
        loop.run(np.sum, len(loop.trials) + 2)
    gc.collect()
    held = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert held < 1600 * len(loop.trials)
    assert not any(type(thing) in Posterior.__subclasses__() and len(thing.data) > 500 for thing in gc.get_objects())
