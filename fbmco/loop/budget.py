"""Share a budget among the trials in progress. It counts trials, steps or a cost."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np

from fbmco.state.study import Study
from fbmco.trial import Trial
from fbmco.uncertainty.search import check_size

# So many trials in a row that together cost this share of the allowance would take a million trials to spend it.
_FREE_TRIALS = 100
_FREE_SHARE = 1e-4


@dataclass(frozen=True)
class Budget:
    """A `total` for the whole study, of which the last `final` whole runs are kept for replicates of the answer.

    It counts steps if there are any, and otherwise trials.
    """

    study: Study
    whole_runs: int | None
    final: int = 0
    is_running: Callable[[Trial], bool] = bool  # whether some run is evaluating a pending trial
    fixed_total: float | None = None  # in place of the study's, to wind a run down

    @staticmethod
    def of(study: Study, whole_runs: int | None, final: int = 0, is_running: Callable[[Trial], bool] = bool) -> Budget:
        final = final or (check_size(whole_runs) if study.space.is_uncertain else 0)
        return (CostBudget if study.problem.cost else Budget)(study, whole_runs, final, is_running)

    @property
    def total(self) -> float | None:
        """It follows the study, which another process may change."""
        return self._planned if self.fixed_total is None else self.fixed_total

    @property
    def _planned(self) -> float | None:
        return self.whole_runs and self.whole_runs * self.study.whole_run

    @property
    def unit(self) -> str:
        return "step" if self.study.problem.steps else "trial"

    @property
    def trials(self) -> int | None:
        """The number of trials that the study will have, if that is known."""
        return None if self.study.problem.steps or self.total is None else int(self.total)

    @property
    def spent(self) -> float:
        return self.study.spent

    @property
    def whole_run(self) -> float:
        """What a replicate of the answer would cost."""
        return self.study.whole_run

    @property
    def left(self) -> float:
        """What remains after the pending trials."""
        return math.inf if self.total is None else self.total - self.spent - self._reserved(self.study.pending.values())

    @property
    def is_spent(self) -> bool:
        return self.total is not None and self.spent >= self.total

    def reason_to_stop(self) -> str | None:
        return "budget" if self.is_spent else None

    def for_final_replicates(self) -> Budget:
        """Cut the budget down to the pending trials and the final replicates."""
        planned = self.spent + (len(self.study.pending) + self._finals_left) * self.whole_run
        return replace(self, fixed_total=min(planned, self.total or planned))

    @property
    def in_progress(self) -> list[Trial]:
        """The trials that any process is evaluating."""
        return list(filter(self.is_running, self.study.pending.values()))

    def has_room(self) -> bool:
        """Return whether another trial can start. Final replicates wait for the others, which may change the answer."""
        running = self.in_progress
        kept = self._finals_left * self.whole_run * any(trial._role != "final replicate" for trial in running)
        return self.total is None or self.spent + self._reserved(running) + kept < self.total

    def has_room_for_step(self, trial: Trial) -> bool:
        """Return whether a trial can take another step. Older trials, and final replicates, come first."""
        if self.total is None:
            return True
        others = [other for other in self.in_progress if other is not trial]
        is_final = trial._role == "final replicate"
        ahead = [t for t in others if t.number < trial.number or (t._role == "final replicate" and not is_final)]
        behind = [other for other in others if other not in ahead and not other._curve.is_complete]
        needed = self._reserved(ahead) + sum(map(self._next_step, [trial, *behind]))
        if not is_final and self.study.best:
            needed += self._finals_left * self.whole_run
        return self.spent + needed <= self.total

    def whole_runs_left(self) -> float:
        """Count the runs that could yet start after the pending ones, the last of them perhaps only in part."""
        return math.inf if self.total is None or not self.whole_run else math.ceil(self.left / self.whole_run - 1e-9)

    @property
    def _finals_left(self) -> int:
        return self.final and self.final - self.study.arrays.roles[-self.final :].count("final replicate")

    def _next_step(self, trial: Trial) -> float:
        return 1

    def _reserved(self, trials: Iterable[Trial]) -> float:
        """Count the steps that these trials must be allowed: the next of each, or all if it counts only when whole."""
        left = ((trial, self.study.whole_run - len(trial._curve)) for trial in trials)
        return sum(steps if self.study.needs_whole_run(trial) else min(steps, 1) for trial, steps in left)


class CostBudget(Budget):
    """A budget of seconds or of a metric. What the trials in progress will cost is predicted."""

    @property
    def unit(self) -> str:
        assert self.study.problem.cost is not None
        return self.study.problem.cost.unit

    @property
    def _planned(self) -> float:
        return self.study.problem.cost.allowance if self.study.problem.cost else 0.0

    @property
    def trials(self) -> None:
        return None

    @property
    def spent(self) -> float:
        return self.study.cost

    @property
    def whole_run(self) -> float:
        best = self.study.best
        if best is None or best.cost is None:
            return self.study.mean_cost
        return best.cost * (self.study.whole_run / max(len(best._curve), 1) if best.state == "stopped" else 1)

    def reason_to_stop(self) -> str | None:
        arrays = self.study.arrays
        latest = np.nan_to_num(
            arrays["cost"][~(arrays["pending"] | arrays["ignored"])][-_FREE_TRIALS:], nan=self.study.mean_cost
        )
        is_free = len(latest) == _FREE_TRIALS and latest.sum() <= _FREE_SHARE * (self.total or 0)
        return super().reason_to_stop() or ("no cost" if is_free else None)

    def _next_step(self, trial: Trial) -> float:
        return (trial.cost or 0.0) / max(len(trial._curve), 1)

    def _reserved(self, trials: Iterable[Trial]) -> float:
        return sum(max(self._expected(trial) - (trial.cost or 0.0), 0.0) for trial in trials)

    def _expected(self, trial: Trial) -> float:
        """Predict a trial's whole cost. A run that counts only when whole gets at least what its own steps imply."""
        study = self.study
        own = self._next_step(trial) * study.whole_run if study.needs_whole_run(trial) else 0.0
        return max(own, study.mean_cost if trial.expected_cost is None else trial.expected_cost)
