"""Share a budget among the trials in progress. It counts steps if there are any, and otherwise trials."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass

from fbmco.loop import liveness
from fbmco.study.study import Study
from fbmco.trial import FINAL, Trial


@dataclass(frozen=True)
class Budget:
    """A `total` for the whole study, of which the last `final` whole runs are kept for replicates of the answer."""

    study: Study
    total: int | None
    final: int = 0

    @classmethod
    def of(cls, study: Study, whole_runs: int | None, final: int = 0) -> Budget:
        return cls(study, whole_runs and whole_runs * study.problem.whole_run, final)

    @property
    def is_spent(self) -> bool:
        return self.total is not None and self.study.spent >= self.total

    @property
    def in_progress(self) -> list[Trial]:
        """The trials that any process is evaluating."""
        return [t for t in self.study.pending.values() if t._runner is not None and liveness.is_alive(t._runner)]

    def has_room(self) -> bool:
        """Return whether another trial can start."""
        return self.total is None or self.study.spent + self._reserved(self.in_progress) < self.total

    def has_room_for_step(self, trial: Trial) -> bool:
        """Return whether a trial can take another step. Older trials, and final replicates, come first."""
        if self.total is None:
            return True
        others = [other for other in self.in_progress if other is not trial]
        ahead = [other for other in others if other.number < trial.number or other.origin == FINAL != trial.origin]
        behind = [other for other in others if other not in ahead and not other._curve.is_complete]
        needed = self._reserved(ahead) + len(behind) + 1
        finals = self.study.arrays.origins[-self.final :].count(FINAL) if self.final else 0
        if trial.origin != FINAL and self.study.best:
            needed += (self.final - finals) * self.study.problem.whole_run
        return self.study.spent + needed <= self.total

    def whole_runs_left(self) -> int | None:
        """Count the runs that could yet start after the pending ones, the last of them perhaps only in part."""
        if self.total is None:
            return None
        left = self.total - self.study.spent - self._reserved(self.study.pending.values())
        return math.ceil(left / self.study.problem.whole_run)

    def _reserved(self, trials: Iterable[Trial]) -> int:
        """Count the steps that these trials must be allowed: the next of each, or all if it counts only when whole."""
        left = ((trial, self.study.problem.whole_run - len(trial._curve)) for trial in trials)
        return sum(steps if self.study.needs_whole_run(trial) else min(steps, 1) for trial, steps in left)
