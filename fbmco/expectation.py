"""Minimise an expectation over uncertain inputs (Wolpert and Rajnarayan, 2007, §2 and §6)."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal

import numpy as np

from fbmco._utils.checks import check_count, check_option
from fbmco._utils.types import Array, Params, Rng
from fbmco.errors import BrokenObjective, EvaluationFailed, InvalidValue, NoResult, SpaceExhausted
from fbmco.integration.inputs import SAMPLINGS, Inputs, Sampling
from fbmco.integration.integrate import evaluate_all, points_of
from fbmco.loop.loop import BOLoop
from fbmco.loop.replication import Replicate
from fbmco.mco.validation import bootstrap_counts
from fbmco.space import Space, Uncertain
from fbmco.space.space import SpaceLike, as_space

_MAX_FAILURES = 5


@dataclass(frozen=True)
class ExpectationResult:
    """The outcome of `minimize_expectation`.

    Attributes:
        params: The best params, by name.
        value: The estimated expectation there.
        stderr: Its standard error.
        nfev: The number of calls of the function.
        weight: The weight of a model as the estimate's control variate: 0 for "naive" and "bagged", and otherwise 1.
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

    For a quantile, a limit or a stored study, put `Uncertain` inputs in the space of `optimize` instead.

    Args:
        f: A function of params, as for `minimize`, and of one sample `w`, as for `integrate`. It returns a number.
        space: The search space of the params, in any form that `minimize` takes.
        distribution: The distribution of `w`, as for `integrate`.
        budget: The greatest number of calls of `f`, at least 16.
        method: "stacked", also called "fit-based", searches a model of params and `w` together, and checks its answer
            by fresh draws, as for `Uncertain` inputs. The baselines evaluate every candidate at the same samples of
            `w`: "naive" minimises their average, and "bagged" averages its minimisers over bootstrap resamples.
        samples: The number of fresh draws or of common samples, at least 4. By default there are about budget / 5 of
            the former, or √budget / 2 of the latter.
        sampling: How common samples are drawn: "independent", "latin-hypercube", "halton" or "sobol".
        executor: A `concurrent.futures.Executor` on which calls are made in parallel.
        seed: A seed for the samples and the search, by default random.

    Returns:
        An object with the best `params`, the estimated mean `value` there, its `stderr`, and `nfev`.

    Raises:
        InvalidValue: If an argument cannot be used, or the budget pays for fewer than 4 candidates.
        EvaluationFailed: If the first calls all fail.
        NoResult: If all the few that the budget pays for do.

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
    common = max(round(math.sqrt(budget) / 2), 4) if samples is None else samples
    check_count("samples", common, least=4)
    if (candidates := budget // common) < 4:
        raise InvalidValue(f"budget={budget} pays for only {candidates} candidates. Raise it, or lower samples.")
    space, inputs = as_space(space), Inputs(distribution)
    if space.is_uncertain:
        raise InvalidValue("The space has uncertain inputs or scatter of its own. Use `fbmco.minimize` for it.")
    if method in ("stacked", "fit-based"):
        return _by_joint_model(f, space, inputs, budget, samples, executor, seed)
    loop = BOLoop(space, seed=seed, noisy=False, budget=candidates)
    rng = np.random.default_rng([loop.seed, 2])
    table = _Table(f, space, inputs, inputs.sample(common, sampling, rng), executor)
    with contextlib.suppress(SpaceExhausted):
        for _ in range(candidates - (method == "bagged")):
            trial = loop.ask()
            loop.tell(trial, table.add(trial.number, trial._params))
    if not table.rows:
        raise NoResult("f failed for every candidate.") from table.error
    best = int(np.argmin(np.mean(table.rows, axis=1)))
    if method == "bagged" and (params := _bagged(table, rng)) and math.isfinite(table.add(candidates, params)):
        best = len(table.rows) - 1
    found, stderr = space.nesting.nested(table.params[best]), table.rows[best].std(ddof=1) / math.sqrt(common)
    return ExpectationResult(found, float(table.rows[best].mean()), float(stderr), table.calls, 0.0)


def _by_joint_model(
    f: Any, space: Space, inputs: Inputs, budget: int, draws: int | None, executor: Executor | None, seed: int | None
) -> ExpectationResult:
    uncertain = {f"w[{column}]": Uncertain(each.distribution) for column, each in enumerate(inputs.marginals)}
    joint = Space(space.parameters | uncertain)
    joint.design = space  # which may be a list of candidates, or have constraints that take an array
    loop = BOLoop(joint, seed=seed, replicate=Replicate(final=draws) if draws else None)
    try:
        result = loop.run(partial(_call_apart, f, space, inputs), budget, progress=False, executor=executor)
    except BrokenObjective as error:
        raise EvaluationFailed(f"f failed: {loop.trials[0].short_reason}.") from error
    return ExpectationResult(result.params, result.value, result.stderr or 0.0, result.nfev, 1.0)


def _call_apart(f: Any, space: Space, inputs: Inputs, params: Params) -> Any:
    coordinates = np.array([[params[f"w[{column}]"] for column in range(len(inputs))]], dtype=float)
    design = {name: value for name, value in params.items() if name in space.dimensions}
    return f(space.argument(design), points_of(inputs, inputs.from_coordinates(coordinates))[0])


class _Table:
    """The values of each candidate that succeeded, at the common samples."""

    def __init__(self, f: Any, space: Space, inputs: Inputs, w: Array, executor: Executor | None) -> None:
        self.f, self.space, self.inputs, self.w, self.executor = f, space, inputs, w, executor
        self.rows: list[Array] = []
        self.params: list[Params] = []
        self.calls = 0
        self.error: Exception | None = None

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
        return float(self.rows[-1].mean())


def _call(f: Any, params: Any, w: Any) -> Any:
    return f(params.copy(), w)


def _bagged(table: _Table, rng: Rng) -> Params | None:
    """Return the average of the resamples' minimisers, among those in the basin of the most frequent."""
    space, x = table.space, table.space.encode(table.params)
    minimisers = (np.array(table.rows) @ bootstrap_counts(len(table.w), 200, rng).T).argmin(axis=0)
    mode = x[np.bincount(minimisers).argmax()]
    apart = np.abs(x[minimisers] - mode)
    near = (apart.max(axis=1) < 0.3) & ~apart[:, space.unordered].any(axis=1)
    point = space.snap(x[minimisers[near]].mean(axis=0, keepdims=True))
    return space.decode(point)[0] if space.feasible(point)[0] else None
