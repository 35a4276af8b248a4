"""Model-based results: predictions of array metrics, and posterior distributions of the params."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from fbmco._utils.checks import check_count
from fbmco._utils.global_state import isolated_numerics
from fbmco._utils.types import Array, Params, Rng
from fbmco.mco import Chart, Masked, Mixture, fit_mixture
from fbmco.mco.truncated_mixture import uniform_like, weighted_sample
from fbmco.mco.weights import effective_size, normalized
from fbmco.results.search_distribution import SearchDistribution
from fbmco.strategies import History
from fbmco.surrogates import Data
from fbmco.surrogates.gp.default_models import GlobalModel
from fbmco.trial import Trial

_SAMPLES = 2000
_COMPONENTS = 6
_MAX_ROUNDS = 60
_ROUNDS_AT_THE_END = 3
_TEMPERATURE = 1e-3  # of the first trials' height above the best
_METROPOLIS_MOVES = 20  # of each chain


def predict_arrays(history: History, told: Sequence[Any], x: Array) -> tuple[Array, Array]:
    """Predict an array metric's centre and spread, (n, *shape), from the told arrays shaped like the latest."""
    shape = next(each.shape for each in reversed(told) if isinstance(each, np.ndarray))
    rows = np.flatnonzero([np.shape(each) == shape for each in told] & ~history.ignored)
    arrays = np.array([told[row].ravel() for row in rows.tolist()])
    known = np.isfinite(arrays).all(axis=0)
    middle = np.median(arrays[:, known], axis=0)
    residuals = arrays[:, known] - middle
    data = Data(history.space, history.x[rows], np.sum(residuals**2, axis=1), noisy=history.noisy, residuals=residuals)
    centre, spread = np.full((2, len(x), len(known)), np.nan)
    centre[:, known], spread[:, known] = GlobalModel().without_smoothing().fit_residuals(data).predict_residuals(x)
    centre[:, known] += middle
    return centre.reshape(len(x), *shape), spread.reshape(len(x), *shape)


class ParameterPosterior(SearchDistribution):
    """A distribution of the params that is uniform over the space, times a subclass's likelihood.

    Nothing is computed until it is asked for.
    """

    def __init__(self, data: Data, trials: Sequence[Trial] = ()) -> None:
        super().__init__(data.space, list(trials), {})
        self._data = data

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_log_likelihood"}

    def sample(self, count: int, seed: int | None = None) -> list[Params]:
        check_count("count", count)
        return self._space.decode(self._chains(count, np.random.default_rng(seed)))

    @cached_property
    def _log_likelihood(self) -> Callable[[Array], Array]:
        raise NotImplementedError

    @cached_property
    def _points(self) -> Array:
        return self._chains(_SAMPLES, np.random.default_rng(0))

    @cached_property
    def _masked(self) -> Masked:
        """A mixture fitted by adaptive importance sampling, with the likelihood tempered up to power 1."""
        rng = np.random.default_rng(0)
        chart = Chart(self._space)
        best = self._data.x[[self._data.best] * 4]
        q = Mixture.average([uniform_like(chart), Mixture.around(chart, best, np.logspace(-4, -1, 4))])
        power = 0.0
        rounds_at_the_end = 0
        with isolated_numerics():
            for _ in range(_MAX_ROUNDS):
                x, log_prior, log_likelihood = self._weighted(q, _SAMPLES, rng)
                power = _next_power(power, log_prior, log_likelihood)
                q = fit_mixture(chart, x, normalized(log_prior + power * log_likelihood), rng, components=_COMPONENTS)
                rounds_at_the_end += power == 1
                if rounds_at_the_end == _ROUNDS_AT_THE_END:
                    break
            return Masked.of(q, rng)

    def _log_density(self, x: Array) -> Array:
        return self._log_likelihood(x)

    def _weighted(self, q: Mixture, count: int, rng: Rng) -> tuple[Array, Array, Array]:
        """Sample q and a wider copy. Return the points, log(prior / density) and the log likelihood."""
        proposal = Mixture.average([q, q.widened(2.0)], [3, 1])
        x, log_weights = weighted_sample(proposal, count, rng)
        log_likelihood = np.concatenate([self._log_likelihood(part) for part in np.array_split(x, count // 4096 + 1)])
        return x, log_weights - proposal.log_density(x), log_likelihood

    def _chains(self, count: int, rng: Rng) -> Array:
        """Sample the posterior by importance resampling and Metropolis moves, with the mixture as proposal."""
        q = self._masked.mixture
        with isolated_numerics():
            x, log_prior, log_likelihood = self._weighted(q, max(count, _SAMPLES), rng)
            rows = rng.choice(len(x), count, p=normalized(log_prior + log_likelihood))
            x, log_weights = x[rows], (log_prior + log_likelihood)[rows]
            for _ in range(_METROPOLIS_MOVES):
                proposed, log_prior, log_likelihood = self._weighted(q, count, rng)
                accepted = log_prior + log_likelihood > log_weights - rng.exponential(size=count)
                x[accepted] = proposed[accepted]
                log_weights[accepted] = (log_prior + log_likelihood)[accepted]
        return x


class BoltzmannDistribution(ParameterPosterior):
    """A Boltzmann distribution of the predicted value, for a sampling strategy with trust-region proposals.

    A trust-region proposal's q is almost a point, and once those have refined the answer the other qs look elsewhere.
    """

    @classmethod
    def after_local_steps(cls, history: History, trials: list[Trial]) -> BoltzmannDistribution | None:
        has_local_steps = any(generation.is_local for generation in history.generations.values())
        if history.metrics or not history.informative or not has_local_steps:
            return None
        return cls(history.data(), trials)

    @cached_property
    def _log_likelihood(self) -> Callable[[Array], Array]:
        data = self._data
        with isolated_numerics():
            posterior = GlobalModel().for_prediction().fit(data)
        best = data.y[data.best]
        temperature = _TEMPERATURE * (np.median(np.abs(data.y[:5] - best)) or np.ptp(data.y))
        # A prediction far below the best value is more likely the model's error than a better place.
        return lambda x: -np.abs(posterior.predict_values(x)[0] - best) / temperature


def _next_power(power: float, log_prior: Array, log_likelihood: Array) -> float:
    """Return the highest tempering power, up to 1, that leaves enough effective samples to fit the mixture."""
    powers = np.geomspace(max(power, 1e-16), 1, 200)
    sizes = effective_size(normalized(log_prior + powers[:, None] * log_likelihood))
    return float(powers[sizes >= min(_SAMPLES / 10, sizes.max())].max())
