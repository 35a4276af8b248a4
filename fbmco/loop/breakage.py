"""Telling an objective that has a bug from one that fails in places."""

from __future__ import annotations

from dataclasses import replace

from fbmco.errors import BrokenObjective
from fbmco.evaluation import Evaluation
from fbmco.study import Trial
from fbmco.study.study import Study
from fbmco.study.trial import Outcome, ended

# So many failures before any success mean a bug, not a bad region; fewer, if they look like a typo.
_PATIENCE, _PATIENCE_WITH_TYPOS = 8, 3


class Breakage:
    """Watches a run until its first success."""

    def __init__(self, study: Study) -> None:
        self._study = study
        self._suspects: list[int] = []
        self._only_typos = True
        self._succeeded = False

    def notice(self, trial: Trial, evaluation: Evaluation, budget: int | None) -> None:
        self._succeeded |= trial.state == "done"
        if self._succeeded or not evaluation.advice:
            return
        self._suspects.append(trial.number)
        self._only_typos &= evaluation.looks_like_typo
        patience = _PATIENCE_WITH_TYPOS if evaluation.looks_like_typo else _PATIENCE
        spent = budget is not None and self._study.finished >= budget
        if len(self._suspects) >= patience or (spent and (self._study.best is None or self._only_typos)):
            self._give_up(trial, evaluation)

    def _give_up(self, trial: Trial, evaluation: Evaluation) -> None:
        """The failures say nothing of the params, so they must neither teach the model nor use the budget."""
        study = self._study
        times = "once" if len(self._suspects) == 1 else f"{len(self._suspects)} times"
        error = BrokenObjective(
            f"The objective failed {times} and never succeeded in this run, so those trials are excluded and use "
            f"none of the budget. {evaluation.advice} The last failure: {trial.reason}",
            tuple(map(replace, study.trials)),
        )
        with study.locked():
            failed = [study.trials[number] for number in self._suspects if study.trials[number].state == "failed"]
            study.commit([ended(t, Outcome("excluded", reason=f"broken objective: {t.reason}")) for t in failed])
        raise error from evaluation.error
