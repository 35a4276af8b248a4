"""One descent after another, so that a long study does not spend itself on the first ripple.

A polished optimum is far better than any first look at another basin. It would draw every global step back to
itself, and no trial elsewhere would get to be refined. So a new descent sees the study without it.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.spatial.distance import cdist

from fbmco._utils.types import Mask
from fbmco.strategies.auto.trust_region import LOCAL
from fbmco.strategies.history import History

GLOBAL = "global"
POLISH = "polish"
LEFT = "left trial"  # in the diagnostics of a descent's first trial: the number of the last descent's best
_HIDDEN = 0.05  # the radius of a basin that was left; it doubles whenever a descent returns there
_SAME = 0.01  # trials this close are in one basin
_REFINED = 2e-4  # and this close, the record is near enough its bottom for polishing to do the rest
_LEAST = 20  # trials for each parameter, before a descent that holds the record can end
_PATIENCE = 12  # steps for each parameter without a gain
_REMEMBERED = 32  # basins, which bounds the cost


@dataclass(frozen=True)
class Descent:
    """The search since the row `start`, after basins were left at the rows `left`."""

    whole: History
    start: int
    left: list[int]

    @classmethod
    def latest(cls, history: History) -> Descent:
        starts = sorted(row for row, notes in history.diagnostics.items() if LEFT in notes)[-_REMEMBERED:]
        return cls(history, max(starts, default=0), [history.diagnostics[row][LEFT] for row in starts])

    def following(self) -> Descent:
        return Descent(self.whole, len(self.whole), [*self.left, self.history.best])

    @cached_property
    def history(self) -> History:
        """The study without what earlier descents refined. The rest of their trials still show the lie of the land."""
        whole = self.whole
        if not self.left:
            return whole
        basins = whole.x[self.left]
        returns = np.sum(cdist(basins, basins) < 2 * _SAME, axis=1) - 1
        in_a_basin = np.any(cdist(whole.x, basins) < _HIDDEN * 2.0**returns, axis=1)
        hidden = whole.usable & ~self._own & (in_a_basin | self._taken_by(LOCAL, POLISH))
        return replace(whole, y=np.where(hidden, np.nan, whole.y), ignored=whole.ignored | hidden)

    @property
    def results(self) -> int:
        return int(np.sum(self._own & self.whole.done))

    @property
    def lag(self) -> float:
        """How far this descent's best value is from the study's."""
        return float(self.whole.y[self.history.best] - self.whole.y[self.whole.best])

    @property
    def is_over(self) -> bool:
        """Whether it has found the bottom of its basin, come back to an old one, or stopped gaining."""
        history = self.history
        dim = int(history.space.movable.sum())
        holds_record = history.best == self.whole.best
        is_slow = holds_record and history.residuals is None  # a model of curves gets to the bottom much sooner
        if not history.informative or self.results < (_LEAST if is_slow else 6) * dim:
            return False
        distances = np.linalg.norm(history.x - history.x[history.best], axis=1)
        # Repeats of the best trial say nothing of its surroundings.
        crowd = history.usable & (distances > 0) & (distances < (_REFINED if holds_record else _SAME))
        returned = not holds_record and np.any(distances[self.left] < _SAME)
        fruitless = self._own & history.done & self._taken_by(GLOBAL, LOCAL)
        return bool(crowd.sum() > dim or returned or fruitless[history.best + 1 :].sum() > _PATIENCE * dim)

    @cached_property
    def _own(self) -> Mask:
        return (np.arange(len(self.whole)) >= self.start) & ~self._taken_by(POLISH)

    def _taken_by(self, *origins: str) -> Mask:
        return np.fromiter((origin in origins for origin in self.whole.origins), dtype=bool, count=len(self.whole))
