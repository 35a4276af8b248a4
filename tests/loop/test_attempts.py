"""Jobs that ask, report, finish and die in random orders, on one study whose storage is sometimes down."""

import random
from contextlib import suppress
from pathlib import Path

import pytest

import fbmco as fb
from fbmco.errors import StorageError
from fbmco.evaluation import Evaluation
from fbmco.loop.running import Run
from fbmco.runner import Attempt
from fbmco.state import attempts
from fbmco.state.outcome import Outcome
from fbmco.state.study import Study
from fbmco.storage import MemoryStorage
from tests.problems import SQUARE, bowl

STEPS, BUDGET = 4, 6


class Unreliable(MemoryStorage):
    is_down = False

    def append(self, transaction, after):
        if self.is_down:
            raise StorageError("It is down.")
        return super().append(transaction, after)


class Job:
    """A run with one worker, whose evaluation the test moves on a step at a time."""

    busy = 0

    def __init__(self, world):
        loop = fb.BOLoop.__new__(fb.BOLoop)
        loop._resume(Study(world.storage), {}, None, None)
        self.world, self.trial, self.step = world, None, 0
        self.run = Run(loop._study, loop._settings, loop._asker, BUDGET, (), None, 60)
        self.run.claims._is_running = world.is_running
        self.run.budget = type(self.run.budget)(loop._study, BUDGET, 0, world.is_running)
        self.run.bar = type("Bar", (), {"disable": True})
        world.leases.add(self.run.runner)

    def has_room(self):
        return True

    def go_on(self, rng):
        run = self.run
        run.study.refresh()
        if self.trial is None:
            if trial := run._next_trial(run.budget.reason_to_stop(), self):
                run.claims.begin(trial)
                run.last_heard[trial.number] = run.begun[trial.number] = 0
                has_checkpoint = Path(trial._directory).exists()
                self.trial, self.step = trial, len(trial._curve) * has_checkpoint
        elif self.world.steps and self.step < STEPS:
            self.step += 1
            if self.trial.number % 2:
                (self.trial.directory / "checkpoint").touch()
            report = {"value": bowl(self.trial.params) + 1 / self.step, "seconds taken": 0.0}
            self.step = self.step if run.on_report(self.trial.number, (self.step, report)) else STEPS
        else:
            metrics = {} if self.world.steps else {"value": bowl(self.trial.params)}
            self.come_back(
                Evaluation(Outcome("done", metrics) if rng.random() < 0.9 else Outcome("failed", reason="no"))
            )

    def come_back(self, evaluation):
        trial, self.trial = self.trial, None
        if trial and self.run.claims.should_record(trial.number, evaluation):
            self.run._record(trial.number, evaluation)


class World:
    def __init__(self, steps, folder):
        self.storage, self.steps, self.leases = Unreliable(), steps, set()
        loop = fb.BOLoop(SQUARE, steps=steps, noisy=False, design=fb.space.Sobol(999), trial_directories=folder, seed=0)
        self.storage.append(loop._study.storage._merged, None)
        self.study, self.ended = Study(self.storage), {}
        self.wakings = 0  # of a suspended job, with a step in hand

    def is_running(self, trial):
        return trial._runner in self.leases

    def check(self):
        study = self.study
        study.refresh()
        for trial in (trial for trial in study.trials if trial.state != "pending"):
            record = trial.state, trial.value, trial.curve
            # Nothing that was acknowledged is lost, and only a late result can follow a failure.
            if self.ended.setdefault(trial.number, record) != record:
                assert (self.ended[trial.number][0], trial.state, self.steps) == ("failed", "done", None)
                self.ended[trial.number] = record
            assert trial.curve == [bowl(trial.params) + 1 / step for step in range(1, len(trial.curve) + 1)]
        # Only an evaluation that was given up for lost, and came back, can take a study past its budget.
        lost = sum(each.ending in ("lost", "late") for trial in study.trials for each in trial._attempts)
        assert study.spent <= (BUDGET * STEPS + self.wakings if self.steps else BUDGET + lost)


@pytest.mark.parametrize("steps", [None, STEPS, fb.Steps(STEPS, keep="best")], ids=["plain", "last", "best"])
@pytest.mark.parametrize("seed", range(15))
def test_nothing_is_lost_doubled_or_overspent_and_the_study_finishes(seed, steps, tmp_path):
    rng, world = random.Random(seed), World(steps, tmp_path)
    jobs = [Job(world) for _ in range(3)]
    events = {"go on": 20, "signal": 1, "ctrl-c": 1, "kill": 1, "suspend": 1, "wake": 2, "crash": 1, "outage": 1}
    for event in rng.choices(list(events), list(events.values()), k=90):
        job = jobs[place := rng.randrange(3)]
        world.storage.is_down = event == "outage"
        has_ended = event in ("signal", "ctrl-c", "kill")
        try:
            if event in ("go on", "outage", "wake"):
                if event == "wake" and job.run.runner not in world.leases:
                    world.leases.add(job.run.runner)
                    world.wakings += job.trial is not None
                job.go_on(rng) if job.run.runner in world.leases else None
            elif event == "crash":
                job.come_back(Evaluation(Outcome("failed", reason="crashed"), ending=rng.choice(["crash", "signal"])))
            elif event in ("signal", "ctrl-c"):
                job.run.claims.give_back("signal" if event == "signal" else "given back")
        except StorageError:
            has_ended = True
        world.storage.is_down = False
        if has_ended or event == "suspend":
            world.leases.discard(job.run.runner)
        if has_ended:
            jobs[place] = Job(world)
        world.check()

    world.leases.clear()
    last = Job(world)
    for _ in range(10 * BUDGET * STEPS):
        with suppress(fb.SpaceExhausted):
            last.go_on(rng)
        world.check()
    assert last.run.budget.is_spent
    assert not any(trial._curve for trial in world.study.pending.values())


@pytest.mark.parametrize(
    ("endings", "fails"),
    [
        ([("lost", 0), ("signal", 0), ("lost", 0)], True),
        ([("lost", 0), ("given back", 0), ("given back", 0), ("lost", 0)], False),
        ([("lost", 2), ("lost", 2), ("lost", 2)], False),
        ([("lost", 2), ("lost", 1), ("lost", 2), ("signal", 1)], True),
        ([("lost", 0), ("lost", 0), ("lost", 1), ("lost", 1), ("lost", 1)], False),
    ],
)
def test_a_third_interruption_in_a_row_with_no_new_step_fails_a_trial(endings, fails):
    trial = fb.Trial(0, {}, "test", _attempts=tuple(Attempt(*each) for each in endings))
    outcome = attempts.outcome_without_attempt(trial, is_in_space=True, is_budget_spent=False)
    assert (outcome.state if outcome else None) == ("failed" if fails else None)
