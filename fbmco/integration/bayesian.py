"""Bayesian Monte Carlo: the integral of a GP with an RBF kernel (Rasmussen and Ghahramani, 2003)."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
from scipy import special

from fbmco._utils.global_state import isolated_numerics
from fbmco._utils.types import Array, Mask
from fbmco.integration.estimate import Estimate
from fbmco.integration.input_marginal import Marginal
from fbmco.integration.inputs import Inputs
from fbmco.integration.uncertainty import error_shape, extrapolation_error, outermost, unsupported_shift
from fbmco.mco import validation
from fbmco.space import Space
from fbmco.surrogates import GP, Data, GPPosterior

MAX_SAMPLES = 4000


def bayesian_estimate(plain: Estimate, inputs: Inputs, ratios: Array) -> Estimate:
    """Return the posterior mean of the integral, from the samples of a plain estimate.

    The posterior's own spread is right only for functions like the kernel's draws, so the error is also measured on
    held-out samples.
    """
    inside = np.isfinite(inputs.log_density(plain.x))
    coordinates = inputs.coordinates(plain.x[inside])
    y = plain.y[inside]
    with isolated_numerics():
        posterior = GP("rbf", warp=False).fit(Data(Space([(0, 1)] * len(inputs)), inputs.unit(coordinates), y))
        mean, variance = integral_of(posterior, inputs)
        folds = validation.folds(len(y), 10, np.random.default_rng(0))
        outer = outermost(coordinates)
        errors, shifts = held_out_errors(posterior, inputs, np.vstack([folds, outer]))
        errors *= ratios[inside]
        residuals = errors[:-1].sum(axis=0)
        values = ratios[inside] * posterior.data.y
        unseen = extrapolation_error(values, residuals, shifts, errors[-1, outer])
        value = float(posterior.warp.inverse(np.array(mean)))
        slope = float(posterior.warp.slope(y[:1])[0])  # model units to one of y's
        unsupported = slope * unsupported_shift(value - plain.value, plain.stderr, ratios)
        # Unlike a control variate, the GP is not corrected by its residuals' mean, so that counts as an error too.
        variance += residuals.var() / len(y) + residuals.mean() ** 2 + unseen**2 + unsupported**2
        stderr = math.sqrt(variance)
        freedom, skewness = error_shape(residuals, stderr)
    return replace(plain, value=value, stderr=stderr / slope, degrees_of_freedom=freedom, skewness=skewness)


def integral_of(posterior: GPPosterior, inputs: Inputs) -> tuple[float, float]:
    """Return the posterior mean and variance of the integral, in model units."""
    once, twice = _kernel_integrals(posterior, inputs)
    factor = posterior.factor
    variance = max(twice - float(once @ factor.solve(once)), 1e-15 * twice)
    return float(factor.mean + once @ factor.weights), float(variance)


def held_out_errors(posterior: GPPosterior, inputs: Inputs, masks: Mask) -> tuple[Array, Array]:
    """Hold out each mask. Return the GP's errors on it, (masks, n) and 0 elsewhere, and the change in the integral.

    With precision P, a block's errors are e = P_block⁻¹ (P y)_block. Leaving the block out is the same as
    taking e from its values, which changes the integral w·y by -w·e. The hyperparameters stay as they are.
    """
    factor = posterior.factor
    precision = factor.solve(np.eye(masks.shape[1]))
    # The constant mean is estimated too, as mean_weights · y, which takes one direction out of P.
    for_ones = precision.sum(axis=1)
    mean_weights = for_ones / for_ones.sum()
    precision -= np.outer(for_ones, mean_weights)
    weights = factor.solve(_kernel_integrals(posterior, inputs)[0])
    weights += (1 - weights.sum()) * mean_weights
    errors = np.zeros(masks.shape)
    for row, mask in zip(errors, masks, strict=True):
        row[mask] = np.linalg.lstsq(precision[np.ix_(mask, mask)], factor.weights[mask])[0]
    return errors, -errors @ weights


def _kernel_integrals(posterior: GPPosterior, inputs: Inputs) -> tuple[Array, float]:
    """Integrate the kernel over one argument, at each sample, and over both. It factorises over the axes."""
    *lengths, signal = np.exp(posterior.theta)
    axes = [_kernel_means(*axis) for axis in zip(inputs.marginals, posterior.data.x.T, lengths, strict=True)]
    once = signal * np.prod([at_samples for at_samples, _ in axes], axis=0)
    twice = signal * math.prod(both for _, both in axes)
    return once, twice


def _kernel_means(marginal: Marginal, u: Array, length: float) -> tuple[Array, float]:
    """Return the kernel averaged over one argument, at each of `u`, and over both."""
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
