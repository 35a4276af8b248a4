"""Make failures heard: log each new kind, and tell an outage from a bad region."""

from __future__ import annotations

import logging
import math
from dataclasses import replace
from typing import NoReturn

from fbmco.errors import Outage
from fbmco.evaluation import Evaluation
from fbmco.loop.broken_objective import exclude_failures
from fbmco.state.study import Study
from fbmco.trial import FINISHED, WITH_RESULT, Trial, kind_of_failure

_MAX_LOGGED = 20  # kinds
_MIN_STREAK = 3
_CHECKS = 2  # of a point that worked, as one may fail by chance
_CHANCE = 1e-4  # of a streak and its checks, at the study's earlier rate of failures


class Failures:
    """The failures of one run. After an unlikely streak of them, a point that worked is evaluated again."""

    def __init__(self, study: Study) -> None:
        self._study = study
        self._logged: set[tuple[str, str]] = set()
        self._streak: list[Trial] = []
        self._last: tuple[str | None, BaseException | None] = None, None

    def observe(self, trial: Trial, evaluation: Evaluation) -> None:
        failed = trial if trial.state == "failed" else evaluation.outcome
        kind = kind_of_failure(failed.reason or ""), evaluation.place
        if failed.state == "failed" and kind not in self._logged and len(self._logged) < _MAX_LOGGED:
            self._logged.add(kind)
            verb = "failed" if trial.state == "failed" else "had ended, and then failed"
            message = "Trial %d %s: %s%s. Further failures of this kind are not logged."
            logging.getLogger("fbmco").warning(message, trial.number, verb, (failed.reason or "")[:2000], kind[1])
        # An error after pruning may be how the objective leaves its loop, so it begins no streak.
        if trial.state == "failed" or (trial._has_failed and self._streak):
            self._streak.append(trial)
            self._last = failed.reason, evaluation.error
        elif trial.state in WITH_RESULT and not trial._has_failed:  # it says nothing of those that started later
            self._streak = [each for each in self._streak if each.number > trial.number]

    @property
    def is_suspicious(self) -> bool:
        """Whether to start nothing but checks."""
        study, count = self._study, len(self._streak)
        if count < _MIN_STREAK or study.best is None:
            return False
        # Only those before the streak, as other jobs may be failing in the same outage.
        earlier = [t for t in study.trials[: min(t.number for t in self._streak)] if t.state in FINISHED]
        rate = (sum(trial._has_failed for trial in earlier) + 1) / (len(earlier) + 2)
        return count + _CHECKS >= math.log(_CHANCE) / math.log(rate)

    def is_outage(self, is_spent: bool) -> bool:
        """Return whether the checks have failed: all of them, or as many as the budget had room for."""
        return sum(trial._role == "outage check" for trial in self._streak) >= (1 if is_spent else _CHECKS)

    def raise_outage(self) -> NoReturn:
        trials = tuple(map(replace, self._study.trials))
        last, error = self._last
        exclude_failures(self._study, self._streak)
        raise Outage(
            f"The run was stopped: {len(self._streak)} evaluations in a row failed, even at settings that had worked. "
            f"They are excluded, and use none of the budget. Mend the cause, and run again. The last failure: {last}",
            trials,
        ) from error
