"""Stored and parallel studies: kills, how busy workers are, and cost against size."""

from __future__ import annotations

import argparse
import itertools
import multiprocessing
import os
import random
import shutil
import sqlite3
import tempfile
import time
from collections import Counter
from contextlib import ExitStack, closing
from pathlib import Path

import numpy as np

import fbmco as fb
from benchmarks import harness
from fbmco.storage.sqlite_file import is_vacant
from fbmco.trial import TOLD

SPACE = [(0.0, 1.0)] * 5


def write_for_ever(path: Path, receipts: Path) -> None:
    # A design that never ends fits no model, so most of a writer's time, and most kills, fall in writes.
    loop = fb.BOLoop(SPACE, seed=0, design=fb.space.RandomDesign(20_000), storage=path)
    receipt = os.open(receipts, os.O_WRONLY | os.O_APPEND | os.O_CREAT)
    for count in itertools.count():
        value = random.random()
        trial = loop.tell(loop.ask() if count % 2 else [value] * len(SPACE), value)
        os.write(receipt, f"{trial.number} {value}\n".encode())


def kills(options: argparse.Namespace) -> None:
    """Each study begins with kills during its creation. The rest fall on four writers that share it."""
    count = options.runs or 2000
    totals = Counter[str]()
    fb.BOLoop(SPACE).ask()  # so that the forks find everything imported
    while totals["Kills"] < count:
        with tempfile.TemporaryDirectory(dir=options.out) as folder:
            path = Path(folder, "study.db")
            receipts = Path(folder, "receipts")
            receipts.touch()
            totals += _kill_creators(path, receipts, min(10, count - totals["Kills"]))
            totals += _kill_writers(path, receipts, min(20, count - totals["Kills"]))
            totals += _audit(path, receipts)
    header = ["Kills", "During a creation", "During another write", "Acknowledged results", "Lost", "Damaged files"]
    harness.write_table(options.out / "kills.md", header, [[f"{totals[column]:,}" for column in header]])


def _start_writer(path: Path, receipts: Path) -> multiprocessing.process.BaseProcess:
    process = multiprocessing.get_context("fork").Process(target=write_for_ever, args=(path, receipts), daemon=True)
    process.start()
    return process


def _kill(writer: multiprocessing.process.BaseProcess) -> None:
    assert writer.is_alive(), "a writer failed by itself"
    writer.kill()
    writer.join()


def _kill_creators(path: Path, receipts: Path, most: int) -> Counter[str]:
    """Kill writers soon after their journal appears, until one has lived to create the study."""
    counts = Counter[str]()
    journal = Path(f"{path}-journal")
    while counts["Kills"] < most:
        left_behind = _stamp(journal)
        writer = _start_writer(path, receipts)
        while writer.is_alive() and _stamp(journal) in (None, left_behind):
            pass
        time.sleep(random.uniform(0, 0.004))
        _kill(writer)
        counts["Kills"] += 1
        # A copy is examined, as opening the file would mend it for the next writer.
        with tempfile.TemporaryDirectory(dir=path.parent) as copies:
            for file in filter(Path.exists, (path, journal)):
                shutil.copy(file, copies)
            if not is_vacant(Path(copies, path.name).absolute()):
                break
        counts["During a creation"] += 1
    return counts


def _stamp(path: Path) -> int | None:
    try:
        return path.stat().st_mtime_ns
    except FileNotFoundError:
        return None


def _kill_writers(path: Path, receipts: Path, count: int) -> Counter[str]:
    counts = Counter[str](Kills=count)
    fb.BOLoop(SPACE, storage=path)
    writers = [_start_writer(path, receipts) for _ in range(min(4, count))]
    for left in reversed(range(count)):
        time.sleep(random.uniform(0.05, 0.15))
        _kill(writers.pop(random.randrange(len(writers))))
        counts["During another write"] += Path(f"{path}-journal").exists()
        fb.BOLoop.open(path)
        if len(writers) < left:
            writers.append(_start_writer(path, receipts))
    return counts


def _audit(path: Path, receipts: Path) -> Counter[str]:
    values = {trial.number: trial.value for trial in fb.BOLoop.open(path).trials}
    acknowledged = [line.split() for line in receipts.read_text().splitlines()]
    lost = sum(values.get(int(number)) != float(value) for number, value in acknowledged)
    with closing(sqlite3.connect(path)) as connection:
        (integrity,) = connection.execute("PRAGMA integrity_check").fetchone()
    return Counter({"Acknowledged results": len(acknowledged), "Lost": lost, "Damaged files": int(integrity != "ok")})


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
            fb.minimize(objective, SPACE, options.runs or 320, seed=0, storage=folder / "study.db", **where)
            ended_at = time.time()
            (starts, ends) = np.loadtxt(folder / "times").T
        first = np.sort(starts)[workers - 1]
        last = starts.max()
        steady = np.sum(np.clip(ends, first, last) - np.clip(starts, first, last)) / (last - first)
        rows.append([engine, f"{np.sum(ends - starts) / (ended_at - began) / workers:.1%}", f"{steady / workers:.1%}"])
    harness.write_table(
        options.out / "utilisation.md", ["Engine", "Whole call", "Between start-up and wind-down"], rows
    )


def size(options: argparse.Namespace) -> None:
    rng = np.random.default_rng(0)
    measured = {}
    for count in (1000, 10_000, 100_000):
        with tempfile.TemporaryDirectory(dir=options.out) as folder:
            loop = fb.BOLoop(SPACE, storage=Path(folder, "study.db"))
            rows = enumerate(loop.space.decode(rng.random((count, len(SPACE)))))
            trials = {n: fb.Trial(n, params, TOLD, "done", metrics={"value": rng.random()}) for n, params in rows}
            loop._study.update(lambda transaction, trials=trials: transaction.trials.update(trials))
            start = time.perf_counter()
            loop = fb.BOLoop.open(Path(folder, "study.db"))
            times = [time.perf_counter()]
            for x in rng.random((200, len(SPACE))):
                loop.tell(x, x.sum())
                times.append(time.perf_counter())
        measured[count] = np.array([np.median(np.diff(times)), (times[0] - start) / count])
    rows = [[f"{count:,}", *(f"{ratio:.2f}" for ratio in costs / measured[1000])] for count, costs in measured.items()]
    harness.write_table(options.out / "size.md", ["Stored trials", "A tell", "Opening, for each trial"], rows)


if __name__ == "__main__":
    harness.main(__doc__, [kills, utilisation, size])
