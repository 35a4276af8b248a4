"""Keep a pool supplied with trials until there is a reason to stop."""

from __future__ import annotations

import contextlib
import logging
import signal
import sys
import time
from collections.abc import Callable, Iterable
from concurrent.futures import BrokenExecutor
from dataclasses import replace
from typing import Any

import numpy as np

from fbmco._utils.checks import check_kind
from fbmco._utils.signals import deferring_termination, raise_if_signalled, received_signal, watching_signals
from fbmco.errors import FbmcoError, InvalidValue, ObjectiveChanged, SpaceExhausted
from fbmco.evaluation import Evaluation, Message, Pool, Task
from fbmco.evaluation.main_guard import marking_run
from fbmco.loop import intermediate_values
from fbmco.loop.asking import Asker
from fbmco.loop.broken_objective import BrokenObjectiveDetector
from fbmco.loop.budget import Budget
from fbmco.loop.claims import Claims
from fbmco.loop.evaluation_results import check_cost, record_evaluation, seconds_so_far, without_bad_cost
from fbmco.loop.failures import Failures
from fbmco.loop.holding import Held
from fbmco.loop.leases import Leases
from fbmco.loop.progress import Progress
from fbmco.loop.settings import Settings
from fbmco.loop.stopping import StopRule, WallTime
from fbmco.problem import SECONDS, VALUE, Problem
from fbmco.runner import Ending
from fbmco.state import edits
from fbmco.state.outcome import Outcome
from fbmco.state.study import Study
from fbmco.strategies.history import observed_history
from fbmco.trial import Trial

Callback = Callable[[Trial], Any]

_EXIT_TIMEOUT = 2.0  # seconds to wait for the storage on the way out, which may be Ctrl-C during just that wait
_POLL = 0.1  # seconds between checks of timeouts and of other processes


