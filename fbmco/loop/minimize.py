"""A whole optimisation in one call."""

from __future__ import annotations

import logging
from collections.abc import Iterable, Mapping
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any, TypedDict, Unpack

from fbmco._utils.checks import hint
from fbmco.errors import InvalidValue, ObjectiveChanged, Outage
from fbmco.evaluation import Objective
from fbmco.loop import intermediate_values
from fbmco.loop.loop import BOLoop, FilePath
from fbmco.loop.replication import Replicate
from fbmco.loop.running import Callback
from fbmco.loop.stopping import StopRule
from fbmco.loop.warm_start_inputs import EarlierStudies
from fbmco.problem import Cost, Goal, Goals, Steps
from fbmco.results.answer import AnswerRule
from fbmco.results.result import Result
from fbmco.space import Design
from fbmco.space.space import SpaceLike
from fbmco.state.attempts import INTERRUPTED
from fbmco.state.recording import ParamsLike
from fbmco.strategies import Strategy

# What the options of Optuna, scikit-optimize and scikit-learn are called here.
_ELSEWHERE = {
    "goals": "fbmco.optimize(objective, space, goals)",
    "timeout": "stop=fbmco.WallTime(seconds) for the whole run",
    "n_jobs": "workers=",
    "show_progress_bar": "progress=",
    "verbose": "progress=",
    "n_trials": "budget=",
    "n_calls": "budget=",
    "sampler": "strategy=, or nothing",
    "pruner": "steps=",
    "random_state": "seed=",
    "x0": "guesses=",
    "load_if_exists": "storage= alone, which always resumes",
}


class _LoopOptions(TypedDict, total=False):
    seed: int | None
    noisy: bool | None
    strategy: Strategy | str
    design: Design | str
    replicate: Replicate | None
    answer: AnswerRule
    storage: FilePath | None
    steps: Steps | int | None
    trial_directories: FilePath | None
    guesses: Iterable[ParamsLike] | None
    learn_from: EarlierStudies


class _RunOptions(TypedDict, total=False):
    stop: StopRule | Iterable[StopRule]
    progress: bool | None
    callback: Callback | None
    workers: int | None
    devices: Iterable[int] | None
    executor: Executor | None
    trial_timeout: float | None
    lease: float


class Options(_LoopOptions, _RunOptions):
    """The keyword arguments of `minimize`, `maximize` and `optimize`."""


