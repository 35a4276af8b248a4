"""A search space: the one place where params become points of the unit cube, and back."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np

from fbmco._utils.checks import check_count, hint
from fbmco._utils.types import Array, Mask, Params
from fbmco._utils.urls import guarded
from fbmco.errors import InfeasibleSpace, InvalidValue
from fbmco.space.conditions import Conditions
from fbmco.space.constraints import Linear, LinearSystem
from fbmco.space.description import read_description
from fbmco.space.descriptors import embedded
from fbmco.space.dimensions import EXACT_FLOATS, Categorical, Dimension, Integer, Real, Scale, Scales, range_in_words
from fbmco.space.fidelity import Fidelity
from fbmco.space.nesting import Nesting
from fbmco.space.params_conversion import as_params
from fbmco.space.uncertain import Uncertain

_MAX_PARAMETERS = 2000
Parameter = Dimension | Fidelity | Uncertain
Constraint = Linear | Callable[[Any], bool]
_INACTIVE = 0.5  # the coordinate of a parameter that does not exist at a point


class Space:
    """A search space: named parameters, and constraints that every proposal satisfies.

    Without constraints, a plain dict will do wherever a space is taken. The methods are for writers of strategies and
    models, which work on *points*: rows with a coordinate in [0, 1] for each of the d parameters.

    Args:
        parameters: A dict of `Real`, `Integer`, `Categorical`, `Uncertain` and at most one `Fidelity`, by name. It may
            be nested, and hold constants: numbers, text, bools and None. Or `(low, high)` pairs or SciPy's `Bounds`,
            whose parameters are named "x0", "x1" and so on, and passed as an array.
        constraints: `Linear` constraints, and predicates: functions that take what the objective takes, and return
            whether it is allowed. Prefer `Linear`, as a predicate can only be tried at random points.

    Attributes:
        names: The parameters' names, with dots where they are nested, in the order of a point's coordinates.
        dimensions: The parameters by name, with a `Fidelity` or an `Uncertain` unwrapped.
        uncertain: The `Uncertain` inputs, by name.
        scattered: The parameters that have a `scatter`, by name.
        target_fidelity: The fidelity's target level by its name, or an empty dict.

    Raises:
        InvalidValue: If a parameter, a condition or a constraint is invalid.
        InfeasibleSpace: If no point can satisfy the linear constraints.

    Examples:
        >>> import fbmco as fb
        >>> parts = {"flour": fb.Integer(0, 10), "sugar": fb.Integer(0, 10)}
        >>> space = fb.Space(parts, [fb.Linear({"flour": 1, "sugar": 1}, equals=10)])
        >>> sum(fb.BOLoop(space).ask().params.values())
        10
    """

    def __init__(
        self,
        parameters: Mapping[str, Any] | Sequence[tuple[float, float]],
        constraints: Iterable[Constraint] = (),
    ) -> None:
        self.takes_array = not isinstance(parameters, Mapping)
        self.parameters, self.nesting = Nesting.of(
            parameters if isinstance(parameters, Mapping) else _from_pairs(parameters)
        )
        self.dimensions = {name: _unwrapped(name, each) for name, each in self.parameters.items()}
        self.uncertain = {name: each for name, each in self.parameters.items() if isinstance(each, Uncertain)}
        self.scattered = {n: d for n, d in self.dimensions.items() if isinstance(d, Real) and d.scatter is not None}
        if not self.dimensions:
            raise InvalidValue("The space has no parameters. Give at least one, with a name and a range.")
        self.names = tuple(self.dimensions)
        self.scales = [_scale(name, dimension) for name, dimension in self.dimensions.items()]
        self._scales = Scales(self.scales)
        self.target_fidelity = _target_fidelity(self.parameters)  # by name; empty without a fidelity
        self._columns = {name: i for i, name in enumerate(self.names)}
        self.sizes = np.array([scale.size for scale in self.scales], dtype=float)
        self.continuous = np.isinf(self.sizes)
        self.unordered = np.array([isinstance(d, Categorical) and not d.ordered for d in self.dimensions.values()])
        self.modelled = np.ones(len(self.names), dtype=bool)
        self.descriptors = {  # by column: a point for each choice
            column: points
            for column, d in enumerate(self.dimensions.values())
            if isinstance(d, Categorical) and d.descriptors is not None and (points := embedded(d.table)).size
        }
        self.conditions = Conditions(self.dimensions, self.scales)
        self.constraints = _as_constraints(constraints)
        self.predicates = [c for c in self.constraints if not isinstance(c, Linear)]
        self.linear = LinearSystem([c for c in self.constraints if isinstance(c, Linear)], self.dimensions, self.scales)
        self.fixed: dict[int, float] = {}
        self.among: dict[int, Array] = {}  # by column, the sorted coordinates to which it is limited
        self._whole: Space | None = None
        self._check_uncertainty()
        self._check_not_empty()

    @staticmethod
    def from_dict(description: Mapping[str, Any]) -> Space:
        """Build a space from plain data in the schema of the space file, such as a YAML config.

        Args:
            description: A nested mapping. An entry with a `type` such as "real", and that class's arguments, is a
                parameter. Any other value is a constant, and a list under "constraints" has the linear constraints.

        Returns:
            The space.

        Raises:
            InvalidValue: If it does not describe a valid space.

        Examples:
            >>> import fbmco as fb
            >>> config = {"optimizer": {"rate": {"type": "real", "low": "1e-5", "high": 1}}, "epochs": 10}
            >>> fb.Space.from_dict(config).names
            ('optimizer.rate',)
        """
        return Space(*read_description(description, may_be_yaml=True))

    def __len__(self) -> int:
        return len(self.names)

    def __repr__(self) -> str:
        constraints = f", constraints={list(self.constraints)!r}" if self.constraints else ""
        return f"Space({self.nesting.nested(self.parameters)!r}{constraints})"

    @property
    def movable(self) -> Mask:
        """A mask of the parameters that a search can change, shape (d,)."""
        movable = (self.sizes > 1) & self.modelled
        movable[list(self.fixed)] = False
        return movable

    @property
    def finite(self) -> bool:
        """Whether the space has finitely many points."""
        return not np.any(self.continuous & self.movable)

    @property
    def is_uncertain(self) -> bool:
        """Whether an input is `Uncertain`, or a parameter has a `scatter`."""
        return bool(self.uncertain or self.scattered)

    @cached_property
    def design(self) -> Space:
        """The whole space without its `Uncertain` inputs, in which an answer lies."""
        chosen = {name: each for name, each in self.parameters.items() if name not in self.uncertain}
        return self.with_parameters(chosen) if self.uncertain else self.whole

    def with_parameters(self, parameters: Mapping[str, Parameter]) -> Space:
        """Make a space with the same constraints, constants and nesting.

        Args:
            parameters: Its parameters, by their dotted names, in the order of its coordinates.

        Returns:
            The new space.
        """
        space = Space(parameters, self.constraints)
        space.nesting = self.nesting
        return space

    @property
    def levels(self) -> Array:
        """The number of values that each parameter takes, shape (d,)."""
        return self.sizes

    @property
    def is_restricted(self) -> bool:
        """Whether this is a part of a space, from `fix` or `limit`."""
        return self._whole is not None

    @property
    def whole(self) -> Space:
        """This space with nothing fixed."""
        return self._whole or self

    def at_target_fidelity(self) -> Space:
        """Fix the fidelity, if there is one, at its target.

        Returns:
            The part of this space in which an answer can lie.
        """
        return self.fix(self.target_fidelity) if self.target_fidelity else self

    def is_at_target_fidelity(self, x: Array) -> Mask:
        """Find the points at the target fidelity.

        Args:
            x: Points in the unit cube, shape (n, d).

        Returns:
            A mask of shape (n,), all true if there is no fidelity.
        """
        if not self.target_fidelity:
            return np.ones(len(x), dtype=bool)
        return ~np.any(np.abs(x - self.coordinates([self.target_fidelity])) > 1e-9, axis=1)  # NaN for the others

    def fix(self, values: Mapping[str, Any]) -> Space:
        """Hold some parameters at given values.

        Args:
            values: Their values, by name.

        Returns:
            That part of the space, with the same coordinates.

        Raises:
            InvalidValue: If a name or a value is not in the space, or no feasible point can have these values.
        """
        part = copy.copy(self)
        part._whole = self.whole
        units = self.coordinates([values])[0].tolist()
        part.fixed = self.fixed | {column: units[column] for name, column in self._columns.items() if name in values}
        for name, value in values.items():
            self._check_is_value(name, value, "fixed at")
        part._check_not_empty()
        return part

    def limit(self, values: Mapping[str, Sequence[Any]]) -> Space:
        """Limit some parameters to a few values each, wherever they are active.

        Args:
            values: Their lists of values, by name.

        Returns:
            That part of the space, with the same coordinates.

        Raises:
            InvalidValue: If a list is empty, or a name or a value is not in the space.
        """
        part = copy.copy(self)
        part._whole, part.among, part.continuous = self.whole, dict(self.among), self.continuous.copy()
        for name, listed in values.items():
            if not len(listed):
                raise InvalidValue(f'"{name}" is limited to no value at all. List at least one.')
            units = self.coordinates([{name: value} for value in listed])[:, self._columns.get(name, 0)]
            for value in listed:
                self._check_is_value(name, value, "limited to")
            part.among[self._columns[name]] = np.unique(units)
            part.continuous[self._columns[name]] = False
        return part

    def has_held_values(self, x: Array) -> Mask:
        """Find the points that agree with `fix` and `limit`.

        Args:
            x: Points in the unit cube, shape (n, d).

        Returns:
            A mask of shape (n,).
        """
        agrees = np.sum(~np.isclose(x[:, list(self.fixed)], list(self.fixed.values())), axis=1) == 0
        for column, units in self.among.items():
            agrees &= (np.abs(x[:, [column]] - units).min(axis=1) < 1e-9) | ~self.active(x)[:, column]
        return agrees

    def _check_is_value(self, name: str, value: Any, verb: str) -> None:
        scale = self.scales[column := self._columns[name]]
        unit = self.coordinates([{name: value}])[0, column]
        if abs(scale.to_unit(scale.from_unit(unit)) - unit) > 1e-9:
            raise InvalidValue(f'"{name}" cannot be {verb} {value!r}: it is {range_in_words(self.dimensions[name])}.')

    def clean(self, params: Mapping[str, Any] | Sequence[Any]) -> Params:
        """Check told params. Bounds and constraints are not enforced.

        Args:
            params: A dict, or values in the space's order.

        Returns:
            The active params, in the space's order and types.

        Raises:
            InvalidValue: If a parameter is unknown or missing, or a value is of the wrong kind.
        """
        params = as_params(self, params)
        cleaned: Params = {}
        for name, active in zip(self.names, self.active(self.encode([params]))[0], strict=True):
            if not active:
                continue
            if name not in params:
                raise InvalidValue(f'The parameter "{name}" is missing. Give it a value.')
            dimension = self.dimensions[name]
            value = params[name]
            if isinstance(dimension, Categorical):
                cleaned[name] = dimension.value(dimension.number(value))
            else:
                cleaned[name] = int(value) if isinstance(dimension, Integer) and value == int(value) else float(value)
        return cleaned

    def encode(self, params: Iterable[Mapping[str, Any]]) -> Array:
        """Map params to points. An inactive or missing parameter gets the coordinate 0.5.

        Args:
            params: n dicts of params.

        Returns:
            Points of shape (n, d), outside the unit cube for values out of bounds.

        Raises:
            InvalidValue: If a parameter is unknown, or a value is of the wrong kind.
        """
        given = self.coordinates(params)
        x = np.where(np.isnan(given), _INACTIVE, given)
        return np.where(self.active(x), x, _INACTIVE)

    def coordinates(self, params: Iterable[Mapping[str, Any]]) -> Array:
        """Map params to points as `encode` does, but ignoring conditions.

        Args:
            params: n dicts of params, whole or in part.

        Returns:
            Points of shape (n, d), with NaN for a missing parameter.
        """
        return self._scales.coordinates(self._given_numbers(params))

    def decode(self, x: Array) -> list[Params]:
        """Map points to params.

        Args:
            x: Points in the unit cube, shape (n, d).

        Returns:
            A dict for each point, with plain Python values for its active parameters.
        """
        columns = []
        for dimension, numbers in zip(self.dimensions.values(), self.numbers(x).T.tolist(), strict=True):
            values = {number: dimension.value(number) for number in set(numbers)}  # predicates decode by the thousand
            columns.append(map(values.__getitem__, numbers))
        rows = zip(zip(*columns, strict=True), self.active(x).tolist(), strict=True)
        return [dict(compress(zip(self.names, values, strict=True), active)) for values, active in rows]

    def as_array(self, params: Params) -> Any:
        """Put params in the space's order.

        Args:
            params: A dict of params.

        Returns:
            An array of shape (d,), NaN where inactive; of dtype object unless floats can hold the values.
        """
        numeric = all(map(fits_in_floats, self.dimensions.values()))
        values = (params.get(name, math.nan) for name in self.names)
        return np.fromiter(values, dtype=float if numeric else object, count=len(self))

    def argument(self, params: Params) -> Any:
        """Copy params into the form that the objective and the predicates take.

        Args:
            params: A dict of params.

        Returns:
            An array if the space was given as bounds, and otherwise a dict.
        """
        if self.takes_array:
            return self.as_array(params)
        return self.nesting.nested(copied({name: params[name] for name in self.names if name in params}))

    def active(self, x: Array) -> Mask:
        """Find the parameters whose conditions hold.

        Args:
            x: Points in the unit cube, shape (n, d).

        Returns:
            A mask of shape (n, d).
        """
        return self.conditions.active(x)

    def numbers(self, x: Array) -> Array:
        """Map points to numbers in the user's units.

        Args:
            x: Points in the unit cube, shape (n, d).

        Returns:
            An array of shape (n, d), with positions for choices, and 0 where inactive.
        """
        return np.where(self.active(x), self._scales.from_unit(x), 0.0)

    def snap(self, x: Array, solve_for: int = -1) -> Array:
        """Round points onto the bounds, steps, fixed values and, where possible, equalities.

        Args:
            x: Points of shape (n, d), which may lie outside the unit cube.
            solve_for: The column that should give way to an equality, where there is a choice.

        Returns:
            New points of shape (n, d). They may still break a constraint.
        """
        x = self._round(x)
        if self.linear.equalities.any():
            x = self._solve_equalities(x, self.active(x) if self.conditions.children.any() else None, solve_for)
        if self.linear.snap_gap.any():
            x = self._snap_to_bounds(x)
        return np.where(self.active(x), x, _INACTIVE) if self.conditions.children.any() else x

    def feasible(self, x: Array) -> Mask:
        """Find the points that satisfy every constraint.

        Args:
            x: Points that `snap` has rounded, shape (n, d).

        Returns:
            A mask of shape (n,).

        Raises:
            InvalidValue: If a predicate raises.
        """
        feasible = np.all(self.active(x)[:, list(self.fixed)], axis=1)
        if self.among:
            feasible &= self.has_held_values(x)
        if self.linear.involved.any():
            feasible &= self.linear.holds(self.numbers(x))
        if self.predicates:
            feasible[feasible] = [self._passes_predicates(params) for params in self.decode(x[feasible])]
        return feasible

    def allows(self, params: Sequence[Mapping[str, Any]], *, predicates: bool = True) -> Mask:
        """Find the told params that satisfy the constraints, allowing for rounding and tolerances.

        Args:
            params: n dicts of params, which may be out of bounds or off their steps.
            predicates: Whether to check the predicates too. One that raises counts as broken.

        Returns:
            A mask of shape (n,).
        """
        allowed = np.ones(len(params), dtype=bool)
        if not self.constraints:
            return allowed
        active = self.active(self.encode(params))
        allowed &= self.linear.roughly_holds(np.where(active, np.nan_to_num(self._given_numbers(params)), 0.0))
        for row in np.flatnonzero(allowed).tolist() if predicates and self.predicates else ():
            present = {n: params[row][n] for n, on in zip(self.names, active[row], strict=True) if on}
            try:
                allowed[row] = self._passes_predicates(present)
            except InvalidValue:  # a predicate need not be defined where nothing would be proposed
                allowed[row] = False
        return allowed

    def _solve_equalities(self, x: Array, free: Mask | None, solve_for: int = -1) -> Array:
        """Solve the equalities for some of the `free` coordinates, by default any."""
        numbers = self.numbers(x)
        candidates = self.movable & self.linear.involved
        candidates[list(self.among)] = False
        for pattern in [candidates] if free is None else np.unique(free & candidates, axis=0):
            rows = slice(None) if free is None else np.all(free & candidates == pattern, axis=1)
            columns = self.linear.dependent(pattern, solve_for)
            for column, solved in zip(columns, self.linear.solve(numbers[rows], columns).T, strict=True):
                x[rows, column] = self.scales[column].to_unit(solved)
        return self._round(x)

    def _snap_to_bounds(self, x: Array) -> Array:
        """Move amounts such as 2e-9 to their bound, where the linear constraints still hold."""
        bounds = np.rint(x)
        is_near = (x != bounds) & (np.abs(x - bounds) < self.linear.snap_gap) & self.movable
        rows = np.flatnonzero(is_near.any(axis=1))
        if not len(rows):
            return x
        tidy = np.where(is_near, bounds, x)[rows]
        unbalanced = np.abs(tidy - x[rows]).max(axis=1) > 10 * np.finfo(float).eps
        if unbalanced.any() and self.linear.equalities.any():
            inside = (tidy > 0) & (tidy < 1) & self.active(tidy)
            tidy[unbalanced] = self._solve_equalities(tidy[unbalanced], inside[unbalanced])
        holds = self.linear.holds(self.numbers(tidy))
        x[rows[holds]] = tidy[holds]
        return x

    def _round(self, x: Array) -> Array:
        given, x = x, self._scales.rounded(x)
        for column, units in self.among.items():
            distances = np.abs(x[:, [column]] - units)
            places = distances.argmin(axis=1)
            if self.unordered[column]:  # another choice is near none, and goes to each of them equally often
                places = np.where(distances.min(axis=1) < 1e-9, places, given[:, column] * 1e9 % len(units)).astype(int)
            x[:, column] = units[places]
        if self.fixed:
            x[:, list(self.fixed)] = list(self.fixed.values())
        return x

    def _given_numbers(self, params: Iterable[Mapping[str, Any]]) -> Array:
        """Return the params' numbers, NaN where missing."""
        rows = []
        for given in params:
            rows.append(row := [math.nan] * len(self))
            for name, value in given.items():
                if name not in self.dimensions:
                    raise InvalidValue(f'The space has no parameter "{name}". {hint(name, self.names)}')
                try:
                    row[self._columns[name]] = self.dimensions[name].number(value)
                except InvalidValue as error:
                    raise InvalidValue(f'"{name}": {error}') from None
        return np.array(rows, dtype=float).reshape(-1, len(self))

    def _passes_predicates(self, params: Params) -> bool:
        try:
            return all(predicate(self.argument(params)) for predicate in self.predicates)
        except InvalidValue:
            raise
        except Exception as error:
            advice = " Inactive parameters are absent: use params.get()." if isinstance(error, KeyError) else ""
            raise InvalidValue(f"A constraint raised {error!r} on {params}.{advice}") from error

    def _check_uncertainty(self) -> None:
        if self.uncertain.keys() == self.dimensions.keys():
            raise InvalidValue("Every input is uncertain. Add a parameter to choose, or use fbmco.integrate.")
        parents = {parent for wanted in self.conditions.wanted.values() for parent in wanted}
        for column, name in enumerate(self.names):
            if name in self.uncertain and (name in parents or self.linear.involved[column]):
                raise InvalidValue(f'"{name}" is uncertain, so no condition or constraint can have it. Use a Limit.')
            if name in self.scattered and self.linear.in_equality[column]:
                advice = "Give its error as an Uncertain input, and add that in the objective."
                raise InvalidValue(f'"{name}" is in an equality, which its scatter would break. {advice}')

    def _check_not_empty(self) -> None:
        possible = self.linear.each_satisfiable(self.conditions.children)
        # With conditional terms the system differs from point to point, and sampling has to decide.
        if possible and self.linear.involved.any() and not np.any(self.linear.involved & self.conditions.children):
            centre = self.numbers(self._round(np.full((1, len(self)), 0.5)))[0]
            possible = self.linear.nearest(centre, self.movable) is not None
        if not possible:
            raise InfeasibleSpace(
                "The space is empty: no point within the bounds and steps satisfies the linear constraints. "
                "Loosen a constraint or widen a range."
            )


