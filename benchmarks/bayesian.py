"""Classic Bayesian optimisation: surrogates on Ackley's function, acquisitions under noise, and BoTorch's GP."""

from __future__ import annotations

import argparse
import time
from itertools import product

import numpy as np

import fbmco as fb
from benchmarks import harness
from benchmarks.functions import FUNCTIONS
from fbmco.acquisition import AugmentedExpectedImprovement, ExpectedImprovement
from fbmco.space import RandomDesign
from fbmco.strategies import BayesianOptimization
from fbmco.surrogates import GP, BoTorchModel, Forest, Reinterpolated

BUDGET, CHECK_EVERY = 60, 5
SURROGATES = {
    "GP, Matérn 3/2": {"strategy": BayesianOptimization(GP("matern32"))},
    "random forest": {"strategy": BayesianOptimization(Forest(bootstrap=True, random_splits=False))},
    "extra trees": {"strategy": BayesianOptimization(Forest())},
    "random search": {"design": RandomDesign(BUDGET)},
}
UNDER_NOISE = {
    "EI": BayesianOptimization(GP(), ExpectedImprovement()),
    "AEI": BayesianOptimization(GP(), AugmentedExpectedImprovement()),
    "reinterpolation": BayesianOptimization(Reinterpolated(), ExpectedImprovement()),
}
NOISE = {"Branin": 2.0, "Ackley 2": 1.0, "Hartmann 6": 0.2}
ENGINES = {"GP()": GP(), "BoTorchModel()": BoTorchModel()}
ENGINE_BUDGETS = {"Branin": 30, "Ackley 2": 30, "Hartmann 6": 50}


def exact_run(method: str, seed: int) -> harness.Row:
    function = FUNCTIONS["Ackley 2"]
    result = fb.minimize(
        function.regret, function.bounds, BUDGET, seed=seed, noisy=False, progress=False, **SURROGATES[method]
    )
    return {"curve": np.minimum.accumulate([trial.value for trial in result.trials]).tolist()}


def noisy_run(name: str, method: str, seed: int) -> harness.Row:
    """The true regret of the recommended point, as the run goes on."""
    function = FUNCTIONS[name]
    rng = np.random.default_rng(seed)
    curve = []
    loop = fb.BOLoop(function.bounds, seed=seed, noisy=True, strategy=UNDER_NOISE[method])
    for count in range(1, BUDGET + 1):
        trial = loop.ask()
        loop.tell(trial, function.regret(loop.space.as_array(trial.params)) + NOISE[name] * rng.normal())
        if count % CHECK_EVERY == 0:
            curve.append(float(function.regret(loop.result().x)))
    return {"curve": curve}


def engine_run(seed: int, name: str, engine: str) -> harness.Row:
    function = FUNCTIONS[name]
    options = {"seed": seed, "noisy": False, "progress": False, "strategy": BayesianOptimization(ENGINES[engine])}
    fb.minimize(function.regret, function.bounds, 3, **options)  # so that imports are not on its time
    start = time.process_time()
    result = fb.minimize(function.regret, function.bounds, ENGINE_BUDGETS[name], **options)
    return {"regret": result.value, "seconds": time.process_time() - start}


def surrogates(options: argparse.Namespace) -> None:
    seeds = range(options.runs or 20)
    runs = harness.run_all("surrogates", exact_run, product(SURROGATES, seeds), options)
    curves = {method: harness.curves(runs, method) for method in SURROGATES}
    harness.plot_curves(options.out / "surrogates.png", {"Ackley 2": curves}, "regret")
    rows = [[method, harness.summary(curve[:, -1])] for method, curve in curves.items()]
    harness.write_table(options.out / "surrogates.md", ["Method", "Regret"], rows)


def noise(options: argparse.Namespace) -> None:
    seeds = range(options.runs or 20)
    runs = harness.run_all("noise", noisy_run, product(NOISE, UNDER_NOISE, seeds), options)
    panels = {
        f"{name}, σ = {std:g}": {m: harness.curves(runs, name, m) for m in UNDER_NOISE} for name, std in NOISE.items()
    }
    harness.plot_curves(options.out / "noise.png", panels, "true regret of the answer", step=CHECK_EVERY)
    rows = [[title, *(harness.summary(c[:, -1]) for c in curves.values())] for title, curves in panels.items()]
    harness.write_table(options.out / "noise.md", ["Problem", *UNDER_NOISE], rows)


def engines(options: argparse.Namespace) -> None:
    seeds = range(options.runs or 10)
    runs = harness.run_all("engines", engine_run, product(seeds, ENGINE_BUDGETS, ENGINES), options)
    rows = []
    for name, budget in ENGINE_BUDGETS.items():
        ours, theirs = ([runs[seed, name, engine] for seed in seeds] for engine in ENGINES)
        regrets = [harness.summary([run["regret"] for run in each]) for each in (ours, theirs)]
        ratio = sum(run["seconds"] for run in theirs) / sum(run["seconds"] for run in ours)
        rows.append([name, budget, *regrets, f"{ratio:.1f}"])
    harness.write_table(options.out / "engines.md", ["Problem", "Evaluations", *ENGINES, "Time, GP() = 1"], rows)


if __name__ == "__main__":
    harness.main(__doc__, [surrogates, noise, engines])
