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
from fbmco.provenance import Role
from fbmco.strategies.auto.settings import AutoSettings
from fbmco.strategies.history import History


@dataclass(frozen=True)
class Restart:
    """The search since the row `start`. Earlier ones ended at the optima in the rows `abandoned`."""

    full_history: History
    start: int
    abandoned: list[int]
    settings: AutoSettings

    @classmethod
    def latest(cls, history: History, settings: AutoSettings) -> Restart:
        starts = sorted(history.restarts)[-settings.max_basins :]
        return cls(history, max(starts, default=0), [history.restarts[row] for row in starts], settings)

    def restarted(self) -> Restart:
        return replace(self, start=len(self.full_history), abandoned=[*self.abandoned, self.history.best])

    @cached_property
    def history(self) -> History:
        """The study without the basins that were refined earlier. The other trials still inform the global model."""
        full = self.full_history
        if not self.abandoned:
            return full
        basins = full.x[self.abandoned]
        revisits = np.sum(cdist(basins, basins) < 2 * self.settings.same_basin, axis=1) - 1
        in_a_basin = np.any(cdist(full.x, basins) < self.settings.exclusion_radius * 2.0**revisits, axis=1)
        excluded = full.usable & ~self._since_restart & (in_a_basin | self._proposed_by("local", "polish"))
        return replace(full, y=np.where(excluded, np.nan, full.y), ignored=full.ignored | excluded)

    @property
    def result_count(self) -> int:
        return int(np.sum(self._since_restart & self.full_history.done))

    @property
    def gap(self) -> float:
        """How far this search's best value is behind the study's."""
        return float(self.full_history.y[self.history.best] - self.full_history.y[self.full_history.best])

    @property
    def is_over(self) -> bool:
        """Whether it has converged, returned to an abandoned basin, or stopped improving."""
        history, settings = self.history, self.settings
        dim = int(history.space.movable.sum())
        has_best = history.best == self.full_history.best
        min_trials = settings.min_trials_in_best_basin if has_best else settings.min_trials
        if not history.informative or self.result_count < min_trials * dim:
            return False
        distances = np.linalg.norm(history.x - history.x[history.best], axis=1)
        # Replicates of the best trial say nothing of its surroundings.
        radius = settings.converged if has_best else settings.same_basin
        close = history.usable & (distances > 0) & (distances < radius)
        returned = not has_best and np.any(distances[self.abandoned] < settings.same_basin)
        attempts = self._since_restart & history.done & self._proposed_by("global", "local")
        return bool(close.sum() > dim or returned or attempts[history.best + 1 :].sum() > settings.patience * dim)

    @cached_property
    def _since_restart(self) -> Mask:
        return (np.arange(len(self.full_history)) >= self.start) & ~self._proposed_by("polish")

    def _proposed_by(self, *roles: Role) -> Mask:
        return np.array([role in roles for role in self.full_history.roles], dtype=bool)
