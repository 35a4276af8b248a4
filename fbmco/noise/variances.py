"""The variance of the noise in each place. Every estimate of it is shrunk toward what its neighbours show."""

from __future__ import annotations

import numpy as np
from scipy import special
from scipy.spatial.distance import cdist

from fbmco._utils.types import Array, Indices
from fbmco.surrogates import Data, features

_MAX_NEIGHBOURHOODS = 200
_MIN_NEIGHBOURS = 9
_NEIGHBOURS_SHARE = 1 / 12  # of the readings


class Neighbourhoods:
    """The readings nearest to each of some centres, among which a variance is pooled."""

    def __init__(self, data: Data) -> None:
        points = features(data.space, data.x)
        distances = cdist(points[evenly(len(points), _MAX_NEIGHBOURHOODS)], points, "sqeuclidean")
        size = min(max(_MIN_NEIGHBOURS, round(_NEIGHBOURS_SHARE * len(points))), len(points))
        self._members = np.argpartition(distances, size - 1, axis=1)[:, :size]
        self._nearest = distances.argmin(axis=0)

    def sums(self, values: Array) -> Array:
        """Sum the values over each reading's neighbourhood."""
        return values[self._members].sum(axis=1)[self._nearest]


def evenly(count: int, most: int) -> Indices:
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)


def pooled_errors(data: Data) -> Array:
    """Average each error that was told with its neighbours'.

    One from a few repeats is often far too small by chance, and would then pin a model to its reading.
    """
    is_told = ~np.isnan(data.stderr)
    if is_told.sum() < 2:
        return data.stderr
    variances = data.stderr[is_told] ** 2
    near = Neighbourhoods(data.take(is_told))
    stderr = data.stderr.copy()
    stderr[is_told] = np.sqrt((variances + near.sums(variances) / near.sums(np.ones(len(variances)))) / 2)
    return stderr


def local_factors(near: Neighbourhoods, squares: Array, freedom: Array) -> tuple[Array, Array]:
    """Estimate by what factor the variance in each place differs from the one by which `squares` were standardised.

    Also return each estimate's degrees of freedom. The logs of the local estimates are shrunk toward their mean as far
    as their scatter is mere sampling error (Smyth, 2004), so even noise gets one variance.
    """
    total = 1 + freedom.sum()  # the variances as they stand count as one reading
    overall = (1 + squares.sum()) / total
    dof = near.sums(freedom) + 0.5
    logs = np.log(np.maximum(near.sums(squares), 1e-4 * overall) / dof) - special.digamma(dof / 2) + np.log(dof / 2)
    errors = special.polygamma(1, dof / 2)
    centre = np.average(logs, weights=1 / errors)
    spread = max(np.average((logs - centre) ** 2 - errors, weights=1 / errors), 0.0)
    weights = spread / (spread + errors)
    # As the shrinkage grows, the mean of the logs gives way to the plain pooled variance.
    prior = weights * centre + (1 - weights) * np.log(overall)
    return np.exp(weights * logs + (1 - weights) * prior), 1 / (weights / dof + (1 - weights) / total)
