"""Several objectives, limits and calibration: against other libraries, and the cost of an ask."""

from __future__ import annotations

import argparse
import resource
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from itertools import product
from typing import Any

import numpy as np

import fbmco as fb
from benchmarks import harness
from benchmarks.compare import TIE
from benchmarks.goal_problems import SUITES, Metrics, Problem
from benchmarks.optimizers import suggest, timed
from fbmco._utils.types import Array, Params
from fbmco.problem import Goals
from fbmco.strategies import Auto

Objective = Callable[[Params], Metrics]
SEEDS = {"fronts": 3, "limits": 3, "curves": 8}


class OnlyGlobal(Auto):
    auto_settings = replace(Auto.auto_settings, takes_local_steps=False)


def fbmco(problem: Problem, objective: Objective, seed: int, strategy: Any = "auto") -> None:
    options = {"seed": seed, "noisy": False, "progress": False, "strategy": strategy}
    fb.optimize(objective, problem.space, problem.goals, problem.budget, **options)


def sum_of_squares(problem: Problem, objective: Objective, seed: int) -> None:
    residuals = Goals(problem.goals).residuals
    options: dict[str, Any] = {"seed": seed, "noisy": False, "progress": False}
    fb.minimize(lambda params: np.sum(residuals(objective(params)) ** 2), problem.space, problem.budget, **options)


def optuna_study(sampler: str, problem: Problem, objective: Objective, seed: int) -> None:
    import optuna

    goals = Goals(problem.goals)

    def measured(trial: Any) -> list[float]:
        metrics = objective(suggest(problem.space, trial))
        for name in goals.limited:
            trial.set_constraint(name, metrics[name])
        return [metrics[name] for name in goals.objectives]

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    options = {"deterministic_objective": True} if sampler == "GPSampler" else {}
    made = getattr(optuna.samplers, sampler)(seed=seed, **options)
    optuna.create_study(directions=["minimize"] * len(goals.objectives), sampler=made).optimize(
        measured, problem.budget
    )


def least_squares(solver: str, problem: Problem, objective: Objective, seed: int) -> None:
    """From random starts, while the budget lasts."""
    import dfols
    from scipy import optimize

    rng = np.random.default_rng(seed)
    dim = len(problem.space)
    cube = (np.zeros(dim), np.ones(dim))

    def residuals(point: Array) -> Array:
        return Goals(problem.goals).residuals(objective(problem.space.decode(point[None])[0]))

    solve = partial(dfols.solve, do_logging=False) if solver == "DFO-LS" else optimize.least_squares
    while True:
        solve(residuals, rng.uniform(0.1, 0.9, dim), bounds=cube)


# Each rival, and the suites that it takes.
RIVALS: dict[str, tuple[Callable[..., None], tuple[str, ...]]] = {
    "Optuna GP": (partial(optuna_study, "GPSampler"), ("fronts", "limits")),
    "Optuna TPE": (partial(optuna_study, "TPESampler"), ("fronts", "limits")),
    "DFO-LS": (partial(least_squares, "DFO-LS"), ("curves",)),
    "SciPy's least_squares": (partial(least_squares, "SciPy"), ("curves",)),
    "fbmco on the sum of squares": (sum_of_squares, ("curves",)),
    "fbmco without local steps": (partial(fbmco, strategy=OnlyGlobal()), tuple(SUITES)),
}


def run(suite: str, name: str, seed: int, optimizer: str) -> harness.Row:
    problem = SUITES[suite][name](seed)
    rows: list[Metrics] = []

    def evaluate(params: Params) -> Metrics:
        rows.append(problem.metrics(params))
        return rows[-1]

    optimize = RIVALS[optimizer][0] if optimizer in RIVALS else fbmco
    _, seconds = timed(lambda objective: optimize(problem, objective, seed), evaluate, problem.budget)
    counts = (np.linspace(0.25, 1, 16) * problem.budget).astype(int)
    return {"scores": [problem.score(rows[:count]) for count in counts], "seconds": seconds}


def peers(options: argparse.Namespace) -> None:
    rows = []
    for suite, problems in SUITES.items():
        rivals = [name for name, (_, suites) in RIVALS.items() if suite in suites]
        cases = product([suite], problems, range(options.runs or SEEDS[suite]), ["fbmco", *rivals])
        runs = harness.run_all("goals", run, cases, options)

        def field(optimizer: str, name: str, runs: Any = runs) -> Array:
            return np.array([row[name] for case, row in runs.items() if case[-1] == optimizer])

        for rival in rivals:
            ours, theirs = (field(who, "scores").clip(None if suite == "fronts" else TIE) for who in ("fbmco", rival))
            wins = (ours < theirs) + (ours == theirs) / 2
            ratio = field(rival, "seconds").mean() / field("fbmco", "seconds").mean()
            rows.append([suite, rival, len(wins), f"{wins[:, -1].mean():.2f}", f"{wins.mean():.2f}", f"{ratio:.2g}"])
    header = ["Suite", "Against", "Runs", "At the end", "Throughout", "Its time, fbmco = 1"]
    harness.write_table(options.out / "goals.md", header, rows)


def ask_cost(objectives: int, limits: int, length: int, trials: int) -> harness.Row:
    """The mean time of twelve asks in 6 dimensions, after so many trials were told."""
    rng = np.random.default_rng(0)
    centres, directions, waves = rng.random((objectives, 6)), rng.normal(size=(limits, 6)), rng.normal(size=(length, 6))
    goals: dict[str, Any] = {f"loss {index}": fb.Minimize() for index in range(objectives)}
    goals |= {f"limit {index}": fb.Limit(upper=0.5) for index in range(limits)}

    def metrics(x: Array) -> Metrics:
        values = [*np.sum((x - centres) ** 2, axis=1), *np.sin(directions @ (x - 0.5))]
        return dict(zip(goals, values, strict=True)) | ({"curve": np.sin(waves @ (x - 0.3))} if length else {})

    loop = fb.BOLoop([(0, 1)] * 6, goals=goals | ({"curve": fb.Match(np.full(length, 0.1))} if length else {}), seed=0)
    for x in rng.random((trials, 6)):
        loop.tell(x, metrics(x))
    start = time.process_time()
    for _ in range(12):
        trial = loop.ask()
        loop.tell(trial, metrics(loop.space.as_array(trial.params)))
    return {
        "seconds": time.process_time() - start,
        "megabytes": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3,
    }


def costs(options: argparse.Namespace) -> None:
    cases = [(1, 0, 0, 60), *((1, limits, 0, 60) for limits in (1, 5, 10, 20))]
    cases += [*((objectives, 0, 0, 60) for objectives in (2, 3, 4, 6)), (3, 0, 0, 2000)]
    cases += [(0, 0, 1000, 60), (0, 0, 10_000, 60)]
    measured = []
    for case in cases:
        with ProcessPoolExecutor(1) as pool:  # a process each, for its peak memory
            measured.append(pool.submit(ask_cost, *case).result())
    rows = [
        [
            *(f"{count:,}" for count in case),
            f"{cost['seconds'] / measured[0]['seconds']:.1f}",
            f"{cost['megabytes']:.0f}",
        ]
        for case, cost in zip(cases, measured, strict=True)
    ]
    header = ["Objectives", "Limits", "Length of a curve", "Trials", "Time for an ask", "Peak memory, MB"]
    harness.write_table(options.out / "goals-costs.md", header, rows)


if __name__ == "__main__":
    harness.main(__doc__, [peers, costs])
