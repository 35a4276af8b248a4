"""Design under uncertainty: whether its error bars and its chances are true, and what an ask costs."""

from __future__ import annotations

import argparse
import time
import tracemalloc
from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import product
from typing import Any

import numpy as np
from scipy import stats

import fbmco as fb
from benchmarks import harness

BUDGET = 50


@dataclass(frozen=True)
class Case:
    """`f` takes two design parameters in [0, 1] and the inputs, as numbers or as arrays."""

    f: Callable[..., Any]
    inputs: list[Any]
    goal: fb.Minimize = field(default_factory=fb.Minimize)
    limit: Callable[..., Any] | None = None  # at most 0, with probability 0.95
    scatter: float | None = None


NORMALS, LOADS = [stats.norm(), stats.norm()], [stats.gumbel_r(1, 0.15), stats.lognorm(0.1)]
CASES = {
    "smooth: a mean": Case(lambda a, b, u, v: (a - np.exp(u / 3) / 2) ** 2 + np.sin(3 * b + v / 2) * (1 + a), NORMALS),
    "smooth: a quantile with scatter": Case(
        lambda a, b: np.cos(7 * a) * a + 3 * (b - a / 2) ** 2, [], fb.Minimize(quantile=0.9), scatter=0.05
    ),
    "kinked: a mean": Case(lambda a, b, u, v: 2 * a + b + 6 * np.maximum(u - 2 * a * v - b**2, 0), LOADS),
    "kinked: the worst tenth": Case(
        lambda a, b, u, v: np.abs(3 * a - u) + np.abs(2 * b - u * v), LOADS, fb.Minimize(worst=0.1)
    ),
    "jumping: a rare fine": Case(lambda a, b, u, v: a + (b - 0.5) ** 2 + 3 * (u > (0.8 + a + b / 4) * v), LOADS),
    "jumping: a ruinous fine": Case(lambda a, b, u, v: a + b + 30 * (u * v > 3 * a + b**2), LOADS),
    "jumping: a tariff": Case(
        lambda a, b, u, v: np.floor(3 * a + u) / 2 + (2 * a - 1.5) ** 2 + (b - v / 4) ** 2, NORMALS
    ),
    "limit: smooth": Case(lambda a, b, u, v: a + b, LOADS, limit=lambda a, b, u, v: u / v - 4 * np.sqrt(a * b) - 0.2),
    "limit: two ways to fail": Case(
        lambda a, b, u, v: 2 * a + b, NORMALS, limit=lambda a, b, u, v: np.maximum(u - 4 * a, v + u / 3 - 5 * b)
    ),
    "limit: pass or fail": Case(lambda a, b, u, v: a + b, LOADS, limit=lambda a, b, u, v: 1.0 * (u > (2 * a + b) * v)),
}


def answer_run(name: str, seed: int) -> harness.Row:
    case = CASES[name]
    space: dict[str, Any] = {each: fb.Real(0, 1, scatter=case.scatter) for each in "ab"}
    space |= {each: fb.Uncertain(distribution) for each, distribution in zip("uv", case.inputs, strict=False)}
    functions = {"f": case.f} | ({"g": case.limit} if case.limit else {})
    goals = {"f": case.goal} | ({"g": fb.Limit(upper=0)} if case.limit else {})

    def objective(params: dict[str, float]) -> dict[str, float]:
        return {metric: float(f(**params)) for metric, f in functions.items()}

    result = fb.optimize(objective, space, goals, BUDGET, seed=seed, progress=False)
    units = stats.qmc.Sobol(2, rng=0).random(2**17).T
    draws = [result.params[n] + (case.scatter or 0) * stats.norm.ppf(u) for n, u in zip("ab", units, strict=True)]
    draws += [distribution.ppf(u) for distribution, u in zip(case.inputs, units, strict=False)]
    if case.limit:
        truth = np.mean(case.limit(*draws) <= 0)
        value, stderr = result.probabilities["g"], result.probability_stderrs["g"]
    else:
        values, value, stderr = np.sort(case.f(*draws)), result.value, result.stderr or 0.0
        worst = values[-round((case.goal.worst or 1) * len(values)) :]
        truth = np.quantile(values, case.goal.quantile) if case.goal.quantile else worst.mean()
    return {"truth": float(truth), "value": value, "stderr": stderr, "feasible": result.feasible, **result.params}


def answers(options: argparse.Namespace) -> None:
    runs = harness.run_all("answers", answer_run, product(CASES, range(100, 100 + (options.runs or 100))), options)
    rows = []
    for name, case in CASES.items():
        truth, value, stderr, feasible = (
            harness.curves(runs, name, field=each) for each in ("truth", "value", "stderr", "feasible")
        )
        figures = [np.mean(np.abs(value - truth) <= 2 * stderr), np.median(stderr), np.mean(truth)]
        claims = [f"{feasible.mean():.2f}", f"{np.mean(truth[feasible] >= 0.93):.2f}"] if case.limit else ["", ""]
        rows.append([name, *(f"{figure:.3g}" for figure in figures), *claims])
    header = ["Problem", "Covered", "Standard error", "True value", "Called feasible", "Of those, hold with 0.93"]
    harness.write_table(options.out / "answers.md", header, rows)


def cost(options: argparse.Namespace) -> None:
    """An ask with 10 design parameters and 10 uncertain inputs, as the study grows."""
    space: dict[str, Any] = {f"x{i}": fb.Real(0, 1) for i in range(10)}
    space |= {f"w{i}": fb.Uncertain(stats.uniform()) for i in range(10)}
    loop = fb.BOLoop(space, goals={"f": fb.Minimize(worst=0.1)}, seed=0)
    rng, rows, first = np.random.default_rng(0), [], 0.0
    for size in (50, 500):
        for x in rng.random((size - len(loop.trials), 20)):
            loop.tell(dict(zip(space, x, strict=True)), {"f": np.sum((x[:10] - x[10:]) ** 2) + np.sin(5 * x[0])})
        start = time.process_time()
        loop.exclude(loop.ask())
        first = first or time.process_time() - start
        ratio = (time.process_time() - start) / first
        tracemalloc.start()
        loop.exclude(loop.ask())
        rows.append([size, f"{ratio:.1f}", f"{tracemalloc.get_traced_memory()[1] / 1e6:.0f}"])
        tracemalloc.stop()
    harness.write_table(options.out / "cost.md", ["Trials", "Time for an ask", "Its peak memory, MB"], rows)


if __name__ == "__main__":
    harness.main(__doc__, [answers, cost])
