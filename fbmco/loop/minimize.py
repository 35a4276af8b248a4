"""A whole optimisation in one call."""

from __future__ import annotations

import logging
from collections.abc import Iterable, Mapping
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any, TypedDict, Unpack

from fbmco._utils.checks import hint
from fbmco.errors import InvalidValue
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
from fbmco.strategies import Strategy
from fbmco.study.recording import ParamsLike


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
    executor: Executor | None
    trial_timeout: float | None
    lease: float


class Options(_LoopOptions, _RunOptions):
    """The keyword arguments of `minimize`, `maximize` and `optimize`."""


def minimize(
    objective: Objective, space: SpaceLike, budget: int | Cost | None = None, **options: Unpack[Options]
) -> Result:
    """Find the params with the least `objective(params)`, in `budget` evaluations or for that `Cost`.

    The options are those of `BOLoop` (`seed`, `noisy`, `strategy`, `design`, `replicate`, `answer`,
    `storage`, `steps`, `trial_directories`, `guesses`, `learn_from`) and of `BOLoop.run` (`stop`, `progress`,
    `callback`, `workers`, `executor`, `trial_timeout`). Without `storage`, Ctrl-C returns the result so far.
    """
    return _optimize("minimize", objective, space, budget, options, direction="minimize")


def maximize(
    objective: Objective, space: SpaceLike, budget: int | Cost | None = None, **options: Unpack[Options]
) -> Result:
    """Find the params with the greatest `objective(params)`. The arguments are those of `minimize`."""
    return _optimize("maximize", objective, space, budget, options, direction="maximize")


def optimize(
    objective: Objective,
    space: SpaceLike,
    goals: Mapping[str, Goal],
    budget: int | Cost | None = None,
    **options: Unpack[Options],
) -> Result:
    """Meet `goals`: a `Minimize`, `Maximize` or `Limit` for each metric in the dict that `objective(params)` returns.

    The other arguments are those of `minimize`. The result's `front` is the Pareto front of several objectives.
    """
    return _optimize("optimize", objective, space, budget, options, goals=Goals(goals))


def _optimize(
    caller: str, objective: Objective, space: SpaceLike, budget: int | Cost | None, options: Options, **goal: Any
) -> Result:
    known = ["budget", *Options.__annotations__]
    for name in options.keys() - known:
        advice = "Use fbmco.optimize(objective, space, goals)." if name == "goals" else hint(name, known)
        raise InvalidValue(f"{caller}() has no option {name!r}. {advice}")
    for_loop: dict[str, Any] = dict(options)
    for_run = {name: for_loop.pop(name) for name in _RunOptions.__annotations__ if name in options}
    loop = BOLoop(space, budget=budget, **goal, **for_loop)
    try:
        return loop.run(objective, budget, **for_run)
    except KeyboardInterrupt as interrupt:
        # Without a file the caller has nothing to go back to, so raising would lose every result.
        if options.get("storage"):
            raise
        study = loop._study
        for number in study.curves:
            intermediate_values.end(study, number, intermediate_values.INTERRUPTED)
        if study.best is None:
            interrupt.__notes__ = []  # the caller has no loop to go on with
            raise
        logging.getLogger("fbmco").warning(
            "Interrupted after %d trials; the result has them. To build on them, pass it as learn_from=. With "
            'storage="study.db", running the same code again resumes a study.',
            study.finished,
        )
        return replace(loop.result(), stop_reason="interrupted")
