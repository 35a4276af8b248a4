"""Parallel studies: how busy workers are, and how good the answer of many processes is."""

from __future__ import annotations

import argparse
import math
import multiprocessing
import os
import random
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from itertools import product
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np

import fbmco as fb
from benchmarks import harness
from benchmarks.storage import KINDS, SPACE, locations
from benchmarks.suites import SUITES
from fbmco._utils.types import Params
from fbmco.evaluation.capture import Capture, redirected

WORKERS = 16
MEAN_SECONDS = 1.0  # of an evaluation. Asks collide more often than with evaluations of a minute.


def utilisation(options: argparse.Namespace) -> None:
    from dask.distributed import Client, LocalCluster

    workers = 8
    rows = []
    for engine in ("local", "Dask"):
        with ExitStack() as stack:
            folder = Path(stack.enter_context(tempfile.TemporaryDirectory(dir=options.out)))

            def objective(x: np.ndarray, log: Path = folder / "times") -> float:
                start = time.time()
                time.sleep(random.uniform(0.5, 3.5))
                with log.open("a") as file:
                    print(start, time.time(), file=file)
                return float(np.sum((x - 0.3) ** 2))

            where: dict[str, object] = {"workers": workers}
            if engine == "Dask":
                cluster = LocalCluster(
                    n_workers=workers, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
                )
                where = {"executor": stack.enter_context(Client(stack.enter_context(cluster))).get_executor()}
            began = time.time()
            fb.minimize(
                objective, SPACE, options.runs or 320, seed=0, storage=folder / "study.db", progress=False, **where
            )
            ended_at = time.time()
            (starts, ends) = np.loadtxt(folder / "times").T
        first = np.sort(starts)[workers - 1]
        last = starts.max()
        steady = np.sum(np.clip(ends, first, last) - np.clip(starts, first, last)) / (last - first)
        rows.append([engine, f"{np.sum(ends - starts) / (ended_at - began) / workers:.1%}", f"{steady / workers:.1%}"])
    harness.write_table(
        options.out / "utilisation.md", ["Engine", "Whole call", "Between start-up and wind-down"], rows
    )


def logs(options: argparse.Namespace) -> None:
    """The time of a trial that only prints, in one worker, with its log and with the copying switched off."""
    trials, rows = options.runs or 500, []

    def milliseconds(lines: int) -> float:
        def objective(x: np.ndarray) -> float:
            print("epoch 1, loss 0.123456\n" * lines, end="")
            return float(x[0])

        ends: list[float] = []
        with open(os.devnull, "w") as nowhere:
            real = os.dup(1)
            with redirected({1: nowhere.fileno()}, {1: real}):
                timing = {"callback": lambda _: ends.append(time.perf_counter()), "trial_timeout": math.inf}
                fb.minimize(objective, SPACE, trials, strategy="random", progress=False, **timing)
            os.close(real)
        return 1000 * float(np.median(np.diff(ends)))

    for lines in (0, 10, 1000):
        with_log = milliseconds(lines)
        with mock.patch.object(Capture, "_start", side_effect=OSError):
            without = milliseconds(lines)
        rows.append([lines, f"{with_log - without:.2f}", f"{with_log / without:.2f}"])
    harness.write_table(options.out / "logs.md", ["Lines printed", "Added to a trial, ms", "Ratio"], rows)


def shared_run(name: str, seed: int, kind: str | None) -> harness.Row:
    """Solve a problem with 16 processes on a storage of that kind, or else with one process and 16 workers."""
    problem = SUITES["BBOB"][0][name](seed)

    def objective(params: Params) -> float:
        time.sleep(random.SystemRandom().uniform(0.5, 1.5) * MEAN_SECONDS)
        return float(SUITES["BBOB"][0][name](seed).loss(params))  # made here, as it cannot be pickled

    def run(storage: str, **where: Any) -> None:
        fb.minimize(objective, problem.space, problem.budget, seed=seed, storage=storage, progress=False, **where)

    with locations(kind or "directory") as (new_location, _):
        storage = new_location()
        if kind:
            processes = [
                multiprocessing.get_context("fork").Process(target=run, args=[storage]) for _ in range(WORKERS)
            ]
            for process in processes:
                process.start()
            for process in processes:
                process.join()
            assert not any(process.exitcode for process in processes)
        else:
            with ThreadPoolExecutor(WORKERS) as threads:  # the objective only sleeps
                run(storage, executor=threads, workers=WORKERS)
        trials = fb.BOLoop.open(storage).trials
    # The default repeats one point on purpose, to test for noise.
    points = [repr(trial.params) for trial in trials if trial.origin != "noise check"]
    return {
        "final": min(trial.value for trial in trials if trial.value is not None),
        "repeats": len(points) - len(set(points)),
        "excess": abs(len(trials) - problem.budget),
    }


def quality(options: argparse.Namespace) -> None:
    """Each problem runs on one kind of storage, in turn, as the kind does not change what is proposed."""
    problems = list(product(range(options.runs or 3), SUITES["BBOB"][0]))
    kinds = [KINDS[(place + seed) % len(KINDS)] for place, (seed, _) in enumerate(problems)]
    cases = [(name, seed, each) for (seed, name), kind in zip(problems, kinds, strict=True) for each in (kind, None)]
    runs = harness.run_all("shared", shared_run, cases, options)
    rows = []
    for kind in (*KINDS, "all"):
        own = [case for case in cases if case[2] and kind in (case[2], "all")]
        many, one = (
            np.array([max(runs[*case[:2], case[2] if is_many else None]["final"], 1e-4) for case in own])
            for is_many in (True, False)
        )
        totals = [sum(runs[case][field] for case in own) for field in ("repeats", "excess")]
        rows.append(
            [kind, len(own), f"{np.mean(1 + np.sign(one - many)) / 2:.2f}", f"{np.median(many / one):.2f}", *totals]
        )
    header = ["Storage", "Runs", "Share won", "Median ratio of regrets", "Repeated points", "Trials off budget"]
    harness.write_table(options.out / "quality.md", header, rows)


if __name__ == "__main__":
    harness.main(__doc__, [utilisation, logs, quality])
