"""A study in memory."""

from __future__ import annotations

import math
import secrets
import threading
from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from fbmco._utils.checks import check_option
from fbmco._utils.isolation import isolated_numerics, warn_at_caller
from fbmco._utils.messages import by_interface
from fbmco._utils.types import Array, Memory, Params
from fbmco.errors import InvalidValue, NoEffectWarning, NoResult, StorageError
from fbmco.problem import Goal, Goals, Maximize, Minimize
from fbmco.problem.goals import Direction
from fbmco.pruning import Forecast
from fbmco.space import Integer, Space
from fbmco.space.sampling import keys
from fbmco.strategies import History
from fbmco.study.learning_curves import LearningCurves
from fbmco.study.outcome import FINISHED, VALUE, WITH_RESULT
from fbmco.study.scoring import Judge, Violation
from fbmco.study.trial_arrays import Columns
from fbmco.trial import Trial, brief
from fbmco.warm_start import Source, WarmStart

_EQUAL_RESULTS = 25  # fewer are common on a plateau, such as a classifier's at chance


class Study:
    """Recording a trial takes constant time. This is the one place where the direction flips.

    To change it, decide inside `locked()` and then call `commit` once.
    """

    def __init__(self, space: Space, direction: Direction, goals: Goals | None = None) -> None:
        self.judge = Judge(space, goals)
        self._direction = direction
        self.name = "s" + secrets.token_hex(4)  # marks exported tables; the letter keeps it text in a spreadsheet
        self.trials: list[Trial] = []
        self.curves: LearningCurves | None = None  # if trials report steps
        self.memory: Memory = {}
        self.headings: Memory = {}  # under which tables have had each parameter and metric, and in what unit
        self.space_since = 0  # earlier trials were drawn in another space, so their densities mean nothing here
        self.goals_since = 0
        self._knowledge = WarmStart(space)
        self._lock = threading.RLock()
        self._reindex()

    @classmethod
    def of(cls, space: Space, direction: Direction, goals: Mapping[str, Goal] | None, trials: Sequence[Trial]) -> Study:
        """A study in memory with copies of these trials, such as a result's."""
        study = cls(space, direction, Goals(goals) if goals else None)
        if steps := max((len(trial._curve) for trial in trials), default=0):
            study.take_steps(steps)
            for trial in trials:
                for value in trial._curve:
                    study.add_step(trial.number, value)
        study.commit([replace(trial) for trial in trials])
        return study

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_lock": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _lock=threading.RLock())

    @property
    def space(self) -> Space:
        return self.judge.space

    @property
    def goals(self) -> Goals | None:
        return self.judge.goals

    @property
    def direction(self) -> Direction:
        return self.goals.direction if self.goals else self._direction

    @property
    def sign(self) -> float:
        return 1.0 if self.direction == "minimize" else -1.0

    @property
    def label(self) -> str:
        """What the user calls the metric "value": the heading under which it first came."""
        return self.headings.get("metric", {}).get(VALUE, {}).get("headings", [VALUE])[0]

    @property
    def steps(self) -> int | None:
        return self.curves.steps if self.curves else None

    @property
    def knowledge(self) -> WarmStart:
        if self._knowledge.space is not self.space:
            self._knowledge = WarmStart(self.space, self._knowledge.guesses, self._knowledge.sources)
        return self._knowledge

    @knowledge.setter
    def knowledge(self, knowledge: WarmStart) -> None:
        """For a study that is made anew again and again, so that the sources' models are not."""
        self._knowledge = knowledge

    @property
    def has_curves(self) -> bool:
        return any(trial._curve for trial in self.trials)

    @property
    def spent(self) -> int:
        """How much of the budget is used: in steps if there are any, and otherwise in trials."""
        return self._cost_of_finished + sum(len(trial._curve) for trial in self.pending.values())

    def refresh(self) -> None:
        """Catch up with other processes, where there can be any."""

    def steady(self) -> AbstractContextManager[Any]:
        """Keeps other threads from changing the arrays under a model. Other processes are not held up."""
        return self._lock

    @contextmanager
    def locked(self, patience: float | None = None) -> Iterator[None]:
        """Up to date, and with nobody else writing. Never fit a model in here.

        `patience` is how many seconds to wait for another process, in place of the usual ten minutes.
        """
        with self._lock:
            yield

    def commit(
        self,
        trials: Sequence[Trial],
        memory: Memory | None = None,
        judge: Judge | None = None,
        headings: Memory | None = None,
    ) -> None:
        """Add or replace trials, and set the memory, the space and the goals, or the headings: all of it, or none."""
        if judge is not None:
            self._rejudged(trials, judge)  # any error comes before any change
            if judge.space is not self.space:
                self.space_since = len(self.trials)
            if judge.goals is not self.goals:
                self.goals_since = len(self.trials)
            self.judge = judge
        self._take_in(trials, reindex=judge is not None)
        if memory is not None:
            self.memory = memory
        if headings is not None:
            self.headings = headings

    def take_steps(self, steps: int | None) -> None:
        """From now on a whole trial has so many steps. Earlier results count as whole."""
        if steps != self.steps:
            with self.locked():
                if self.goals:
                    raise steps_with_goals()
                if steps != self.steps and self.has_curves:
                    own = by_interface(f"steps={self.steps}, not {steps}", f"curves of --steps {self.steps}")
                    raise InvalidValue(f"The study has {own}. Use that, or another file.")
                if steps != self.steps:
                    self._set_steps(steps)

    def turn(self, direction: Direction) -> None:
        """From now on the other end of the values is the good one."""
        with self.locked():
            if self.goals:
                how = by_interface("update_goals", "--goal")
                raise InvalidValue(f"Each goal has its own direction. Change them with {how}.")
            if direction != self.direction:
                if self.has_curves:
                    raise InvalidValue(f"Its trials were stopped early so as to {self.direction}. Start a new study.")
                self._set_direction(direction)

    def relabel(self, label: str) -> None:
        """Tables with its earlier names can still be imported."""
        with self.locked():
            if self.goals or not (isinstance(label, str) and label.strip()):
                raise InvalidValue("Only a study without goals has one result to name, and the name cannot be blank.")
            metrics = self.headings.get("metric", {})
            entry = metrics.get(VALUE, {})
            entry = entry | {"headings": list(dict.fromkeys([label.strip(), *entry.get("headings", [VALUE])]))}
            self.commit([], headings=self.headings | {"metric": metrics | {VALUE: entry}})

    def know(self, guesses: Sequence[Params] | None, sources: Sequence[Source] | None) -> None:
        """Replace the guesses and the sources, unless given None."""
        with self._lock:
            self._knowledge = self.knowledge.with_other(guesses, sources)

    def add_step(self, number: int, value: float) -> None:
        """Inside `locked()`, in place of `commit`."""
        assert self.curves is not None
        self.curves.add(number, value)

    def is_hopeless(self, number: int) -> bool:
        with self.steady(), isolated_numerics():
            return self._forecast(self.history()).is_hopeless(number)

    def heed(self, violation: Violation) -> None:
        """From now on, trials that break these constraints of the strategy's are not feasible."""
        self.judge = replace(self.judge, violation=violation)
        rows = np.flatnonzero(~self.history().ignored)
        on_record = [self.trials[row]._violation for row in rows]
        if on_record and violation(self.space, self.history().x[rows]).tolist() != on_record:
            try:
                with self.locked():
                    self.commit([], judge=self.judge)
            except StorageError:  # a read-only study can still be read
                self._reindex()

    def history(self, noisy: bool | None = None, budget: int | None = None) -> History:
        """A view, valid until the next change. Replicates and errors may settle `noisy=None`."""
        return self._columns.history(noisy, budget)

    def expected_history(self, noisy: bool | None = None, budget: int | None = None) -> History:
        """For models. A stopped trial has the value that it was likely to reach, with that forecast's error.

        With steps the number of trials is open, and a repeat to check for noise would cost too much.
        """
        if self.curves is None:
            return self.history(noisy, budget)
        history = replace(self.history(noisy), noisy=bool(noisy))
        if not self._stopped:
            return history
        ends, errors = self._forecast(history).ends()
        y, stderr = history.y.copy(), history.stderr.copy()
        y[self._stopped] = np.fmin(y, ends)[self._stopped]
        # One that was imported, or interrupted at once, has no forecast, and says little.
        stderr[self._stopped] = np.nan_to_num(errors[self._stopped], nan=np.ptp(y[history.usable]))
        skipped = sum(self.curves.steps - self._cost(self.trials[row]) for row in self._stopped)
        return replace(history, y=y, stderr=stderr, saved=skipped / (skipped + self.spent))

    def history_of(self, metric: str | None, noisy: bool | None = None) -> tuple[History, float]:
        """The history as if one metric were the only one, and the sign that gives it back its own direction."""
        history = self.expected_history(noisy)
        goals = self.goals or Goals({VALUE: Minimize() if self.sign > 0 else Maximize()})
        metric = goals.columns[0] if metric is None else metric
        check_option("metric", metric, {**self.recorded, **goals, **goals.by_column})
        if metric in goals.columns:
            own, sign = history.each_metric()[goals.columns.index(metric)], goals.by_column[metric].sign
        else:
            numbers = (trial.metrics.get(metric) for trial in self.trials)
            y = np.where(
                history.done, [number if isinstance(number, float) else math.nan for number in numbers], np.nan
            )
            stderr = np.array([trial.stderrs.get(metric, math.nan) for trial in self.trials])
            own, sign = history.of_one_metric(y, stderr), 1.0
        if not own.done.any():
            raise NoResult(f'No trial has a number for "{metric}". Tell one first, or name another metric.')
        return own, sign

    @contextmanager
    def watching_for_no_effect(self) -> Iterator[None]:
        """Warn, after the results of the block are safe, if they have made a constant objective likely."""
        before = self.equal_results
        yield
        if before < _EQUAL_RESULTS <= self.equal_results:
            assert self.best is not None
            result = brief(self.best.metrics) if self.goals else self.best.value
            message = (
                f"No parameter has had an effect: all {self.equal_results} results are {result}. Check that "
                "the objective uses its params, or widen their ranges."
            )
            warn_at_caller(message, NoEffectWarning)

    @property
    def equal_results(self) -> int:
        """The number of different points with a value, if all those values are equal, and otherwise 0."""
        return 0 if self._values_differ else len(self._points_with_values)

    def params_at(self, points: Array) -> list[Params]:
        """Decode points. A repeat gets the very params of the first visit, free of rounding."""
        decoded = self.space.decode(points)
        seen = self._columns.seen
        for row, key in enumerate(keys(points)):
            if key in seen:
                earlier = self.trials[seen[key][0]].params
                decoded[row] = {name: earlier[name] for name in decoded[row]}
        return decoded

    def trials_at(self, params: Params) -> list[Trial]:
        (key,) = keys(self.space.encode([params]))
        near = [self.trials[row] for row in self._columns.seen.get(key, [])]
        # In a range of 1e18, neighbouring integers are one point to the search, but not to the record.
        integers = [name for name in params if isinstance(self.space.dimensions[name], Integer)]
        return [trial for trial in near if all(trial._params.get(name) == params[name] for name in integers)]

    def _set_direction(self, direction: Direction) -> None:
        self._direction = direction
        self.memory = {}
        self.goals_since = len(self.trials)
        self._set_steps(self.steps)

    def _set_steps(self, steps: int | None) -> None:
        self.curves = LearningCurves(steps, self.sign) if steps else None
        self._take_in(self.trials, reindex=True)

    def _forecast(self, history: History) -> Forecast:
        assert self.curves is not None
        ends = history.y.copy()
        ends[self._stopped] = np.nan
        return self.curves.forecast(ends, ignored=history.ignored | history.failed)

    def _cost(self, trial: Trial) -> int:
        """The step at which a trial failed counts. A result that was told without steps counts as a whole run."""
        if trial.state == "stopped":
            return max(len(trial._curve), 1)
        if trial.state == "failed":
            return len(trial._curve) + 1
        return len(trial._curve) or self.steps or 1

    def _rejudged(self, trials: Sequence[Trial], judge: Judge) -> list[Trial]:
        """These changed trials, and copies of the others on whose params a new judge has another verdict."""
        changed = {trial.number: trial for trial in trials}
        judged = [changed.get(trial.number) or replace(trial) for trial in self.trials]
        judge.locate(judged)
        return [
            new
            for new, old in zip(judged, self.trials, strict=True)
            if new.number in changed or (new._allowed, new._violation) != (old._allowed, old._violation)
        ]

    def _take_in(self, trials: Sequence[Trial], reindex: bool = False) -> None:
        points = self.judge.locate(trials)
        for trial in trials:
            if self.curves:
                trial._curve = self.curves.of(trial.number)
            if trial.number == len(self.trials):
                self.trials.append(trial)
            else:  # in place, so that a trial in the user's hands shows its result
                reindex |= self.trials[trial.number].state != "pending"
                vars(self.trials[trial.number]).update(vars(trial))
        if reindex:
            self._reindex()
        else:
            self._index([self.trials[trial.number] for trial in trials], points)

    def _reindex(self) -> None:
        self.finished = 0
        self._cost_of_finished = 0
        self._stopped: list[int] = []
        self.best: Trial | None = None  # among the feasible trials, if there are any
        self.pending: dict[int, Trial] = {}
        self.recorded: dict[str, None] = {}  # the names of the metrics, in order of appearance
        self._values_differ = False
        self._points_with_values: set[bytes] = set()  # only until values differ
        self._columns = Columns(self.space, self.goals, self.sign)
        self._index(self.trials, self.judge.locate(self.trials))

    def _index(self, trials: Sequence[Trial], points: Sequence[Array | None]) -> None:
        """Take note of new trials, or of changes to pending ones."""
        for trial, point in zip(trials, points, strict=True):
            self._columns.record(trial, point, in_this_space=trial.number >= self.space_since)
            if trial.state in FINISHED:
                self.finished += 1
                self._cost_of_finished += self._cost(trial)
            self.recorded.update(dict.fromkeys(trial.metrics))
            self.pending.pop(trial.number, None)
            if point is None:
                continue
            if trial.state == "pending":
                self.pending[trial.number] = trial
            if trial.state == "stopped":
                self._stopped.append(trial.number)
            if trial.state not in WITH_RESULT:
                continue
            if not self._values_differ:
                self._values_differ = self.best is not None and self._differ(self.best, trial)
                self._points_with_values.update(keys(point[None]))
            if self.best is None or self._rank(trial) < self._rank(self.best):
                self.best = trial

    def _differ(self, one: Trial, other: Trial) -> bool:
        if self.goals is None:
            return one.value != other.value
        first, second = (self.goals.row(self.goals.with_squares(trial.metrics)) for trial in (one, other))
        return not np.array_equal(first, second, equal_nan=True)

    def _rank(self, trial: Trial) -> tuple[bool, float, int]:
        return not trial.feasible, math.inf if trial.value is None else self.sign * trial.value, trial.number


def steps_with_goals() -> InvalidValue:
    advice = by_interface(
        "Drop steps=, or yield one number, with NaN", "Go without --steps, or print one number, with nan"
    )
    return InvalidValue(f"A study with steps has one value and no goals. {advice} where a limit is broken.")
