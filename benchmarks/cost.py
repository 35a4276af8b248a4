"""A budget in cost, and a cheap approximation, against the same search with no thought for either."""

from __future__ import annotations

import argparse
import contextlib
import time
import warnings
from collections.abc import Callable
from itertools import product
from typing import Any

import numpy as np

import fbmco as fb
from benchmarks import harness
from benchmarks.functions import hartmann6
from benchmarks.optimizers import Spent
from examples.heat_sink_mesh import peak_temperature
from fbmco._utils.types import Params

ALLOWANCE = 15  # in evaluations at the target level, or of average cost
MOST_TRIALS = 200
Evaluate = Callable[[Params], tuple[float, float]]  # a value and its cost


def _cube(names: Any) -> dict[str, Any]:
    return dict.fromkeys(names, fb.Real(0, 1))


def heat_sink(seed: int) -> tuple[dict[str, Any], Evaluate]:
    """The cost is that of a sparse solver in two dimensions, the cube of the cells along a side."""
    space = _cube(["x1", "y1", "x2", "y2"]) | {"cells": fb.Fidelity(fb.Integer(8, 48, log=True))}
    return space, lambda params: (peak_temperature(params), (params["cells"] / 48) ** 3)


def _with_levels(cheap: Callable[[Any], float]) -> tuple[dict[str, Any], Evaluate]:
    def evaluate(params: Params) -> tuple[float, float]:
        x, level = np.array([params[name] for name in "abcdef"]), params["level"]
        return level * float(hartmann6(x)) + (1 - level) * cheap(x), 100 ** (level - 1)

    return _cube("abcdef") | {"level": fb.Fidelity(fb.Real(0, 1))}, evaluate


def shifted(seed: int) -> tuple[dict[str, Any], Evaluate]:
    shift = np.random.default_rng(seed).normal(0, 0.05, 6)
    return _with_levels(lambda x: float(hartmann6(x + shift)) - 1)


def unrelated(seed: int) -> tuple[dict[str, Any], Evaluate]:
    waves = np.random.default_rng(seed).normal(0, 3, 6)
    return _with_levels(lambda x: 3 * float(np.sin(waves @ x)))


def uneven_costs(seed: int) -> tuple[dict[str, Any], Evaluate]:
    """No fidelity. The cost grows some hundredfold along a random direction, so the optimum may be cheap or dear."""
    slopes = np.random.default_rng(seed).normal(0, 1.5, 6)
    mean = np.prod(np.expm1(slopes) / slopes)

    def evaluate(params: Params) -> tuple[float, float]:
        x = np.array(list(params.values()))
        return float(hartmann6(x)), float(np.exp(slopes @ x) / mean / 2)

    return _cube("abcdef"), evaluate


PROBLEMS = {
    "A heat equation on a mesh": heat_sink,
    "Hartmann 6, with a shifted cheap level": shifted,
    "Hartmann 6, with an unrelated cheap level": unrelated,
    "Hartmann 6, with uneven costs and no fidelity": uneven_costs,
}


def run(name: str, seed: int, is_aware: bool) -> harness.Row:
    """The evaluation that overruns the allowance does not count."""
    parameters, evaluate = PROBLEMS[name](seed)
    target = fb.Space(parameters).target_fidelity
    spent, best, inside = [0.0], [np.inf], [0.0]

    def objective(params: Params) -> dict[str, float]:
        start = time.process_time()
        value, cost = evaluate(params := target | params)
        inside[0] += time.process_time() - start
        if spent[-1] + cost > ALLOWANCE or len(spent) > MOST_TRIALS:
            raise Spent
        spent.append(spent[-1] + cost)
        best.append(min(best[-1], value) if params | target == params else best[-1])
        return {"value": value, "cost": cost}

    space = parameters if is_aware else {name: each for name, each in parameters.items() if name not in target}
    budget = fb.Cost(ALLOWANCE, metric="cost") if is_aware else MOST_TRIALS
    start = time.process_time()
    with contextlib.suppress(Spent), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        fb.optimize(objective, space, {"value": fb.Minimize()}, budget, seed=seed, noisy=False, progress=False)
    curve = np.array(best)[np.searchsorted(spent, np.linspace(0, ALLOWANCE, 41)[1:], "right") - 1]
    return {"curve": curve.tolist(), "seconds": (time.process_time() - start - inside[0]) / len(spent)}


def blind(options: argparse.Namespace) -> None:
    runs = harness.run_all("cost-blind", run, product(PROBLEMS, range(options.runs or 25), [True, False]), options)
    rows = []
    for name in PROBLEMS:
        aware, plain = ([row for case, row in runs.items() if case[::2] == (name, kind)] for kind in (True, False))
        ours, theirs = (np.array([row["curve"] for row in each]) for each in (aware, plain))
        wins = ((ours < theirs) + (ours == theirs) / 2).mean(axis=0)
        ahead = np.flatnonzero(np.mean(ours <= theirs[:, -1:], axis=0) >= 0.5)
        level = f"{(ahead[0] + 1) / 40:.2f}" if len(ahead) else "never"
        slowdown = np.mean([row["seconds"] for row in aware]) / np.mean([row["seconds"] for row in plain])
        rows.append([name, len(ours), f"{wins[-1]:.2f}", f"{wins[19]:.2f}", level, f"{slowdown:.1f}"])
    header = ["Problem", "Runs", "At the end", "At half", "Share of the allowance to its result", "Time of an ask"]
    harness.write_table(options.out / "cost-blind.md", header, rows)


if __name__ == "__main__":
    harness.main(__doc__, [blind])
