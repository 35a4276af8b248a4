"""Each kind of storage: kills and faults, trials a second beside Optuna's, and cost against size."""

from __future__ import annotations

import argparse
import gc
import itertools
import multiprocessing
import os
import random
import secrets
import shutil
import sqlite3
import tempfile
import time
import timeit
import tracemalloc
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import closing, contextmanager, nullcontext
from functools import partial
from typing import Any

import numpy as np

import fbmco as fb
from benchmarks import harness
from fbmco.storage import Transaction, open_storage, sqlite_tables
from fbmco.storage.entries import FORMAT
from fbmco.storage.sqlite_file import format_of
from fbmco.strategies import History, Proposal, Strategy
from tests.postgres import Server
from tests.storage.contents import DATA
from tests.storage.faulty_nfs import faulty_nfs

KINDS = ("SQLite", "directory", "PostgreSQL")
SPACE = [(0.0, 1.0)] * 5
RESTARTS = 20
OLD_STUDY = DATA / "format-1.db"
STARTING, OPEN, WRITING = range(3)
FORK = multiprocessing.get_context("fork")


@contextmanager
def locations(kind: str, *settings: str) -> Iterator[tuple[Callable[[], str], Any]]:
    """Yield a function that names a new study, and the server if there is one."""
    if kind == "PostgreSQL":
        with Server(*settings) as server:
            yield lambda: server.url(secrets.token_hex(4)), server
    else:
        with tempfile.TemporaryDirectory() as folder:
            yield lambda: f"{folder}/{secrets.token_hex(4)}{'.db' if kind == 'SQLite' else '/'}", None


class Uniform(Strategy):
    """Random proposals, so that the time goes to the loop and the storage."""

    def propose(self, history: History, count: int, memory: Any, rng: Any) -> Proposal:
        return Proposal(rng.random((count, len(SPACE))), "uniform")


def random_search(storage: str) -> fb.BOLoop:
    return fb.BOLoop(SPACE, seed=0, design=fb.space.RandomDesign(0), strategy=Uniform(), storage=storage)


def write_for_ever(storage: str, receipts: str, is_faulty: bool, state: Any) -> None:
    kind = type(open_storage(storage))
    append = kind.append

    def flagged(*arguments: Any) -> Any:
        state.value = WRITING
        position = append(*arguments)
        state.value = OPEN
        return position

    kind.append = flagged
    with faulty_nfs(os.getpid()) if is_faulty else nullcontext():
        loop = random_search(storage)
        state.value = OPEN
        receipt = os.open(receipts, os.O_WRONLY | os.O_APPEND)
        for count in itertools.count():
            value = random.random()
            trial = loop.tell(loop.ask() if count % 2 else [value] * len(SPACE), value)
            os.write(receipt, f"{trial.number} {value}\n".encode())


def kills(options: argparse.Namespace) -> None:
    """Four writers create each study and share it, while one after another is killed and replaced."""
    count, for_each = options.runs or 1000, 50
    header = ["Kills", "During a write", "Server crashes", "Acknowledged results", "Lost", "Doubled"]
    fb.BOLoop(SPACE).ask()  # so that the forks find everything imported
    rows = []
    for kind in (*KINDS, "directory with NFS's faults"):
        totals = Counter[str]()
        with locations(kind) as (new_location, server):
            while totals["Kills"] < count:
                with tempfile.NamedTemporaryFile("r") as receipts:
                    storage = new_location()
                    crashing = server if totals["Server crashes"] < RESTARTS else None
                    totals += _kill_writers(storage, receipts.name, for_each, "NFS" in kind, crashing)
                    totals += _audit(storage, receipts.read())
        rows.append([kind, *(f"{totals[column]:,}" for column in header)])
    harness.write_table(options.out / "kills.md", ["Storage", *header], rows)