SpaceLike = Space | Mapping[str, Any] | Sequence[tuple[float, float]]


def copied(params: Params) -> Params:
    """Copy params, including choices that are lists or dicts."""
    return {name: _copied(value) if isinstance(value, list | dict | set) else value for name, value in params.items()}


def _copied(value: Any) -> Any:
    if type(value) is dict:
        return copied(value)
    return type(value)(map(_copied, value)) if type(value) in (list, set) else value


def fits_in_floats(dimension: Dimension) -> bool:
    if isinstance(dimension, Integer):
        return max(-dimension.low, dimension.high) <= EXACT_FLOATS
    return isinstance(dimension, Real)


def as_space(space: SpaceLike) -> Space:
    """Convert the argument `space`. Its limit is checked here, so that no stored space is refused."""
    space = space if isinstance(space, Space) else Space(space)
    check_count("The number of parameters", len(space), most=_MAX_PARAMETERS)
    return space


def _unwrapped(name: str, parameter: Parameter) -> Dimension:
    try:
        return parameter.dimension if isinstance(parameter, Fidelity | Uncertain) else parameter
    except InvalidValue as error:
        raise InvalidValue(f'"{name}": {error}') from None


def _scale(name: object, dimension: object) -> Scale:
    if not isinstance(name, str):
        raise InvalidValue(f'Parameter names must be strings, but one is {name!r}. Try "{name}".')
    if not isinstance(dimension, Dimension):
        advice = "For choices, write Categorical([a, b]). For a constant list or object, write Categorical([it])."
        raise InvalidValue(f'"{name}": expected a Real, an Integer or a Categorical, but got {dimension!r}. {advice}')
    try:
        return dimension.scale()
    except InvalidValue as error:
        raise InvalidValue(f'"{name}": {error}') from None


