"""Guesses, earlier studies, descriptors and candidates: what good ones gain, what bad ones lose, and what they cost."""

from __future__ import annotations

import argparse
import multiprocessing
import resource
import sys
import time
from collections.abc import Callable
from functools import cache
from itertools import product
from typing import Any

import numpy as np

import fbmco as fb
from benchmarks import harness, suites
from benchmarks.functions import hartmann6
from fbmco._utils.types import Array, Params
from fbmco.space import sample

STRATEGIES = ["auto", "gp", "fit-based"]
TASKS = ["car", "phoneme", "vehicle", "australian", "kc1", "segment", "blood_transfusion", "credit_g"]
RUNS = 48


def best_so_far(loss: Callable[[Params], float], space: Any, budget: int, seed: int, **options: Any) -> list[float]:
    result = fb.minimize(loss, space, budget, seed=seed, noisy=False, progress=False, **options)
    return np.minimum.accumulate([trial.value for trial in result.trials]).tolist()


def told(space: fb.Space, loss: Callable[[Params], float], count: int, seed: int) -> fb.BOLoop:
    loop = fb.BOLoop(space, seed=seed)
    for params in space.decode(sample(space, count, np.random.default_rng(seed))):
        loop.tell(params, loss(params))
    return loop


def regret_table(name: str, run: Callable[..., harness.Row], kinds: list[str], options: argparse.Namespace) -> None:
    runs = harness.run_all(name, run, product(STRATEGIES, kinds, range(options.runs or RUNS)), options)
    trials = [10, 20, 30, 40]
    rows = [
        [strategy, kind, *(f"{np.median(harness.curves(runs, strategy, kind)[:, n - 1]):.3f}" for n in trials)]
        for strategy, kind in product(STRATEGIES, kinds)
    ]
    harness.write_table(options.out / f"{name}.md", ["Strategy", name.capitalize(), *map(str, trials)], rows)


def with_a_guess(strategy: str, kind: str, seed: int) -> harness.Row:
    """The regret is a share of a random point's median one."""
    import ioh

    f = ioh.get_problem(1 + seed % 24, 200 + seed, 5, ioh.ProblemClass.BBOB)
    rng = np.random.default_rng(seed)
    typical = np.median(f(rng.uniform(-5, 5, (500, 5)))) - f.optimum.y
    guesses = {
        "none": [],
        "within a tenth": [np.clip(f.optimum.x + rng.uniform(-1, 1, 5), -5, 5)],
        "the worst corner": [max(product([-5.0, 5.0], repeat=5), key=lambda x: f(list(x)))],
    }
    options = {"strategy": strategy, "guesses": guesses[kind]}
    return {"curve": best_so_far(lambda x: (f(x) - f.optimum.y) / typical, [(-5, 5)] * 5, 40, seed, **options)}


def guess(options: argparse.Namespace) -> None:
    regret_table("guess", with_a_guess, ["none", "within a tenth", "the worst corner"], options)


@cache
def _task(name: str) -> tuple[suites.Problem, Array, fb.Result]:
    """A problem, its losses at random points in order, and a study of it."""
    problem = suites.published("HPOBench", name, 50, 0)
    losses = np.sort([trial.value for trial in told(problem.space, problem.loss, 3000, 0).trials])
    return problem, losses, fb.minimize(problem.loss, problem.space, 50, seed=1000, noisy=False, progress=False)


def with_sources(strategy: str, kind: str, seed: int) -> harness.Row:
    """The regret is the percentage of settings that are better."""
    name = TASKS[seed % len(TASKS)]
    problem, losses, _ = _task(name)
    rng = np.random.default_rng(seed)
    space = problem.space
    centre = rng.random(len(space))
    sources = {
        "none": list,
        "three other tasks": lambda: [
            _task(other)[2] for other in rng.permutation([t for t in TASKS if t != name])[:3]
        ],
        "reversed": lambda: told(space, lambda params: -problem.loss(params), 100, seed),
        "unrelated": lambda: told(space, lambda params: np.sum((space.encode([params]) - centre) ** 2), 100, seed),
    }
    curve = best_so_far(problem.loss, space, 40, seed, strategy=strategy, learn_from=sources[kind]())
    return {"curve": (100 * np.searchsorted(losses, curve) / len(losses)).tolist()}