def _kill_writers(storage: str, receipts: str, count: int, is_faulty: bool, server: Any) -> Counter[str]:
    counts = Counter[str](Kills=count)
    writers: list[tuple[Any, Any]] = []
    for done in range(count):
        while len(writers) < min(4, count - done):
            state = FORK.RawValue("b", STARTING)
            writers.append(
                (FORK.Process(target=write_for_ever, args=(storage, receipts, is_faulty, state), daemon=True), state)
            )
            writers[-1][0].start()
        time.sleep(random.uniform(0, 0.01 if done < 8 else 0.12))  # the first kills fall in the study's creation
        if server and done == count // 2:
            while any(state.value == STARTING for _, state in writers):  # these would not wait for the server
                time.sleep(0.01)
            server.stop()
            server.start()
            counts["Server crashes"] += 1
            time.sleep(0.5)
        writer, state = writers.pop(random.randrange(len(writers)))
        assert writer.is_alive(), "a writer failed by itself"
        writer.kill()
        writer.join()
        counts["During a write"] += state.value == WRITING
    return counts


def _audit(storage: str, receipts: str, since: int = 0) -> Counter[str]:
    trials = fb.BOLoop.open(storage).trials[since:]
    values = {trial.number: trial.value for trial in trials if trial.value is not None}
    acknowledged = [line.split() for line in receipts.splitlines()]
    lost = sum(values.get(int(number)) != float(value) for number, value in acknowledged)
    if storage.endswith(".db"):
        with closing(sqlite3.connect(storage)) as connection:
            assert connection.execute("PRAGMA integrity_check").fetchone() == ("ok",)
    doubled = len(values) - len(set(values.values()))
    return Counter({"Acknowledged results": len(acknowledged), "Lost": lost, "Doubled": doubled})


def migration_kills(options: argparse.Namespace) -> None:
    """Two writers race to migrate a study of format 1, and both are killed at a random moment."""
    count, totals = options.runs or 1000, Counter[str]()
    old = fb.BOLoop.open(OLD_STUDY).trials  # reading changes nothing

    def write(storage: str, receipts: str, state: Any) -> None:
        migrate, loop = sqlite_tables.migrate, fb.BOLoop.open(storage)
        receipt = os.open(receipts, os.O_WRONLY | os.O_APPEND)

        def flagged(connection: sqlite3.Connection) -> None:
            state.value = WRITING if format_of(connection) < FORMAT else OPEN
            migrate(connection)

        sqlite_tables.migrate = flagged
        while True:
            trial = loop.tell(old[0].params, random.random())
            state.value = OPEN
            os.write(receipt, f"{trial.number} {trial.value}\n".encode())

    with locations("SQLite") as (new_location, _):
        while totals["Kills"] < count:
            with tempfile.NamedTemporaryFile("r") as receipts:
                storage = shutil.copy(OLD_STUDY, new_location())
                states = [FORK.RawValue("b", STARTING) for _ in range(2)]
                writers = [FORK.Process(target=write, args=(storage, receipts.name, state)) for state in states]
                for writer in writers:
                    writer.start()
                while all(state.value == STARTING for state in states) and all(w.is_alive() for w in writers):
                    time.sleep(0.0002)
                time.sleep(random.expovariate(1 / 0.01))
                for writer, state in zip(writers, states, strict=True):
                    assert writer.is_alive(), "a writer failed by itself"
                    writer.kill()
                    writer.join()
                    totals += Counter({"Kills": 1, "During the migration": state.value == WRITING})
                totals += _audit(storage, receipts.read(), since=len(old))
                totals["Old trials changed"] += fb.BOLoop.open(storage).trials[: len(old)] != old
    header = ["Kills", "During the migration", "Acknowledged results", "Lost", "Doubled", "Old trials changed"]
    harness.write_table(options.out / "migration_kills.md", header, [[f"{totals[column]:,}" for column in header]])


def _fbmco_trial(storage: str) -> Callable[[], Any]:
    loop = random_search(storage)
    return lambda: loop.tell(loop.ask(), random.random())


def _optuna_trial(storage: str) -> Callable[[], Any]:
    import optuna
    from optuna.storages.journal import JournalFileBackend, JournalStorage

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    warnings.simplefilter("ignore")
    url, _, name = storage.replace("postgresql:", "postgresql+psycopg:").partition("&study=")
    theirs = url if name else JournalStorage(JournalFileBackend(storage.rstrip("/") + ".log"))
    sampler = optuna.samplers.RandomSampler()
    study = optuna.create_study(storage=theirs, study_name=name or "study", sampler=sampler, load_if_exists=True)
    space = {f"x{i}": optuna.distributions.FloatDistribution(*bounds) for i, bounds in enumerate(SPACE)}
    return lambda: study.tell(study.ask(space), random.random())