class Run:
    """One call of `BOLoop.run`."""

    def __init__(
        self,
        study: Study,
        settings: Settings,
        asker: Asker,
        budget: int | None,
        stop: StopRule | Iterable[StopRule] | None,
        callback: Callback | None,
        lease: float,
    ) -> None:
        self.rules = list(stop) if isinstance(stop, Iterable) else [stop] if stop else []
        for rule in self.rules:
            check_kind("Each rule in stop", rule, StopRule, "fbmco.Target(0.01)")
            rule.check(study)
        if not (callback is None or callable(callback)):
            raise InvalidValue(f"callback must be a function of a trial, but is {callback!r}.")
        study.problem.check_has_cost()
        if budget is None and not (
            study.problem.cost
            or self.rules
            or callback
            or (study.space.finite and not (study.space.is_uncertain or observed_history(study, settings.noise).noisy))
        ):
            raise InvalidValue("Nothing would end this run. Give it a budget, such as budget=50, or stop=.")
        final = settings.replicate.final if settings.replicate else 0
        if budget is not None and budget <= final:
            raise InvalidValue(f"{final} final replicates leave nothing of `budget={budget}`. Raise it.")
        self.study = study
        self.asker = asker
        self.leases = Leases(study, lease)
        self.runner = self.leases.runner
        self.claims = Claims(study, self.runner, self.leases.is_running)
        self.budget = Budget.of(study, budget, final, self.leases.is_running)
        self.problem = study.problem  # as the objective knows it
        self.progress = Progress(self.budget, False)
        self.callback = callback
        self.started = time.monotonic()
        self.detector = BrokenObjectiveDetector(study)
        self.failures = Failures(study)
        self.unsaved: dict[int, Evaluation] = {}
        self.begun: dict[int, float] = {}
        self.last_heard: dict[int, float] = {}  # when each trial started or last reported

    def on_report(self, number: int, report: Message) -> int | None:
        """Record a trial's step or attributes. Return its steps on record, or None if it is to stop.

        Without a step, None means that the trial is no longer this evaluation's.
        """
        study = self.study
        trial = study.trials[number]
        if not isinstance(report, tuple):
            study.refresh()
            if report and self.claims.holds(number):
                edits.add_details(study, number, Outcome(trial.state, attrs=report))
            return len(trial._curve) if self.claims.holds(number) else None
        step, metrics = report
        seconds = seconds_so_far(study, trial, metrics.pop(SECONDS))
        metrics = without_bad_cost(study, metrics) | seconds
        self.last_heard[number] = time.monotonic()
        # The step has its checkpoint by now, and must not be paid for again.
        with deferring_termination(), contextlib.suppress(intermediate_values.AlreadyEnded):
            intermediate_values.report(study, number, metrics, step, self.runner)
        self.progress.update(self.budget)
        if trial._runner != self.runner or trial._curve.is_complete:  # the objective may yet return a result
            return None
        if cause := self._reason_to_cut_short(trial):
            intermediate_values.end(study, number, cause)
            return None
        return len(trial._curve)

    def _reason_to_cut_short(self, trial: Trial) -> str | None:
        seconds = time.monotonic() - self.started
        if any(isinstance(rule, WallTime) and rule.reached(self.study, seconds, lambda: None) for rule in self.rules):
            return "the time ran out"
        return None if self.budget.has_room_for_step(trial) else "the budget ran out"

    def complete(self, pool: Pool, progress: bool | None) -> str:
        """Run to the end, and return the reason for it."""
        study = self.study
        with watching_signals(), marking_run():
            try:
                study.refresh()
                if not self.budget.is_spent or any(t._runner or t._attempts for t in study.pending.values()):
                    self.leases.start()  # otherwise a finished study can be read-only
                self.asker.resumed_at = len(study.trials)
                self.progress = Progress(self.budget, progress is None or progress)
                with contextlib.closing(self.progress):
                    reason = self._evaluate_until(self.rules, pool)
                    self._wind_down(reason, pool)
                return reason
            finally:
                with study.waiting_at_most(_EXIT_TIMEOUT):
                    self._shut_down(pool)

    def _wind_down(self, reason: str, pool: Pool) -> None:
        """Evaluate what the answer still needs, after a run has ended early."""
        study = self.study
        if reason in ("budget", "updated"):
            return
        if not study.best and study.space.target_fidelity:
            # Only a trial at the target can answer, and the last of an allowance goes to one.
            self.budget = replace(self.budget, fixed_total=np.nextafter(self.budget.spent, np.inf))
            self._evaluate_until([], pool)
        elif self.budget.final and reason not in ("callback", WallTime.reason) and study.best:
            self.budget = self.budget.for_final_replicates()
            # The time limit cuts a training run short, so it must also keep further ones from starting.
            limits = (rule for rule in self.rules if study.problem.steps and isinstance(rule, WallTime))
            self._evaluate_until(list(limits), pool)

    def _evaluate_until(self, rules: list[StopRule], pool: Pool) -> str:
        """Evaluate until there is a reason to stop, and then wait for the running trials."""
        reason, change = None, None
        while True:
            raise_if_signalled()
            self.leases.look()
            self.study.refresh()
            reason = reason or self._reason_to_stop(rules)
            if not pool.busy:
                self._raise_if_nothing_works()
            trial = None
            try:
                trial = self._next_trial(reason, pool)
            except SpaceExhausted:
                reason = None if pool.busy or self.budget.in_progress else "exhausted"
            except ObjectiveChanged as error:  # the running trials still finish
                reason, change = "change", error
            if trial:
                self.claims.begin(trial)
                self.last_heard[trial.number] = self.begun[trial.number] = time.monotonic()
                argument = self.study.space.argument(trial._params)
                pool.submit(Task(trial.number, argument, trial._directory, trial._log, trial._attrs))
            elif reason and not pool.busy:
                if change:
                    raise change
                return reason
            for number, evaluation in pool.collect(0 if trial else _POLL):
                if self.claims.should_record(number, evaluation) and self._finish(number, evaluation):
                    reason = reason or "callback"

    def _raise_if_nothing_works(self) -> None:
        if self.detector.suspected:
            self.detector.raise_error()
        if self.failures.is_outage(self.budget.is_spent):
            self.failures.raise_outage()

    def _next_trial(self, reason: str | None, pool: Pool) -> Trial | None:
        """Claim a trial that is waiting, or else ask for a new one."""
        has_room = pool.has_room() and self.claims.allows_another
        can_start = has_room and not self.detector.suspected and reason in (None, "budget")
        is_check_due = self.failures.is_suspicious
        if trial := self.claims.take_up(self.budget, can_start and not is_check_due):
            return trial
        if reason or not can_start or not self.budget.has_room():
            return None
        if is_check_due:
            return None if pool.busy else self.claims.repeat_best(self.budget)

        def is_wanted() -> bool:
            return self.budget.has_room() and not self._is_updated

        return next(iter(self.asker.ask(1, lambda: self.budget, Held(), self.runner, is_wanted)), None)

    def _finish(self, number: int, evaluation: Evaluation) -> bool:
        """Record an evaluation, and return whether the callback ends the run."""
        study = self.study
        self.unsaved[number] = evaluation
        trial = self._record(number, evaluation)
        del self.unsaved[number]
        self.detector.observe(trial, evaluation, self.budget.is_spent)
        self.failures.observe(trial, evaluation)
        self.progress.update(self.budget, trial)
        check_cost(study, trial, evaluation)
        if not self.callback:
            return False
        was_updated, returned = self._is_updated, self.callback(trial)
        self.problem = self.problem if was_updated else study.problem  # what a callback changes is meant for this run
        # Only a real True stops, so that `lambda trial: log.write(...)` does not.
        return isinstance(returned, bool | np.bool_) and bool(returned)

    @property
    def _is_updated(self) -> bool:
        """Whether another process has changed what the objective is given or gives, or what the budget counts."""

        def outline(problem: Problem) -> object:
            return problem.space.names, list(problem.goals), problem.whole_run, problem.cost and problem.cost.name

        return self.study.problem is not self.problem and outline(self.study.problem) != outline(self.problem)

    def _reason_to_stop(self, rules: list[StopRule]) -> str | None:
        if self._is_updated:
            return "updated"
        for rule in rules:
            if rule.reached(self.study, time.monotonic() - self.started, self.asker.settled_value):
                return rule.reason
        return self.budget.reason_to_stop()

    def _record(self, number: int, evaluation: Evaluation) -> Trial:
        if evaluation.seconds is None:  # it timed out or crashed
            outcome = replace(evaluation.outcome, seconds=time.monotonic() - self.begun[number])
            evaluation = replace(evaluation, outcome=outcome, seconds=time.monotonic() - self.last_heard[number])
        trial = record_evaluation(self.study, number, evaluation)
        if trial.seconds is None:  # its steps had ended it
            edits.add_details(self.study, trial.number, evaluation.outcome)
        return trial

    def _shut_down(self, pool: Pool) -> None:
        """Save what has finished, end the workers, and leave the other trials for the next run."""
        ending = _ending_by(sys.exception())
        try:
            with contextlib.suppress(FbmcoError):  # the error that ended the run says more
                self.unsaved.update(pool.collect(0))
            for number, evaluation in self.unsaved.items():
                # A failure now may be the signal's doing.
                if evaluation.outcome.state == "done" and self.claims.should_record(number, evaluation):
                    self._save_or_log(number, evaluation)
        finally:
            try:
                pool.close()  # it may wait for the objective's threads, and be interrupted
            finally:
                with contextlib.suppress(FbmcoError):
                    self.claims.give_back(ending)
                self.leases.end()

    def _save_or_log(self, number: int, evaluation: Evaluation) -> None:
        try:
            self._record(number, evaluation)
        except FbmcoError:
            logging.getLogger("fbmco").error(
                "Trial %d has the value %r, which could not be saved. Tell it, or the next run evaluates it again.",
                number,
                evaluation.outcome.metrics.get(VALUE, evaluation.outcome.metrics),
            )


def _ending_by(error: BaseException | None) -> Ending:
    """Tell how a run's unfinished attempts end, from the exception that ends the run."""
    if number := received_signal():
        return "given back" if number == signal.SIGINT else "signal"
    is_crash = isinstance(error, SystemExit) or (error and isinstance(error.__cause__, BrokenExecutor))
    return "crash" if is_crash else "given back"
