"""Problems with several objectives, with limits, and with curves to match."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import numpy as np
from scipy import integrate, optimize

import fbmco as fb
from fbmco._utils.types import Array, Params
from fbmco.problem import Goal
from fbmco.problem.pareto import hypervolume

Metrics = dict[str, Any]


@dataclass(frozen=True)
class Problem:
    """`score` judges the metrics of all the evaluations so far, and lower is better."""

    space: fb.Space
    goals: dict[str, Goal]
    metrics: Callable[[Params], Metrics]
    score: Callable[[list[Metrics]], float]
    budget: int


def _trade_off(space: fb.Space, losses: Callable[[Params], Any], reference: Array, budget: int) -> Problem:
    """Scored by the hypervolume, up to a reference point that no optimiser is told."""
    goals: dict[str, Goal] = {f"loss {index}": fb.Minimize() for index in range(len(reference))}

    def score(rows: list[Metrics]) -> float:
        return -hypervolume(np.array([list(row.values()) for row in rows]), reference)

    return Problem(
        space, goals, lambda params: dict(zip(goals, map(float, losses(params)), strict=True)), score, budget
    )


def _limited(space: fb.Space, values: Callable[[Params], Any], limits: int, budget: int, least: float) -> Problem:
    """`values` are the loss, then what must be at most 0. Scored by the best feasible loss, relative to the `least`."""
    goals: dict[str, Goal] = {"loss": fb.Minimize()} | {f"limit {index}": fb.Limit(upper=0) for index in range(limits)}

    def score(rows: list[Metrics]) -> float:
        best = min((row["loss"] for row in rows if max(list(row.values())[1:]) <= 0), default=math.inf)
        return (best - least) / abs(least)

    return Problem(
        space, goals, lambda params: dict(zip(goals, map(float, values(params)), strict=True)), score, budget
    )


def from_botorch(name: str, arguments: dict[str, Any], budget: int, seed: int) -> Problem:
    import torch
    from botorch.test_functions import multi_objective, synthetic

    function = getattr(multi_objective if hasattr(multi_objective, name) else synthetic, name)(**arguments)
    space = fb.Space({f"x{index}": fb.Real(*pair) for index, pair in enumerate(function.bounds.T.tolist())})

    def values(params: Params) -> list[float]:
        x = torch.tensor([list(params.values())], dtype=torch.double)
        slacks = function.evaluate_slack_true(x)[0] if hasattr(function, "evaluate_slack_true") else []
        return [*function.evaluate_true(x).ravel(), *(-slack for slack in slacks)]

    if hasattr(function, "ref_point"):
        return _trade_off(space, values, function.ref_point.numpy(), budget)
    return _limited(space, values, function.num_constraints, budget, function.optimal_value)


@cache
def _networks(dataset: str) -> tuple[fb.Space, Callable[[Params], list[float]], Array]:
    """HPOlib's networks: the space, the logarithms of a network's loss and size, and those of a random sample."""
    import hpo_benchmarks

    table = hpo_benchmarks.HPOLib(dataset, metric_names=["val_loss", "model_size"])
    choices = table.search_space.items()
    space = fb.Space({name: fb.Categorical(each, ordered=not isinstance(each[0], str)) for name, each in choices})

    def values(params: Params) -> list[float]:
        table.reseed(0)
        found = table(params)
        return [found["val_loss"], math.log(found["model_size"])]

    sample = space.decode(fb.space.sample(space, 1000, np.random.default_rng(0)))
    return space, values, np.array(list(map(values, sample)))


def loss_and_size(dataset: str, seed: int) -> Problem:
    space, values, sample = _networks(dataset)
    return _trade_off(space, values, np.array([np.median(sample[:, 0]), sample[:, 1].max() + 0.5]), 50)


def small_network(dataset: str, seed: int) -> Problem:
    space, values, sample = _networks(dataset)
    allowed = np.quantile(sample[:, 1], 0.15)
    return _limited(space, lambda params: np.subtract(values(params), [0, allowed]), 1, 50, sample[:, 0].min() - 1)


def calibration(simulate: Callable[..., Array], bounds: list[tuple[float, float]], budget: int, seed: int) -> Problem:
    """Measurements at random params, with 3% noise. Scored by the sum of squares, relative to the best fit's."""
    rng = np.random.default_rng([seed, 3])
    space = fb.Space({f"x{index}": fb.Real(*pair) for index, pair in enumerate(bounds)})
    true = list(space.decode(rng.uniform(0.1, 0.9, (1, len(bounds))))[0].values())
    clean = simulate(*true)
    measured = rng.normal(clean, 0.03 * clean.std())
    least = 2 * optimize.least_squares(lambda x: simulate(*x) - measured, true, bounds=np.transpose(bounds)).cost

    def score(rows: list[Metrics]) -> float:
        return min(float(np.sum((row["curve"] - measured) ** 2)) for row in rows) / least - 1

    return Problem(space, {"curve": fb.Match(measured)}, lambda p: {"curve": simulate(*p.values())}, score, budget)


