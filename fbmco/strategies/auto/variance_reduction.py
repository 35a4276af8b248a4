"""The default's global acquisition function under noise, where the aim is to learn which point is best."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fbmco._utils.types import Array, Rng
from fbmco.acquisition import Acquisition
from fbmco.space import sample
from fbmco.space.sampling import perturb
from fbmco.strategies.choosing import Improvement
from fbmco.surrogates import GPPosterior, Posterior
from fbmco.surrogates.base import Score
from fbmco.surrogates.normal import log_expected_improvement

_ORACLES = 32
_NEAR, _UNIFORM, _PROMISING = 300, 200, 150  # candidates for an oracle's minimum, and how many of them are kept


@dataclass(frozen=True)
class VarianceReduction(Acquisition):
    """Score a trial by how much it would tell of the differences between the predicted best and the oracles' minima.

    This is the XY-allocation of Soare et al. (2014), with oracles to say which differences matter. The best place to
    measure them is often some way off, where a slope stands out from the noise. Other models than a single GP are
    scored by `improvement`.
    """

    improvement: Improvement

    def scorer(self, posterior: Posterior, rng: Rng) -> Score:
        if not isinstance(posterior, GPPosterior):
            return self.improvement.scorer(posterior, rng)
        points = self._best_and_minima(posterior, rng)
        covariances = posterior.covariances_with(points)
        _, variances, between = covariances(points)
        spreads = np.sqrt(np.maximum(variances[0] + variances[1:] - 2 * between[0, 1:], 1e-12))

        def score(x: Array) -> Array:
            _, variance, with_points = covariances(x)
            reductions = (with_points[:, 1:] - with_points[:, :1]) ** 2 / (variance + posterior.noise)[:, None]
            # Regret goes with a difference's standard deviation, which falls by about half of this ratio.
            return np.log(np.mean(reductions / spreads, axis=1) + 1e-12)

        return score

    log_scorer = scorer

    def _best_and_minima(self, posterior: GPPosterior, rng: Rng) -> Array:
        """Return the predicted best point, followed by each oracle's minimum among promising other points."""
        space, incumbents, factor = posterior.data.space, posterior.incumbent_points(), self.improvement.std_factor
        near = perturb(space, rng.choice(incumbents, _NEAR), 10 ** rng.uniform(-2, -0.5, (_NEAR, 1)), rng)
        x = np.vstack([space.snap(incumbents), near])
        x = np.unique(np.vstack([x[space.feasible(x)], sample(space, _UNIFORM, rng)]), axis=0)
        mean, variance = posterior.predict(x)
        promise = log_expected_improvement(mean.min() - mean, factor * np.sqrt(variance))
        promise[best := mean.argmin()] = -np.inf
        rivals = np.argsort(-promise)[: min(_PROMISING, max(len(x) - 1, 1))]
        oracles = mean[rivals] + factor * (posterior.draw(_ORACLES, rng)(x[rivals]) - mean[rivals])
        return x[np.r_[best, rivals[oracles.argmin(axis=1)]]]
