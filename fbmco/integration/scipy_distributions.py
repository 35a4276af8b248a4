"""Give the distributions of SciPy 1.15 and later, such as `Normal`, the methods of its frozen ones."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from fbmco._utils.types import Array

_METHODS = {"ppf": "icdf", "isf": "iccdf", "cdf": "cdf", "sf": "ccdf", "logpdf": "logpdf"}
_DISCRETE_METHODS = {"pmf": "pmf", "logpmf": "logpmf"}


def is_new_style(distribution: Any) -> bool:
    return hasattr(distribution, "icdf") and hasattr(distribution, "iccdf") and not isinstance(distribution, type)


@dataclass(frozen=True)
class AsFrozen:
    """One variable of a new-style distribution: that at `index`, if its parameters are arrays."""

    wrapped: Any
    index: tuple[int, ...] = ()

    @property
    def name(self) -> str:
        return {"Normal": "norm", "StandardNormal": "norm", "Uniform": "uniform"}.get(type(self.wrapped).__name__, "")

    def support(self) -> tuple[float, ...]:
        return tuple(float(np.asarray(end)[self.index]) for end in self.wrapped.support())

    def __getattr__(self, name: str) -> Any:
        wrapped = object.__getattribute__(self, "wrapped")
        is_discrete = any(each.__name__ == "DiscreteDistribution" for each in type(wrapped).__mro__)
        if name not in (methods := _METHODS | _DISCRETE_METHODS if is_discrete else _METHODS):
            raise AttributeError(name)

        def method(x: Any) -> Array:
            against_parameters = np.asarray(x, dtype=float)[(..., *[None] * len(self.index))]
            return getattr(wrapped, methods[name])(against_parameters)[(..., *self.index)]

        return method
