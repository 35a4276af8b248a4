"""Jobs on their own hosts share a study of training runs, while a scheduler ends and requeues them at random."""

from __future__ import annotations

import argparse
import os
import random
import secrets
import signal
import socket
import tempfile
import time
from collections import Counter
from pathlib import Path
from typing import Any

import fbmco as fb
from benchmarks import harness
from benchmarks.storage import FORK, locations

JOBS, STEPS, SECONDS, LEASE = 8, 10, 0.4, 1.5  # the seconds are those of a step
SPACE = [(0.0, 1.0)] * 3


def job(storage: str, budget: int, folder: Path) -> None:
    """Note each step's start and its checkpoint in a log that outlives the job."""
    host = secrets.token_hex(4)
    socket.gethostname = lambda: host
    log = os.open(folder / "log", os.O_WRONLY | os.O_APPEND | os.O_CREAT)

    def train(x: Any) -> None:
        trial = fb.current_trial()
        assert trial is not None
        for step in range(trial.step + 1, STEPS + 1):
            os.write(log, f"began {trial.number} {step} {os.getpid()} {time.monotonic()}\n".encode())
            time.sleep(SECONDS)
            (trial.directory / str(step)).touch()
            os.write(log, f"saved {trial.number} {step} {os.getpid()} {time.monotonic()}\n".encode())
            if not trial.report(float(x @ x) + 1 / step):
                break

    fb.minimize(
        train, SPACE, budget, steps=STEPS, storage=storage, trial_directories=folder, lease=LEASE, progress=False
    )


def schedule(storage: str, budget: int, folder: Path, signals: list[int]) -> dict[int, tuple[int, float]]:
    """Keep the jobs going until one has finished the study. Return how and when each of the others was ended."""
    jobs: list[tuple[Any, float]] = []
    ended = {}
    while True:
        while len(jobs) < JOBS:
            process = FORK.Process(target=job, args=(storage, budget, folder))
            process.start()
            jobs.append((process, time.monotonic() + random.expovariate(2 / (STEPS * SECONDS))))
        time.sleep(0.01)
        for process, deadline in jobs:
            assert process.exitcode in (None, 0), "a job failed by itself"
            if process.exitcode == 0:
                for other, _ in jobs:
                    other.join()
                return ended
            if time.monotonic() > deadline:
                ended[process.pid] = random.choice(signals), time.monotonic()
                os.kill(process.pid, ended[process.pid][0])
                process.join()
        jobs = [each for each in jobs if each[0].pid not in ended]


def preemption(options: argparse.Namespace) -> None:
    fb.minimize(lambda x: x[0], SPACE, 6, progress=False)  # so that the forks find everything imported
    budget, rows = options.runs or 60, []
    cases = {"SIGTERM": [signal.SIGTERM], "either": [signal.SIGTERM, signal.SIGKILL]}
    for kind, (label, signals) in ((kind, case) for kind in ("directory", "PostgreSQL") for case in cases.items()):
        with locations(kind) as (new_location, _), tempfile.TemporaryDirectory() as folder:
            ended = schedule(storage := new_location(), budget, Path(folder), list(signals))
            trials = fb.BOLoop.open(storage).trials
            lines = [line.split() for line in Path(folder, "log").read_text().splitlines()]
        saved_by, counts, work, waits, last_job = {}, Counter[str](), 0.0, [], {}
        for event, number, step, pid, at in lines:
            how, when = ended.get(int(pid), (0, float("inf")))
            if event == "saved":
                saved_by[number, step] = how
                continue
            work += min(SECONDS, max(when - float(at), 0))
            counts["twice"] += saved_by.get((number, step)) == signal.SIGTERM
            if (earlier := last_job.get(number, pid)) != pid and ended.get(int(earlier), (0,))[0] == signal.SIGTERM:
                waits.append(float(at) - ended[int(earlier)][1])
            last_job[number] = pid
        steps, failed = sum(len(trial.curve) for trial in trials), sum(trial.state == "failed" for trial in trials)
        wasted, wait = 1 - steps * SECONDS / work, sorted(waits)[len(waits) // 2] / SECONDS
        spent = f"{steps + failed} of {budget * STEPS}"
        rows.append([kind, label, len(ended), spent, failed, counts["twice"], f"{wait:.1f}", f"{wasted:.1%}"])
    header = ["Storage", "Signal", "Jobs ended", "Steps spent", "Trials failed", "Saved steps repeated after SIGTERM"]
    harness.write_table(options.out / "preemption.md", [*header, "Wait after SIGTERM, in steps", "Work wasted"], rows)


if __name__ == "__main__":
    harness.main(__doc__, [preemption])
