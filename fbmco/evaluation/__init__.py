"""Where evaluations run: in this process, in local workers, or on the user's executor."""

from __future__ import annotations

import math
from collections.abc import Iterable
from concurrent.futures import Executor, ThreadPoolExecutor

from fbmco._utils.checks import check_count, check_kind, check_number
from fbmco.errors import InvalidValue
from fbmco.evaluation.devices import environments
from fbmco.evaluation.executor_pool import ExecutorPool
from fbmco.evaluation.local_pool import LocalPool
from fbmco.evaluation.main_guard import check_not_importing_main
from fbmco.evaluation.objective import Evaluation, Evaluator, Objective, check_does_not_yield
from fbmco.evaluation.pool import InProcess, Pool
from fbmco.evaluation.random_generators import Generators
from fbmco.evaluation.running_trial import Listener, Message, Task
from fbmco.evaluation.script_settings import LibrarySettings
from fbmco.state.study import Study

__all__ = ["Evaluation", "Message", "Objective", "Pool", "Task", "check_timeout", "make_pool"]


def make_pool(
    objective: Objective,
    study: Study,
    listener: Listener,
    workers: int | None,
    executor: Executor | None,
    timeout: float | None,
    devices: Iterable[int] | None,
) -> Pool:
    problem = study.problem
    check_not_importing_main()
    if not callable(objective):
        raise InvalidValue(f"The objective must be a function of params, but is {objective!r}.")
    if not problem.steps:
        check_does_not_yield(objective)
    if workers is not None:
        check_count("workers", workers)
    seconds = check_timeout(timeout)
    slots = [{}] * (workers or 1) if devices is None else environments(devices, workers)
    evaluator = Evaluator(objective, problem.goals, problem.steps.count if problem.steps else None)
    if executor is None and len(slots) == 1 and timeout is None and devices is None:
        return InProcess(evaluator, listener, study.is_on_disk)
    evaluator.libraries = LibrarySettings.of_script()
    if len(slots) > 1 if executor is None else not isinstance(executor, ThreadPoolExecutor):
        evaluator.generators = Generators.of(objective)
    if executor is None:
        return LocalPool(evaluator, listener, problem.space, slots, seconds)
    check_kind("executor", executor, Executor, "ThreadPoolExecutor() or Dask's client.get_executor()")
    if devices is not None:
        raise InvalidValue("An executor's workers have their GPUs already. Drop devices=, or executor=.")
    return ExecutorPool(evaluator, listener, executor, workers, seconds)


def check_timeout(timeout: float | None) -> float:
    """Return the timeout in seconds, which may be infinite."""
    if timeout is None or timeout == math.inf:
        return math.inf
    check_number("trial_timeout", timeout, low=1e-3)
    return timeout
