"""The default's global acquisition function: expected improvement that explores more where that pays."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fbmco._utils.types import Array, Mask, Rng
from fbmco.acquisition import Acquisition
from fbmco.strategies.auto.models import has_choices_and_numbers, number_axes
from fbmco.strategies.auto.settings import AutoSettings
from fbmco.strategies.history import History
from fbmco.surrogates import Data, Posterior
from fbmco.surrogates.base import Score
from fbmco.surrogates.features import share_of_choices

_DENSITY_AT_ENDS = 0.05  # relative to the middle of a range, so that an optimum on a bound is still found
_INCUMBENT_WIDTH = 0.25  # of a range
_FULL_AXES = 3


@dataclass(frozen=True, eq=False)
class ExploringImprovement(Acquisition):
    """Log expected improvement beyond a `margin`, with the standard deviation multiplied by `std_factor`.

    A log prior against the ends of the `axes`, times `interior_weight`, is added.
    """

    std_factor: float
    margin: float
    interior_weight: float
    axes: Mask

    @classmethod
    def for_history(cls, history: History, settings: AutoSettings) -> ExploringImprovement:
        """Explore more than the model alone would, for three reasons.

        One category often stands far out from the others, which a Gaussian prior all but rules out. The probability
        of feasibility holds a search close to the first feasible region. And pruning makes a poor trial cheap.
        """
        space = history.space
        is_constrained = history.objectives == 1 and bool(history.table.limited.any())
        reasons = share_of_choices(space) + is_constrained + settings.pruning_exploration * history.saved**2
        # A Pareto front often ends on a bound, and has no plateau to leave.
        is_mixed = history.objectives == 1 and has_choices_and_numbers(space, settings)
        return cls(
            std_factor=1 + settings.exploration_weight * reasons,
            margin=settings.improvement_margin * is_mixed,
            interior_weight=settings.interior_weight * is_mixed,
            axes=number_axes(space, settings),
        )

    def scorer(self, posterior: Posterior, rng: Rng) -> Score:
        improvement = posterior.improvement_score(self.std_factor, self.margin)
        if not self.interior_weight:
            return improvement
        prior = _InteriorPrior(posterior.data, self.axes)
        weight = self.interior_weight * prior.trust()
        return lambda x: improvement(x) + weight * prior.log_density(x)


class _InteriorPrior:
    """A prior that the optimum is not at the end of a range, unless the incumbent is near that end."""

    def __init__(self, data: Data, axes: Mask) -> None:
        self._data = data
        self._axes = axes

    def log_density(self, x: Array) -> Array:
        """Return a sum over the active axes, scaled so that a corner costs no more in many dimensions than in few."""
        distances = (x - self._data.x[self._data.best])[:, self._axes]
        logs, count = self._logs(x, np.exp(-((distances / _INCUMBENT_WIDTH) ** 2) / 2))
        return logs * _FULL_AXES / np.maximum(count, _FULL_AXES)

    def trust(self) -> float:
        """Return a weight about 1: more if the trials nearer the middle have done better, and down to 0 if not."""
        logs, count = self._logs(self._data.x, 0.0)
        centrality = logs / np.maximum(count, 1)
        ordered = np.sort(self._data.y)
        ranks = -(np.searchsorted(ordered, self._data.y, "left") + np.searchsorted(ordered, self._data.y, "right"))
        correlation = np.corrcoef(centrality, ranks)[0, 1] if np.ptp(centrality) and np.ptp(ranks) else 0.0
        return float(np.clip(0.7 + 3 * correlation * len(ranks) / (len(ranks) + 5), 0, 1.3))

    def _logs(self, x: Array, floor: Array | float) -> tuple[Array, Array]:
        """Return each point's summed log Beta(2, 2) density, relative to the middle, and its number of active axes."""
        units, active = x[:, self._axes], self._data.space.active(x)[:, self._axes]
        densities = _DENSITY_AT_ENDS + np.maximum(4 * units * (1 - units), floor)
        return np.sum(np.log(densities) * active, axis=1), active.sum(axis=1)
