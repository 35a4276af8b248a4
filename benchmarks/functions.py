"""Test functions from the literature, each less its minimum, so that a value is a regret."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fbmco._utils.types import Array


@dataclass(frozen=True)
class Function:
    regret: Callable[[Array], Array]  # of points in the last axis
    bounds: list[tuple[float, float]]


def ackley(x: Array) -> Array:
    bowl = np.sqrt(np.mean(x**2, axis=-1))
    ripples = np.mean(np.cos(2 * np.pi * x), axis=-1)
    return 20 + np.e - 20 * np.exp(-0.2 * bowl) - np.exp(ripples)


def branin(x: Array) -> Array:
    a, b = x.T
    valley = b - 5.1 / (4 * np.pi**2) * a**2 + 5 / np.pi * a - 6
    return valley**2 + 10 * (1 - 1 / (8 * np.pi)) * (np.cos(a) + 1)


def rosenbrock(x: Array) -> Array:
    return np.sum(100 * (x[..., 1:] - x[..., :-1] ** 2) ** 2 + (1 - x[..., :-1]) ** 2, axis=-1)


def woods(x: Array, power: int = 2) -> Array:
    """`power=1` is the function as Wolpert and Rajnarayan print it."""
    a, b, c, d = x.T
    valleys = 100 * (b - a**power) ** 2 + (1 - a) ** 2 + 90 * (d - c**2) ** 2 + (1 - c) ** 2
    return valleys + 10.1 * ((1 - b) ** 2 + (1 - d) ** 2) + 19.8 * (1 - b) * (1 - d)


def hartmann6(x: Array) -> Array:
    widths = [
        [10, 3, 17, 3.5, 1.7, 8],
        [0.05, 10, 17, 0.1, 8, 14],
        [3, 3.5, 1.7, 10, 17, 8],
        [17, 8, 0.05, 10, 0.1, 14],
    ]
    centres = 1e-4 * np.array(
        [
            [1312, 1696, 5569, 124, 8283, 5886],
            [2329, 4135, 8307, 3736, 1004, 9991],
            [2348, 1451, 3522, 2883, 3047, 6650],
            [4047, 8828, 8732, 5743, 1091, 381],
        ]
    )
    return 3.322368011415515 - np.exp(-np.sum(widths * (x[..., None, :] - centres) ** 2, axis=-1)) @ [
        1,
        1.2,
        3,
        3.2,
    ]


def shekel(wells: int) -> Callable[[Array], Array]:
    """As in Dixon and Szegő (1978)."""
    pairs = [[4, 4], [1, 1], [8, 8], [6, 6], [3, 7], [2, 9], [5, 5], [8, 1], [6, 2], [7, 3.6]]
    centres = np.tile(pairs, 2)
    centres[6, 2:] = 3
    offsets = np.array([1, 2, 2, 4, 4, 6, 3, 7, 5, 5]) / 10
    depth = {5: 10.153199679058231, 7: 10.402940566818664, 10: 10.536409816692046}[wells]
    return lambda x: depth - np.sum(1 / (np.sum((x[..., None, :] - centres) ** 2, -1) + offsets)[..., :wells], -1)


def hougen(x: Array) -> Array:
    """The squared error of the Hougen-Watson reaction model on 13 measured rates (Kroese et al., 2006)."""
    hydrogen = np.array([470, 285, 470, 470, 470, 100, 100, 470, 100, 100, 100, 285, 285])
    pentane = np.array([300, 80, 300, 80, 80, 190, 80, 190, 300, 300, 80, 300, 190])
    isopentane = np.array([10, 10, 120, 120, 10, 10, 65, 65, 54, 120, 120, 10, 120])
    rates = [8.55, 3.79, 4.82, 0.02, 2.75, 14.39, 2.54, 4.35, 13.0, 8.5, 0.05, 11.32, 3.13]
    a, b, c, d, e = x.T[..., None]
    model = (a * pentane - isopentane / np.maximum(e, 1e-12)) / (1 + b * hydrogen + c * pentane + d * isopentane)
    return np.mean((model - rates) ** 2, axis=-1) - 0.022992


FUNCTIONS = {
    # Off-centre, so that trying the middle of the box wins nothing.
    "Ackley 2": Function(ackley, [(-12, 32)] * 2),
    "Branin": Function(branin, [(-5, 10), (0, 15)]),
    "Hartmann 6": Function(hartmann6, [(0, 1)] * 6),
    "Woods": Function(woods, [(-4, 4)] * 4),
    "Woods as printed": Function(lambda x: woods(x, power=1), [(-4, 4)] * 4),
    **{f"Shekel {wells}": Function(shekel(wells), [(0, 10)] * 4) for wells in (5, 7, 10)},
    "Hougen": Function(hougen, [(0, 2)] * 5),
    **{f"Rosenbrock {dim}": Function(rosenbrock, [(-4, 4)] * dim) for dim in (2, 4, 8)},
}
EIGHT_PROBLEMS = ["Hartmann 6", "Woods", "Shekel 5", "Shekel 7", "Shekel 10", "Hougen", "Rosenbrock 4", "Rosenbrock 8"]
