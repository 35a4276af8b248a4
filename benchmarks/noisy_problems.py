"""Objectives on the unit cube whose true values are known, with kinds of noise to add to them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fbmco._utils.types import Array, Rng

Shape = Callable[[Array], float]  # of the offset from the optimum, where it is 0


def _well(u: Array) -> float:
    return float(1 - 0.7 * np.exp(-np.sum(u**2) / 0.03) - 0.3 * np.exp(-np.sum(u**2) / 0.3))


SHAPES: dict[str, tuple[Shape, int]] = {
    "parabola": (lambda u: float(6 * u[0] ** 2), 1),
    "waves": (lambda u: float(2 * u[0] ** 2 + 0.3 * (1 - np.cos(15 * u[0]))), 1),
    "ridge": (lambda u: float(4 * (u[0] + u[1]) ** 2 + 0.5 * (u[0] - u[1]) ** 2), 2),
    "cone": (lambda u: float(2 * np.linalg.norm(u)), 2),
    "well": (_well, 2),
    "steep walls": (lambda u: float(np.expm1(5 * np.sum(u**2)) + u[0] ** 2), 3),
    "bowl": (lambda u: float(np.sum([3, 2, 1, 0.3] * u**2)), 4),
    "two of six": (lambda u: float(2 * np.sin(2 * u[0]) ** 2 + np.abs(u[1]) ** 1.5), 6),
}


@dataclass
class NoisyProblem:
    """A shape with a random optimum, and noise of 3 to 20% of a typical value."""

    shape: Shape
    optimum: Array
    kind: str
    std: float
    rng: Rng

    @classmethod
    def of(cls, name: str, kind: str, seed: int) -> NoisyProblem:
        rng, (shape, dim) = np.random.default_rng([seed, *name.encode()]), SHAPES[name]
        return cls(
            shape, rng.uniform(0.15, 0.85, dim), kind, float(np.exp(rng.uniform(np.log(0.03), np.log(0.2)))), rng
        )

    @property
    def space(self) -> list[tuple[float, float]]:
        return [(0.0, 1.0)] * len(self.optimum)

    def truth(self, x: Array) -> float:
        """A "rugged" objective is exact, but has ripples that look like noise."""
        ripples = self.std * np.sin(1e4 * np.sum(x**2)) if self.kind == "rugged" else 0.0
        return float(3 + self.shape(x - self.optimum) + ripples)

    def std_at(self, x: Array) -> float:
        """Growing noise is twenty times as large at one end of the first axis as at the other."""
        return self.std * {"growing": 0.1 + 1.9 * x[0], "none": 0.0, "rugged": 0.0}.get(self.kind, 1.0)

    def __call__(self, x: Array) -> float:
        reading = self.truth(x) + self.std_at(x) * self.rng.normal()
        if self.kind == "blunders" and self.rng.random() < 0.05:
            reading += self.rng.choice([-1, 1]) * self.std * 10 ** self.rng.uniform(1, 2)
        return reading
