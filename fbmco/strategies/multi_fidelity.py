"""Choose a trial's fidelity: a cheap search first, and then the level that teaches enough for its cost.

The fidelity is one more input of the surrogate, whose lengthscale along it shows how far the levels agree. The rule
for the level follows Kandasamy et al. (2017). Cheap results that the target's contradict are set aside.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fbmco._utils.types import Array, Mask, Memory, Params
from fbmco.errors import InvalidValue
from fbmco.space import Space
from fbmco.space.sampling import is_new
from fbmco.strategies.base import Proposal, Strategy
from fbmco.strategies.cost_model import OVERHEAD, CostModel
from fbmco.strategies.history import History
from fbmco.surrogates import Posterior
from fbmco.surrogates.fitting import with_fallback
from fbmco.surrogates.warp import typical_height

_CHEAP_MODEL = "cheap model"  # a key in the memory
_LEVELS = 4  # the target included
_OPENING_SHARE = 0.25  # of the allowance, for the search at one cheap level
_MIN_GAIN = 0.02  # of a typical height above the best; with less, that search has converged
_MAX_FAILURES = 6  # without a success, which end that search; fewer than make an objective count as broken
_MAX_CHEAP_SHARE = 0.4  # of the allowance, which bounds what a misleading level can waste
_MIN_EXPLAINED = 0.5  # of what a trial at the target would explain
_CHECK_EVERY = 5  # trials at the target, of which one is proposed without the cheap results
_NOTABLE = 0.25  # of a typical height; smaller errors of a cheap level do not count against it
_MAX_COST_RATIO = 2.0  # of a supposedly cheap level to the target
_LAST_TRIALS = 2  # at the target, for which the end of the allowance is kept


@dataclass(frozen=True)
class FidelityPlan:
    """The state of a multi-fidelity search.

    `costs` has each trial's, as predicted if it is pending. `searched` marks those that were not the user's own.
    """

    history: History
    costs: Array
    searched: Mask
    allowance: float
    left: float

    def opening_level(self) -> Params | None:
        """Return the cheap level at which the search begins, or None once that is over.

        It is the second lowest, as the very lowest is often too rough to rank points.
        """
        levels = cheap_levels(self.history.space)
        is_spent = self._cheap_share >= _OPENING_SHARE or self.left < self.allowance / 2
        is_over = is_spent or self._has_reached_target or self._has_converged or self._only_fails
        return None if not levels or is_over else levels[:2][-1]

    def promotion(self) -> Array | None:
        """Return the best point so far, moved to the target, if the search has tried nothing there."""
        history = self.history
        if self._has_reached_target or not history.done.any():
            return None
        space = history.space.at_target_fidelity()
        point = space.snap(history.x[[history.best]])
        return point if space.feasible(point)[0] and is_new(point, history.seen)[0] else None

    def ignores_cheap_results(self, strategy: Strategy, memory: Memory) -> tuple[bool, Memory]:
        """Return whether to propose from the target's results alone, and what to remember of the cheap ones' model.

        One model of all levels follows the cheap results even if they mislead, as they far outnumber the others. So
        some proposals do without them if their best value is far off, and all do if they call the best trial poor.
        """
        own = self.history.each_metric()[0]
        data = replace(own.data(memory.get(_CHEAP_MODEL)), residuals=None, resolution=0.0)
        at_target = self._at_target[own.usable]
        cheap, levels = data.take(~at_target), cheap_levels(data.space)
        if at_target.sum() < 2 or len(cheap) < 3 or not (cheap.informative and levels):
            return False, {}
        x = np.where(np.isnan(level := data.space.coordinates(levels[:2][-1:])), data.x[at_target], level)
        found, _, _ = with_fallback(
            strategy.surrogate, cheap, lambda fitted: (fitted.predict_values(x)[0], fitted.memory)
        )
        if found is None:
            return False, {}
        predicted, cheap_memory = found
        # Only trials that the best one beats fairly count, so not those that are lower but infeasible.
        best = self.history.y[own.usable][at_target].argmin()
        beaten = data.y[at_target] >= data.y[at_target][best]
        excess = predicted[best] - predicted[beaten].min()
        notable = _NOTABLE * typical_height(cheap.y)
        is_biased = abs(data.y[at_target].min() - cheap.y.min()) > notable
        is_check_due = (np.sum(self._at_target & ~self.history.ignored) + 1) % _CHECK_EVERY == 0
        return bool(excess > notable or (is_biased and is_check_due)), {_CHEAP_MODEL: cheap_memory}

    def level_for(self, proposal: Proposal, strategy: Strategy, cost: CostModel) -> Params | None:
        """Return a cheaper level at which to try a point that was proposed for the target, or None."""
        history, point = self.history, proposal.points[:1]
        space, levels = history.space, cheap_levels(history.space)
        price = cost(point)[0] + cost.overhead
        is_late = self._cheap_share >= _MAX_CHEAP_SHARE or self.left < _LAST_TRIALS * price
        if is_late or not (levels and history.informative and is_new(point, history.seen)[0]):
            return None
        x = np.where(np.isnan(given := space.coordinates(levels)), point, given)

        def explained(posterior: Posterior) -> Array:
            fantasized = posterior.believing(history.pending_or_failed_near(point))
            return fantasized.variance_explained(point, np.vstack([x, point]))

        data = replace(history, space=space.at_target_fidelity()).data(proposal.memory.get("model"))
        shares, _, _ = with_fallback(strategy.surrogate, data, explained)
        if shares is None:
            return None
        shares = shares[:-1] / max(shares[-1], 1e-12)
        # The root of the saving, because only a trial at the target can also improve the answer.
        worth = shares * np.sqrt(price / (cost(x) + cost.overhead))
        worth[(shares < _MIN_EXPLAINED) | ~space.feasible(x) | ~is_new(x, history.seen)] = 0
        return levels[int(worth.argmax())] if worth.max() > 1 else None

    @cached_property
    def _at_target(self) -> Mask:
        return self.history.space.is_at_target_fidelity(self.history.x)

    @property
    def _has_reached_target(self) -> bool:
        return bool(np.any(self._at_target & self.searched & ~self.history.ignored))

    @property
    def _cheap_share(self) -> float:
        cheap = ~self._at_target & self.searched & ~self.history.ignored
        return float(np.fmax(self.costs[cheap] / self.allowance, OVERHEAD).sum())

    @property
    def _only_fails(self) -> bool:
        cheap = ~self._at_target
        return bool(self.history.failed[cheap].sum() >= _MAX_FAILURES and not self.history.done[cheap].any())

    @property
    def _has_converged(self) -> bool:
        """Whether the cheap search has gained next to nothing in two trials for each parameter, and two more."""
        y = self.history.y[self.history.usable & ~self._at_target]
        patience = 2 * len(self.history.space) + 2
        return len(y) > patience and y[:-patience].min() - y.min() <= _MIN_GAIN * typical_height(y)


def check_target_is_dearest(history: History, cost: CostModel, costs: Array) -> None:
    """Refuse a fidelity whose target turns out to be its cheap end, as the default is for an element's size."""
    space, is_known = history.space, ~np.isnan(costs) & ~history.ignored
    at_target = is_known & space.is_at_target_fidelity(history.x)
    if not (at_target.any() and (others := is_known & ~at_target).any() and (levels := cheap_levels(space))):
        return
    x = history.x[others]
    if np.median(cost(x) / cost(space.at_target_fidelity().snap(x))) > _MAX_COST_RATIO:
        ((name, target),) = space.target_fidelity.items()
        raise InvalidValue(
            f'The target of the fidelity "{name}", {target}, costs less than its other levels, so it is probably the '
            f"roughest. Give it target={levels[0][name]!r}, or the level that counts, with `update_space`. The trials "
            "are kept."
        )


def cheap_levels(space: Space) -> list[Params]:
    """List a few levels, evenly spread from the end of the range that is further from the target."""
    ((name, target),) = space.target_fidelity.items()
    column = space.names.index(name)
    scale, dimension = space.scales[column], space.dimensions[name]
    end = space.coordinates([space.target_fidelity])[0, column]
    numbers = scale.from_unit(np.linspace(0.0 if end >= 0.5 else 1.0, end, _LEVELS)[:-1]).tolist()
    return [{name: dimension.value(n)} for n in dict.fromkeys(numbers) if n != dimension.number(target)]
