"""fbmco, its ablations, and other libraries on their defaults.

Each takes a problem, an objective and a seed, and returns the params that it recommends, or None for
the best observed. The objective raises `Spent` past the budget.
"""

from __future__ import annotations

import contextlib
import time
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

import fbmco as fb
from benchmarks.suites import SUITES, Problem
from fbmco._utils.types import Params
from fbmco.strategies import Auto, Strategy
from fbmco.surrogates.gp.default_models import GlobalModel

Objective = Callable[[Params], float]


class Spent(BaseException):
    """Not an `Exception`, which an optimiser might take for a failed evaluation."""


def timed(optimize: Callable[[Any], Any], evaluate: Callable[[Params], Any], budget: int) -> tuple[Any, float]:
    """What `optimize(objective)` returns, or None if the budget ends it, and its own seconds for each evaluation."""
    durations: list[float] = []

    def objective(params: Params) -> Any:
        if len(durations) == budget:
            raise Spent
        start = time.process_time()
        value = evaluate(params)
        durations.append(time.process_time() - start)
        return value

    answer = None
    start = time.process_time()
    with contextlib.suppress(Spent), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        answer = optimize(objective)
    return answer, (time.process_time() - start - sum(durations)) / len(durations)


def fbmco(problem: Problem, objective: Objective, seed: int, strategy: Strategy | str = "auto") -> Params:
    known: dict[str, Any] = {"noisy": problem.noise > 0, "budget": problem.budget} if problem.declared else {}
    loop = fb.BOLoop(problem.space, seed=seed, strategy=strategy, **known)
    for _ in range(problem.budget // problem.batch):
        for trial in loop.ask_batch(problem.batch):
            loop.tell(trial, objective(trial.params))
    return loop.result().params


def ablated(**changes: Any) -> Callable[..., Params]:
    settings = replace(Auto.auto_settings, **changes)
    variant = type("Ablated", (Auto,), {"auto_settings": settings})
    return partial(fbmco, strategy=variant(GlobalModel(settings)))


def suggest(space: fb.Space, trial: Any) -> Params:
    params: Params = {}
    for name, d in space.dimensions.items():
        if all(params.get(parent) in values for parent, values in space.conditions.wanted[name].items()):
            if isinstance(d, fb.Categorical) and d.ordered:
                params[name] = d.choices[trial.suggest_int(name, 0, len(d.choices) - 1)]
            elif isinstance(d, fb.Categorical):
                params[name] = trial.suggest_categorical(name, d.choices)
            else:
                params[name] = (trial.suggest_float if isinstance(d, fb.Real) else trial.suggest_int)(
                    name, d.low, d.high, log=d.log
                )
    return params


def optuna_study(sampler: str, problem: Problem, objective: Objective, seed: int) -> None:
    import optuna

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    options = {"deterministic_objective": problem.declared and not problem.noise} if sampler == "GPSampler" else {}
    if sampler == "fbmco":
        from fbmco.optuna import Sampler

        study = optuna.create_study(sampler=Sampler(seed=seed))
    else:
        study = optuna.create_study(sampler=getattr(optuna.samplers, sampler)(seed=seed, **options))
    for _ in range(problem.budget // problem.batch):
        for trial, params in [
            (trial, suggest(problem.space, trial)) for trial in (study.ask() for _ in range(problem.batch))
        ]:
            study.tell(trial, objective(params))


def pybads(problem: Problem, objective: Objective, seed: int) -> Params:
    """Restarted while the budget lasts, as are the other local methods."""
    from pybads import BADS

    space = problem.space
    rng = np.random.default_rng(seed)
    options = {"display": "off", "max_fun_evals": problem.budget, "uncertainty_handling": problem.noise > 0}
    while True:
        start = rng.uniform(0.1, 0.9, len(space))
        edges = np.outer([0, 1, 0.05, 0.95], np.ones(len(space)))
        run = BADS(
            _on_cube(problem, objective), start, *edges, options=options | {"random_seed": int(rng.integers(2**31))}
        )
        found = run.optimize()["x"]
        if problem.noise:
            return space.decode(np.atleast_2d(found))[0]


def cobyqa(problem: Problem, objective: Objective, seed: int) -> None:
    from scipy import optimize

    dim = len(problem.space)
    rng = np.random.default_rng(seed)
    f = _on_cube(problem, objective)
    while True:
        optimize.minimize(
            f, rng.uniform(0.1, 0.9, dim), method="COBYQA", bounds=[(0, 1)] * dim, options={"initial_tr_radius": 0.2}
        )


def lq_cmaes(problem: Problem, objective: Objective, seed: int) -> None:
    import cma

    start = partial(np.random.default_rng(seed).uniform, 0.1, 0.9, len(problem.space))
    options = {"bounds": [0, 1], "seed": seed + 1, "verbose": -9, "verb_log": 0}
    cma.fmin_lq_surr2(_on_cube(problem, objective), start, 0.2, options, restarts=9)


def _on_cube(problem: Problem, objective: Objective) -> Callable[[Any], float]:
    return lambda u: objective(problem.space.decode(np.atleast_2d(u))[0])


_EXACT = ("BBOB", "classic")
_SHORT = tuple(suite for suite in SUITES if suite != "long BBOB")
# Each peer's function, the module that it needs, and the suites that it takes.
PEERS: dict[str, tuple[Any, str, tuple[str, ...]]] = {
    "Optuna GP": (partial(optuna_study, "GPSampler"), "optuna", _SHORT),
    "Optuna TPE": (partial(optuna_study, "TPESampler"), "optuna", _SHORT),
    "PyBADS": (pybads, "pybads", (*_EXACT, "long BBOB", "noisy")),
    "COBYQA": (cobyqa, "scipy", _EXACT),
    "lq-CMA-ES": (lq_cmaes, "cma", (*_EXACT, "long BBOB")),
}
# Each variant, and the suites on which the part that it lacks can act.
ABLATIONS = {
    "no trends": (ablated(with_trends=False), ("published", *_EXACT, "noisy")),
    "no nugget on exact values": (ablated(always_nugget=False), ("published",)),
    "no extra exploration among choices": (ablated(exploration_weight=0.0), ("published",)),
    "no local steps": (ablated(takes_local_steps=False), ("published", *_EXACT)),
    "q without fictitious samples": (ablated(shape_rate=0.0), _EXACT),
    "one descent only": (ablated(restarts=False), ("long BBOB",)),
}
OPTIMIZERS = {"fbmco": fbmco, "fbmco.optuna.Sampler": partial(optuna_study, "fbmco")}
OPTIMIZERS |= {name: variant[0] for name, variant in ABLATIONS.items()}
OPTIMIZERS |= {name: peer[0] for name, peer in PEERS.items()}
