"""The default's global acquisition function: expected improvement that explores more where that pays."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fbmco._utils.types import Array, Mask, Rng
from fbmco.acquisition import Acquisition
from fbmco.strategies.auto.models import has_choices_and_numbers, number_axes
from fbmco.strategies.auto.settings import AutoSettings
from fbmco.strategies.history import History
from fbmco.surrogates import Posterior
from fbmco.surrogates.base import Score
from fbmco.surrogates.features import share_of_choices

_DENSITY_AT_ENDS = 0.05  # relative to the middle of a range, so that an optimum on a bound is still found


@dataclass(frozen=True, eq=False)
class ExploringImprovement(Acquisition):
    """Log expected improvement beyond a `margin`, with the standard deviation multiplied by `std_factor`.

    A Beta(2, 2) log prior on each of the `axes`, times `interior_weight`, is added.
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
            std_factor=1 + settings.boldness * reasons,
            margin=settings.improvement_margin * is_mixed,
            interior_weight=settings.interior_weight * is_mixed,
            axes=number_axes(space, settings),
        )

    def scorer(self, posterior: Posterior, rng: Rng) -> Score:
        improvement = posterior.improvement_score(self.std_factor, self.margin)
        if not self.interior_weight:
            return improvement
        return lambda x: improvement(x) + self.interior_weight * _log_prior(x[:, self.axes])


def _log_prior(x: Array) -> Array:
    return np.log(_DENSITY_AT_ENDS + np.maximum(4 * x * (1 - x), 0)).sum(axis=1)
