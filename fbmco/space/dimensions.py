"""The kinds of parameter, and how each maps to the unit interval.

Between a user's value and the unit interval stands a *number*: the value itself for a real or an
integer (less its `origin`), and the position of the choice for a categorical. Discrete values
own a cell of the unit interval each, so that uniform points give every value equal probability.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from decimal import Decimal
from functools import cached_property
from numbers import Integral, Number
from typing import Any, Self

import numpy as np

from fbmco._utils.checks import hint, is_number
from fbmco._utils.types import Array
from fbmco.errors import InvalidValue
from fbmco.space.descriptors import as_table, in_order, is_hashable
from fbmco.space.distribution import Distribution

_MAX_GENERATED = 2_000_000  # choices
EXACT_FLOATS = 2**52  # up to here floats hold every integer, and the edges of its cell
_CHOICES_SHOWN = 12
_FAR = 10.0  # beyond this, coordinates of values out of bounds grow only logarithmically


@dataclass(frozen=True)
class Scale:
    """The map between numbers and the unit interval. A `step` of 0 means continuous."""

    low: float
    high: float
    step: float = 0.0
    log: bool = False

    @cached_property
    def size(self) -> float:
        return round((self.high - self.low) / self.step) + 1 if self.step else math.inf

    @cached_property
    def edges(self) -> tuple[float, float]:
        low = self.low - self.step / 2
        high = self.high + self.step / 2
        return (math.log(max(low, self.low / 2)), math.log(high)) if self.log else (low, high)

    def to_unit(self, numbers: Array) -> Array:
        return self._as_scales.to_unit(np.asarray(numbers)[..., None])[..., 0]

    def from_unit(self, units: Array) -> Array:
        return self._as_scales.from_unit(np.asarray(units)[..., None])[..., 0]

    @cached_property
    def _as_scales(self) -> Scales:
        return Scales([self])


class Scales:
    """Several scales at once, for arrays whose last axis runs over them."""

    def __init__(self, scales: Sequence[Scale]) -> None:
        self.low, self.high, step = np.array([(s.low, s.high, s.step) for s in scales], dtype=float).T
        self._start, self._end = np.array([scale.edges for scale in scales]).T
        self._log = np.array([bool(scale.log) for scale in scales])
        self._stepped = step > 0
        self._step = np.where(step > 0, step, 1.0)
        self._any_log = self._log.any()
        self._any_step = step.any()

    def to_unit(self, numbers: Array) -> Array:
        if self._any_log:
            numbers = np.where(self._log, np.log(np.maximum(numbers, np.finfo(float).tiny)), numbers)
        return (numbers - self._start) / (self._end - self._start)

    def from_unit(self, units: Array) -> Array:
        numbers = self._start + units * (self._end - self._start)
        if self._any_log:
            numbers = np.where(self._log, np.exp(np.minimum(numbers, self._end) * self._log), numbers)
        if self._any_step:
            numbers = np.where(self._stepped, self._level(numbers), numbers)
        inside = np.minimum(np.maximum(numbers, self.low), self.high)
        return np.where(units <= 0, self.low, np.where(units >= 1, self.high, inside))

    def rounded(self, units: Array) -> Array:
        """Clip to the bounds, and round to the steps."""
        units = np.minimum(np.maximum(units, 0.0), 1.0)
        return np.where(self._stepped, self.to_unit(self.from_unit(units)), units) if self._any_step else units

    def coordinates(self, numbers: Array) -> Array:
        """Apply `to_unit` to told numbers, which may be a rounding error off their step, or far out of bounds."""
        with np.errstate(over="ignore"):
            level = self._level(numbers)
            is_on_step = self._stepped & (np.abs(level - numbers) < 1e-6 * self._step)
            units = self.to_unit(np.where(is_on_step, level, numbers))
        sizes = np.abs(units)
        return np.where(sizes > _FAR, np.sign(units) * (_FAR + np.log(np.clip(sizes, _FAR, 1e300) / _FAR)), units)

    def _level(self, numbers: Array) -> Array:
        return self.low + np.rint((numbers - self.low) / self._step) * self._step


@dataclass(frozen=True)
class _Range:
    low: float
    high: float
    _: KW_ONLY
    log: bool = False
    step: float | None = None
    when: Mapping[str, Any] | None = None

    def __post_init__(self) -> None:
        for name in ("low", "high", "step"):
            if isinstance(number := getattr(self, name), np.floating):
                object.__setattr__(self, name, float(str(number)))  # 0.1 in float32 means 0.1

    def scale(self) -> Scale:
        """Check the arguments. A space calls this, so that errors can name the parameter.

        Returns:
            The map between the parameter's numbers and the unit interval.

        Raises:
            InvalidValue: If the bounds or the step are invalid, or a log scale does not start above 0.
        """
        for name, bound in (("low", self.low), ("high", self.high)):
            if not is_number(bound):
                raise InvalidValue(f"{name} must be a finite number, but is {bound!r}.")
        low = float(self.low)
        high = float(self.high)
        if low > high:
            raise InvalidValue(f"low ({self.low}) is above high ({self.high}). Swap them.")
        if not math.isfinite(high - low):
            raise InvalidValue("the range is too wide for a float. Narrow it.")
        if self.log and low <= 0:
            fix = f"Try a low of {self._least_positive():g}." if high > 0 else "Use a linear scale."
            raise InvalidValue(f"a log scale needs a positive lower bound, but low is {self.low}. {fix}")
        if self.step is not None and not (is_number(self.step) and self.step > 0):
            raise InvalidValue(f"step must be a positive number, but is {self.step!r}.")
        if low == high:
            return Scale(low, high, abs(low) or 1.0)
        if self.step is None:
            return Scale(low, high, log=self.log)
        steps = math.floor((_decimal(self.high) - _decimal(self.low)) / _decimal(self.step) + Decimal("1e-9"))
        return Scale(low, low + steps * float(self.step), float(self.step), self.log)

    def number(self, value: Any) -> float:
        """Convert a value to the float that stands for it.

        Args:
            value: A value of the parameter, which may be out of bounds.

        Returns:
            The value as a float, less an `Integer`'s `origin`.

        Raises:
            InvalidValue: If it is not a finite number, or for an `Integer` not a whole one.
        """
        if not is_number(value):
            raise InvalidValue(f"the value must be a finite number, but is {value!r}.")
        return float(value)

    def _least_positive(self) -> float:
        return 1e-6 * min(1.0, self.high)


@dataclass(frozen=True)
class Real(_Range):
    """A continuous parameter, whose values are floats. Its arguments are checked when a `Space` is built.

    Args:
        low: The lower bound, included.
        high: The upper bound, included.
        log: Whether to search on a log scale, which needs `low` above 0.
        step: The spacing of the allowed values, counted from `low`. By default any value is allowed.
        when: A condition, `{"parent": value}` or with a list of values, on discrete parameters. Unless they all match,
            this parameter is inactive, and absent from the params.
        scatter: How far the value that is made will be from the one that is chosen: a standard deviation, or the
            error's distribution from `scipy.stats`, in the parameter's own units. The answer is judged over that error.

    Examples:
        >>> import fbmco as fb
        >>> space = {"optimiser": fb.Categorical(["adam", "sgd"]), "momentum": fb.Real(0, 1, when={"optimiser": "sgd"})}
        >>> fb.BOLoop(space).ask(fixed={"optimiser": "adam"}).params
        {'optimiser': 'adam'}
    """

    _: KW_ONLY
    scatter: Any = None

    def scale(self) -> Scale:
        if self.scatter is not None:
            self.errors(np.zeros(1))
            if self.step is not None:
                raise InvalidValue("a parameter with steps cannot scatter, as no trial could lie between them.")
        return super().scale()

    def errors(self, scores: Array) -> Array:
        """Turn standard normal draws into draws of the `scatter`.

        Args:
            scores: The draws, of any shape.

        Returns:
            The errors, of the same shape.

        Raises:
            InvalidValue: If the scatter is neither a positive number nor a distribution.
        """
        if not isinstance(self.scatter, Number):
            return Distribution(self.scatter).at(scores)
        if not (is_number(self.scatter) and self.scatter > 0):  # type: ignore[operator]
            raise InvalidValue(f"scatter must be a positive standard deviation, but is {self.scatter!r}.")
        return self.scatter * scores  # type: ignore[operator]

    def value(self, number: float) -> float:
        """Convert a number to a value of the parameter.

        Args:
            number: A number within the bounds.

        Returns:
            The float, on the nearest step if there are steps.
        """
        if self.step is None:
            is_rounding = self.low < 0 < self.high and abs(number) < 1e-15 * (self.high - self.low)
            return 0.0 if is_rounding else number
        # Decimal arithmetic gives 0.3 where floats give 0.30000000000000004.
        steps = round((number - self.low) / self.step)
        return min(float(_decimal(self.low) + steps * _decimal(self.step)), float(self.high))


@dataclass(frozen=True)
class Integer(_Range):
    """An integer parameter, whose values are ints. Its arguments are checked when a `Space` is built.

    Args:
        low: The lower bound, included.
        high: The upper bound, included.
        log: Whether to search on a log scale, which needs `low` above 0.
        step: The spacing of the allowed values, counted from `low`.
        when: A condition under which the parameter exists, as in `Real`.
    """

    low: int
    high: int
    _: KW_ONLY
    step: int = 1

    def __new__(cls, *_: Any, **options: Any) -> Self:
        if "scatter" in options:
            raise InvalidValue("An Integer cannot scatter. Use a Real, or add an Uncertain error in the objective.")
        return super().__new__(cls)

    def scale(self) -> Scale:
        for name, number in (("low", self.low), ("high", self.high), ("step", self.step)):
            if not is_number(number) or number != int(number):
                raise InvalidValue(
                    f"{name} must be a whole number, but is {number!r}. Use a real parameter for floats."
                )
        scale = super().scale()
        return Scale(0.0, float(self._steps * int(self.step)), float(self.step)) if self.origin else scale

    @cached_property
    def origin(self) -> int:
        """The offset of its numbers: 0, unless the range is narrow and so far out that floats would blur it."""
        low = int(self.low)
        high = int(self.high)
        exact = EXACT_FLOATS // 4096 if self.log else EXACT_FLOATS  # a logarithm spends digits on its whole part
        return low if max(-low, high) > exact and 1000 * (high - low) < abs(low) else 0

    def number(self, value: Any) -> float:
        super().number(value)
        if value != int(value):
            raise InvalidValue(f"the value must be a whole number, but is {value!r}.")
        if self.origin and abs(value) > EXACT_FLOATS and not isinstance(value, Integral):
            raise InvalidValue(f"{value!r} is a float, which cannot hold so many digits. Give it as an int.")
        return float(int(value) - self.origin)

    def value(self, number: float) -> int:
        """Convert a number to a value of the parameter.

        Args:
            number: A number, counted from `origin`.

        Returns:
            The nearest allowed int.
        """
        low = int(self.low)
        step = int(self.step)
        steps = (round(number) + self.origin - low + step // 2) // step
        return low + step * min(max(steps, 0), self._steps)

    @cached_property
    def _steps(self) -> int:
        return (int(self.high) - int(self.low)) // int(self.step)

    def _least_positive(self) -> float:
        return 1


@dataclass(frozen=True)
class Categorical:
    """A parameter that takes one of some listed choices. Its arguments are checked when a `Space` is built.

    Args:
        choices: A list of distinct objects of any kind, which the objective gets as they are.
        ordered: Whether the choices are ordinal, so that neighbours in the list are alike.
        when: A condition under which the parameter exists, as in `Real`.
        descriptors: Numeric properties by which choices resemble one another: a dict with a list of numbers for each
            choice, a DataFrame whose index is the choices, or rows in their order.

    Raises:
        InvalidValue: If a range or a generator has over 2 million choices.
    """

    choices: Sequence[Any]
    _: KW_ONLY
    ordered: bool = False
    when: Mapping[str, Any] | None = None
    descriptors: Any = field(default=None, repr=False)

    def __post_init__(self) -> None:
        choices: Any = self.choices.tolist() if isinstance(self.choices, np.ndarray) else self.choices
        if isinstance(choices, Iterable) and not isinstance(choices, str | bytes | set | frozenset):
            if not isinstance(choices, list | tuple):  # a range or a generator may be far larger than the memory
                choices = tuple(itertools.islice(choices, _MAX_GENERATED + 1))
                if len(choices) > _MAX_GENERATED:
                    raise InvalidValue(
                        f"The choices are past the limit of {_MAX_GENERATED:,}. For a range, use Integer."
                    )
            object.__setattr__(self, "choices", tuple(choices))
            if self.descriptors is not None:
                object.__setattr__(self, "descriptors", in_order(self.choices, self.descriptors))

    def scale(self) -> Scale:
        """Check the arguments. A space calls this, so that errors can name the parameter.

        Returns:
            The map between the choices' positions and the unit interval.

        Raises:
            InvalidValue: If the choices are not a list, are empty or repeat, or the descriptors do not fit them.
        """
        if not isinstance(self.choices, tuple):
            raise InvalidValue(f"choices must be a list, which has an order, but is {self.choices!r}.")
        if not self.choices:
            raise InvalidValue("there are no choices. Give at least one.")
        for position, choice in enumerate(self.choices):
            if self._positions[identity(choice)] != position:
                raise InvalidValue(f"the choice {choice!r} is there twice. Remove one.")
        if self.descriptors is not None:
            self.table  # noqa: B018
        return Scale(0, len(self.choices) - 1, 1)

    @cached_property
    def table(self) -> Array:
        """The descriptors as numbers, a row for each choice."""
        return as_table(self.choices, self.descriptors)

    def number(self, value: Any) -> float:
        """Find a choice.

        Args:
            value: One of the choices.

        Returns:
            Its position, from 0.

        Raises:
            InvalidValue: If it is not a choice.
        """
        position = self._positions.get(identity(value))
        if position is not None:
            return position
        for position, choice in enumerate(self.choices):
            if (choice == value) is True:  # 2.0 for 2; arrays compare to arrays
                return position
        raise InvalidValue(f"{value!r} is not a choice. {hint(value, self.choices)}")

    def value(self, number: float) -> Any:
        """Look up a choice.

        Args:
            number: A position, which is rounded.

        Returns:
            The choice there.
        """
        return self.choices[round(number)]

    @cached_property
    def _positions(self) -> dict[object, int]:
        return {identity(choice): position for position, choice in enumerate(self.choices)}

    def __getstate__(self) -> dict[str, Any]:
        # Positions of unhashable choices go by address, which a copy does not share.
        return {name: value for name, value in vars(self).items() if name != "_positions"}


Dimension = Real | Integer | Categorical


def _decimal(number: float) -> Decimal:
    return Decimal(int(number) if isinstance(number, Integral) else repr(float(number)))


def identity(choice: Any) -> object:
    """Return a key that tells `True`, `1` and `1.0` apart, although Python calls them equal."""
    if isinstance(choice, np.generic):
        choice = choice.item()
    if isinstance(choice, tuple | list):
        return type(choice), tuple(map(identity, choice))
    if isinstance(choice, dict):
        return dict, frozenset((identity(key), identity(value)) for key, value in choice.items())
    return (type(choice), choice) if is_hashable(choice) else id(choice)


def range_in_words(dimension: Dimension) -> str:
    if isinstance(dimension, Categorical):
        more = len(dimension.choices) - _CHOICES_SHOWN
        return f"one of {', '.join(map(str, dimension.choices[:_CHOICES_SHOWN]))}" + f" and {more:,} more" * (more > 0)
    is_whole = isinstance(dimension, Integer)
    step = f" in steps of {dimension.step:g}" if dimension.step and (dimension.step != 1 or not is_whole) else ""
    ends = f"from {dimension.low:.15g} to {dimension.high:.15g}"
    return f"{'a whole number ' * is_whole}{ends}{step}{', on a log scale' * dimension.log}"
