"""Minimise an expectation over uncertain inputs (Wolpert and Rajnarayan, 2007, §2 and §6)."""

from __future__ import annotations

import math
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal

import numpy as np

from fbmco._utils.checks import check_count, check_option
from fbmco._utils.global_state import isolated_numerics
from fbmco._utils.types import Array, Params, Rng
from fbmco.errors import EvaluationFailed, InvalidValue, NoResult, SpaceExhausted
from fbmco.integration.inputs import SAMPLINGS, Inputs, Sampling
from fbmco.integration.integrate import evaluate_all, points_of
from fbmco.integration.sample_average_error import Correction, fit_correction
from fbmco.loop.loop import BOLoop
from fbmco.mco.validation import bootstrap_counts
from fbmco.space import Space
from fbmco.space.space import SpaceLike, as_space

_REFIT_AT = (0.4, 0.65, 0.85)  # shares of the budget
_MAX_FAILURES = 5


@dataclass(frozen=True)
class ExpectationResult:
    """The outcome of `minimize_expectation`.

    Attributes:
        params: The best params, by name.
        value: The estimated expectation there.
        stderr: The standard error of the plain average over the common samples, which bounds that of `value`.
        nfev: The number of calls of the function.
        weight: The weight of the model's correction: 0 for "naive" and "bagged", 1 for "fit-based", and learned for
            "stacked".
    """

    params: Params
    value: float
    stderr: float
    nfev: int
    weight: float


def minimize_expectation(
    f: Callable[[Any, Any], Any],
    space: SpaceLike,
    distribution: Any,
    budget: int,
    *,
    method: Literal["stacked", "fit-based", "bagged", "naive"] = "stacked",
    samples: int | None = None,
    sampling: Sampling = "latin-hypercube",
    executor: Executor | None = None,
    seed: int | None = None,
) -> ExpectationResult:
    """Find the params that minimise the mean of `f(params, w)` over uncertain inputs `w`.

    Every candidate is evaluated at the same samples of `w` (common random numbers), and fails if any of them does.

    Args:
        f: A function of params, as for `minimize`, and of one sample `w`, as for `integrate`. It returns a number.
        space: The search space of the params, in any form that `minimize` takes.
        distribution: The distribution of `w`, as for `integrate`.
        budget: The greatest number of calls of `f`, at least 16.
        method: "naive" minimises the sample average, and "bagged" averages its minimisers over bootstrap resamples.
            "fit-based" corrects the average by a Gaussian process of params and `w` together, and "stacked" by as much
            of that correction as held-out samples bear out.
        samples: The number of samples of `w`, at least 4. By default it is about √budget / 2.
        sampling: How they are drawn: "independent", "latin-hypercube", "halton" or "sobol".
        executor: A `concurrent.futures.Executor` on which a candidate's samples are evaluated in parallel.
        seed: A seed for the samples and the search, by default random.

    Returns:
        An object with the best `params`, the estimated mean `value` there, its `stderr`, and `nfev`.

    Raises:
        InvalidValue: If an argument cannot be used, or the budget pays for fewer than 4 candidates.
        EvaluationFailed: If the first six candidates all fail.
        NoResult: If there are fewer candidates, and all fail.

    Examples:
        >>> import fbmco as fb
        >>> from scipy import stats
        >>> def loss(params, w):
        ...     return (params["stock"] - w) ** 2
        >>> fb.minimize_expectation(loss, {"stock": fb.Integer(0, 3)}, stats.norm(2, 0.1), budget=16, seed=0).params
        {'stock': 2}
    """
    check_option("method", method, ["stacked", "fit-based", "bagged", "naive"])
    check_option("sampling", sampling, SAMPLINGS)
    check_count("budget", budget, least=16, most=10_000_000)
    samples = max(round(math.sqrt(budget) / 2), 4) if samples is None else samples
    check_count("samples", samples, least=4)
    if (candidates := budget // samples) < 4:
        raise InvalidValue(f"budget={budget} pays for only {candidates} candidates. Raise it, or lower samples.")
    space, inputs = as_space(space), Inputs(distribution)
    loop = BOLoop(space, seed=seed, noisy=False, budget=candidates)
    rng = np.random.default_rng([loop.seed, 2])
    table = _Table(f, space, inputs, inputs.sample(samples, sampling, rng), executor)
    correction, refits = Correction(), {round(share * candidates) for share in _REFIT_AT}

    def refit() -> Correction:
        if method in ("naive", "bagged") or len(table.rows) < 2:
            return Correction()
        with isolated_numerics():
            return fit_correction(space, table.x, inputs, table.w, np.array(table.rows), method == "stacked", rng)

    for index in range(candidates - (method == "bagged")):
        if index in refits and (correction := refit()).weight:
            for number, value in zip(table.numbers, table.means + correction(table.x), strict=True):
                loop.correct(number, value)
        try:
            trial = loop.ask()
        except SpaceExhausted:
            break
        mean = table.add(trial.number, trial.params)
        loop.tell(trial, mean + correction(space.encode([trial.params]))[0])
    if not table.rows:
        raise NoResult("f failed for every candidate.") from table.error
    correction = refit()
    best = int(np.argmin(table.means + correction(table.x)))
    if method == "bagged" and (params := _bagged(table, rng)) and math.isfinite(table.add(candidates, params)):
        best = len(table.rows) - 1
    value = table.means[best] + correction(table.x[[best]])[0]
    stderr = table.rows[best].std(ddof=1) / math.sqrt(samples)
    return ExpectationResult(table.params[best], float(value), float(stderr), table.calls, correction.weight)


class _Table:
    """The values of each candidate that succeeded, at the common samples."""

    def __init__(self, f: Any, space: Space, inputs: Inputs, w: Array, executor: Executor | None) -> None:
        self.f, self.space, self.inputs, self.w, self.executor = f, space, inputs, w, executor
        self.rows: list[Array] = []
        self.params: list[Params] = []
        self.numbers: list[int] = []
        self.calls = 0
        self.error: Exception | None = None

    @property
    def x(self) -> Array:
        return self.space.encode(self.params)

    @property
    def means(self) -> Array:
        return np.mean(self.rows, axis=1)

    def add(self, number: int, params: Params) -> float:
        """Evaluate a candidate. It fails, and its mean is NaN, if any of its samples does."""
        self.calls += len(self.w)
        try:
            call = partial(_call, self.f, self.space.argument(params))
            self.rows.append(evaluate_all(call, self.w, points_of(self.inputs, self.w), self.executor)[0])
        except EvaluationFailed as error:
            self.error = error
            if not self.rows and number >= _MAX_FAILURES:
                raise
            return math.nan
        self.params.append(params)
        self.numbers.append(number)
        return float(self.rows[-1].mean())


def _call(f: Any, params: Any, w: Any) -> Any:
    return f(params.copy(), w)


def _bagged(table: _Table, rng: Rng) -> Params | None:
    """Return the average of the resamples' minimisers, among those in the basin of the most frequent."""
    space, x = table.space, table.x
    minimisers = (np.array(table.rows) @ bootstrap_counts(len(table.w), 200, rng).T).argmin(axis=0)
    mode = x[np.bincount(minimisers).argmax()]
    apart = np.abs(x[minimisers] - mode)
    near = (apart.max(axis=1) < 0.3) & ~apart[:, space.unordered].any(axis=1)
    point = space.snap(x[minimisers[near]].mean(axis=0, keepdims=True))
    return space.decode(point)[0] if space.feasible(point)[0] else None
