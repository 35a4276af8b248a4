"""Telling an objective that has a bug from one that fails in places."""

from __future__ import annotations

from dataclasses import replace
from typing import NoReturn

from fbmco.errors import BrokenObjective
from fbmco.evaluation import Evaluation
from fbmco.study import Trial
from fbmco.study.study import Study
from fbmco.study.trial import Outcome, ended

# So many failures before any success mean a bug, not a bad region.
_PATIENCE = 8
_SHORT_PATIENCE = 3  # if they look like typos, or have used up the budget


class Breakage:
    """Watches a run until its first success."""

    def __init__(self, study: Study) -> None:
        self._study = study
        self._suspects: list[tuple[Trial, Evaluation]] = []
        self._succeeded = False
        self.suspected = False  # then no trial should start; but failures come quickly, and successes slowly

    def notice(self, trial: Trial, evaluation: Evaluation, budget: int | None) -> None:
        self._succeeded |= trial.state == "done"
        if self._succeeded:
            self.suspected = False
            return
        if evaluation.advice:
            self._suspects.append((trial, evaluation))
        count = len(self._suspects)
        if count and budget is not None and self._study.finished >= budget:
            only_typos = all(each.looks_like_typo for _, each in self._suspects)
            nothing_works = self._study.best is None and bool(evaluation.advice)
            self.suspected |= count >= _SHORT_PATIENCE or only_typos or nothing_works
        self.suspected |= count >= (_SHORT_PATIENCE if evaluation.looks_like_typo else _PATIENCE)

    def give_up(self) -> NoReturn:
        """The failures say nothing of the params, so they must neither teach the model nor use the budget."""
        study = self._study
        last_trial, last_evaluation = self._suspects[-1]
        times = "once" if len(self._suspects) == 1 else f"{len(self._suspects)} times"
        error = BrokenObjective(
            f"The objective failed {times} and never succeeded in this run, so those trials are excluded and use "
            f"none of the budget. {last_evaluation.advice} The last failure: {last_trial.reason}",
            tuple(map(replace, study.trials)),
        )
        with study.locked():
            failed = [trial for trial, _ in self._suspects if trial.state == "failed"]
            study.commit([ended(t, Outcome("excluded", reason=f"broken objective: {t.reason}")) for t in failed])
        raise error from last_evaluation.error
