"""Detect an objective that fails on every call, or that misspells a metric."""

from __future__ import annotations

from dataclasses import replace
from typing import NoReturn

from fbmco._utils.checks import closest_name
from fbmco.errors import BrokenObjective
from fbmco.evaluation import Evaluation
from fbmco.state.outcome import Outcome, with_outcome
from fbmco.state.study import Study
from fbmco.storage import Transaction
from fbmco.trial import WITH_RESULT, Trial

# So many failures before any success mean a bug, not a bad region.
_PATIENCE = 8
_SHORT_PATIENCE = 3  # if they look like typos, or have used up the budget
_LONG_PATIENCE = 40  # for NaN in a training run, which is no bug in itself but may hardly use the budget


class BrokenObjectiveDetector:
    """A detector that is active until the first success, and until each goal's metric has been returned."""

    def __init__(self, study: Study) -> None:
        self._study = study
        self._suspects: list[tuple[Trial, Evaluation]] = []
        self._without_values: list[tuple[Trial, Evaluation]] = []
        self._succeeded = False
        self._keeps_failing = False
        self._unnamed = [name for name in study.goals if name not in study.recorded]
        self._lacking: list[Trial] = []  # the results without those
        self._is_misnamed = False

    @property
    def suspected(self) -> bool:
        """Whether to start no more trials. Running ones may yet succeed, as failures come sooner than successes."""
        return self._keeps_failing or self._is_misnamed

    def observe(self, trial: Trial, evaluation: Evaluation, is_spent: bool) -> None:
        """Take note of a finished trial. `is_spent` says whether the budget is."""
        if evaluation.absent is not None:
            self._unnamed = [name for name in self._unnamed if name in evaluation.absent]
            self._lacking = [*self._lacking, trial] if self._unnamed else []
            patience = _SHORT_PATIENCE if is_spent or self._misspelling() else _PATIENCE
            self._is_misnamed = len(self._lacking) >= patience or (is_spent and bool(self._misspelling()))
        self._succeeded |= trial.state in WITH_RESULT
        if self._succeeded:
            self._keeps_failing = False
            return
        if self._study.problem.steps and not evaluation.advice:
            self._without_values.append((trial, replace(evaluation, advice="It never reports a finite number.")))
            if len(self._without_values) >= _LONG_PATIENCE:
                self._suspects, self._without_values = self._suspects + self._without_values, []
        if evaluation.advice:
            self._suspects.append((trial, evaluation))
        self._keeps_failing |= evaluation.is_surely_broken
        count = len(self._suspects)
        if count and is_spent:
            only_typos = all(each.looks_like_typo for _, each in self._suspects)
            nothing_works = self._study.best is None and bool(evaluation.advice)
            self._keeps_failing |= count >= _SHORT_PATIENCE or only_typos or nothing_works
        self._keeps_failing |= count >= (_SHORT_PATIENCE if evaluation.looks_like_typo else _PATIENCE)

    def raise_error(self) -> NoReturn:
        """Exclude the failed trials, which say nothing of their params, and raise `BrokenObjective`."""
        study = self._study
        if self._is_misnamed:
            self._raise_for_name()
        last_trial, last_evaluation = self._suspects[-1]
        times = "once" if len(self._suspects) == 1 else f"{len(self._suspects)} times"
        error = BrokenObjective(
            f"The objective failed {times} and never succeeded in this run, so those trials are excluded and use "
            f"none of the budget. {last_evaluation.advice} The last failure: {last_trial.reason}",
            tuple(map(replace, study.trials)),
        )
        exclude_failures(study, [trial for trial, _ in self._suspects])
        raise error from last_evaluation.error

    def _raise_for_name(self) -> NoReturn:
        """Raise for a goal's metric that was never returned. The other metrics stay on record."""
        study = self._study
        name, meant = self._misspelling() or (self._unnamed[0], None)
        advice = f'Is "{meant}" meant for it?' if meant else f"It returned {list(study.recorded)}."
        error = BrokenObjective(
            f'The objective has never returned "{name}", in {len(self._lacking)} results. {advice} Fix the name in '
            "the objective, or update the study's goals. If it cannot be measured in places, return NaN for it there.",
            tuple(map(replace, study.trials)),
        )
        study.update(lambda transaction: [transaction.put(_without_failure(trial)) for trial in self._lacking])
        raise error

    def _misspelling(self) -> tuple[str, str] | None:
        """Return a goal's name that was never returned, and a similar one that was."""
        others = self._study.recorded.keys() - self._study.goals.keys()
        return next(((name, meant) for name in self._unnamed if (meant := closest_name(name, others))), None)


def exclude_failures(study: Study, trials: list[Trial]) -> None:
    """Those that the user had enqueued wait again, for the mended objective."""

    def edit(transaction: Transaction) -> None:
        failed = [transaction.put(_excluded(trial)) for trial in trials if trial._has_failed]
        for number, old in enumerate((trial for trial in failed if trial._role == "enqueued"), len(study.trials)):
            transaction.put(Trial(number, old._params, old.origin, _role=old._role, _is_queued=True))

    study.update(edit)


def _without_failure(trial: Trial) -> Trial:
    return replace(trial, reason=None, _fault=None) if trial.state == "done" else _excluded(trial)


def _excluded(trial: Trial) -> Trial:
    reason = f"broken objective: {trial.reason}"
    return with_outcome(trial, Outcome("excluded", trial.metrics, reason=reason, fault="broken objective"))
