"""Stacked Monte Carlo: control variates learned on other folds (Tracey and Wolpert, 2016)."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from fbmco._checks import check_count, check_option
from fbmco._manners import own_numerics
from fbmco._types import Array, Indices, Rng
from fbmco.errors import InvalidValue
from fbmco.integration.alpha import Alpha, least_squares_alpha, shrunk_alpha
from fbmco.integration.estimate import Estimate
from fbmco.integration.expansions import default_fitters
from fbmco.integration.fitters import REPLICATES, Fitter, Regressor
from fbmco.integration.inputs import SAMPLINGS, Inputs, Sampling
from fbmco.mco import validation

LEAST_SAMPLES = 4
_MOST_TO_LEARN_FROM = 20_000  # beyond this a fit barely improves, and time and memory stay linear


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
    """Estimate the mean of f under `distribution`, from samples `x` (n, d) and their values `y` (n,).

    Args:
        distribution: A frozen `scipy.stats` distribution, or a list with one for each column of `x`.
        fitters: One or a list of those in `fbmco.integration`, surrogates, or scikit-learn regressors.
        proposal: The distribution that `x` was really drawn from, if it was importance-sampled.
        sampling: How `x` was drawn: "independent", "latin-hypercube", "halton" or "sobol".
        folds: Each sample is judged by fits to the other folds.
        alpha: The weights of the fits: the paper's "original" or "improved" ones, or the latter "shrunk".
        seed: For the folds and any fictitious samples.
    """
    check_option("sampling", sampling, SAMPLINGS)
    check_option("alpha", alpha, ["shrunk", "improved", "original"])
    check_count("folds", folds, least=2)
    if seed is not None:
        check_count("seed", seed, least=0)
    inputs = Inputs(distribution)
    x, y = _checked_samples(x, y, len(inputs))
    ratios, chosen = importance_ratios(x, inputs, proposal), as_fitters(fitters, inputs)
    with own_numerics():
        scale = float(np.abs(y).max()) or 1.0
        stack = _Stack(inputs, inputs.coordinates(x), y / scale, ratios, sampling != "independent")
        value, stderr, weights, freedom = stack.estimate(chosen, folds, alpha, np.random.default_rng(seed))
        plain_stderr = scale * float(stack.values.std(ddof=1)) / math.sqrt(len(y))
    plain = scale * float(stack.values.mean())
    return Estimate(scale * value, scale * stderr, plain, plain_stderr, tuple(weights.tolist()), x, y, freedom)


class _Stack:
    """A control variate is ratio · g(x) - E[g], which has mean 0 wherever g has not seen x."""

    def __init__(self, inputs: Inputs, x: Array, y: Array, ratios: Array, quasi: bool) -> None:
        self.inputs, self.x, self.y, self.ratios, self.quasi = inputs, x, y, ratios, quasi
        self.values = ratios * y

    def estimate(self, fitters: list[Fitter], folds: int, rule: Alpha, rng: Rng) -> tuple[float, float, Array, float]:
        count, values = len(self.y), self.values
        held_out = validation.folds(count, folds, rng)
        tests = [np.flatnonzero(mask) for mask in held_out]
        trainings = [rng.permutation(np.flatnonzero(~mask))[:_MOST_TO_LEARN_FROM] for mask in held_out]
        unseen, seen, own_means = np.zeros((3, len(fitters), count))
        offsets, mean_errors = np.zeros(len(fitters)), np.zeros((len(fitters), REPLICATES))
        for index, fitter in enumerate(fitters):
            for fold, fit in enumerate(fitter.fit(self.inputs, self.x, self.y, trainings)):
                test, neighbour, mean = tests[fold], tests[fold - 1], fit.means.mean()

                def control(rows: Indices, fit: Any = fit, mean: float = mean) -> Array:
                    return self.ratios[rows] * fit.predict(rows) - mean

                unseen[index, test], seen[index, neighbour] = control(test), control(neighbour)
                own_means[index, test] = mean
                mean_errors[index] += (fit.means - mean) * len(test) / count
                # Quasi-random samples are even only all together. The paper's repeated bootstrap tests a
                # fit on rows chosen independently of its training rows; in the limit, that is on every row.
                offset = control(np.arange(count)).mean() if self.quasi else unseen[index, test].mean()
                offsets[index] += offset * len(test) / count
        if not np.isfinite(unseen).all():
            raise InvalidValue("A fitter predicted values that are not finite. Use another.")
        mean_errors /= math.sqrt(REPLICATES * (REPLICATES - 1))

        if not fitters:
            alpha = np.zeros(0)
        elif rule == "shrunk":
            alpha = shrunk_alpha(unseen, values, mean_errors)
        else:
            original = rule == "original"
            alpha = least_squares_alpha(unseen + original * own_means, values, mean_errors, centre=original)
        residuals = values - alpha @ unseen
        spread = residuals.var() * count / max(count - 1 - np.count_nonzero(alpha), 1)
        # Each sample also moves the other folds' fits. That adds about the part of the spread that is
        # due to fitting, which is half the gap between the errors on unseen and on seen samples.
        spread += max(spread - np.var(values - alpha @ seen), 0) / 2
        variance = spread / count + np.sum((alpha @ mean_errors) ** 2) + (1e-14 * np.abs(values).mean()) ** 2
        return float(values.mean() - alpha @ offsets), math.sqrt(variance), alpha, _degrees_of_freedom(residuals)


def _degrees_of_freedom(residuals: Array) -> float:
    """Those of the chi-squared that varies as much as this sample's variance: few, under heavy tails."""
    squares = (residuals - residuals.mean()) ** 2
    return float(
        np.clip(2 * squares.sum() ** 2 / max(np.sum((squares - squares.mean()) ** 2), 1e-300), 2, len(squares) - 1)
    )


def as_fitters(fitters: Any, inputs: Inputs) -> list[Fitter]:
    if fitters is None:
        return default_fitters(inputs)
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
    if len(y) < LEAST_SAMPLES:
        raise InvalidValue(f"There are too few samples: {len(y)}. At least {LEAST_SAMPLES} are needed.")
    for name, finite in (("x", np.isfinite(x).all(axis=1)), ("y", np.isfinite(y))):
        if not finite.all():
            raise InvalidValue(
                f"{name}[{finite.argmin()}] is not finite. Evaluate it again; dropping it would bias the estimate."
            )
    return x, y
