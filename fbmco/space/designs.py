"""Initial designs: the points tried before there is anything to learn from."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

from scipy.spatial.distance import pdist

from fbmco._utils.checks import check_count
from fbmco._utils.global_state import isolated_imports
from fbmco._utils.types import Array, Rng

_MAX_MAXIMIN = 1000


@dataclass(frozen=True)
class Design(ABC):
    """The base of initial designs: the space-filling points that are tried before a model is fitted.

    Args:
        size: The number of points. By default the strategy chooses, from the dimension and the budget.

    Raises:
        InvalidValue: If `size` is negative or not an integer.
    """

    size: int | None = None
    _is_sequence = False  # whether its first points are the same at every size, so that later ones can wait

    def __post_init__(self) -> None:
        if self.size is not None:
            check_count("size", self.size, least=0, most=math.inf)

    @abstractmethod
    def points(self, count: int, dim: int, rng: Rng) -> Array:
        """Generate the design, without regard to constraints.

        Args:
            count: The number of points.
            dim: The number of parameters.
            rng: The random generator.

        Returns:
            Points in the unit cube, shape (count, dim).
        """


class RandomDesign(Design):
    """An initial design of independent uniform points.

    Args:
        size: The number of points. By default the strategy chooses.

    Raises:
        InvalidValue: If `size` is negative or not an integer.
    """

    _is_sequence = True

    def points(self, count: int, dim: int, rng: Rng) -> Array:
        return rng.random((count, dim))


class LatinHypercube(Design):
    """A maximin Latin hypercube: of 50 designs, the one whose closest points are farthest apart.

    One of more than 1,000 points is simply the first, as comparing them takes quadratic time.

    Args:
        size: The number of points. By default the strategy chooses.

    Raises:
        InvalidValue: If `size` is negative or not an integer.
    """

    def points(self, count: int, dim: int, rng: Rng) -> Array:
        check_count("A Latin hypercube's size times the number of parameters", count * dim, least=0, most=10_000_000)
        engine = _qmc().LatinHypercube(dim, rng=rng)
        if count > _MAX_MAXIMIN:
            return engine.random(count)
        designs = (engine.random(count) for _ in range(50))
        return max(designs, key=lambda x: pdist(x).min(initial=math.inf))


class Sobol(Design):
    """The default initial design: the start of a scrambled Sobol sequence.

    Args:
        size: The number of points. By default the strategy chooses.

    Raises:
        InvalidValue: If `size` is negative or not an integer.
    """

    _is_sequence = True

    def points(self, count: int, dim: int, rng: Rng) -> Array:
        return _qmc().Sobol(dim, rng=rng).random_base2((count - 1).bit_length())[:count]


def _qmc() -> Any:
    """Import lazily: scipy.stats would double the start-up time of every command and worker."""
    with isolated_imports():
        from scipy.stats import qmc

    return qmc


DESIGNS = {"sobol": Sobol(), "latin-hypercube": LatinHypercube(), "random": RandomDesign()}
