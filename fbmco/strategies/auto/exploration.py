"""The default's global acquisition function: expected improvement that explores more where that pays."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from fbmco._utils.types import Array, Mask
from fbmco.strategies.auto.settings import AutoSettings
from fbmco.strategies.choosing import EliteImprovement
from fbmco.strategies.history import History
from fbmco.surrogates import Data
from fbmco.surrogates.features import share_of_choices
from fbmco.surrogates.gp.default_models import has_choices_and_numbers, number_axes

_DENSITY_AT_ENDS = 0.05  # relative to the middle of a range, so that an optimum on a bound is still found
_INCUMBENT_WIDTH = 0.25  # of a range
_FULL_AXES = 3


def exploring_improvement(history: History, settings: AutoSettings) -> EliteImprovement:
    """Explore more than the model alone would, for three reasons.

    One category often stands far out from the others, which a Gaussian prior all but rules out. The probability of
    feasibility holds a search close to the first feasible region. And pruning makes a poor trial cheap.
    """
    is_constrained = history.objectives == 1 and bool(history.table.limited.any())
    reasons = share_of_choices(history.space) + is_constrained + settings.pruning_exploration * history.saved**2
    return EliteImprovement(1 + settings.exploration_weight * reasons)


def with_interior_prior(history: History, settings: AutoSettings) -> History:
    if not (settings.interior_weight and history.informative and _may_have_plateau(history, settings)):
        return history
    prior, earlier = _InteriorPrior(history.data(), number_axes(history.space, settings)), history.prior
    weight = settings.interior_weight * prior.trust()
    return replace(history, prior=lambda x: weight * prior.log_density(x) + (earlier(x) if earlier else 0.0))


def _may_have_plateau(history: History, settings: AutoSettings) -> bool:
    """A Pareto front often ends on a bound, and has no plateau to leave."""
    return history.objectives == 1 and has_choices_and_numbers(history.space, settings)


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
