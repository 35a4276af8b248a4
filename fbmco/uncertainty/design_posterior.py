"""An oracle's statistic over the scenarios is an oracle of the design alone, for any strategy with a model."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from fbmco._utils.types import Array, Memory, Rng
from fbmco.acquisition.maximizers import neighbours
from fbmco.noise.variances import evenly
from fbmco.problem import MetricTable
from fbmco.space import Candidates, Space, sample
from fbmco.space.sampling import keys
from fbmco.strategies import History
from fbmco.surrogates import Data, GPPosterior, Posterior, Surrogate
from fbmco.surrogates.base import Oracles
from fbmco.surrogates.gp.kernels import Stationary
from fbmco.surrogates.gp.lengthscales import Lengthscales
from fbmco.surrogates.gp.model import fit_gp
from fbmco.uncertainty.joint_model import Outcome
from fbmco.uncertainty.scenarios import Scenarios, design_columns

_ORACLES = 16
_LATEST, _EARLIER, _NEAR, _UNIFORM = 24, 32, 24, 40  # anchors: trials' designs, neighbours of the latest, and others
_CHUNK = 2048  # points at which the oracles are evaluated at once


class DesignPosterior(Posterior):
    """The posterior of a statistic, from oracles' statistics at some anchor designs.

    Each of those takes a hundred predictions, too many for a search. So a GP interpolates the oracles' mean, and the
    same weights interpolate their `deviations` from it, (anchors, oracles).
    """

    def __init__(self, data: Data, outcome: Outcome, interpolant: GPPosterior, deviations: Array) -> None:
        super().__init__(data, outcome.warp, memory=interpolant.memory)
        self._outcome, self._interpolant, self._deviations = outcome, interpolant, deviations
        self._weights = interpolant.factor.solve(deviations) / math.sqrt(deviations.shape[1])
        self._unit = interpolant.warp.scale * interpolant.warp.spread
        self._reference: Array | float = 0.0

    @classmethod
    def of(cls, outcome: Outcome, scenarios: Scenarios, anchors: Array, hint: Memory, rng: Rng) -> DesignPosterior:
        space, oracles = scenarios.space.design, outcome.draw(_ORACLES, rng)
        values = outcome.warp.forward(statistics(outcome, oracles, scenarios, anchors))
        data = Data(space, anchors, values.mean(axis=0), noisy=False, warm_start=hint)
        kernel = Stationary(2.5, Lengthscales(space, np.where(space.unordered, 1.5, 0.33)))
        return cls(data, outcome, fit_gp(data, kernel, nugget=True, bend=None), (values - data.y).T)

    def predict(self, x: Array) -> tuple[Array, Array]:
        gp = self._interpolant
        cross, variance = gp.covariances(x)
        mean = gp.warp.inverse(gp.factor.mean + cross @ gp.factor.weights)
        return mean, self._unit**2 * variance + np.sum((cross @ self._weights - self._reference) ** 2, axis=1)

    def draw(self, count: int, rng: Rng) -> Oracles:
        gp, normals = self._interpolant, rng.standard_normal((count, self._weights.shape[1]))
        between = gp.draw(count, rng)
        return lambda x: gp.warp.inverse(between(x)) + normals @ (gp.covariances(x)[0] @ self._weights).T

    def given(self, data: Data) -> DesignPosterior:
        """Take other designs to improve on. They teach nothing, as only the joint model learns."""
        posterior = DesignPosterior(data, self._outcome, self._interpolant, self._deviations)
        posterior._reference = self._reference
        return posterior

    def beside(self, design: Array) -> DesignPosterior:
        """Leave out the error that all designs share with this one, (1, d), which says nothing of which is better."""
        posterior = self.given(self.data)
        posterior._reference = self._interpolant.covariances(design)[0] @ self._weights
        return posterior


@dataclass(frozen=True, eq=False)
class Fitted(Surrogate):
    """The surrogate that a strategy is given: it has a posterior ready for each column of the design history."""

    posteriors: Sequence[DesignPosterior]
    name = "gp"

    def fit(self, data: Data) -> Posterior:
        posterior = self.posteriors[data.column]
        posterior = posterior.given(data.warped(posterior.warp))
        return posterior.beside(data.x[[data.best]]) if data.pivot is None else posterior


def statistics(outcome: Outcome, oracles: Oracles, scenarios: Scenarios, designs: Array) -> Array:
    """Return each oracle's statistic at each design, (oracles, designs), in chunks that bound the memory."""
    chunks = np.array_split(designs, min(len(designs) * len(scenarios) // _CHUNK + 1, len(designs)))
    return np.hstack([outcome.statistic(oracles(scenarios.points(each)), scenarios.weights) for each in chunks])


def anchors_of(history: History, space: Space, rng: Rng) -> Array:
    """Choose designs that cover the part `space` of the design space, most densely where the search now is."""
    tried = history.x[history.usable][:, design_columns(history.space)]
    near = np.empty((0, len(space)))
    if not isinstance(space, Candidates):
        near = neighbours(space, np.resize(tried[::-1][: _NEAR // 3], (_NEAR, len(space))), rng)
    earlier = tried[:-_LATEST][evenly(max(len(tried) - _LATEST, 0), _EARLIER)]
    return np.unique(np.vstack([tried[-_LATEST:], earlier, near, sample(space, _UNIFORM, rng)]), axis=0)


def of_designs(history: History, space: Space) -> History:
    """Drop the uncertain inputs from a history. A design is then worth trying again, as under noise."""
    x = history.x[:, design_columns(history.space)]
    seen: dict[bytes, list[int]] = {}
    for row, key in enumerate(keys(x)):
        if not history.ignored[row]:
            seen.setdefault(key, []).append(row)
    return replace(history, space=space, x=x, seen=seen, noisy=True, log_density=np.full(len(x), np.nan))


def with_statistics(designs: History, outcomes: Sequence[Outcome], values: Array) -> History:
    """Give each trial its design's statistics, (n, outcomes), in place of its own results."""
    is_limit = np.array([outcome.is_limit for outcome in outcomes])
    # Where there are limits, their models know of the failures.
    is_done = designs.usable | (designs.failed & is_limit.any())
    values = np.where(is_done[:, None], values, np.nan)
    lower, upper, unknown = np.full(len(outcomes), -np.inf), np.where(is_limit, 0.0, np.inf), values * np.nan
    table = MetricTable(values, unknown, designs.allowed, lower, upper, int(np.sum(~is_limit)))
    y, metrics = np.where(is_done, table.merit, np.nan), table if len(outcomes) > 1 or is_limit[0] else None
    return replace(designs, y=y, stderr=unknown[:, 0], metrics=metrics, incomplete=None)
