"""Stacked Monte Carlo: control variates learned on other folds (Tracey and Wolpert, 2016)."""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from fbmco._utils.checks import check_count, check_option
from fbmco._utils.global_state import isolated_numerics
from fbmco._utils.types import Array
from fbmco.errors import InvalidValue
from fbmco.integration.coefficients import Alpha, least_squares_alpha, shrunk_alpha
from fbmco.integration.control_variates import Controls, learn_controls
from fbmco.integration.estimate import Estimate
from fbmco.integration.expansions import default_fitters
from fbmco.integration.fitters import Fitter, Regressor
from fbmco.integration.goodness_of_fit import check_drawn_from
from fbmco.integration.inputs import SAMPLINGS, Inputs, Sampling
from fbmco.integration.uncertainty import error_shape, extrapolation_error, unsupported_shift
from fbmco.integration.zero_variance import bounded_if_constant

MIN_SAMPLES = 4
# An interval reaches this many plain standard errors at least. With many samples the rule of three asks for less: a
# region of chance 3 / n, in which the values are off by a standard deviation.
_UNSEEN = 0.175


def stackmc(
    x: Any,
    y: Any,
    distribution: Any,
    *,
    fitters: Any = None,
    proposal: Any = None,
    sampling: Sampling = "independent",
    folds: int = 10,
    alpha: Alpha = "shrunk",
    seed: int | None = 0,
) -> Estimate:
    """Estimate a function's mean from samples that you already have, by Stacked Monte Carlo.

    Models are fitted to the samples under cross-validation, and serve as control variates for the plain average.

    Args:
        x: The samples, shape (n, d), or (n,) for one input. At least 4 are needed.
        y: The function's values there, shape (n,).
        distribution: The distribution to average over: one from `scipy.stats`, a list with one for each column
            of `x`, or a `multivariate_normal`.
        fitters: One model or a list: those in `fbmco.integration`, surrogates, or scikit-learn regressors. By default
            they are polynomial, Fourier or Walsh expansions that suit the inputs.
        proposal: The distribution that `x` was really drawn from, if it was importance-sampled.
        sampling: How `x` was drawn: "independent", "latin-hypercube", "halton" or "sobol".
        folds: The number of folds in cross-validation, at least 2.
        alpha: The rule for the control variates' coefficients: Tracey and Wolpert's "original" or "improved" one, or
            "shrunk", which shrinks the latter by what luck could explain.
        seed: A seed for the folds, and for sampling a `Regressor`.

    Returns:
        The estimate, with its `value`, `stderr` and 95% `interval`.

    Raises:
        InvalidValue: If an argument cannot be used, as when the shapes disagree, a value is not finite, or the
            samples are plainly not from the distribution.

    Examples:
        >>> import fbmco as fb
        >>> from scipy import stats
        >>> x = stats.uniform(0, 1).rvs((30, 2), random_state=0)
        >>> round(fb.stackmc(x, x.sum(axis=1), [stats.uniform(0, 1)] * 2).value, 2)
        1.0
    """
    check_option("sampling", sampling, SAMPLINGS)
    check_option("alpha", alpha, ["shrunk", "improved", "original"])
    check_count("folds", folds, least=2)
    if seed is not None:
        check_count("seed", seed, least=0, most=math.inf)
    inputs = Inputs(distribution)
    is_event = _are_bools(y)
    x, y = _checked_samples(x, y, len(inputs))
    ratios = importance_ratios(x, inputs, proposal)
    source, name = (inputs, "distribution") if proposal is None else (Inputs(proposal), "proposal")
    check_drawn_from(source, x, name, is_independent=sampling == "independent")
    chosen = as_fitters(fitters, inputs, len(y))
    estimate = stacked_estimate(inputs, x, y, ratios, chosen, sampling, folds, alpha, seed)
    return estimate if inputs.are_exhausted_by(x) else bounded_if_constant(estimate, ratios, is_event)


