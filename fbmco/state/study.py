"""A study's problem and trials, synchronised with a storage."""

from __future__ import annotations

import math
import os
import secrets
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from fbmco._utils.backoff import Backoff
from fbmco._utils.types import Array, Memory, Params
from fbmco.errors import StorageError
from fbmco.problem import VALUE, Goals, LearningCurve, Problem
from fbmco.space import Candidates, Integer, Space
from fbmco.space.sampling import keys
from fbmco.state.trial_arrays import TrialArrays
from fbmco.state.trial_values import Violation, score
from fbmco.storage import MemoryStorage, Step, Storage, Transaction
from fbmco.storage.serialization import Unavailable
from fbmco.trial import FINISHED, Trial

T = TypeVar("T")


class Study:
    """The state that a storage's transactions add up to. `update` is the one way to change it.

    Adding a trial, or finishing a pending one, takes constant time.
    """

    name: str  # marks exported tables
    problem: Problem
    settings: Memory  # the loop's
    memory: Memory  # the strategy's

    def __init__(self, storage: Storage, first: Transaction | None = None) -> None:
        """Open the study in a storage. If there is none, `first` creates it."""
        self.storage = storage
        self.lock = threading.RLock()  # hold it to keep other threads from changing the arrays under a model
        self.trials: list[Trial] = []
        self.curves: dict[int, LearningCurve] = {}  # by trial, for those that have reported
        self._varying: set[str] = set()  # the metrics that have changed within some run
        self.folder_suffix = ""  # of its trials' directories, if it is a copy
        self.trial_directories = ""  # for the storage's default
        self.headings: Memory = {}  # under which tables have had each parameter and metric, and in what unit
        self.screening: Memory = {}  # what the last ask believed of the readings
        self.space_since = 0  # earlier trials were drawn in another space, so their densities mean nothing here
        self.goals_since = 0
        self.violation: Violation | None = None
        self.stopped: list[int] = []
        self._position = None
        self._timeout: float | None = None
        if first and not storage.exists() and (position := storage.append(first, None)):
            self._apply(first)
            self._position = position
        self.refresh()

    @classmethod
    def create(cls, problem: Problem, storage: Storage | None = None, settings: Memory | None = None) -> Study:
        """Create a study, by default in memory, or open the one that the storage already holds."""
        name = "s" + secrets.token_hex(4)  # the letter keeps it text in a spreadsheet
        first = Transaction(name=name, problem=problem, space_since=0, settings=settings or {}, memory={})
        return cls(storage or MemoryStorage(), first)

    @classmethod
    def from_trials(cls, space: Space, goals: Goals, trials: Sequence[Trial]) -> Study:
        """Create a study in memory with copies of these trials, such as a result's."""
        reports = _steps_of(trials)
        steps = next((trial._curve.steps for trial in trials if trial._curve and not goals.matches), None)
        study = cls.create(Problem(space, goals, steps))
        study.update(lambda new: vars(new).update(trials={t.number: replace(t) for t in trials}, steps=reports))
        return study

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "lock": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, lock=threading.RLock())

    def __deepcopy__(self, memo: Any) -> Study:
        """Copy the study into memory, so that what the copy is told never reaches the storage."""
        with self.lock:
            state = {name: getattr(self, name) for name in vars(Transaction()).keys() - {"trials", "steps"}}
            trials = {t.number: replace(t, _folder=os.path.basename(t._directory), _runner=None) for t in self.trials}
            state |= {"trial_directories": self._directories, "folder_suffix": f"-{secrets.token_hex(3)}"}
            copy = Study(MemoryStorage(), Transaction(trials, _steps_of(self.trials), **state))
        copy.violation = self.violation
        return copy

    @property
    def space(self) -> Space:
        return self.problem.space

    @property
    def goals(self) -> Goals:
        return self.problem.goals

    @property
    def is_on_disk(self) -> bool:
        """Whether the user has given it a place for files."""
        return bool(self.storage.address or self.trial_directories)

    @property
    def label(self) -> str:
        """The user's name for the metric "value": the heading under which it first came."""
        return self.headings.get("metric", {}).get(VALUE, {}).get("headings", [VALUE])[0]

    @property
    def spent(self) -> int:
        """How much of the budget is used: in steps if there are any, and otherwise in trials."""
        running = sum(len(trial._curve) for trial in self.pending.values())
        return self._spent_on_finished + self._results_without_steps * self.whole_run + running

    @property
    def whole_run(self) -> int:
        """The steps in a whole run. Once runs have ended by themselves, it is as many as the longest has taken."""
        if not self._has_whole_curve:
            return self.problem.whole_run
        longest = max([self._longest_curve, *(len(trial._curve) + 1 for trial in self.pending.values())])
        return min(longest, self.problem.whole_run)

    @property
    def needs_whole_runs(self) -> bool:
        """Whether a run that was stopped early cannot be the answer."""
        return self.problem.steps is not None and (self.problem.steps.keep == "last" or self._returns_own_values)

    @property
    def cost(self) -> float:
        """The total cost so far. One that is unknown, as after an exception, is taken as it was predicted."""
        running = sum(trial.cost or 0.0 for trial in self.pending.values())
        return self._known_cost + running + self._unknown_costs * self.mean_cost

    @property
    def mean_cost(self) -> float:
        return self._known_cost / max(self._known_costs, 1)

    def spent_on(self, trial: Trial) -> int:
        """Count a finished trial's steps, with the one at which it failed. A result without steps is a whole run."""
        if trial.state == "stopped":
            return max(len(trial._curve), 1)
        if trial.state == "failed":
            return len(trial._curve) + (not trial._curve.is_complete)
        return len(trial._curve) or trial._whole_run or self.whole_run

    def has_final_result(self, trial: Trial) -> bool:
        """Return whether a trial's result is one of the real thing: at the target fidelity, and whole if need be."""
        has_result = trial.state == "done" or (trial.state == "stopped" and not self.needs_whole_run(trial))
        return has_result and trial._at_target_fidelity and not trial._has_failed

    def needs_whole_run(self, trial: Trial) -> bool:
        """Return whether a trial counts only if it is completed."""
        return self.needs_whole_runs or trial._role == "final replicate"

    def trials_at(self, params: Params) -> list[Trial]:
        (key,) = keys(self.space.encode([params]))
        near = [self.trials[row] for row in self.arrays.seen.get(key, [])]
        # In a range of 1e18, neighbouring integers are one point to the search, but not to the record.
        integers = [name for name in params if isinstance(self.space.dimensions[name], Integer)]
        return [trial for trial in near if all(trial._params.get(name) == params[name] for name in integers)]

    def refresh(self) -> None:
        """Apply what other processes have written."""
        with self.lock:
            transactions, position = self.storage.read(self._position)
            for transaction in transactions:
                self._apply(transaction)
            self._position = position

    def update(self, edit: Callable[[Transaction], T]) -> T:
        """Catch up, let `edit` fill a transaction, store and apply that, and return what `edit` returned.

        If another process writes first, `edit` is called again, so it must change nothing else. Writers may be
        waiting, so it must not fit a model.
        """
        with self.lock:
            backoff = Backoff()
            while True:
                with self.storage.lock(self._timeout):
                    self.refresh()
                    transaction = Transaction()
                    returned = edit(transaction)
                    if transaction.problem:
                        self._rescore(transaction)
                    if not transaction:
                        return returned
                    points = self._score(transaction)  # before storing, for readers that lack the constraints' code
                    if position := self.storage.append(transaction, self._position):
                        self._apply(transaction, points)
                        self._position = position
                        return returned
                backoff.pause()

    @contextmanager
    def waiting_at_most(self, seconds: float) -> Iterator[None]:
        """Limit how long each update waits for the storage, which is otherwise many minutes."""
        self._timeout = seconds
        try:
            yield
        finally:
            self._timeout = None

    def set_violation(self, violation: Violation) -> None:
        """Count trials that break these constraints, which are the strategy's own, as infeasible."""
        self.violation = violation
        rows = np.flatnonzero(~self.arrays["ignored"])
        on_record = [self.trials[row]._violation for row in rows]
        is_checked = all(self.trials[row]._is_checked for row in rows)
        if on_record and not (is_checked and violation(self.space, self.arrays["x"][rows]).tolist() == on_record):
            try:
                self.update(self._rescore)
            except StorageError:  # a read-only study can still be read
                self._reindex()

    def score(self, trials: Sequence[Trial], problem: Problem | None = None) -> list[Array | None]:
        """Judge trials that are to be stored, by the study's problem or by another, and return their points."""
        problem = problem or self.problem
        if self._has_all_code(problem):
            for trial in trials:
                trial._is_checked = True
        return score(trials, problem, self.violation)

    def _has_all_code(self, problem: Problem) -> bool:
        """Return whether every constraint can be tested here. A file cannot hold those that are Python functions."""
        strategy = self.settings.get("strategy")
        lacks_violation = not self.violation and isinstance(strategy, dict) and strategy.get("has_constraints")
        return not (lacks_violation or any(isinstance(each, Unavailable) for each in problem.space.predicates))

    def _score(self, transaction: Transaction) -> list[Array | None]:
        return self.score([transaction.trials[number] for number in sorted(transaction.trials)], transaction.problem)

    def _rescore(self, transaction: Transaction) -> None:
        """Add the trials whose params break other constraints than the record says."""
        others = [replace(trial) for trial in self.trials if trial.number not in transaction.trials]
        self.score(others, transaction.problem)
        for new in others:
            old = self.trials[new.number]
            if (new._allowed, new._violation, new._is_checked) != (old._allowed, old._violation, old._is_checked):
                transaction.put(new)

    def _apply(self, transaction: Transaction, points: list[Array | None] | None = None) -> None:
        vars(self).update(transaction.values)
        problem = transaction.problem
        if problem and problem.steps:
            self._judge_curves_again()
        varying = len(self._varying & self.goals.keys())
        for step in transaction.steps:
            self._add_step(step)
        if len(self._varying & self.goals.keys()) > varying:
            self._judge_curves_again()
        if not self.trials or transaction.trial_directories is not None:
            self._directories = self.trial_directories or self.storage.default_trial_directories(self.name)
        numbers = sorted(transaction.trials)
        changes_results = any(n < len(self.trials) and self.trials[n].state != "pending" for n in numbers)
        changes_worth = (
            self.stopped and not self.needs_whole_runs and self._have_own_values(transaction.trials.values())
        )
        changes_all = problem or changes_results or changes_worth or transaction.trial_directories is not None
        if points is None and not changes_all:
            points = score([transaction.trials[number] for number in numbers], self.problem, self.violation)
        for number in numbers:
            if number == len(self.trials):
                self.trials.append(transaction.trials[number])
            else:  # in place, so that a trial in the user's hands shows its result
                for name in Trial.__slots__:
                    setattr(self.trials[number], name, getattr(transaction.trials[number], name))
        if changes_all:
            self._reindex()
        else:
            self._index([self.trials[number] for number in numbers], points or [])

    def _add_step(self, step: Step) -> None:
        if step.step == 1 and self.problem.steps:
            self.curves[step.trial] = LearningCurve(self.problem.steps, self.goals, self._varying)
            if step.trial < len(self.trials):
                self.trials[step.trial]._curve = self.curves[step.trial]
        if (curve := self.curves.get(step.trial)) is not None and step.step == len(curve) + 1:
            curve.add(step.metrics)

    def _judge_curves_again(self) -> None:
        assert self.problem.steps is not None
        for curve in self.curves.values():
            curve.judge_again(self.problem.steps, self.goals)

    def _have_own_values(self, trials: Iterable[Trial]) -> bool:
        """Return whether a whole run has a value that is not that of its steps, such as a test loss."""
        return any(
            not math.isclose(trial.metrics[name], self.curves[trial.number].kept[name], rel_tol=1e-6)
            for trial in trials
            if trial.state == "done" and trial.number in self.curves
            for name in self.goals.objectives
            if name in trial.metrics and name in self.curves[trial.number].kept
        )

    def _reindex(self) -> None:
        self.finished = 0
        self.corrections = sum(len(trial.corrections) for trial in self.trials)
        self._spent_on_finished = self._results_without_steps = self._longest_curve = 0
        self._has_whole_curve = self._returns_own_values = False
        self._known_cost = 0.0
        self._known_costs = self._unknown_costs = 0
        self.best: Trial | None = None  # of those that can answer; a feasible one, if there is any
        self.pending: dict[int, Trial] = {}
        self.stopped = []
        self.recorded: dict[str, None] = {}  # the names of the metrics, in order of appearance
        ends = np.array([scale.to_unit(np.array([scale.low, scale.high])) for scale in self.space.scales])
        self._bounds = np.minimum(ends[:, 0], 0.5), np.maximum(ends[:, 1], 0.5)  # an inactive parameter is at 0.5
        is_uncertain = np.isin(self.space.names, list(self.space.uncertain))  # such an input may have any value
        self._bounds[0][is_uncertain], self._bounds[1][is_uncertain] = -1e9, 1e9
        self.arrays = TrialArrays(self.space, self.goals)
        self._index(self.trials, score(self.trials, self.problem, self.violation))

    def _index(self, trials: Sequence[Trial], points: Sequence[Array | None]) -> None:
        """Update the arrays and the counts for new trials, or for changes to pending ones."""
        has_all_code = self._has_all_code(self.problem)
        self._returns_own_values |= self._have_own_values(trials)
        for trial, point, is_inside in zip(trials, points, self._are_inside(points), strict=True):
            # The one place that decides who can be the answer. The others still teach the model.
            is_reproducible = is_inside and trial._has_todays_parameters
            trial._can_answer = is_reproducible and (trial._is_checked or has_all_code) and self.has_final_result(trial)
            trial._curve = self.curves.get(trial.number, trial._curve)
            # With the study's name, so that no trial finds the files of another study that was once in the same place.
            folder = trial._folder or f"{trial.number}-{self.name}{self.folder_suffix}"
            trial._directory, trial._is_on_disk = os.path.join(self._directories, folder), self.is_on_disk
            self.arrays.set_row(trial, point, in_this_space=trial.number >= self.space_since)
            if trial.state in FINISHED:
                self._count(trial)
            self.recorded.update(dict.fromkeys(trial.metrics))
            self.pending.pop(trial.number, None)
            if point is None:
                continue
            if trial.state == "pending":
                self.pending[trial.number] = trial
            if trial.state == "stopped":
                self.stopped.append(trial.number)
            if trial._can_answer and (self.best is None or self._rank(trial) < self._rank(self.best)):
                self.best = trial

    def _count(self, trial: Trial) -> None:
        """Add a finished trial to what has been spent."""
        self.finished += 1
        if trial.state == "done" and not (trial._curve or trial._whole_run):
            self._results_without_steps += 1
        else:
            self._spent_on_finished += self.spent_on(trial)
        self._longest_curve = max(self._longest_curve, len(trial._curve))
        self._has_whole_curve |= trial.state == "done" and bool(trial._curve) and not trial._whole_run
        cost = trial.expected_cost if trial.cost is None else trial.cost
        self._known_cost += cost or 0.0
        self._known_costs += cost is not None
        # Results from elsewhere are free, and so are those from before costs were counted.
        self._unknown_costs += cost is None and trial._role != "told" and trial.state == "failed"

    def _are_inside(self, points: Sequence[Array | None]) -> list[bool]:
        """Test points against the bounds, and any list of candidates. One between two steps was still really made."""
        low, high = self._bounds
        x = np.reshape([low - 1 if point is None else point for point in points], (-1, len(low)))
        is_inside = np.all((x >= low - 1e-9) & (x <= high + 1e-9), axis=1)
        return (is_inside & self.space.feasible(x) if isinstance(self.space, Candidates) else is_inside).tolist()

    def _rank(self, trial: Trial) -> tuple[bool, float, int]:
        return not trial.feasible, math.inf if trial.value is None else self.goals.sign * trial.value, trial.number


def _steps_of(trials: Iterable[Trial]) -> list[Step]:
    return [Step(t.number, step, dict(each)) for t in trials for step, each in enumerate(t._curve.reports, 1)]
