"""Linear constraints, in the user's units."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field

import numpy as np
from scipy import optimize

from fbmco._utils.checks import check_number, hint
from fbmco._utils.types import Array, Mask
from fbmco.errors import InvalidValue
from fbmco.space.dimensions import Categorical, Dimension, Real, Scale

_ROUNDING = 1e-13  # relative to the size of a constraint's terms
_SNAP_GAP = 1e-6  # of a range; a solver that stops this near a bound means the bound
_ROUNDED_EQUALITY, _ROUNDED_INEQUALITY = 1e-3, 1e-6  # relative tolerances for values that a user rounded
_MAX_STEPS = 1e6  # a finer grid is continuous to the solver, whose tolerances could not tell its steps apart
_MILP_INFEASIBLE = 2  # a status of scipy.optimize.milp


@dataclass(frozen=True)
class Linear:
    """A linear constraint for a `Space`: bounds on a weighted sum of parameters, in their own units.

    Args:
        weights: The coefficient of each `Real` or `Integer` in the sum, by name. An inactive parameter counts as 0.
        lower: The least that the sum may be.
        upper: The most that it may be.
        equals: The value that it must have, in place of `lower` and `upper`.
        tolerance: How far a told trial may miss, as weighed amounts do, and still be feasible. Proposals never miss.

    Raises:
        InvalidValue: If every weight is 0, a number is not finite, or the bounds are missing or contradict each other.
    """

    weights: Mapping[str, float]
    _: KW_ONLY
    lower: float | None = None
    upper: float | None = None
    equals: float | None = None
    tolerance: float = field(default=0.0, compare=False)  # it does not change the set that is searched

    def __post_init__(self) -> None:
        if not isinstance(self.weights, Mapping):
            raise InvalidValue(f"A linear constraint needs weights by parameter name, not {self.weights!r}.")
        for name, weight in self.weights.items():
            check_number(f'The weight of "{name}"', weight)
        if not any(self.weights.values()):
            raise InvalidValue("A linear constraint needs at least one weight that is not 0.")
        if (self.equals is None) == (self.lower is None and self.upper is None):
            raise InvalidValue("A linear constraint needs either equals=, or one or both of lower= and upper=.")
        for name in ("lower", "upper", "equals"):
            if getattr(self, name) is not None:
                check_number(name, getattr(self, name))
        check_number("tolerance", self.tolerance, low=0)
        if self.limits[0] > self.limits[1]:
            raise InvalidValue(f"A linear constraint: lower ({self.lower}) is above upper ({self.upper}). Swap them.")

    @property
    def limits(self) -> tuple[float, float]:
        """The least and the greatest sum, with an infinity for an open side."""
        if self.equals is not None:
            return self.equals, self.equals
        return -np.inf if self.lower is None else self.lower, np.inf if self.upper is None else self.upper


class LinearSystem:
    """A space's linear constraints as `lower <= matrix @ numbers <= upper`, with rows of like size."""

    def __init__(self, constraints: Sequence[Linear], dimensions: Mapping[str, Dimension], scales: list[Scale]) -> None:
        for name in (name for constraint in constraints for name in constraint.weights):
            if name not in dimensions:
                raise InvalidValue(f'A constraint names the unknown parameter "{name}". {hint(name, dimensions)}')
            if isinstance(dimensions[name], Categorical):
                advice = "Make it a number, or in Python use a predicate."
                raise InvalidValue(f'"{name}" is categorical, so a linear constraint cannot add it up. {advice}')
            if getattr(dimensions[name], "origin", 0):
                raise InvalidValue(f'"{name}" is too large to sum exactly. Count it from its lower bound.')
        self._low, self._high, self._step = np.array([(s.low, s.high, s.step) for s in scales]).T
        self._real = np.array([isinstance(dimension, Real) for dimension in dimensions.values()])
        self._sizes = np.array([scale.size for scale in scales])
        weights = [[constraint.weights.get(name, 0.0) for name in dimensions] for constraint in constraints]
        matrix = np.array(weights, dtype=float).reshape(-1, len(scales))
        size = np.abs(matrix) @ np.maximum(np.abs(self._low), np.abs(self._high))
        size[size == 0] = 1.0
        self.matrix = matrix / size[:, None]
        self.lower, self.upper = np.array([c.limits for c in constraints]).reshape(-1, 2).T / size
        self._tolerances = np.array([constraint.tolerance for constraint in constraints]) / size
        self.equalities = self.lower == self.upper
        self.involved = np.any(matrix != 0, axis=0)
        self.in_equality = np.any(matrix[self.equalities] != 0, axis=0)
        self.snap_gap = self._snap_gap(scales)
        self._dependent: dict[tuple[bytes, int], list[int]] = {}

    def holds(self, numbers: Array, slack: Array | float = 0.0) -> Mask:
        sums = numbers @ self.matrix.T
        # A value that an equality determines is rounded like its range, however small it is itself.
        slack = slack + _ROUNDING * (np.abs(numbers) @ np.abs(self.matrix).T + self.equalities)
        return np.all((sums >= self.lower - slack) & (sums <= self.upper + slack), axis=1)

    def roughly_holds(self, numbers: Array) -> Mask:
        """Check values that a user has rounded, such as three shares of 33.33 that should total 100."""
        rounded = np.abs(numbers * self._real) @ np.abs(self.matrix).T
        slack = np.where(self.equalities, _ROUNDED_EQUALITY, _ROUNDED_INEQUALITY) * rounded
        return self.holds(numbers, np.maximum(slack, self._tolerances))

    def dependent(self, movable: Mask, first: int = -1) -> list[int]:
        """Return the columns that the equalities determine: the finest, as they round the least."""
        key = movable.tobytes(), int(first)
        if key not in self._dependent:  # the same few patterns come up for thousands of points
            self._dependent[key] = self._choose_dependent(movable, first)
        return self._dependent[key]

    def _choose_dependent(self, movable: Mask, first: int) -> list[int]:
        rows = self.matrix[self.equalities] * (self._high - self._low)
        spans = np.abs(rows).sum(axis=0)
        chosen: list[int] = []
        for column in np.lexsort((-spans, np.arange(len(spans)) != first, -self._sizes)):
            if len(chosen) == len(rows):
                break
            if movable[column] and np.linalg.matrix_rank(rows[:, [*chosen, column]]) > len(chosen):
                chosen.append(int(column))
        return chosen

    def solve(self, numbers: Array, columns: list[int]) -> Array:
        """Return the numbers in `columns` that make the equalities hold, shape (n, len(columns))."""
        rows = self.matrix[self.equalities]
        missing = self.upper[self.equalities] - numbers @ rows.T
        return numbers[:, columns] + missing @ np.linalg.pinv(rows[:, columns]).T

    def each_satisfiable(self, optional: Mask) -> bool:
        """Return whether each row alone can hold, where `optional` terms may also be 0."""
        low = np.where(optional, np.minimum(self._low, 0), self._low)
        high = np.where(optional, np.maximum(self._high, 0), self._high)
        least, most = np.sort([self.matrix * low, self.matrix * high], axis=0).sum(axis=2)
        return bool(np.all((least <= self.upper + _ROUNDING) & (most >= self.lower - _ROUNDING)))

    def nearest(self, numbers: Array, movable: Mask, margin: float = 0.0) -> Array | None:
        """Return the closest solution that is on every step, or None if it is proven that there is none.

        Inequalities are met with `margin` to spare. A search that gives up returns `numbers`.
        """
        columns = np.flatnonzero(movable & self.involved)
        if not len(columns):
            return numbers if self.holds(numbers[None])[0] else None
        low = self._low[columns]
        span = (self._high - self._low)[columns]
        step = self._step[columns]
        stepped = self._sizes[columns] <= _MAX_STEPS
        unit = np.where(stepped, step, span)
        origin = numbers.copy()
        origin[columns] = low
        offset = self.matrix @ origin
        start = (numbers[columns] - low) / unit
        spare = margin * ~self.equalities
        # The variables are each parameter in units from its lower bound, then its distance moved.
        eye = np.eye(len(columns))
        rows = self.matrix[:, columns] * unit
        found = optimize.milp(
            np.r_[np.zeros(len(columns)), unit / np.maximum(span, unit)],
            integrality=np.r_[stepped, np.zeros(len(columns))],
            bounds=optimize.Bounds(0, np.r_[np.rint(span / unit), np.full(len(columns), np.inf)]),
            constraints=[
                (np.c_[rows, 0 * rows], self.lower - offset + spare, self.upper - offset - spare),
                (np.block([[eye, eye], [-eye, eye]]), np.r_[start, -start], np.inf),
            ],
            # HiGHS prints on standard output whenever it has to repair a solution of the presolved problem.
            options={"node_limit": 1000, "mip_rel_gap": 0.5, "presolve": False},
        )
        if found.x is None:
            return None if found.status == _MILP_INFEASIBLE else numbers
        origin[columns] += found.x[: len(columns)] * unit
        return origin

    def _snap_gap(self, scales: list[Scale]) -> Array:
        """Return each coordinate's distance to a bound that is negligible beside its range or a constraint."""
        spans = np.abs(self.matrix) * (self._high - self._low)
        shares = np.ones(len(scales))
        for limits in (self.lower, self.upper):
            counts = (spans > 0) & (limits != 0)[:, None]
            ratios = np.divide(np.abs(limits)[:, None], spans, out=np.ones_like(spans), where=counts)
            shares = np.minimum(shares, ratios.min(axis=0, initial=1.0))
        plain = np.array([not (scale.step or scale.log) for scale in scales])
        return _SNAP_GAP * shares * (plain & self.involved)
