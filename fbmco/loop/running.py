"""Keep a pool supplied with trials until there is a reason to stop."""

from __future__ import annotations

import contextlib
import logging
import sys
import time
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from tqdm import tqdm

from fbmco._utils.checks import check_kind
from fbmco.errors import FbmcoError, InvalidValue, ObjectiveChanged, SpaceExhausted
from fbmco.evaluation import Evaluation, Pool, Report, Task
from fbmco.loop import intermediate_values
from fbmco.loop.asking import Asker
from fbmco.loop.broken_objective import BrokenObjectiveDetector
from fbmco.loop.budget import Budget
from fbmco.loop.evaluation_results import check_cost, record_evaluation, seconds_so_far, without_bad_cost
from fbmco.loop.intermediate_values import INTERRUPTED
from fbmco.loop.leases import Leases
from fbmco.loop.settings import Settings
from fbmco.loop.stopping import StopRule, WallTime
from fbmco.problem import SECONDS, VALUE
from fbmco.space.sampling import contains
from fbmco.state.outcome import Outcome, with_outcome
from fbmco.state.recording import record
from fbmco.state.study import Study
from fbmco.storage import Transaction
from fbmco.storage.serialization import check_available
from fbmco.strategies.history import allowing_only_answers, observed_history
from fbmco.strategies.screening import Screening
from fbmco.trial import Trial, has_files

Callback = Callable[[Trial], Any]

