"""Probability Collectives: the review's experiments, peers at equal evaluations, and cost against size."""

from __future__ import annotations

import argparse
import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from itertools import combinations, pairwise, product
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy import optimize

import fbmco as fb
from benchmarks import harness
from fbmco._utils.types import Array, Indices, Params
from fbmco.mco import Cooling, Term
from fbmco.strategies import Collectives

CAPACITY = 100.0
BINS = 60
QUEENS = 12


def peaks(point: Array) -> float:
    x, y = point
    hills = 3 * (1 - x) ** 2 * math.exp(-(x**2) - (y + 1) ** 2) - math.exp(-((x + 1) ** 2) - y**2) / 3
    return hills - 10 * (x / 5 - x**3 - y**5) * math.exp(-(x**2) - y**2)


def peaks_run(seed: int) -> harness.Row:
    table_1 = Collectives(population=10, step=0.1, aging=0.5, cooling=Cooling(0.25, every=10, start=1.0, floor=0.05))
    result = fb.minimize(peaks, [(-3, 3)] * 2, 660, seed=seed, noisy=False, strategy=table_1, progress=False)
    iterations = 0.0
    found = None
    for trial in result.trials:
        iterations += (trial.origin == "collectives") / 10
        if found is None and "probable" in trial.origin and trial.value is not None and trial.value < -6.4:
            found = round(iterations)
    return {"iterations": found, "value": result.value}


def peaks_function(options: argparse.Namespace) -> None:
    runs = harness.run_all("peaks", peaks_run, product(range(options.runs or 50)), options).values()
    found = [run["iterations"] for run in runs if run["iterations"]]
    row = [
        f"{len(found)} of {len(runs)}",
        sum(n <= 30 for n in found),
        harness.summary(found),
        f"{np.median([r['value'] for r in runs]):.4f}",
    ]
    harness.write_table(options.out / "peaks.md", ["Found", "Within 30 iterations", "Iterations", "Median best"], [row])


def brachistochrone(options: argparse.Namespace) -> None:
    """From (0, 0) down to (1, 0.5). A straight segment's time is exact, which avoids the singularity at the start."""
    count = 20
    drop = 0.5
    names = [f"y{i}" for i in range(1, count)]

    def segment(start: float, end: float) -> float:
        return 2 * math.hypot(1 / count, end - start) / (math.sqrt(2 * 9.81 * start) + math.sqrt(2 * 9.81 * end))

    def duration(params: Params) -> float:
        return sum(segment(*pair) for pair in pairwise([0, *params.values(), drop]))

    terms = [Term(pair, segment) for pair in pairwise(names)]
    terms += [Term(names[:1], lambda y: segment(0, y)), Term(names[-1:], lambda y: segment(y, drop))]
    angle = optimize.brentq(lambda a: (1 - math.cos(a)) / (a - math.sin(a)) - drop, 0.1, 6)
    radius = drop / (1 - math.cos(angle))
    angles = np.linspace(0, angle, 500)
    x = np.linspace(0, 1, count + 1)
    cycloid = (radius * (angles - np.sin(angles)), radius * (1 - np.cos(angles)))
    figure = Figure((5.5, 3.2), layout="constrained")
    rows = []
    axes = figure.add_subplot(xlabel="x", ylabel="depth", ylim=(0.6, 0))
    axes.plot(*cycloid, color="black", label="cycloid")
    for update in ("nearest-newton", "brouwer", "serial-brouwer"):
        strategy = Collectives(terms=terms, update=update, step=0.5 if "newton" in update else None)
        result = fb.minimize(duration, dict.fromkeys(names, fb.Real(0.01, 0.7)), 1, seed=0, strategy=strategy)
        axes.plot(x, path := np.r_[0, result.x, drop], ".", label=update)
        excess = result.value / (angle * math.sqrt(radius / 9.81)) - 1
        rows.append([update, f"{excess:.2%}", f"{np.abs(path - np.interp(x, *cycloid)).max():.3f}"])
    axes.legend(frameon=False)
    figure.savefig(options.out / "brachistochrone.png", dpi=90)
    harness.write_table(
        options.out / "brachistochrone.md", ["Update", "Time above the cycloid's", "Greatest gap"], rows
    )


@dataclass(frozen=True)
class Puzzle:
    agents: int
    moves: int
    cost: Callable[[Indices], float]
    score: Callable[[Indices], float]  # what is reported
    local: Callable[[list[str]], dict[str, Any]]  # what a collective is told of the structure


def packing(seed: int) -> Puzzle:
    """Falkenauer's triplets: 20 bins, each filled exactly by a large item and two smaller ones."""
    rng = np.random.default_rng(seed)
    large = rng.uniform(38, 49, 20)
    small = rng.uniform(25, (CAPACITY - large) / 2)
    sizes = rng.permutation(np.r_[large, small, CAPACITY - large - small]) - 1e-9

    def waste(load: Array) -> Array:
        """Nothing if empty or full. It is concave, so that filling a fuller bin pays, and overfilling costs dearly."""
        return np.where(load > CAPACITY, 15 + 2 * (load - CAPACITY), load * (1 - load / CAPACITY))

    def utilities(params: Params) -> Array:
        bins = np.fromiter(params.values(), int)
        load = np.bincount(bins, sizes)[bins]
        return waste(load) - waste(load - sizes)

    def bins_needed(bins: Indices) -> float:
        """An overfull bin counts as the bins that its contents need."""
        return float(np.ceil(np.bincount(bins, sizes) / CAPACITY).sum())

    return Puzzle(
        60, BINS, lambda b: float(waste(np.bincount(b, sizes)).sum()), bins_needed, lambda _: {"utility": utilities}
    )