def minimize(
    objective: Objective, space: SpaceLike, budget: int | Cost | None = None, **options: Unpack[Options]
) -> Result:
    """Find the params that minimise an expensive function, in few evaluations.

    By default this is Bayesian optimisation with a trust region. An evaluation that raises, or returns NaN, an infinity
    or None, is a failed trial, and the run goes on. To run the evaluations yourself, use `BOLoop`; for several
    objectives or outcome constraints, `optimize`.

    Args:
        objective: The function to minimise. It gets a dict of params, or an array of shape (d,) if the space is given
            as bounds, and returns a number. With `steps` it reports or yields a number at each step.
        space: The search space: a dict of `Real`, `Integer` and `Categorical` by name, a `Space`, `Candidates`, a list
            of `(low, high)` pairs, or SciPy's `Bounds`.
        budget: The number of finished trials at which to stop, counting failed ones and those already in `storage`; or
            a `Cost`, such as seconds. It can be left out if `stop` ends the run.
        **options: Any of the keyword arguments below.

    Keyword Args:
        seed (int): The same seed and values give the same trials, with one worker. By default it is random.
        noisy (bool): Whether the same params can give different values. By default it is inferred from the trials.
        strategy (str | Strategy): "auto" (the default), "gp", "forest", "fit-based", "immediate", "cross-entropy",
            "collectives", "random", or an object from `fbmco.strategies`.
        design (str | Design): The initial design: "sobol" (the default), "latin-hypercube", "random", or an object such
            as `fbmco.space.Sobol(20)`.
        replicate (Replicate): When to evaluate a point again, to average out noise. It implies `noisy=True`.
        answer (str): Whether the result is the best "observed" trial, or the best as "predicted" by the model. The
            default, "auto", predicts only under noise.
        storage (str | PathLike): Where the study is kept, so that running again resumes it: a SQLite file ("study.db",
            for one host), a directory ("studies/tuning/", with a trailing slash unless it exists; safe on network file
            systems, for many hosts) or a PostgreSQL URL ("postgresql://user@host/db?study=tuning", with the `postgres`
            extra). By default it is in memory.
        steps (int | Steps): The number of steps, such as epochs, in a whole training run. It turns on pruning, and a
            `budget` of n then pays for the steps of n whole runs. See `current_trial`.
        trial_directories (str | PathLike): The folder that holds each trial's `directory`. By default it is beside the
            study's file, inside its directory, or else under `fbmco-trials` in the working directory.
        guesses (list): A user prior: params, whole or in part, that you expect to be good. They are evaluated first,
            and the search then favours their neighbourhood.
        learn_from (Any): Related studies for transfer learning: one, a list, or a dict by name. Each is a `Result`, a
            `BOLoop`, a `Renamed`, or a file, directory or URL as for `storage`. Their values may have other units.
        stop (StopRule | list): Rules that end the run before its budget: `WallTime`, `Target`, `Stagnation` or
            `AcquisitionBelow`.
        progress (bool): False silences the progress bar, or off a terminal the line for each trial on standard error.
        callback (Callable): Called with each finished `Trial`. Returning True stops the run.
        workers (int): How many evaluations run at once, in local processes unless there is an `executor`. By default
            one runs at a time, in this process, or as many as the executor has workers.
        devices (list): A GPU for each worker, which sees only that one. They count among those that this process sees.
        executor (Executor): A `concurrent.futures.Executor` to evaluate on, such as Dask's. It is left open.
        trial_timeout (float): Seconds after which an evaluation counts as failed; a local one is killed. By default
            there is no limit.
        lease (float): Seconds without a sign of life from this run, after which other hosts take over its trials.
            By default 60.

    Returns:
        The `Result`, with the best `params`, their `value` and all `trials`. Without `storage`, Ctrl-C returns the
            result so far if there is one.

    Raises:
        InvalidValue: If an argument cannot be used, an option is unknown, or nothing would end the run.
        BrokenObjective: If the objective's first calls all fail as if by a bug. The last exception is its cause.
        NoResult: If no trial has succeeded.
        StorageError: If `storage` cannot be read or written.

    Examples:
        >>> import fbmco as fb
        >>> space = {"x": fb.Real(-2, 2), "depth": fb.Integer(1, 4)}
        >>> result = fb.minimize(lambda p: (p["x"] - 1) ** 2 + p["depth"], space, budget=8, seed=0)
        >>> list(result.params), result.nfev, result.stop_reason
        (['x', 'depth'], 8, 'budget')

        With bounds for a space, the objective gets an array:

        >>> fb.minimize(lambda x: (x**2).sum(), [(-1, 2)] * 3, budget=4).x.shape
        (3,)
    """
    return _optimize("minimize", objective, space, budget, options, direction="minimize")


def maximize(
    objective: Objective, space: SpaceLike, budget: int | Cost | None = None, **options: Unpack[Options]
) -> Result:
    """Find the params that maximise an expensive function, in few evaluations.

    It makes the trials that `minimize` makes for the negated objective, and reports values with their own sign. An
    evaluation that raises, or returns NaN, an infinity or None, is a failed trial, and the run goes on.

    Args:
        objective: The function to maximise. It gets a dict of params, or an array of shape (d,) if the space is given
            as bounds, and returns a number.
        space: The search space: a dict of `Real`, `Integer` and `Categorical` by name, a `Space`, `Candidates`, a list
            of `(low, high)` pairs, or SciPy's `Bounds`.
        budget: The number of finished trials at which to stop, or a `Cost`. It can be left out if `stop` ends the run.
        **options: As described in `minimize`. For the search, `seed`, `strategy` and `design`; for noise, `noisy`,
            `replicate` and `answer`; for a warm start, `guesses` and `learn_from`; for pruning, `steps`; for saving and
            resuming, `storage` and `trial_directories`; for stopping and watching, `stop`, `callback` and `progress`;
            for parallel evaluation, `workers`, `devices`, `executor`, `trial_timeout` and `lease`.

    Returns:
        The `Result`, with the best `params`, their `value` and all `trials`.

    Raises:
        InvalidValue: If an argument cannot be used, an option is unknown, or nothing would end the run.
        BrokenObjective: If the objective's first calls all fail as if by a bug.
        NoResult: If no trial has succeeded.
        StorageError: If `storage` cannot be read or written.

    Examples:
        >>> import fbmco as fb
        >>> result = fb.maximize(lambda p: p["n"] * (4 - p["n"]), {"n": fb.Integer(0, 3)}, budget=4)
        >>> result.params, result.value
        ({'n': 2}, 4.0)
    """
    return _optimize("maximize", objective, space, budget, options, direction="maximize")


