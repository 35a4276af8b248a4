"""Restart the search when it has converged, so that a long study tries more than one basin.

A refined optimum is far better than any first trial in another basin, and would draw every global proposal back to
itself. So after a restart the models see the study without it.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.spatial.distance import cdist

from fbmco._utils.types import Mask
from fbmco.strategies.auto.settings import AutoSettings
from fbmco.strategies.auto.trust_region import LOCAL
from fbmco.strategies.history import History

GLOBAL = "global"
POLISH = "polish"  # the origin of a local proposal at the study's best trial, after a restart has left its basin
ABANDONED = "left trial"  # in the diagnostics of a restart's first trial: the number of the best trial before it


@dataclass(frozen=True)
class Restart:
    """The search since the row `start`. Earlier ones ended at the optima in the rows `abandoned`."""

    whole: History
    start: int
    abandoned: list[int]
    settings: AutoSettings

    @classmethod
    def latest(cls, history: History, settings: AutoSettings) -> Restart:
        starts = sorted(row for row, notes in history.diagnostics.items() if ABANDONED in notes)
        starts = starts[-settings.remembered_basins :]
        return cls(history, max(starts, default=0), [history.diagnostics[row][ABANDONED] for row in starts], settings)

    def following(self) -> Restart:
        return replace(self, start=len(self.whole), abandoned=[*self.abandoned, self.history.best])

    @cached_property
    def history(self) -> History:
        """The study without the basins that were refined earlier. The other trials still inform the global model."""
        whole = self.whole
        if not self.abandoned:
            return whole
        basins = whole.x[self.abandoned]
        returns = np.sum(cdist(basins, basins) < 2 * self.settings.same_basin, axis=1) - 1
        in_a_basin = np.any(cdist(whole.x, basins) < self.settings.hidden_radius * 2.0**returns, axis=1)
        hidden = whole.usable & ~self._own & (in_a_basin | self._proposed_by(LOCAL, POLISH))
        return replace(whole, y=np.where(hidden, np.nan, whole.y), ignored=whole.ignored | hidden)

    @property
    def results(self) -> int:
        return int(np.sum(self._own & self.whole.done))

    @property
    def gap(self) -> float:
        """How far this search's best value is behind the study's."""
        return float(self.whole.y[self.history.best] - self.whole.y[self.whole.best])

    @property
    def is_over(self) -> bool:
        """Whether it has converged, returned to an abandoned basin, or stopped improving."""
        history, settings = self.history, self.settings
        dim = int(history.space.movable.sum())
        has_best = history.best == self.whole.best
        min_trials = settings.min_trials_at_best if has_best else settings.min_trials
        if not history.informative or self.results < min_trials * dim:
            return False
        distances = np.linalg.norm(history.x - history.x[history.best], axis=1)
        # Repeats of the best trial say nothing of its surroundings.
        close = (
            history.usable & (distances > 0) & (distances < (settings.converged if has_best else settings.same_basin))
        )
        returned = not has_best and np.any(distances[self.abandoned] < settings.same_basin)
        attempts = self._own & history.done & self._proposed_by(GLOBAL, LOCAL)
        return bool(close.sum() > dim or returned or attempts[history.best + 1 :].sum() > settings.patience * dim)

    @cached_property
    def _own(self) -> Mask:
        return (np.arange(len(self.whole)) >= self.start) & ~self._proposed_by(POLISH)

    def _proposed_by(self, *origins: str) -> Mask:
        return np.fromiter((origin in origins for origin in self.whole.origins), dtype=bool, count=len(self.whole))