def queens(seed: int) -> Puzzle:
    def attacks(rows: Indices) -> float:
        lines = (rows, rows + np.arange(QUEENS), rows - np.arange(QUEENS) + QUEENS)
        return float(sum(np.sum(count * (count - 1) // 2) for count in map(np.bincount, lines)))

    def terms(names: list[str]) -> dict[str, Any]:
        pairs = combinations(range(QUEENS), 2)
        return {"terms": [Term([names[i], names[j]], lambda a, b, gap=j - i: abs(a - b) in (0, gap)) for i, j in pairs]}

    return Puzzle(QUEENS, QUEENS, attacks, attacks, terms)


PUZZLES = {"Bin packing, bins": packing, "12 queens, attacks": queens}


def solve(name: str, method: str, budget: int, seed: int) -> harness.Row:
    puzzle = PUZZLES[name](seed)
    rng = np.random.default_rng(seed)
    names = [f"a{i}" for i in range(puzzle.agents)]
    moves = list(range(puzzle.moves))
    if method == "random search":
        best = min(rng.integers(puzzle.moves, size=(budget, puzzle.agents)), key=puzzle.cost)
    elif method == "simulated annealing":
        best = anneal(puzzle, budget, rng)
    elif method == "TPE":
        import optuna

        optuna.logging.set_verbosity(optuna.logging.ERROR)
        study = optuna.create_study(sampler=optuna.samplers.TPESampler(seed=seed))
        study.optimize(
            lambda trial: puzzle.cost(np.array([trial.suggest_categorical(n, moves) for n in names])), budget
        )
        best = np.array([study.best_params[n] for n in names])
    else:
        strategy = (
            Collectives() if "team" in method else Collectives(**puzzle.local(names) | {"exact": "exact" in method})
        )
        space = dict.fromkeys(names, fb.Categorical(moves))
        stop = fb.Target(1e-6)
        options: dict[str, Any] = {"seed": seed, "noisy": False, "strategy": strategy, "stop": stop, "progress": False}
        best = fb.minimize(lambda p: puzzle.cost(np.fromiter(p.values(), int)), space, budget, **options).x.astype(int)
    return {"score": puzzle.score(best)}


def anneal(puzzle: Puzzle, budget: int, rng: np.random.Generator) -> Indices:
    """Move one agent or swap two, cooling from half the typical change to a hundredth of that."""
    state = best = rng.integers(puzzle.moves, size=puzzle.agents)
    cost = least = puzzle.cost(state)
    changes = []
    for step in range(1, budget):
        moved = state.copy()
        (i, j) = rng.integers(puzzle.agents, size=2)
        moved[[j, i]] = state[[i, j]] if step % 2 else (state[j], rng.integers(puzzle.moves))
        change = puzzle.cost(moved) - cost
        changes += [abs(change)] * (step < 30)
        if change <= np.mean(changes) / 2 * 0.01 ** (step / budget) * rng.exponential():
            state = moved
            cost = cost + change
        if cost < least:
            best = state
            least = cost
    return best


def puzzles(options: argparse.Namespace) -> None:
    methods = ["collectives, team game", "collectives, local utilities", "simulated annealing", "random search", "TPE"]
    columns = list(product(PUZZLES, (500, 10_000)))
    cases = [
        (n, m, b, s) for (n, b), m, s in product(columns, methods, range(options.runs or 5)) if m != "TPE" or b == 500
    ]
    methods.insert(2, "collectives, exact terms")  # only the queens have terms of few agents
    cases += [("12 queens, attacks", methods[2], 500, seed) for seed in range(options.runs or 5)]
    runs = harness.run_all("puzzles", solve, cases, options)
    rows = [
        [m, *(" ".join(f"{v:g}" for v in sorted(harness.curves(runs, n, m, b, field="score"))) for n, b in columns)]
        for m in methods
    ]
    harness.write_table(options.out / "puzzles.md", ["Method", *(f"{n} at {b:,}" for n, b in columns)], rows)


def overhead(options: argparse.Namespace) -> None:
    import optuna

    names = [f"a{i}" for i in range(100)]
    moves = list(range(10))
    rng = np.random.default_rng(0)
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    study = optuna.create_study()
    choice = optuna.distributions.CategoricalDistribution(moves)
    for row in rng.integers(10, size=(2000, 100)).tolist():
        params = dict(zip(names, row, strict=True))
        study.add_trial(optuna.create_trial(params=params, distributions=dict.fromkeys(names, choice), value=sum(row)))
    start = time.process_time()
    study.optimize(lambda trial: sum(trial.suggest_categorical(name, moves) for name in names), 10)
    tpe = (time.process_time() - start) / 10
    times = []
    fb.minimize(
        lambda params: times.append(time.process_time()) or sum(params.values()) + rng.normal(),
        dict.fromkeys(names, fb.Categorical(moves)),
        100_000,
        strategy="collectives",
        noisy=True,
        answer="observed",
        progress=False,
    )
    rows = [[f"{end:,}", f"{(times[end - 1] - times[end - 1001]) / 1000 / tpe:.4f}"] for end in (2000, 20_000, 100_000)]
    harness.write_table(options.out / "overhead.md", ["Trials", "Time for each, TPE at 2,000 = 1"], rows)


if __name__ == "__main__":
    harness.main(__doc__, [peaks_function, brachistochrone, puzzles, overhead])
