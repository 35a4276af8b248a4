"""Evaluating an objective until there is a reason to stop."""

from __future__ import annotations

import sys
import time
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
from tqdm import tqdm

from fbmco._checks import check_count, check_kind
from fbmco.errors import BrokenObjective, InvalidValue, SpaceExhausted
from fbmco.loop.stopping import StopRule, WallTime
from fbmco.study import Trial
from fbmco.study.trial import as_value

if TYPE_CHECKING:
    from fbmco.loop.loop import BOLoop

Objective = Callable[[Any], Any]
Callback = Callable[[Trial], Any]

# So many exceptions before any success mean a bug, not a bad region; fewer, if they look like a typo.
_PATIENCE, _PATIENCE_WITH_TYPOS = 8, 3
_TYPOS = (NameError, AttributeError, ImportError, KeyError, TypeError, InvalidValue)


class Run:
    """One call of `BOLoop.run`."""

    def __init__(
        self,
        loop: BOLoop,
        objective: Objective,
        budget: int | None,
        stop: StopRule | Iterable[StopRule] | None,
        callback: Callback | None,
    ) -> None:
        self.rules = list(stop) if isinstance(stop, Iterable) else [stop] if stop else []
        for rule in self.rules:
            check_kind("Each rule in stop", rule, StopRule, "fbmco.Target(0.01)")
        if not callable(objective):
            raise InvalidValue(f"The objective must be a function of params, but is {objective!r}.")
        if not (callback is None or callable(callback)):
            raise InvalidValue(f"callback must be a function of a trial, but is {callback!r}.")
        if budget is not None:
            check_count("budget", budget)
        elif not (self.rules or callback or (loop.space.finite and not loop._history().noisy)):
            raise InvalidValue("Nothing would end this run. Give it a budget, such as budget=50, or stop=.")
        self.final = loop._replicate.final if loop._replicate else 0
        if budget is not None and budget <= self.final:
            raise InvalidValue(f"{self.final} final replicates leave nothing of budget={budget}. Raise it.")
        self.loop, self.study, self.objective, self.callback = loop, loop._study, objective, callback
        self.budget, self.started, self.exceptions = budget, time.monotonic(), 0
        self.succeeded = False

    def complete(self, progress: bool | None) -> str:
        """Run to the end, and return the reason for it."""
        loop = self.loop
        loop.budget = self.budget
        if progress is None:
            progress = "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
        with tqdm(total=self.budget, initial=self.study.finished, disable=not progress, unit="trial") as bar:
            reason = self._evaluate_until(self.rules, bar)
            if self.final and reason not in ("budget", "callback", WallTime.reason) and self.study.best:
                planned = len(self.study.trials) + self.final
                loop.budget = min(planned, self.budget or planned)
                try:
                    self._evaluate_until([], bar)
                finally:
                    loop.budget = self.budget
        return reason

    def _evaluate_until(self, rules: list[StopRule], bar: tqdm[Any]) -> str:
        loop, study = self.loop, self.study
        while True:
            for rule in rules:
                if rule.reached(study, time.monotonic() - self.started):
                    return rule.reason
            if loop.budget is not None and study.finished >= loop.budget:
                return "budget"
            # A trial stays listed while it runs, so that after Ctrl-C the next run takes it up again.
            loop._abandoned[:] = [trial for trial in loop._abandoned if trial.state == "pending"]
            try:
                if not loop._abandoned:
                    loop._abandoned.append(loop.ask())
            except SpaceExhausted:
                return "exhausted"
            trial = self._evaluate(loop._abandoned[0])
            if study.best:
                bar.set_postfix_str(f"best {study.best.value:.6g}", refresh=False)
            bar.update()
            # Only a real True stops, so that `lambda trial: log.write(...)` does not.
            if self.callback and isinstance(said := self.callback(trial), bool | np.bool_) and said:
                return "callback"

    def _evaluate(self, trial: Trial) -> Trial:
        try:
            returned = self.objective(self.loop.space.argument(trial.params))
            value = None if returned is None else as_value(returned)
        except Exception as error:
            self.loop.fail(trial, f"{type(error).__name__}: {error}")
            self.exceptions += 1
            patience = _PATIENCE_WITH_TYPOS if isinstance(error, _TYPOS) else _PATIENCE
            hopeless = self.study.best is None and self.study.finished == self.budget
            if hopeless or (self.exceptions >= patience and not self.succeeded):
                raise BrokenObjective(
                    f"The objective raised {self.exceptions} times and never succeeded. The last error was "
                    f"{trial.reason}. If it fails only in places, return NaN there.",
                    tuple(self.loop.trials),
                ) from error
            return trial
        self.succeeded |= self.loop.tell(trial, value).state == "done"
        return trial
