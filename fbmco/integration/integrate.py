"""Draw samples, evaluate them, and estimate the mean."""

from __future__ import annotations

import math
import uuid
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from functools import partial
from typing import Any, Literal

import numpy as np

from fbmco._utils.checks import as_value, check_count, check_kind, check_option
from fbmco._utils.executors import submit
from fbmco._utils.types import Array
from fbmco.errors import EvaluationFailed, InvalidValue
from fbmco.integration.bayesian import MAX_SAMPLES, bayesian_estimate
from fbmco.integration.estimate import Estimate
from fbmco.integration.inputs import SAMPLINGS, Inputs, Sampling
from fbmco.integration.stacked import MIN_SAMPLES, as_fitters, importance_ratios, stacked_estimate
from fbmco.integration.zero_variance import bounded_if_constant


def integrate(
    f: Callable[[Any], Any],
    distribution: Any,
    n: int,
    *,
    method: Literal["stacked", "plain", "bayesian"] = "stacked",
    sampling: Sampling = "independent",
    proposal: Any = None,
    fitters: Any = None,
    executor: Executor | None = None,
    seed: int | None = None,
) -> Estimate:
    """Estimate the mean of an expensive function under a distribution, from `n` evaluations.

    Args:
        f: A function of one sample that returns a number. It gets an array of shape (d,), or a number if the
            distribution is a single one of one variable.
        distribution: A `scipy.stats` distribution, a list of independent ones, or a `multivariate_normal`.
        n: The number of evaluations, at least 4.
        method: "stacked" is `stackmc`, "plain" the Monte Carlo average, and "bayesian" Bayesian quadrature with a
            Gaussian process, for up to 4,000 samples.
        sampling: How the samples are drawn: "independent", "latin-hypercube", "halton" or "sobol".
        proposal: A distribution to draw from instead, for importance sampling. It must cover `distribution`.
        fitters: The models for "stacked", as in `stackmc`.
        executor: A `concurrent.futures.Executor` on which to evaluate in parallel.
        seed: A seed for the samples, by default random.

    Returns:
        The estimate, with its `value`, `stderr` and 95% `interval`, and the samples `x` and `y`.

    Raises:
        InvalidValue: If an argument cannot be used.
        EvaluationFailed: If `f` raises or is not finite at a sample, or the estimate fails. It holds the values so far.

    Examples:
        >>> import fbmco as fb
        >>> from scipy import stats
        >>> estimate = fb.integrate(lambda x: x**2, stats.norm(0, 1), n=30, seed=0)
        >>> round(estimate.value, 2), estimate.stderr < estimate.plain_stderr
        (1.0, True)
    """
    check_count("n", n, least=MIN_SAMPLES, most=10_000_000)
    check_option("method", method, ["stacked", "plain", "bayesian"])
    check_option("sampling", sampling, SAMPLINGS)
    if seed is not None:
        check_count("seed", seed, least=0, most=math.inf)
    if method == "bayesian" and n > MAX_SAMPLES:
        raise InvalidValue(f'The Bayesian method takes at most {MAX_SAMPLES} samples. Use method="stacked".')
    if fitters is not None and method != "stacked":
        raise InvalidValue(f'method="{method}" uses no fitters. Drop one of the two.')
    inputs = Inputs(distribution)
    source = inputs if proposal is None else Inputs(proposal)
    if proposal is not None:
        inputs.check_covered_by(source)
    chosen = as_fitters(fitters, inputs, n) if method == "stacked" else []
    x = source.sample(n, sampling, np.random.default_rng(seed))
    y, is_event = evaluate_all(f, x, points_of(inputs, x), executor)
    try:
        ratios = importance_ratios(x, inputs, proposal)
        estimate = stacked_estimate(inputs, x, y, ratios, chosen, sampling)
        if method == "bayesian":
            estimate = bayesian_estimate(estimate, inputs, ratios)
    except Exception as error:
        raise EvaluationFailed(f"The samples were evaluated, but the estimate failed: {error}", x, y) from error
    return estimate if inputs.are_exhausted_by(x) else bounded_if_constant(estimate, ratios, is_event)


def points_of(inputs: Inputs, x: Array) -> list[Any]:
    """Copy the points as arguments for a function, as integers if every input is one."""
    whole = all(marginal.discrete for marginal in inputs.marginals) and np.array_equal(x, np.rint(x))
    points = x.astype(int if whole else float)
    return points[:, 0].tolist() if inputs.scalar else list(points)


def evaluate_all(
    f: Callable[[Any], Any], x: Array, points: Sequence[Any], executor: Executor | None
) -> tuple[Array, bool]:
    """Evaluate every point, and say whether all values are bools. A failure raises, with the values so far."""
    if not callable(f):
        raise InvalidValue(f"f must be a function, but is {f!r}.")
    if executor is not None:
        check_kind("executor", executor, Executor, "ThreadPoolExecutor()")
    futures = [submit(executor, partial(_call, f, point, uuid.uuid4().hex)) for point in points] if executor else []
    y, are_bools = np.full(len(points), np.nan), True
    try:
        for row, point in enumerate(points):
            y[row] = as_value(value := futures[row].result() if futures else f(point))
            are_bools &= isinstance(value, bool) or str(getattr(value, "dtype", "")).endswith("bool")
            if not math.isfinite(y[row]):
                raise InvalidValue(f"its value is {y[row]}, which is not finite")
    except Exception as error:
        for later, future in reversed(list(enumerate(futures))):
            if later > row and not future.cancel() and future.exception() is None and np.isreal(future.result()):
                y[later] = future.result()
        raise EvaluationFailed(f"f failed at {points[row]}: {error}.", x, y) from error
    finally:
        for future in futures:
            future.cancel()
    return y, are_bools


def _call(f: Callable[[Any], Any], point: Any, call_id: str) -> Any:
    """Call `f`. The unique id keeps Dask from merging calls at equal points, whose values differ if f is noisy."""
    return f(point)