def stacked_estimate(
    inputs: Inputs,
    x: Array,
    y: Array,
    ratios: Array,
    fitters: list[Fitter],
    sampling: Sampling,
    folds: int = 10,
    rule: Alpha = "shrunk",
    seed: int | None = 0,
) -> Estimate:
    """Run `stackmc` on validated arguments. With no fitters it is plain Monte Carlo."""
    count = len(y)
    with isolated_numerics():
        scale = float(np.abs(y).max()) or 1.0  # so that squares neither overflow nor vanish
        values = ratios * (y / scale)
        value = values.mean()
        plain_stderr = float(values.std(ddof=1)) / math.sqrt(count)
        alpha = np.zeros(0)
        residuals = values
        variance = plain_stderr**2
        if fitters:
            rng = np.random.default_rng(seed)
            controls = learn_controls(fitters, inputs, inputs.coordinates(x), y / scale, ratios, folds, rng)
            alpha = _weights(rule, controls, values, ratios)
            # Quasi-random samples are even only all together. The paper's repeated bootstrap tests a
            # fit on rows chosen independently of its training rows; in the limit, that is on every row.
            value -= alpha @ (controls.held_out.mean(axis=1) if sampling == "independent" else controls.on_every_row)
            residuals = values - alpha @ controls.held_out
            variance = _variance(controls, alpha, values, residuals)
            variance += unsupported_shift(value - values.mean(), plain_stderr, ratios) ** 2
            variance += (values.std() * max(marginal.quadrature_error for marginal in inputs.marginals)) ** 2
        rounding = 1e-14 * np.abs(values).mean()
        stderr = math.sqrt(variance + rounding**2)
        freedom, skewness = error_shape(residuals, stderr)
    return Estimate(
        value=scale * float(value),
        stderr=scale * stderr,
        plain=scale * float(values.mean()),
        plain_stderr=scale * plain_stderr,
        weights=tuple(alpha.tolist()),
        x=x,
        y=y,
        degrees_of_freedom=freedom,
        skewness=skewness,
        unseen=0.0 if inputs.are_exhausted_by(x) else scale * plain_stderr * min(_UNSEEN, 3 / math.sqrt(count)),
    )


def _weights(rule: Alpha, controls: Controls, values: Array, ratios: Array) -> Array:
    if rule == "shrunk":
        # A control that is far from 0 on average has a mean that the samples do not bear out.
        biases = [unsupported_shift(c.mean(), c.std() / math.sqrt(len(c)), ratios) for c in controls.held_out]
        return shrunk_alpha(controls.held_out, values, np.hstack([controls.mean_errors, np.diag(biases)]))
    if rule == "improved":
        return least_squares_alpha(controls.held_out, values, controls.mean_errors, centre=False)
    return least_squares_alpha(controls.held_out + controls.own_means, values, controls.mean_errors, centre=True)


def _variance(controls: Controls, alpha: Array, values: Array, residuals: Array) -> float:
    """Sum the variances of the residuals' mean, of any sampled means, and of extrapolation."""
    of_residuals = residuals.var() / max(len(values) - 1 - np.count_nonzero(alpha), 1)
    of_means = np.sum((alpha @ controls.mean_errors) ** 2)
    plain = np.array([values[~mask].mean() for mask in controls.masks])
    refitted = plain - alpha @ controls.on_kept_rows  # without each fold, and last without the outermost samples
    outer_residuals = values[controls.masks[-1]] - alpha @ controls.on_outermost - refitted[-1]
    return float(of_residuals + of_means + extrapolation_error(values, residuals, refitted, outer_residuals) ** 2)


def as_fitters(fitters: Any, inputs: Inputs, count: int) -> list[Fitter]:
    if fitters is None:
        return default_fitters(inputs, count)
    listed = fitters if isinstance(fitters, Sequence) and not isinstance(fitters, str) else [fitters]
    return [fitter if isinstance(fitter, Fitter) else Regressor(fitter) for fitter in listed]


def importance_ratios(x: Array, inputs: Inputs, proposal: Any) -> Array:
    if proposal is None:
        inputs.check_contains(x, "distribution")
        return np.ones(len(x))
    source = Inputs(proposal)
    inputs.check_covered_by(source)
    source.check_contains(x, "proposal")
    with np.errstate(all="ignore"):
        ratios = np.exp(inputs.log_density(x) - source.log_density(x))
    if not np.isfinite(ratios).all():
        raise InvalidValue(f"The proposal has no density at x[{np.isfinite(ratios).argmin()}], so x is not from it.")
    return ratios


def _are_bools(y: Any) -> bool:
    with suppress(ValueError):  # it is ragged, which is refused later
        return bool(np.asarray(y).dtype == bool)
    return False


def _checked_samples(x: Any, y: Any, dim: int) -> tuple[Array, Array]:
    try:
        x, y = np.asarray(x, dtype=float), np.asarray(y, dtype=float)
    except (TypeError, ValueError) as error:
        raise InvalidValue(f"x and y must be arrays of numbers, with categories as integer codes: {error}.") from None
    x, y = x[:, None] if x.ndim == 1 else x, y[:, 0] if y.shape[1:] == (1,) else y
    if x.ndim != 2 or y.ndim != 1 or len(x) != len(y):
        raise InvalidValue(f"x must have a row for each value of y, but their shapes are {x.shape} and {y.shape}.")
    if x.shape[1] != dim:
        raise InvalidValue(f"x has {x.shape[1]} columns, but the distribution {dim}. Give a list with one for each.")
    if len(y) < MIN_SAMPLES:
        raise InvalidValue(f"There are too few samples: {len(y)}. At least {MIN_SAMPLES} are needed.")
    for name, finite in (("x", np.isfinite(x).all(axis=1)), ("y", np.isfinite(y))):
        if not finite.all():
            raise InvalidValue(
                f"{name}[{finite.argmin()}] is not finite. Evaluate it again; dropping it would bias the estimate."
            )
    return x, y
