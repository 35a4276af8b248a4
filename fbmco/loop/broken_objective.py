"""Telling an objective that has a bug from one that fails in places."""

from __future__ import annotations

from dataclasses import replace
from typing import NoReturn

from fbmco._utils.checks import closest_name
from fbmco.errors import BrokenObjective
from fbmco.evaluation import Evaluation
from fbmco.study.outcome import WITH_RESULT, Outcome
from fbmco.study.study import Study
from fbmco.trial import Trial, ended

# So many failures before any success mean a bug, not a bad region.
_PATIENCE = 8
_SHORT_PATIENCE = 3  # if they look like typos, or have used up the budget
_LONG_PATIENCE = 40  # for NaN at the first step, which is no bug in itself but hardly uses the budget


class BrokenObjectiveDetector:
    """Watches a run until its first success, and until each goal's metric has been named once."""

    def __init__(self, study: Study) -> None:
        self._study = study
        self._suspects: list[tuple[Trial, Evaluation]] = []
        self._barren: list[tuple[Trial, Evaluation]] = []
        self._succeeded = False
        self._keeps_failing = False
        self._unnamed = [name for name in study.goals or () if name not in study.recorded]
        self._lacking: list[Trial] = []  # the results without those
        self._is_misnamed = False

    @property
    def suspected(self) -> bool:
        """Then no trial should start. Those under way may yet clear it: failures come quickly, and successes slowly."""
        return self._keeps_failing or self._is_misnamed

    def notice(self, trial: Trial, evaluation: Evaluation, budget: int | None) -> None:
        is_spent = budget is not None and self._study.spent >= budget
        if evaluation.absent is not None:
            self._unnamed = [name for name in self._unnamed if name in evaluation.absent]
            self._lacking = [*self._lacking, trial] if self._unnamed else []
            patience = _SHORT_PATIENCE if is_spent or self._slip() else _PATIENCE
            self._is_misnamed = len(self._lacking) >= patience or (is_spent and bool(self._slip()))
        self._succeeded |= trial.state in WITH_RESULT
        if self._succeeded:
            self._keeps_failing = False
            return
        if self._study.steps and not (evaluation.advice or trial._curve):
            self._barren.append((trial, replace(evaluation, advice="Its first value is never a finite number.")))
            if len(self._barren) >= _LONG_PATIENCE:
                self._suspects, self._barren = self._suspects + self._barren, []
        if evaluation.advice:
            self._suspects.append((trial, evaluation))
        self._keeps_failing |= evaluation.is_surely_broken
        count = len(self._suspects)
        if count and is_spent:
            only_typos = all(each.looks_like_typo for _, each in self._suspects)
            nothing_works = self._study.best is None and bool(evaluation.advice)
            self._keeps_failing |= count >= _SHORT_PATIENCE or only_typos or nothing_works
        self._keeps_failing |= count >= (_SHORT_PATIENCE if evaluation.looks_like_typo else _PATIENCE)

    def give_up(self) -> NoReturn:
        """The failures say nothing of the params, so they must neither teach the model nor use the budget."""
        study = self._study
        if self._is_misnamed:
            self._give_up_on_name()
        last_trial, last_evaluation = self._suspects[-1]
        times = "once" if len(self._suspects) == 1 else f"{len(self._suspects)} times"
        error = BrokenObjective(
            f"The objective failed {times} and never succeeded in this run, so those trials are excluded and use "
            f"none of the budget. {last_evaluation.advice} The last failure: {last_trial.reason}",
            tuple(map(replace, study.trials)),
        )
        with study.locked():
            study.commit([_excluded(trial) for trial, _ in self._suspects if trial.state == "failed"])
        raise error from last_evaluation.error

    def _give_up_on_name(self) -> NoReturn:
        """The other metrics are results all the same, and stay."""
        study = self._study
        name, meant = self._slip() or (self._unnamed[0], None)
        advice = f'Is "{meant}" meant for it?' if meant else f"It returned {list(study.recorded)}."
        error = BrokenObjective(
            f'The objective has never returned "{name}", in {len(self._lacking)} results. {advice} Mend the name in '
            "the objective, or update the study's goals. If it cannot be measured in places, return NaN for it there.",
            tuple(map(replace, study.trials)),
        )
        with study.locked():
            study.commit(
                [replace(trial, reason=None) if trial.state == "done" else _excluded(trial) for trial in self._lacking]
            )
        raise error

    def _slip(self) -> tuple[str, str] | None:
        """A goal's name that has not come, and one like it that has."""
        others = self._study.recorded.keys() - (self._study.goals or {}).keys()
        return next(((name, meant) for name in self._unnamed if (meant := closest_name(name, others))), None)


def _excluded(trial: Trial) -> Trial:
    return ended(trial, Outcome("excluded", trial.metrics, reason=f"broken objective: {trial.reason}"))