_EXIT_TIMEOUT = 2.0  # seconds to wait for the storage on the way out, which may be Ctrl-C during just that wait
_COST_BAR = "{l_bar}{bar}| {n:.4g}/{total:.4g} {unit} [{elapsed}<{remaining}{postfix}]"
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
            or (study.space.finite and not observed_history(study, settings.noise).noisy)
        ):
            raise InvalidValue("Nothing would end this run. Give it a budget, such as budget=50, or stop=.")
        final = settings.replicate.final if settings.replicate else 0
        if budget is not None and budget <= final:
            raise InvalidValue(f"{final} final replicates leave nothing of `budget={budget}`. Raise it.")
        self.study = study
        self.asker = asker
        self.leases = Leases(study, lease)
        self.runner = self.leases.runner
        self.budget = Budget.of(study, budget, final, self.leases.is_running)
        self.bar: Any = None
        self.callback = callback
        self.started = time.monotonic()
        self.detector = BrokenObjectiveDetector(study)
        self.evaluating: set[int] = set()
        self.unsaved: dict[int, Evaluation] = {}
        self.steps_at_start: dict[int, int] = {}
        self.last_heard: dict[int, float] = {}  # when each trial started or last reported

    def on_report(self, number: int, report: Report | None) -> int | None:
        """Record a trial's step, if there is one. Return its steps on record, or None if it is to stop."""
        study = self.study
        trial = study.trials[number]
        if report is not None:
            step, metrics = report
            seconds = seconds_so_far(study, trial, metrics.pop(SECONDS))
            metrics = without_bad_cost(study, metrics) | seconds
            self.last_heard[number] = time.monotonic()
            with contextlib.suppress(intermediate_values.AlreadyEnded):  # it timed out, or was excluded or taken over
                intermediate_values.report(study, number, metrics, step, self.runner)
            self._update_bar()
            if trial._runner != self.runner or trial._curve.is_complete:  # the objective may yet return a result
                return None
            if cause := self._reason_to_interrupt(trial):
                intermediate_values.end(study, number, cause)
                return None
        return len(trial._curve)

    def _reason_to_interrupt(self, trial: Trial) -> str | None:
        seconds = time.monotonic() - self.started
        if any(isinstance(rule, WallTime) and rule.reached(self.study, seconds, lambda: None) for rule in self.rules):
            return "the time ran out"
        return None if self.budget.has_room_for_step(trial) else "the budget ran out"

    def complete(self, pool: Pool, progress: bool | None) -> str:
        """Run to the end, and return the reason for it."""
        study = self.study
        if progress is None:
            progress = "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
        try:
            self.leases.start()
            study.refresh()
            self.asker.resumed_at = len(study.trials)
            self._stop_interrupted_runs()
            budget = self.budget
            style: Any = {"bar_format": _COST_BAR} if study.problem.cost else {}
            with tqdm(
                total=budget.total, initial=budget.spent, disable=not progress, unit=budget.unit, **style
            ) as self.bar:
                reason = self._evaluate_until(self.rules, pool)
                if reason != "budget" and not study.best and study.space.target_fidelity:
                    # Only a trial at the target can answer, and the last of an allowance goes to one.
                    self.budget = replace(self.budget, total=np.nextafter(self.budget.spent, np.inf))
                    self._evaluate_until([], pool)
                elif self.budget.final and reason not in ("budget", "callback", WallTime.reason) and study.best:
                    self.budget = self.budget.for_final_replicates()
                    # The time limit cuts a training run short, so it must also keep further ones from starting.
                    limits = (rule for rule in self.rules if study.problem.steps and isinstance(rule, WallTime))
                    self._evaluate_until(list(limits), pool)
            return reason
        finally:
            with study.waiting_at_most(_EXIT_TIMEOUT):
                self._shut_down(pool)

    def _evaluate_until(self, rules: list[StopRule], pool: Pool) -> str:
        """Evaluate until there is a reason to stop, and then wait for the running trials."""
        study = self.study
        reason, change = None, None
        while True:
            study.refresh()
            reason = reason or self._reason_to_stop(rules)
            started = False
            if self.detector.suspected and not pool.busy:
                self.detector.raise_error()
            if not (reason or self.detector.suspected) and pool.has_room():
                try:
                    if trial := self._next_trial():
                        self.steps_at_start[trial.number] = len(trial._curve)
                        self.last_heard[trial.number] = time.monotonic()
                        self.evaluating.add(trial.number)
                        pool.submit(Task(trial.number, study.space.argument(trial.params), trial._directory))
                        started = True
                except SpaceExhausted:
                    reason = None if pool.busy or self.budget.in_progress else "exhausted"
                except ObjectiveChanged as error:  # the running trials still finish
                    reason, change = "change", error
            if reason and not pool.busy:
                self._stop_interrupted_runs()
                if change:
                    raise change
                return reason
            for number, evaluation in pool.collect(0 if started else _POLL):
                self.evaluating.discard(number)
                if self._was_taken_over(study.trials[number], evaluation):
                    continue
                if self._can_go_on_from_checkpoint(study.trials[number], evaluation):
                    study.update(partial(self._release_own, numbers=[number]))
                    continue
                self.unsaved[number] = evaluation
                trial = self._record(number, evaluation)
                del self.unsaved[number]
                self.detector.observe(trial, evaluation, self.budget.is_spent)
                if not self.bar.disable:
                    self.bar.set_postfix_str(_progress_text(study), refresh=False)
                self._update_bar()
                check_cost(study, trial, evaluation)
                # Only a real True stops, so that `lambda trial: log.write(...)` does not.
                if self.callback and isinstance(returned := self.callback(trial), bool | np.bool_) and returned:
                    reason = reason or "callback"

    def _reason_to_stop(self, rules: list[StopRule]) -> str | None:
        for rule in rules:
            if rule.reached(self.study, time.monotonic() - self.started, self.asker.settled_value):
                return rule.reason
        return self.budget.reason_to_stop()

    def _update_bar(self) -> None:
        if not self.bar.disable:
            self.bar.total = self.bar.total and max(self.bar.total, self.budget.spent)  # the last trial may overrun
            self.bar.update(self.budget.spent - self.bar.n)

    def _abandoned(self) -> Trial | None:
        return next(filter(self._is_abandoned, self.study.pending.values()), None)

    def _stop_interrupted_runs(self) -> None:
        """End the training runs that a kill left behind, and that cannot be resumed. Their steps stand."""

        def interrupted() -> list[Trial]:
            pending = self.study.pending.values()
            return [
                trial for trial in pending if trial._curve and self._is_abandoned(trial) and not self._can_resume(trial)
            ]

        if interrupted():
            self.study.update(lambda transaction: self._release(transaction, interrupted()))

    def _is_abandoned(self, trial: Trial) -> bool:
        # After a suspension, this run may still be evaluating a trial that another has taken and given up.
        is_left = trial._is_released or (trial._runner is not None and not self.leases.is_running(trial))
        return is_left and trial.number not in self.evaluating

    def _was_taken_over(self, trial: Trial, evaluation: Evaluation) -> bool:
        """Return whether to drop an evaluation, as its trial is now another run's. A whole result still counts."""
        is_whole = evaluation.outcome.state == "done" and not self.study.problem.steps
        return trial.state == "pending" and trial._runner != self.runner and not is_whole

    def _can_resume(self, trial: Trial) -> bool:
        in_space = contains(self.study.space, self.study.arrays["x"][[trial.number]])
        return has_files(trial._directory) and in_space and not self.budget.is_spent

    def _can_go_on_from_checkpoint(self, trial: Trial, evaluation: Evaluation) -> bool:
        """Return whether to resume a trial whose worker died. Each attempt must get further, so that this ends."""
        has_advanced = len(trial._curve) > self.steps_at_start.get(trial.number, 0)
        return evaluation.was_killed and trial.state == "pending" and has_advanced and self._can_resume(trial)

    def _next_trial(self) -> Trial | None:
        self._stop_interrupted_runs()
        has_room = self.budget.has_room
        while has_room() and self._abandoned():
            check_available(self.study.space)
            if trial := self.study.update(self._take_over):
                return self.study.trials[trial.number]
        asked = self.asker.ask(1, lambda: self.budget, {}, self.runner, has_room) if has_room() else []
        return asked[0] if asked else None

    def _take_over(self, transaction: Transaction) -> Trial | None:
        """Claim an abandoned trial for this run, or exclude it if the space no longer has its point."""
        if not ((trial := self._abandoned()) and self.budget.has_room()):
            return None
        if not contains(self.study.space, self.study.arrays["x"][[trial.number]]):
            transaction.put(with_outcome(trial, Outcome("excluded", reason="abandoned, and now outside the space")))
            return None
        # After a kill the old evaluation may still be going on somewhere, but not after Ctrl-C.
        reruns = trial._reruns + (not trial._is_released)
        return transaction.put(replace(trial, _runner=self.runner, _is_released=False, _reruns=reruns))

    def _record(self, number: int, evaluation: Evaluation) -> Trial:
        if evaluation.seconds is None:  # it timed out or crashed
            evaluation = replace(evaluation, seconds=time.monotonic() - self.last_heard[number])
        return record_evaluation(self.study, number, evaluation)

    def _shut_down(self, pool: Pool) -> None:
        """Save what has finished, end the workers, and leave the other trials for the next run."""
        try:
            with contextlib.suppress(FbmcoError):  # the error that ended the run says more
                self.unsaved.update(pool.collect(0))
            for number, evaluation in self.unsaved.items():
                is_done = evaluation.outcome.state == "done"  # a failure now may be Ctrl-C's doing
                if is_done and not self._was_taken_over(self.study.trials[number], evaluation):
                    self._save_or_log(number, evaluation)
        finally:
            try:
                pool.close()  # it may wait for the objective's threads, and be interrupted
            finally:
                self.leases.end()
        if own := [number for number, trial in self.study.pending.items() if trial._runner == self.runner]:
            with contextlib.suppress(FbmcoError):
                self.study.update(partial(self._release_own, numbers=own))

    def _release_own(self, transaction: Transaction, numbers: list[int]) -> None:
        self._release(
            transaction, [t for n, t in self.study.pending.items() if n in numbers and t._runner == self.runner]
        )

    def _release(self, transaction: Transaction, trials: list[Trial]) -> None:
        """Leave trials for a later start, or end those that have steps and no checkpoint."""
        study = self.study
        for trial in trials:
            if trial._curve and not self._can_resume(trial):
                record(study, transaction, trial, intermediate_values.outcome_of_curve(study, trial, INTERRUPTED))
            else:
                transaction.put(replace(trial, _runner=None, _is_released=True))

    def _save_or_log(self, number: int, evaluation: Evaluation) -> None:
        try:
            self._record(number, evaluation)
        except FbmcoError:
            logging.getLogger("fbmco").error(
                "Trial %d has the value %r, which could not be saved. Tell it, or the next run evaluates it again.",
                number,
                evaluation.outcome.metrics.get(VALUE, evaluation.outcome.metrics),
            )


def _progress_text(study: Study) -> str:
    if not (study.best and study.best.feasible):
        return "nothing feasible yet" if study.best else ""
    history = Screening.stored_in(study).trusted(allowing_only_answers(observed_history(study), study))
    if history.metrics and history.objectives != 1:
        return f"{len(history.metrics.front)} {'on the front' if history.objectives else 'feasible'}"
    value = study.trials[history.best].value
    return "" if value is None else f"best {value:.6g}"