def _solved(slopes: Callable[..., Any], start: list[float], end: float, count: int) -> Array:
    return integrate.odeint(lambda y, _: slopes(*y), start, np.linspace(0, end, count + 1), rtol=1e-10, atol=1e-12)[1:]


def enzyme(rate: float, log_affinity: float, decay: float) -> Array:
    def slopes(substrate: float, active: float) -> list[float]:
        return [-rate * active * substrate / (10**log_affinity + substrate), -decay * active]

    return _solved(slopes, [5, 1], 10, 25)[:, 0]


def drug(absorption: float, clearance: float, outward: float, inward: float, volume: float) -> Array:
    def slopes(gut: float, blood: float, tissue: float) -> list[float]:
        exchange = outward * blood - inward * tissue
        return [-absorption * gut, absorption * gut - clearance * blood - exchange, exchange]

    return _solved(slopes, [1, 0, 0], 24, 48)[:, 1] / volume


def neuron(a: float, b: float, c: float) -> Array:
    """FitzHugh and Nagumo's, whose sum of squares has many basins."""
    return _solved(lambda v, w: [c * (v - v**3 / 3 + w), -(v - a + b * w) / c], [-1, 1], 20, 40).ravel()


def delayed_step(gain: float, delay: float, lag: float, ceiling: float) -> Array:
    """A response with two kinks."""
    return np.minimum(gain * -np.expm1(-np.maximum(np.linspace(0, 10, 60) - delay, 0) / lag), ceiling)


def spectrum(*x: float) -> Array:
    heights, places, widths = np.reshape(x, (3, 2))
    return np.sum(heights * np.exp(-(((np.linspace(0, 10, 1000)[:, None] - places) / widths) ** 2)), axis=1)


SUITES: dict[str, dict[str, Callable[[int], Problem]]] = {
    "fronts": {
        "ZDT1": partial(from_botorch, "ZDT1", {"dim": 5}, 40),
        "ZDT2": partial(from_botorch, "ZDT2", {"dim": 4}, 40),
        "DTLZ2, three objectives": partial(from_botorch, "DTLZ2", {"dim": 4, "num_objectives": 3}, 40),
        "Penicillin": partial(from_botorch, "Penicillin", {}, 40),
        "networks, protein": partial(loss_and_size, "protein_structure"),
        "networks, slice": partial(loss_and_size, "slice_localization"),
    },
    "limits": {
        "pressure vessel": partial(from_botorch, "PressureVessel", {}, 40),
        "speed reducer": partial(from_botorch, "SpeedReducer", {}, 40),
        "Hartmann 6 in a ball": partial(from_botorch, "ConstrainedHartmann", {}, 60),
        "Keane's bump": partial(from_botorch, "KeaneBumpFunction", {"dim": 2}, 40),
        "small networks, naval": partial(small_network, "naval_propulsion"),
        "small networks, Parkinson's": partial(small_network, "parkinsons_telemonitoring"),
    },
    "curves": {
        "enzyme": partial(calibration, enzyme, [(0.3, 2), (-1, 1), (0, 0.3)], 30),
        "drug": partial(calibration, drug, [(0.3, 3), (0.05, 0.5), (0.05, 1), (0.05, 0.5), (1, 5)], 50),
        "neuron": partial(calibration, neuron, [(0, 0.6), (0, 0.6), (1, 5)], 40),
        "delayed step": partial(calibration, delayed_step, [(2, 5), (0, 5), (0.5, 4), (1, 3)], 40),
        "spectrum": partial(calibration, spectrum, [(0.5, 3)] * 2 + [(1, 6), (4, 9)] + [(0.3, 1.5)] * 2, 60),
    },
}
