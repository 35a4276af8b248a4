"""A mixture confined to the feasible set (Wolpert and Rajnarayan, 2007, appendix A)."""

from __future__ import annotations

import math
from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np

from fbmco._utils.types import Array, Rng
from fbmco.mco.coordinates import Chart
from fbmco.mco.fitting import fit_mixture, maximization_step
from fbmco.mco.mixture import Mixture
from fbmco.mco.weights import effective_size, log_sum_exp, normalized
from fbmco.space import Candidates, Space, sample
from fbmco.space.sampling import is_new, keys

_POOL = 512
_ROWS = 2048  # of candidates, which stand for all the others
_log_volumes: WeakKeyDictionary[Space, float] = WeakKeyDictionary()


@dataclass(frozen=True)
class Masked:
    """A mixture truncated to the feasible set, and renormalised. Make one with `Masked.of`.

    Attributes:
        mixture: The mixture before truncation.
        log_mass: The log of the normaliser, which differs from one mixture to the next and so never cancels.
        kappa: The factor on the density at infeasible points of the unit cube, from 0 to 1.
    """

    mixture: Mixture
    log_mass: float
    kappa: float = 0.0

    @classmethod
    def of(cls, mixture: Mixture, rng: Rng, kappa: float = 0.0) -> Masked:
        """Truncate a mixture, estimating the normaliser by sampling.

        Args:
            mixture: A single mixture.
            rng: The random generator.
            kappa: The factor on the density at infeasible points; 0 rules them out.

        Returns:
            The truncated distribution.
        """
        _, log_weights = weighted_sample(mixture, _POOL, rng, kappa)
        log_mass = float(log_sum_exp(log_weights)) - math.log(_POOL)
        return cls(mixture, log_mass - log_volume(mixture.chart), kappa)

    def log_density(self, x: Array) -> Array:
        """Compute the log density, relative to the uniform distribution on the feasible set.

        Args:
            x: Points that `Space.snap` has rounded, shape (n, d).

        Returns:
            The log densities, shape (n,).
        """
        return self.mixture.log_density(x) + _log_mask(self.mixture.chart.space, x, self.kappa) - self.log_mass

    def sample(self, count: int, rng: Rng) -> Array:
        """Draw points, which are feasible unless `kappa` is above 0.

        Args:
            count: The number of points.
            rng: The random generator.

        Returns:
            Points of shape (count, d), or fewer if the mixture has hardly any mass that is feasible.
        """
        found = []
        for _ in range(20):
            x, log_weights = weighted_sample(self.mixture, max(2 * count, 64), rng, self.kappa)
            # Rejection against the largest weight drawn, which stands in for the largest there is.
            found.append(x[log_weights > log_weights.max() - rng.exponential(size=len(x))])
            if sum(map(len, found)) >= count:
                break
        if not sum(map(len, found)):  # the feasible set may have no volume, so its own samples are weighted instead
            x = sample(self.mixture.chart.space, _POOL, rng)
            return x[np.argsort(-self.mixture.log_density(x) - rng.gumbel(size=_POOL))[:count]]
        return np.vstack(found)[:count]


def weighted_sample(mixture: Mixture, count: int, rng: Rng, kappa: float = 0.0) -> tuple[Array, Array]:
    space = mixture.chart.space
    if isinstance(space, Candidates):
        x, log_masses = on_rows(mixture, space, rng)
        return x[rng.choice(len(x), count, p=normalized(log_masses))], np.full(count, log_sum_exp(log_masses))
    x, log_weights = mixture.sample(count, rng)
    return x, log_weights + _log_mask(space, x, kappa)


def on_rows(mixture: Mixture, rows: Candidates, rng: Rng) -> tuple[Array, Array]:
    """Return candidates, and log masses whose total is the mixture's mean density over all rows.

    Among very many, those near its peaks stand for themselves, and a random few for all the rest.
    """
    x = rows.some(_ROWS, rng)
    shares = np.full(len(x), 1 / len(x))
    if len(x) < rows.count:
        near = rows.near(mixture.sample(4, rng)[0], _ROWS // 16)
        x = x[is_new(x, set(keys(near)))]
        shares = np.r_[np.full(len(near), 1 / rows.count), np.full(len(x), (1 - len(near) / rows.count) / len(x))]
        x = np.vstack([near, x])
    return x, mixture.log_density(x) + np.log(shares)


def corrected(fit: Mixture, rng: Rng, kappa: float = 0.0, iterations: int = 12, count: int = 1024) -> Mixture:
    """Return the mixture that has the moments of `fit` *after* masking, which is where Eq. 43 is greatest.

    A plain fit stays clear of a boundary, so masking it never puts its peak on one. This lets the
    Gaussians move beyond it.
    """
    chart = fit.chart
    q = fit
    seed = rng.integers(2**63)
    wanted_root = np.linalg.cholesky(fit.covariances)
    for _ in range(iterations):
        # The same random numbers each time, so that the iteration settles.
        x, log_weights = weighted_sample(q, count, np.random.default_rng(seed), kappa)
        at = chart.read(x)
        weights = normalized(log_weights) * normalized(q.log_joint(at).T).T
        if effective_size(weights).min() < 4 * len(chart.ordered):
            break
        got = maximization_step(chart, at, weights)
        stretch = wanted_root @ np.linalg.inv(np.linalg.cholesky(got.covariances))
        # Rounding adds a cell's variance at every pass, which is no reason to narrow.
        stretch = np.where(chart.discrete[:, None], np.eye(len(chart.ordered)), stretch)
        # A target that is flat up to a boundary asks for an infinite width; the cube's own is as good.
        variances, axes = np.linalg.eigh(stretch @ q.covariances @ stretch.swapaxes(-1, -2))
        variances = np.clip(variances, 1e-12 * variances.max(axis=-1, keepdims=True, initial=0).clip(max=1), 1.0)
        shares = q.weights * fit.weights / got.weights
        choices = q.choices * fit.choices / got.choices
        q = Mixture(
            chart,
            shares / shares.sum(),
            q.means + fit.means - got.means,
            (axes * variances[..., None, :]) @ axes.swapaxes(-1, -2) * chart.correlated,
            choices / (choices @ chart.same_factor),
        )
    return q


def uniform_like(chart: Chart) -> Mixture:
    """Return the Gaussian with the moments of the feasible set."""
    rng = np.random.default_rng(0)
    if not (chart.space.constraints or isinstance(chart.space, Candidates)):
        return Mixture.around(chart, np.full((1, len(chart.space)), 0.5), math.sqrt(1 / 12), retention=0)
    return fit_mixture(chart, sample(chart.space, _POOL, rng), np.ones(_POOL), rng)


def log_volume(chart: Chart) -> float:
    """Return the log of the feasible share of the cube, by importance sampling, since it may be tiny."""
    space = chart.space
    if not space.constraints:
        return 0.0
    if space not in _log_volumes:
        cover = uniform_like(chart).widened(1.2)
        x, log_weights = weighted_sample(cover, 8 * _POOL, np.random.default_rng(0))
        _log_volumes[space] = float(log_sum_exp(log_weights - cover.log_density(x))) - math.log(len(x))
    return _log_volumes[space]


def _log_mask(space: Space, x: Array, kappa: float) -> Array:
    return np.where(space.feasible(x), 0.0, math.log(kappa) if kappa else -np.inf)
