"""Refuse samples that are not from the distribution that was stated, as no interval from them would hold."""

from __future__ import annotations

import math

import numpy as np
from scipy import special

from fbmco._utils.types import Array
from fbmco.errors import InvalidValue
from fbmco.integration.inputs import Inputs

_FALSE_REFUSALS = 2e-4  # their chance, over all the tests
_MAX_PAIRED = 200  # columns


def check_drawn_from(inputs: Inputs, x: Array, name: str, is_independent: bool) -> None:
    """Test each column's normal scores for their centre, their spread and their shape, and each pair's correlation."""
    count, dim = x.shape
    rng, quantiles = np.random.default_rng(0), inputs.coordinates(x).T.copy()
    for own, marginal in zip(quantiles, inputs.marginals, strict=True):
        within_level = (rng.random(count) - 0.5) * marginal.distribution.pmf(own) if marginal.discrete else 0.0
        is_on_bound = np.isin(own, marginal.distribution.support()) & (not marginal.discrete)  # as a grid's ends are
        own[:] = marginal.quantile_of(own) + within_level
        own[is_on_bound] = own[is_on_bound].clip(0.5 / count, 1 - 0.5 / count)
    scores = special.ndtri(quantiles.clip(1e-15, 1 - 1e-15))
    squares = np.sum(scores**2, axis=1)
    gaps = np.abs(np.sort(quantiles, axis=1) - (np.arange(count) + 0.5) / count).max(axis=1) + 0.5 / count
    chances = {
        "lies to one side of": 2 * special.ndtr(-np.abs(scores.sum(axis=1)) / math.sqrt(count)),
        "is more spread out than": special.chdtrc(count, squares),
        "is less spread out than": special.chdtr(count, squares),
        "has another shape than": special.kolmogorov(gaps * math.sqrt(count)),
    }
    level = _FALSE_REFUSALS / (len(chances) + 2)
    advice = "Give the one that x was drawn from, as `proposal=` if it is not the one to average over."
    for fault, each in chances.items():
        if each.min() < level / dim:
            raise InvalidValue(f"Column {each.argmin()} of x {fault} the {name}. {advice}")
    if special.chdtrc(count * dim, squares.sum()) < level:
        raise InvalidValue(f"x is more spread out than the {name}. {advice}")
    if is_independent and dim > 1:
        unit = scores[:_MAX_PAIRED] / np.sqrt(np.maximum(squares[:_MAX_PAIRED, None], 1e-300))
        cosines = np.triu(unit @ unit.T, 1) ** 2
        if special.betainc((count - 1) / 2, 0.5, max(1 - cosines.max(), 0)) < level / math.comb(len(unit), 2):
            first, second = np.unravel_index(cosines.argmax(), cosines.shape)
            raise InvalidValue(
                f"Columns {first} and {second} of x are correlated, unlike those of the {name}. Give a "
                "multivariate_normal, or the `sampling=` if they are quasi-random."
            )
