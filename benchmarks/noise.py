"""Whether answers are true under noise: the coverage of their error bars, false alarms, and the time that they take."""

from __future__ import annotations

import argparse
import tempfile
import time
from itertools import product
from pathlib import Path

import numpy as np

import fbmco as fb
from benchmarks.harness import Row, main, run_all, write_table
from benchmarks.noisy_problems import SHAPES, NoisyProblem

MAX_SEARCHED = 100  # trials; a longer study is filled up with told results, as asking for them would take hours


def answer(name: str, kind: str, trials: int, seed: int) -> Row:
    """Search with nothing declared, and compare the answer with the truth."""
    problem = NoisyProblem.of(name, kind, seed)
    loop = fb.BOLoop(problem.space, seed=seed)
    for _ in range(min(trials, MAX_SEARCHED)):
        trial = loop.ask()
        loop.tell(trial, problem(np.array(list(trial.params.values()))))
    for searched in problem.rng.choice(loop.trials, max(trials - MAX_SEARCHED, 0)):
        x = np.clip(problem.rng.normal(list(searched.params.values()), 0.03), 0, 1)
        loop.tell(x, problem(x))
    result = loop.result()
    return {
        "covered": bool(abs(result.value - problem.truth(result.x)) <= 2 * (result.stderr or 0)),
        "width": (result.stderr or 0) / problem.std_at(result.x),
        "regret": problem.shape(result.x - problem.optimum) / problem.std,
        "suspect": bool(getattr(result, "suspects", None)),
    }


def coverage(options: argparse.Namespace) -> None:
    rows = []
    for kind, trials in [*product(("even", "growing"), (20, 50, 500)), ("blunders", 50)]:
        cases = product(SHAPES, [kind], [trials], range(options.runs or 25))
        runs = list(run_all("noise_coverage", answer, cases, options).values())
        shares = [f"{np.mean([run[field] for run in runs]):.3f}" for field in ("covered", "suspect")]
        medians = [f"{np.median([run[field] for run in runs]):.3f}" for field in ("width", "regret")]
        rows.append([kind, trials, len(runs), *shares, *medians])
    header = ["Noise", "Trials", "Runs", "Covered", "Names a suspect", "Standard error", "Regret"]
    write_table(options.out / "noise_coverage.md", header, rows)


def resumed(name: str, kind: str, shift: float, seed: int) -> Row:
    """Run 20 trials, and then 20 more whose values are higher by `shift` standard deviations."""
    problem = NoisyProblem.of(name, kind, seed)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "study.db"
        try:
            fb.minimize(problem, problem.space, 20, storage=path, seed=seed, progress=False)
            fb.minimize(lambda x: problem(x) + shift * problem.std, problem.space, 40, storage=path, progress=False)
        except fb.errors.ObjectiveChanged:
            return {"stopped": True, "noisy": False, "repeats": 0}
        result = fb.BOLoop.open(path).result()
    repeats = len(result.trials) - len({tuple(trial.params.values()) for trial in result.trials})
    return {"stopped": False, "noisy": result.stderr is not None, "repeats": repeats}


def changes(options: argparse.Namespace) -> None:
    rows = []
    for shift, kind in product((0, 10), ("rugged", "none", "even", "growing", "blunders")):
        cases = product(SHAPES, [kind], [shift], range(options.runs or (5 if shift else 25)))
        runs = list(run_all("noise_changes", resumed, cases, options).values())
        counts = [sum(run["stopped"] for run in runs), sum(run["noisy"] for run in runs)]
        rows.append([kind, shift, len(runs), *counts, sum(run["repeats"] > 1 for run in runs)])
    header = ["Noise", "Shift", "Runs", "Stopped for a change", "Taken for noisy", "With over one repeat"]
    write_table(options.out / "noise_changes.md", header, rows)


def result_time(options: argparse.Namespace) -> None:
    problem, rows = NoisyProblem.of("bowl", "even", 0), []
    loop = fb.BOLoop(problem.space, noisy=True, seed=0)
    for trials in (200, 2_000, 20_000):
        for x in problem.rng.random((trials - len(loop.trials), len(problem.space))):
            loop.tell(x, problem(x))
        start = time.perf_counter()
        result = loop.result()
        seconds = time.perf_counter() - start
        rows.append([trials, *(f"{n:.3f}" for n in (seconds, result.value - problem.truth(result.x), result.stderr))])
    write_table(options.out / "noise_time.md", ["Trials", "Seconds", "Error of the value", "Standard error"], rows)


if __name__ == "__main__":
    main(__doc__, [coverage, changes, result_time])