def optimize(
    objective: Objective,
    space: SpaceLike,
    goals: Mapping[str, Goal],
    budget: int | Cost | None = None,
    **options: Unpack[Options],
) -> Result:
    """Optimise several metrics: multi-objective optimisation, outcome constraints, or a calibration.

    Args:
        objective: The function to evaluate. It gets a dict of params, or an array of shape (d,) if the space is given
            as bounds, and returns a dict of metrics by name. Those without a goal are only recorded.
        space: The search space: a dict of `Real`, `Integer` and `Categorical` by name, a `Space`, `Candidates`, a list
            of `(low, high)` pairs, or SciPy's `Bounds`.
        goals: A goal for each metric, by name. `Minimize` and `Maximize` are objectives, `Limit` is an outcome
            constraint, and `Match` holds measurements to reproduce.
        budget: The number of finished trials at which to stop, or a `Cost`. It can be left out if `stop` ends the run.
        **options: As described in `minimize`. For the search, `seed`, `strategy` and `design`; for noise, `noisy`,
            `replicate` and `answer`; for a warm start, `guesses` and `learn_from`; for pruning, `steps`; for saving and
            resuming, `storage` and `trial_directories`; for stopping and watching, `stop`, `callback` and `progress`;
            for parallel evaluation, `workers`, `devices`, `executor`, `trial_timeout` and `lease`.

    Returns:
        The `Result`. Its `front` is the Pareto front, and its `params` and `metrics` are those of the best feasible
            trial, or with several objectives of a balanced member of the front. If no trial meets the constraints, its
            `feasible` is False.

    Raises:
        InvalidValue: If an argument cannot be used, the strategy cannot take these goals, or nothing would end the run.
        BrokenObjective: If the objective's first calls all fail as if by a bug, or never return a goal's metric.
        NoResult: If no trial has succeeded.
        StorageError: If `storage` cannot be read or written.

    Examples:
        >>> import fbmco as fb
        >>> def train(params):
        ...     return {"error": 1 / params["layers"], "megabytes": 10 * params["layers"]}
        >>> goals = {"error": fb.Minimize(), "megabytes": fb.Minimize(upper=30)}
        >>> result = fb.optimize(train, {"layers": fb.Integer(1, 4)}, goals, budget=4)
        >>> [trial.params["layers"] for trial in result.front]
        [3, 2, 1]
    """
    return _optimize("optimize", objective, space, budget, options, goals=Goals(goals))


def _optimize(
    caller: str, objective: Objective, space: SpaceLike, budget: int | Cost | None, options: Options, **goal: Any
) -> Result:
    known = ["budget", *Options.__annotations__]
    for name in options.keys() - known:
        advice = f"Use {_ELSEWHERE[name]}." if name in _ELSEWHERE else hint(name, known)
        raise InvalidValue(f"{caller}() has no option {name!r}. {advice}")
    for_loop: dict[str, Any] = dict(options)
    for_run = {name: for_loop.pop(name) for name in _RunOptions.__annotations__ if name in options}
    loop = BOLoop(space, budget=budget, **goal, **for_loop)
    try:
        return loop.run(objective, budget, **for_run)
    except (ObjectiveChanged, Outage) as error:
        if options.get("storage"):
            raise
        logging.getLogger("fbmco").warning("%s", error)  # raising would lose every result, as below
        return replace(loop.result(), stop_reason="outage" if isinstance(error, Outage) else "change")
    except KeyboardInterrupt as interrupt:
        # Without a file the caller has nothing to go back to, so raising would lose every result.
        if options.get("storage"):
            raise
        study = loop._study
        for number in study.curves:
            intermediate_values.end(study, number, INTERRUPTED)
        if study.best is None:
            interrupt.__notes__ = []  # the caller has no loop to go on with
            raise
        logging.getLogger("fbmco").warning(
            "Interrupted after %d trials; the result has them. To build on them, pass it as learn_from=. With "
            'storage="study.db", running the same code again resumes a study.',
            study.finished,
        )
        return replace(loop.result(), stop_reason="interrupted")
