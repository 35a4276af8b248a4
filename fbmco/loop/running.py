"""Keep a pool supplied with trials until there is a reason to stop."""

from __future__ import annotations

import contextlib
import logging
import sys
import time
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

import numpy as np
from tqdm import tqdm

from fbmco._utils.checks import check_count, check_kind
from fbmco._utils.messages import by_interface
from fbmco.errors import FbmcoError, InvalidValue, SpaceExhausted
from fbmco.evaluation import Evaluation, Pool
from fbmco.loop import intermediate_values, liveness
from fbmco.loop.asking import Asker
from fbmco.loop.broken_objective import BrokenObjectiveDetector
from fbmco.loop.settings import Settings
from fbmco.loop.stopping import StopRule, WallTime
from fbmco.problem import VALUE
from fbmco.space.sampling import contains
from fbmco.storage import Transaction
from fbmco.storage.serialization import check_available
from fbmco.strategies.history import observed_history
from fbmco.study.outcome import Outcome, with_outcome
from fbmco.study.recording import record, tell
from fbmco.study.study import Study
from fbmco.trial import Trial

Callback = Callable[[Trial], Any]

_EXIT_TIMEOUT = 2.0  # seconds to wait for a lock on the way out, which may be Ctrl-C during just that wait
_INTERRUPTED = "it was interrupted"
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
    ) -> None:
        self.rules = list(stop) if isinstance(stop, Iterable) else [stop] if stop else []
        for rule in self.rules:
            check_kind("Each rule in stop", rule, StopRule, "fbmco.Target(0.01)")
            rule.check(study)
        if not (callback is None or callable(callback)):
            raise InvalidValue(f"callback must be a function of a trial, but is {callback!r}.")
        if budget is not None:
            check_count("budget", budget)
        elif not (self.rules or callback or (study.space.finite and not observed_history(study, settings.noise).noisy)):
            raise InvalidValue("Nothing would end this run. Give it a budget, such as budget=50, or stop=.")
        self.final = settings.replicate.final if settings.replicate else 0
        if budget is not None and budget <= self.final:
            given = by_interface(f"budget={budget}", f"--budget {budget}")
            raise InvalidValue(f"{self.final} final replicates leave nothing of {given}. Raise it.")
        self.study = study
        self.asker = asker
        self.budget = budget
        self.bar: Any = None
        self.callback = callback
        self.started = time.monotonic()
        self.detector = BrokenObjectiveDetector(study)
        self.unsaved: dict[int, Evaluation] = {}

    @property
    def _allowance(self) -> int | None:
        """The budget in the units of `study.spent`."""
        return self.budget and self.budget * (self.study.problem.steps or 1)

    def on_report(self, number: int, step: int, value: float) -> bool:
        """Record a step of a trial, and return whether it is to take another."""
        study = self.study
        if step != len(study.trials[number]._curve) + 1:  # Dask starts a task again if its worker dies
            self._record(number, Evaluation(Outcome("failed", reason="its worker died")))
            return False
        try:
            go_on = intermediate_values.report(study, number, value)
        except intermediate_values.AlreadyEnded:  # it timed out, or somebody excluded it
            return False
        self.bar.update(study.spent - self.bar.n)
        # Each trial in progress, this one too, has a step that the budget must hold.
        if go_on and self._allowance is not None and study.spent + self._in_progress() > self._allowance:
            intermediate_values.end(study, number, "the budget ran out")
            return False
        return go_on

    def complete(self, pool: Pool, progress: bool | None) -> str:
        """Run to the end, and return the reason for it."""
        study = self.study
        self.runner = liveness.start_runner()
        if progress is None:
            progress = "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
        try:
            study.refresh()
            self._stop_interrupted_runs()
            unit = "step" if study.problem.steps else "trial"
            with tqdm(total=self._allowance, initial=study.spent, disable=not progress, unit=unit) as self.bar:
                reason = self._evaluate_until(self.rules, pool)
                if self.final and reason not in ("budget", "callback", WallTime.reason) and study.best:
                    planned = study.finished + len(study.pending) + self.final
                    self.budget = min(planned, self.budget or planned)
                    self._evaluate_until([], pool)
            return reason
        finally:
            self._shut_down(pool)

    def _evaluate_until(self, rules: list[StopRule], pool: Pool) -> str:
        """Evaluate until there is a reason to stop, and then wait for the running trials."""
        study = self.study
        reason = None
        while True:
            study.refresh()
            reason = reason or self._reason_to_stop(rules)
            started = False
            if self.detector.suspected and not pool.busy:
                self.detector.raise_error()
            if not (reason or self.detector.suspected) and pool.has_room():
                try:
                    if trial := self._next_trial():
                        pool.submit(trial.number, study.space.argument(trial.params))
                        started = True
                except SpaceExhausted:
                    reason = None if pool.busy or self._in_progress() else "exhausted"
            if reason and not pool.busy:
                return reason
            for number, evaluation in pool.collect(0 if started else _POLL):
                self.unsaved[number] = evaluation
                trial = self._record(number, evaluation)
                del self.unsaved[number]
                self.detector.observe(trial, evaluation, self._allowance)
                if not self.bar.disable:
                    self.bar.set_postfix_str(_progress_text(study), refresh=False)
                self.bar.update(study.spent - self.bar.n)
                # Only a real True stops, so that `lambda trial: log.write(...)` does not.
                if self.callback and isinstance(returned := self.callback(trial), bool | np.bool_) and returned:
                    reason = reason or "callback"

    def _reason_to_stop(self, rules: list[StopRule]) -> str | None:
        for rule in rules:
            if rule.reached(self.study, time.monotonic() - self.started):
                return rule.reason
        return "budget" if self._allowance is not None and self.study.spent >= self._allowance else None

    def _in_progress(self) -> int:
        return sum(liveness.is_alive(t._runner) for t in self.study.pending.values() if t._runner is not None)

    def _has_room(self) -> bool:
        """Return whether the budget has a place left, after the trials that any process is evaluating."""
        return self._allowance is None or self.study.spent + self._in_progress() < self._allowance

    def _abandoned(self) -> Trial | None:
        return next(filter(_is_abandoned, self.study.pending.values()), None)

    def _stop_interrupted_runs(self) -> None:
        """End the training runs that a kill or Ctrl-C left behind. Their steps stand, and they are not repeated."""
        for trial in list(self.study.pending.values()):
            if trial._curve and _is_abandoned(trial):
                intermediate_values.end(self.study, trial.number, _INTERRUPTED)

    def _next_trial(self) -> Trial | None:
        self._stop_interrupted_runs()
        while self._has_room() and self._abandoned():
            check_available(self.study.space)
            if trial := self.study.update(self._take_over):
                return trial
        asked = self.asker.ask(1, self.budget, {}, self.runner, self._has_room) if self._has_room() else []
        return asked[0] if asked else None

    def _take_over(self, transaction: Transaction) -> Trial | None:
        """Claim an abandoned trial for this run, or exclude it if the space no longer has its point."""
        if not ((trial := self._abandoned()) and self._has_room()):
            return None
        if not contains(self.study.space, self.study.arrays["x"][[trial.number]]):
            transaction.put(with_outcome(trial, Outcome("excluded", reason="abandoned, and now outside the space")))
            return None
        # After a kill the old evaluation may still be going on somewhere, but not after Ctrl-C.
        return transaction.put(replace(trial, _runner=self.runner, _reruns=trial._reruns + bool(trial._runner)))

    def _record(self, number: int, evaluation: Evaluation, timeout: float | None = None) -> Trial:
        if self.study.problem.steps and evaluation.outcome.state == "done":  # its values have come already
            intermediate_values.end(self.study, number, None)
            return self.study.trials[number]
        return tell(self.study, number, evaluation.outcome, from_worker=True, timeout=timeout)

    def _shut_down(self, pool: Pool) -> None:
        """Save what has finished, end the workers, and leave the other trials for the next run."""
        try:
            with contextlib.suppress(FbmcoError):  # the error that ended the run says more
                self.unsaved.update(pool.collect(0))
            for number, evaluation in self.unsaved.items():
                if evaluation.outcome.state == "done":  # a failure now may be Ctrl-C's doing
                    self._save_or_log(number, evaluation)
        finally:
            pool.close()
            liveness.end_runner(self.runner)
        if any(trial._runner == self.runner for trial in self.study.pending.values()):
            with contextlib.suppress(FbmcoError):
                self.study.update(self._release, _EXIT_TIMEOUT)

    def _release(self, transaction: Transaction) -> None:
        for trial in (trial for trial in self.study.pending.values() if trial._runner == self.runner):
            if trial._curve:
                record(
                    self.study,
                    transaction,
                    trial,
                    intermediate_values.outcome_of_curve(self.study, trial, _INTERRUPTED),
                )
            else:
                transaction.put(replace(trial, _runner=""))

    def _save_or_log(self, number: int, evaluation: Evaluation) -> None:
        try:
            self._record(number, evaluation, _EXIT_TIMEOUT)
        except FbmcoError:
            logging.getLogger("fbmco").error(
                "Trial %d has the value %r, which could not be saved. Tell it, or the next run evaluates it again.",
                number,
                evaluation.outcome.metrics.get(VALUE, evaluation.outcome.metrics),
            )


def _is_abandoned(trial: Trial) -> bool:
    return trial._runner is not None and not liveness.is_alive(trial._runner)


def _progress_text(study: Study) -> str:
    if not (study.best and study.best.feasible):
        return "nothing feasible yet" if study.best else ""
    history = observed_history(study)
    if history.metrics and history.objectives != 1:
        return f"{len(history.metrics.front)} {'on the front' if history.objectives else 'feasible'}"
    return "" if study.best.value is None else f"best {study.best.value:.6g}"
