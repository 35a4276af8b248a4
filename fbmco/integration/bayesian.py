"""Bayesian Monte Carlo: the integral of a GP with an RBF kernel (Rasmussen and Ghahramani, 2003)."""

from __future__ import annotations

import math

import numpy as np
from scipy import special

from fbmco._types import Array
from fbmco.integration.inputs import Inputs
from fbmco.integration.marginal import Marginal
from fbmco.space import Space
from fbmco.surrogates import GP, Data, GPPosterior

MOST_SAMPLES = 4000


def bayesian_integral(inputs: Inputs, coordinates: Array, y: Array) -> tuple[float, float]:
    """The posterior mean of the integral, and its standard deviation."""
    posterior = GP("rbf", warp=False).fit(Data(Space([(0, 1)] * len(inputs)), inputs.unit(coordinates), y))
    mean, variance = integral_of(posterior, inputs)
    return float(posterior.warp.inverse(np.array(mean))), math.sqrt(variance) / float(posterior.warp.slope(y[:1])[0])


def integral_of(posterior: GPPosterior, inputs: Inputs) -> tuple[float, float]:
    """In model units. The kernel and the distribution are both products over the axes, and so are their integrals."""
    *lengths, signal = np.exp(posterior.theta)
    axes = [_kernel_means(*axis) for axis in zip(inputs.marginals, posterior.data.x.T, lengths, strict=True)]
    once, twice = signal * np.prod([a for a, _ in axes], axis=0), signal * math.prod(b for _, b in axes)
    factor = posterior.factor
    variance = max(twice - once @ factor.solve(once), 1e-15 * twice)
    return float(factor.mean + once @ factor.weights), float(variance)


def _kernel_means(marginal: Marginal, u: Array, length: float) -> tuple[Array, float]:
    """The kernel averaged over one argument, at each of `u`, and over both."""
    if marginal.discrete:
        nodes, weights = marginal.quadrature
        levels = marginal.unit(nodes)
        at_samples, at_levels = (np.exp(-0.5 * ((a[:, None] - levels) / length) ** 2) @ weights for a in (u, levels))
        return at_samples, float(at_levels @ weights)
    if marginal.uniform:
        width = math.sqrt(2 * math.pi) * length
        both = width * math.erf(1 / (math.sqrt(2) * length)) + 2 * length**2 * math.expm1(-0.5 / length**2)
        return width * (special.ndtr((1 - u) / length) - special.ndtr(-u / length)), both
    variance = 1 / 16  # `unit` makes every other input normal about 0.5
    spread = length**2 + variance
    return length / math.sqrt(spread) * np.exp(-0.5 * (u - 0.5) ** 2 / spread), length / math.sqrt(spread + variance)