def _trials_a_second(start: Callable[[str], Callable[[], Any]], storage: str, processes: int) -> float:
    """Count the trials that processes finish in five seconds, once all have opened the study."""
    seconds, ready, counts = 5.0, FORK.Barrier(processes), FORK.RawArray("i", processes)

    def work(place: int) -> None:
        trial = start(storage)
        ready.wait()
        end = time.monotonic() + seconds
        while trial() and time.monotonic() < end:
            counts[place] += 1

    start(storage)  # Optuna's tables must not be created by several processes at once
    workers = [FORK.Process(target=work, args=[place]) for place in range(processes)]
    for worker in workers:
        worker.start()
    for worker in workers:
        worker.join()
    assert not any(worker.exitcode for worker in workers)
    return sum(counts) / seconds


def throughput(options: argparse.Namespace) -> None:
    rows = []
    for kind in KINDS:
        with locations(kind) as (new_location, _):
            for processes in (1, 16):
                rates = [
                    [_trials_a_second(start, new_location(), processes) for start in (_fbmco_trial, _optuna_trial)]
                    for _ in range(options.runs or 3)
                ]
                ours, theirs = np.median(rates, axis=0)
                peer = "PostgreSQL" if kind == "PostgreSQL" else "journal file"
                rows.append([kind, processes, f"{ours:.0f}", peer, f"{ours / theirs:.1f}"])
    header = ["Storage", "Processes", "Trials a second", "Optuna's storage", "Ratio to Optuna's"]
    harness.write_table(options.out / "throughput.md", header, rows)


def _fill(storage: str, count: int) -> None:
    """Tell each trial in a transaction of its own, without waiting for the disk. SQLite, which compacts, gets one."""
    os.fsync = lambda _: None
    rng = np.random.default_rng(0)
    loop = fb.BOLoop(SPACE, storage=storage)
    trials = [
        fb.Trial(number, params, "told", "done", metrics={"value": rng.random()})
        for number, params in enumerate(loop.space.decode(rng.random((count, len(SPACE)))))
    ]
    store, position = loop._study.storage, loop._study._position
    size = count if storage.endswith(".db") else 1
    for first in range(0, count, size):
        position = store.append(Transaction({t.number: t for t in trials[first : first + size]}), position)


def _opening(storage: str, count: int) -> tuple[float, float]:
    """Return the seconds and the peak bytes that opening takes, for each trial."""
    open_storage(storage).exists()
    seconds = timeit.timeit(lambda: fb.BOLoop.open(storage), setup="gc.enable()", number=1, globals={"gc": gc})
    tracemalloc.start()
    fb.BOLoop.open(storage)
    return seconds / count, tracemalloc.get_traced_memory()[1] / count


def _telling(studies: list[str]) -> Any:
    """Return the median time of a tell in each study. They take turns, so that the machine's load is the same."""
    loops = [fb.BOLoop.open(storage) for storage in studies]
    points = np.random.default_rng(1).random((200, len(SPACE)))
    return np.median(
        [[timeit.timeit(partial(loop.tell, x, x.sum()), number=1) for loop in loops] for x in points], axis=0
    )


def size(options: argparse.Namespace) -> None:
    counts, rows = (1000, 10_000, 100_000), []
    for kind in KINDS:
        with locations(kind, "fsync = off") as (new_location, _):
            studies = [new_location() for _ in counts]
            costs = []
            for storage, count in zip(studies, counts, strict=True):
                _in_a_process(_fill, storage, count)
                costs.append(_in_a_process(_opening, storage, count))
            tells = _in_a_process(_telling, studies)
        for count, (seconds, memory), tell in zip(counts, costs, tells, strict=True):
            rows.append(
                [kind, f"{count:,}", f"{tell / tells[0]:.2f}", f"{seconds / costs[0][0]:.2f}", f"{memory / 1000:.1f}"]
            )
    header = ["Storage", "Trials", "A tell", "Opening, for each trial", "Memory for each trial, kB"]
    harness.write_table(options.out / "size.md", header, rows)


def _in_a_process(function: Callable[..., Any], *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, FORK) as pool:
        return pool.submit(function, *arguments).result()


if __name__ == "__main__":
    harness.main(__doc__, [kills, migration_kills, throughput, size])
