"""Scenarios: draws of all the uncertain inputs and of the scatter, and the points that they make of a design."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from fbmco._utils.types import Array, Indices, Params, Rng
from fbmco.space import Sobol, Space

_HALVINGS = (1.0, 0.5, 0.25, 0.125, 0.0)  # of an error that would break a constraint


def design_columns(space: Space) -> Indices:
    return np.array([space.names.index(name) for name in space.design.names])


@dataclass(frozen=True)
class Scenarios:
    """Standard normal `scores` (s, inputs), of the uncertain inputs and then the scatter. `weights` sum to 1."""

    space: Space
    scores: Array
    weights: Array

    @classmethod
    def drawn(cls, space: Space, count: int, tail: float, rng: Rng) -> Scenarios:
        """Draw quasi-randomly. If a `tail` matters, half come from a wider normal: defensive importance sampling."""
        dim = len(space.uncertain) + len(space.scattered)
        scores = special.ndtri(Sobol().points(count, dim, rng).clip(1e-12, 1 - 1e-12))
        # Widening many inputs far would leave all the weight with a few draws.
        width = 1 + max(-special.ndtri(min(tail, 0.5)) - 1, 0) / math.sqrt(dim)
        scores[count // 2 :] *= width
        weights = special.expit(dim * math.log(width) - (1 - width**-2) * np.sum(scores**2, axis=1) / 2)
        return cls(space, scores, weights / weights.sum())

    def __len__(self) -> int:
        return len(self.weights)

    def points(self, designs: Array) -> Array:
        """Return each design in each scenario, (designs, s, d). Scatter may carry it beyond a bound."""
        space = self.space
        x = np.empty((len(designs), len(self), len(space)))
        x[:, :, design_columns(space)] = designs[:, None]
        is_active = space.active(x[:, 0])
        for name, numbers in self._numbers.items():
            scale = space.scales[column := space.names.index(name)]
            if name in space.uncertain:
                x[:, :, column] = scale.to_unit(numbers)
            else:
                rows = is_active[:, column]
                made = scale.from_unit(x[rows, :1, column]) + numbers
                x[rows, :, column] = scale.to_unit(np.maximum(made, scale.low / 10) if scale.log else made)
        return x

    def evaluable(self, design: Array) -> Array:
        """Return the design in each scenario, (s, d), with no more scatter than the bounds and constraints allow."""
        x, columns, space = self.points(design[None])[0], design_columns(self.space), self.space.design
        errors, is_open = x[:, columns] - design, np.ones(len(x), dtype=bool)
        for share in _HALVINGS if self.space.scattered else ():
            rows = np.flatnonzero(is_open)
            x[np.ix_(rows, columns)] = moved = np.clip(design + share * errors[rows], 0, 1)
            is_open[rows] = ~space.feasible(moved)
        return x

    def params(self, design: Params, row: int, scatters: bool = True) -> Params:
        """Return the trial of a design in one scenario."""
        space, params = self.space, dict(design)
        if scatters and space.scattered:
            (made,) = space.decode(self.evaluable(space.design.encode([design])[0])[[row]])
            params |= {name: made[name] for name in space.scattered if name in design}
        for name in space.uncertain:
            number = float(self._numbers[name][row])
            params[name] = (
                choices[round(number)] if (choices := getattr(space.dimensions[name], "choices", ())) else number
            )
        return params

    @cached_property
    def _numbers(self) -> dict[str, Array]:
        draws = {name: each.numbers for name, each in self.space.uncertain.items()}
        draws |= {name: each.errors for name, each in self.space.scattered.items()}
        return {name: draw(scores) for (name, draw), scores in zip(draws.items(), self.scores.T, strict=True)}
