"""A model of each metric over the design and the uncertain inputs together, and the outcomes that the goals judge."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from fbmco._utils.types import Array, Mask, Memory, Rng
from fbmco.errors import NoResult
from fbmco.problem import Goals, MetricTable
from fbmco.strategies import Auto, History, Strategy
from fbmco.surrogates import Data, GPPosterior, Posterior, Surrogate
from fbmco.surrogates.base import Oracles
from fbmco.surrogates.fitting import with_fallback
from fbmco.surrogates.gp.default_models import JointModel
from fbmco.surrogates.gp.probit import is_binary
from fbmco.surrogates.warp import Warp
from fbmco.uncertainty.statistics import Statistic

_CHUNK = 4096  # points in one call of a model, which bounds the memory


@dataclass(frozen=True)
class Outcome:
    """A function of the point whose `statistic` counts: a metric to minimise, or how far a limit is broken.

    `told` has its value at each trial, or NaN. A limit's `parts` each have `bounds` in model units, and it holds where
    the outcome is at most 0. Only the sign of that means anything.
    """

    name: str
    statistic: Statistic
    parts: Sequence[Posterior]
    told: Array
    bounds: Sequence[tuple[float, float]] = ()
    levels: tuple[float, float] | None = None  # of a metric that only passes or fails, whose model is of a latent value

    @property
    def is_limit(self) -> bool:
        return bool(self.bounds)

    @property
    def allowed_chance(self) -> float:
        """The chance with which a limit may be broken."""
        return 1 - (self.statistic.low + self.statistic.high) / 2

    @property
    def warp(self) -> Warp:
        return Warp() if self.is_limit or self.levels else self.parts[0].warp

    @property
    def noise(self) -> Array:
        """The variance that each part cannot explain, (parts, 1). A reading's own error is no part of the outcome."""
        return np.array([[part.nugget if isinstance(part, GPPosterior) else part.noise] for part in self.parts])

    def of(self, latents: Sequence[Array] | Array) -> Array:
        """Compute the outcome from each part's values in model units."""
        if self.is_limit:
            excesses = [
                np.maximum(z - upper, lower - z) for z, (lower, upper) in zip(latents, self.bounds, strict=True)
            ]
            return np.maximum.reduce(excesses)
        if self.levels:
            return np.where(latents[0] > 0, self.levels[1], self.levels[0])
        # The inverse of a logarithm would turn a mere doubt into a value that swamps a mean.
        warp, highest = self.parts[0].warp, np.array(np.nanmax(self.told))
        return warp.inverse(np.minimum(latents[0], warp.forward(highest + 2 * (highest - np.nanmin(self.told)))))

    def moments(self, x: Array) -> tuple[Array, Array]:
        """Return the parts' means and standard deviations at points (..., d), each (parts, ...). Noise is included."""
        chunks = np.array_split(flat := x.reshape(-1, x.shape[-1]), len(flat) // _CHUNK + 1)
        mean, variance = np.array([np.hstack([part.predict(c) for c in chunks]) for part in self.parts]).swapaxes(0, 1)
        std = np.sqrt(variance + self.noise)
        return mean.reshape(-1, *x.shape[:-1]), std.reshape(-1, *x.shape[:-1])

    def draw(self, count: int, rng: Rng) -> Oracles:
        """Draw oracles of the outcome, from designs in scenarios (n, s, d) to values (count, n, s)."""
        paths, seed = [part.draw(count, rng) for part in self.parts], rng.integers(2**31)

        def oracles(x: Array) -> Array:
            # Noise is one more uncertain input, which each scenario keeps from one design to the next.
            normals = np.random.default_rng(seed).standard_normal((len(paths), count, 1, x.shape[1]))
            latents = [path(x.reshape(-1, x.shape[-1])).reshape(count, *x.shape[:-1]) for path in paths]
            return self.of(latents + np.sqrt(self.noise)[..., None, None] * normals)

        return oracles


def own_surrogate(strategy: Strategy) -> Surrogate | None:
    """Return the model that the user has given a strategy, if any."""
    return None if strategy.surrogate is Auto.surrogate else strategy.surrogate


class Model:
    """The `outcomes` of a study's goals: the objectives, and then the limits. The fits leave out `hidden` trials."""

    def __init__(
        self, history: History, goals: Goals, surrogate: Surrogate | None, memory: Memory, hidden: Mask | None = None
    ) -> None:
        self.history, self.goals = history, goals
        self.memory: Memory = {}
        self.trouble = ""
        self._surrogate, self._hints = surrogate or JointModel(), memory
        self._is_known = ~history.ignored & ~history.pending & (True if hidden is None else ~hidden)
        self._table: MetricTable = history.table.with_continuity_correction()
        self._fits: dict[str, Posterior] = {}

    @cached_property
    def outcomes(self) -> list[Outcome]:
        return [*map(self.metric, self.goals.objectives), *map(self._limit, self.goals.limited)]

    @property
    def tail(self) -> float:
        return min(outcome.statistic.tail for outcome in self.outcomes)

    def believing(self, x: Array) -> list[Outcome]:
        """Return the outcomes given fantasies at pending points."""
        return [replace(each, parts=[part.believing(x) for part in each.parts]) for each in self.outcomes]

    def metric(self, name: str, values: Array | None = None) -> Outcome:
        """Model a goal's metric, or another one's `values`. A limit's statistic is the value that it is judged by."""
        if values is not None:
            return Outcome(name, Statistic(), [self._fit(name, values)], values)
        goal, column = self.goals[name], self.goals.columns.index(name)
        own = self.history.each_metric()[column]
        told = np.where(own.usable & self.history.usable, own.y, np.nan)
        if name in self.goals.objectives:
            return Outcome(name, Statistic.of_objective(goal), [self._fit(name, told, own.stderr)], told)
        bounds = [bound for bound in (self._table.lower[column], self._table.upper[column]) if np.isfinite(bound)]
        part = self._fit(name, told, own.stderr, pivot := float(np.mean(bounds or [0])))
        if is_binary(Data(own.space, own.x[known := ~np.isnan(told) & self._is_known], told[known], pivot=pivot)):
            return Outcome(name, Statistic(), [part], told, levels=(np.nanmin(told), np.nanmax(told)))
        is_one_sided = None in (goal.lower, goal.upper)
        return Outcome(
            name, Statistic.quantile(goal.required_probability) if is_one_sided else Statistic(), [part], told
        )

    def _limit(self, name: str) -> Outcome:
        history, column, metric = self.history, self.goals.columns.index(name), self.metric(name)
        ends = self._table.lower[column], self._table.upper[column]
        is_broken = (metric.told < ends[0]) | (metric.told > ends[1])
        (part,), is_known = metric.parts, self._is_known & ~np.isnan(metric.told)
        if np.ptp(metric.told[is_known]) > 0:
            lower, upper = (float(part.warp.forward(np.array(end))) if np.isfinite(end) else end for end in ends)
            parts, bounds = [part], [(lower, upper)]
        else:
            parts, bounds = [_Unvaried(part.data, bool(is_broken[is_known][0]))], [(-np.inf, 0.0)]
        if (history.failed & self._is_known).any():  # a trial that fails has broken every limit
            parts.append(self._fit("", history.failed.astype(float), pivot=0.5))
            bounds.append((-np.inf, float(parts[-1].warp.forward(np.array(0.5)))))
        told = np.where(is_broken | history.failed, 1.0, np.where(np.isnan(metric.told), np.nan, -1.0))
        return Outcome(name, Statistic.quantile(self.goals[name].required_probability), parts, told, bounds)

    def _fit(self, name: str, values: Array, stderr: Array | None = None, pivot: float | None = None) -> Posterior:
        if name not in self._fits:
            history, errors = self.history, np.empty(0) if stderr is None else stderr
            data = Data(history.space, history.x, values, errors, history.noisy, self._hints.get(name, {}), pivot=pivot)
            if not len(data := data.take(self._is_known & ~np.isnan(values))):
                raise NoResult(f'No trial has a number for "{name}" yet. Run more trials.')
            posterior, _, trouble = with_fallback(self._surrogate, data, lambda fitted: fitted)
            if posterior is None:
                raise NoResult(f"No model could be fitted: {trouble}.")
            self._fits[name], self.memory[name], self.trouble = posterior, posterior.memory, self.trouble or trouble
        return self._fits[name]


class _Unvaried(Posterior):
    """A limit that every trial has met, or none. By Laplace's rule, the next differs with a chance of 1 / (n + 2)."""

    def __init__(self, data: Data, is_broken: bool) -> None:
        super().__init__(data, Warp(), noise=0.0)
        self._mean = special.ndtri(1 / (len(data) + 2)) * (-1 if is_broken else 1)

    def predict(self, x: Array) -> tuple[Array, Array]:
        return np.full(len(x), self._mean), np.ones(len(x))

    def draw(self, count: int, rng: Rng) -> Oracles:
        levels = self._mean + rng.standard_normal((count, 1))
        return lambda x: np.repeat(levels, len(x), axis=1)

    def given(self, data: Data) -> Posterior:
        return self
