"""Where evaluations run: in this process, in local workers, or on the user's executor."""

from __future__ import annotations

import math
from concurrent.futures import Executor, ThreadPoolExecutor

from fbmco._utils.checks import check_count, check_kind, check_number
from fbmco.errors import InvalidValue
from fbmco.evaluation.executor_pool import ExecutorPool
from fbmco.evaluation.local_pool import LocalPool
from fbmco.evaluation.main_guard import check_not_importing_main
from fbmco.evaluation.objective import Evaluation, Evaluator, Objective, Task, check_does_not_yield
from fbmco.evaluation.pool import InProcess, Pool
from fbmco.evaluation.random_generators import generators_in
from fbmco.evaluation.running_trial import Listener, Report
from fbmco.problem import Problem

__all__ = ["Evaluation", "Objective", "Pool", "Report", "Task", "check_timeout", "make_pool"]


def make_pool(
    objective: Objective,
    problem: Problem,
    listener: Listener,
    workers: int | None,
    executor: Executor | None,
    timeout: float | None,
) -> Pool:
    check_not_importing_main()
    if not callable(objective):
        raise InvalidValue(f"The objective must be a function of params, but is {objective!r}.")
    if not problem.steps:
        check_does_not_yield(objective)
    if workers is not None:
        check_count("workers", workers)
    seconds = check_timeout(timeout)
    makes_copies = (workers or 1) > 1 if executor is None else not isinstance(executor, ThreadPoolExecutor)
    generators = generators_in(objective) if makes_copies else {}
    evaluator = Evaluator(objective, problem.goals, problem.steps.count if problem.steps else None, generators)
    if executor is not None:
        check_kind("executor", executor, Executor, "ThreadPoolExecutor() or Dask's client.get_executor()")
        return ExecutorPool(evaluator, listener, executor, workers, seconds)
    if (workers or 1) > 1 or timeout is not None:
        return LocalPool(evaluator, listener, problem.space, workers or 1, seconds)
    return InProcess(evaluator, listener)


def check_timeout(timeout: float | None) -> float:
    """Return the timeout in seconds, which may be infinite."""
    if timeout is None or timeout == math.inf:
        return math.inf
    check_number("trial_timeout", timeout, low=1e-3)
    return timeout