def _target_fidelity(parameters: Mapping[str, Parameter]) -> Params:
    fidelities = {name: each for name, each in parameters.items() if isinstance(each, Fidelity)}
    if len(fidelities) > 1:
        raise InvalidValue(f"A space can have one fidelity, but has {list(fidelities)}. Derive the others from one.")
    if len(fidelities) == len(parameters):
        raise InvalidValue("The space has only a fidelity. Add the parameters to optimise.")
    try:
        return {name: fidelity.level() for name, fidelity in fidelities.items()}
    except InvalidValue as error:
        raise InvalidValue(f'"{next(iter(fidelities))}": {error}') from None


def _from_pairs(pairs: Any) -> dict[str, Dimension]:
    try:
        if hasattr(pairs, "lb"):  # SciPy's Bounds
            pairs = np.column_stack(np.broadcast_arrays(pairs.lb, pairs.ub))
        return {f"x{i}": Real(low, high) for i, (low, high) in enumerate(pairs)}
    except (TypeError, ValueError):
        advice = "A space is a dict of parameters or a list of (low, high) pairs"
        raise InvalidValue(f"{advice}, not {guarded(pairs)!r}.") from None


def _as_constraints(constraints: Any) -> tuple[Constraint, ...]:
    listed = tuple(constraints) if isinstance(constraints, Iterable) else (constraints,)
    for constraint in listed:
        if not (isinstance(constraint, Linear) or callable(constraint)):
            raise InvalidValue(f"A constraint is a Linear or a function of params, not {constraint!r}.")
    return listed