def sources(options: argparse.Namespace) -> None:
    regret_table("sources", with_sources, ["none", "three other tasks", "reversed", "unrelated"], options)


def with_descriptors(strategy: str, kind: str, seed: int) -> harness.Row:
    """Three parameters of 16 choices. Each choice has two hidden properties, which twelve noisy descriptors blend."""
    rng = np.random.default_rng(seed)
    hidden = rng.normal(size=(3, 16, 2))
    tables = hidden @ rng.normal(size=(3, 2, 12)) + rng.normal(0, 0.5, (3, 16, 12))
    grid = np.array(list(product(*hidden))).reshape(-1, 6)
    values = np.cos(grid @ rng.normal(0, 0.5, (6, 40)) + rng.uniform(0, 2 * np.pi, 40)).sum(axis=1).reshape(16, 16, 16)
    values = (values - values.min()) / np.ptp(values)
    given = {"none": [None] * 3, "true": tables, "shuffled": tables[:, rng.permutation(16)]}[kind]
    space = {name: fb.Categorical(range(16), descriptors=table) for name, table in zip("abc", given, strict=True)}
    return {"curve": best_so_far(lambda p: values[p["a"], p["b"], p["c"]], space, 40, seed, strategy=strategy)}


def descriptors(options: argparse.Namespace) -> None:
    regret_table("descriptors", with_descriptors, ["none", "true", "shuffled"], options)


def among_candidates(strategy: str, seed: int) -> harness.Row:
    problem = suites.published("HPOLib", ["protein_structure", "slice_localization"][seed % 2], 100, 0)
    trials = told(problem.space, problem.loss, 2000, seed).trials
    good = np.quantile([trial.value for trial in trials], 0.01)
    space = fb.Candidates([trial.params for trial in trials])
    options: Any = {"strategy": strategy, "noisy": False, "progress": False, "stop": fb.Target(good)}
    return {"curve": fb.minimize(problem.loss, space, 200, seed=seed, **options).nfev}


def candidates(options: argparse.Namespace) -> None:
    runs = harness.run_all("candidates", among_candidates, product(STRATEGIES, range(options.runs or RUNS)), options)
    rows = [[strategy, harness.summary(harness.curves(runs, strategy))] for strategy in STRATEGIES]
    rows.append(["random picks, by the geometric distribution", round(np.log(0.5) / np.log(0.99))])
    harness.write_table(options.out / "candidates.md", ["Strategy", "Trials to one of the best 1%"], rows)


def _hartmann(params: Params) -> float:
    return float(hartmann6(np.array(list(params.values()))))


def _listed(count: int) -> fb.Candidates:
    return fb.Candidates.of_columns(dict(zip("abcdef", np.random.default_rng(0).random((6, count)), strict=True)))


def _peak_with_a_million() -> float:
    fb.minimize(_hartmann, _listed(1_000_000), 20, seed=0, progress=False)
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)


def cost(options: argparse.Namespace) -> None:
    """The mean time of an ask over 40 trials, with the fitting of the sources' models included."""
    space = fb.Space(dict.fromkeys("abcdef", fb.Real(0, 1)))
    earlier = [told(space, _hartmann, 1000, seed) for seed in range(3)]
    cases = {"plain": (space, []), "sources": (space, earlier), "candidates": (_listed(100_000), [])}
    seconds = dict.fromkeys(product(STRATEGIES, cases), 0.0)
    for seed, (strategy, case) in product(range(options.runs or 3), seconds):
        start = time.process_time()
        best_so_far(_hartmann, cases[case][0], 40, seed, strategy=strategy, learn_from=cases[case][1])
        seconds[strategy, case] += time.process_time() - start
    rows = [[s, *(f"{seconds[s, case] / seconds[s, 'plain']:.1f}" for case in list(cases)[1:])] for s in STRATEGIES]
    harness.write_table(options.out / "cost.md", ["Strategy", "Three sources of 1,000", "100,000 candidates"], rows)
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        print(f"A million candidates: the process peaks at {pool.apply(_peak_with_a_million):.0f} MB.")


if __name__ == "__main__":
    harness.main(__doc__, [guess, sources, descriptors, candidates, cost])
