"""Translate scikit-learn's lists and distributions to a space.

Choices become their positions, since they can be estimators, which `clone` copies and which compare by identity.
"""

from __future__ import annotations

import math
import numbers
import pickle
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

import fbmco as fb
from fbmco._utils.checks import hint
from fbmco._utils.types import Params
from fbmco.errors import InvalidValue
from fbmco.loop.renaming import Searched, searched_in
from fbmco.space.conditions import AnyOf
from fbmco.space.dimensions import Dimension

_ALTERNATIVE = "alternative "  # the space keeps it from being the name of an estimator's parameter
_LEVELS = 1000  # values that stand for a distribution which is discrete, or can only be drawn from
_MAX_DRAWN_CHOICES = 50  # where those have no order, and so each has to be tried


@dataclass(frozen=True)
class _Parameter:
    dimension: Dimension
    choices: list[Any] | None = None
    distribution: Any = None  # whose quantile is searched

    def setting(self, value: Any) -> Any:
        if self.choices is not None:
            return self.choices[value]
        return value if self.distribution is None else float(self.distribution.ppf(value))

    def value(self, setting: Any) -> Any:
        """Invert `setting`, or return None. A number between listed ones gets the nearest's position."""
        is_number = isinstance(setting, numbers.Real) and not isinstance(setting, bool)
        if self.choices is not None:
            if positions := _positions(setting, self.choices):
                return positions[0]
            is_between = is_number and _are_ordered(self.choices) and min(self.choices) < setting < max(self.choices)
            return int(np.abs(np.subtract(self.choices, setting)).argmin()) if is_between else None
        if self.distribution is None or not is_number:
            return setting if is_number else None
        low, high = self.distribution.support()
        scale = self.dimension.scale()
        return float(np.clip(self.distribution.cdf(setting), scale.low, scale.high)) if low <= setting <= high else None


class Translation:
    """A `space`, and the mapping between its params and the estimator's settings."""

    def __init__(self, space: Any, random_state: np.random.RandomState) -> None:
        self._mappings: list[dict[str, tuple[str, _Parameter]]] = []  # for each alternative, by the estimator's names
        self.space = space if isinstance(space, fb.Space) else self._read(space, random_state)
        if self.space.is_uncertain:
            raise InvalidValue("An estimator's settings are exact. Drop the scatter or the Uncertain input.")

    def _read(self, space: Any, random_state: np.random.RandomState) -> fb.Space:
        alternatives = list(space) if isinstance(space, list | tuple) else [space]
        if not alternatives or not all(isinstance(each, Mapping) for each in alternatives):
            raise InvalidValue(f"space must be a dict of parameters, or a list of such dicts, but is {space!r}.")
        dimensions: dict[str, Dimension] = {_ALTERNATIVE: fb.Categorical(range(len(alternatives)))}
        for index, alternative in enumerate(alternatives):
            prefix = f"{index} " if len(alternatives) > 1 else ""
            parameters = {name: _parameter(name, given, random_state) for name, given in alternative.items()}
            for name, parameter in parameters.items():
                when = {prefix + parent: wanted for parent, wanted in _condition(name, parameters).items()}
                if prefix:
                    when[_ALTERNATIVE] = index
                dimensions[prefix + name] = replace(parameter.dimension, when=when)
            self._mappings.append({name: (prefix + name, parameter) for name, parameter in parameters.items()})
        return fb.Space(dimensions)

    def searched(self) -> Searched:
        """Return the estimator's names for the parameters of all alternatives, with their choices."""
        found: dict[str, list[Any]] = {}
        for name, (_, parameter) in (pair for mapping in self._mappings for pair in mapping.items()):
            found.setdefault(name, []).extend(parameter.choices or ())
        return found if self._mappings else searched_in(self.space)

    def settings_of(self, params: Params) -> Params:
        if not self._mappings:
            return dict(params)
        mapping = self._mappings[params[_ALTERNATIVE]]
        return {name: parameter.setting(params[key]) for name, (key, parameter) in mapping.items() if key in params}

    def params_of(self, settings: Params) -> Params:
        """Convert settings to params of the alternative that fits best. One that does not fit becomes None."""
        if not self._mappings:
            choices = {name: list(getattr(self.space.dimensions.get(name), "choices", ())) for name in settings}
            return settings | {n: choices[n][at] for n in settings for at in _positions(settings[n], choices[n])[:1]}
        options = [
            {key: parameter.value(settings[name]) for name, (key, parameter) in mapping.items() if name in settings}
            | ({_ALTERNATIVE: index} if self._mappings[1:] else {})
            for index, mapping in enumerate(self._mappings)
        ]
        return max(options, key=lambda own: sum(-1 if v is None else 1 for v in own.values()))

    def guess_of(self, settings: Params) -> Params:
        params = self.params_of(settings)
        mapping = self._mappings[params.get(_ALTERNATIVE, 0)] if self._mappings else {}
        for name in settings if mapping else ():
            if name not in mapping:
                raise InvalidValue(f'The guess {settings} has "{name}", which is not searched. {hint(name, mapping)}')
            key, parameter = mapping[name]
            value, scale = params[key], parameter.dimension.scale()
            is_clipped = parameter.distribution and value in (scale.low, scale.high)
            is_moved = is_clipped and not np.isclose(parameter.setting(value), settings[name], rtol=1e-3, atol=1e-5)
            if value is None or is_moved:
                raise InvalidValue(f'In the guess {settings}, "{name}" is outside the space. Change or drop it.')
        return params


def _parameter(name: str, given: Any, random_state: np.random.RandomState) -> _Parameter:
    if isinstance(given, fb.Categorical):
        fb.Space({name: replace(given, when=None)})  # or refuse it by its name
        return _Parameter(replace(given, choices=range(len(given.choices))), list(given.choices))
    if isinstance(given, Dimension):
        return _Parameter(given)
    if hasattr(given, "ppf") and hasattr(given, "support"):
        return _of_distribution(given)
    if hasattr(given, "rvs"):
        draws = [given.rvs(random_state=random_state) for _ in range(_LEVELS)]
        return _of_list(draws, most_unordered=_MAX_DRAWN_CHOICES)
    if isinstance(given, str) or not isinstance(given, Iterable):
        raise InvalidValue(f'"{name}" must be a list, a distribution or a parameter of fbmco, not {given!r}.')
    return _of_list(list(given))


def _of_distribution(distribution: Any) -> _Parameter:
    base = getattr(distribution, "dist", distribution)
    low, high = distribution.support()
    if getattr(base, "name", "") == "randint":
        return _Parameter(fb.Integer(int(low), int(high)))
    if hasattr(base, "xk"):  # rv_discrete(values=...), perhaps shifted
        listed = base.xk[base.pk > 0]
        return _of_list((listed if low == base.xk.min() else listed + (low - base.xk.min())).tolist())
    if hasattr(distribution, "pmf"):
        quantiles = distribution.ppf((np.arange(_LEVELS) + 0.5) / _LEVELS).tolist()
        return _of_list([int(value) if value.is_integer() else value for value in quantiles])
    # Searching the quantile keeps the distribution's scale. Its ends, such as C = 0, are often not allowed.
    below, above = (1e-3 if np.isinf(end) else 1e-6 for end in (low, high))
    return _Parameter(fb.Real(below, 1 - above), distribution=distribution)


def _of_list(values: list[Any], most_unordered: float = math.inf) -> _Parameter:
    """Make a parameter of the distinct values. 1 and 1.0 differ, as they do to `max_features`."""
    ordered = _are_ordered(values)
    choices: list[Any] = []
    if ordered:
        choices = sorted({(type(value), value): value for value in values}.values())
    else:
        for value in values:
            if len(choices) < most_unordered and not any(_is_copy(value, choice) for choice in choices):
                choices.append(value)
    return _Parameter(fb.Categorical(range(len(choices)), ordered=ordered), choices)


def _are_ordered(values: list[Any]) -> bool:
    return all(isinstance(v, numbers.Real) and not isinstance(v, bool) and not math.isnan(v) for v in values)


def _condition(name: str, parameters: Mapping[str, _Parameter]) -> dict[str, Any]:
    when = parameters[name].dimension.when or {}
    if not isinstance(when, Mapping):
        raise InvalidValue(f'"{name}": when must look like {{"parent": value}}, not {when!r}.')
    condition = dict(when)
    for parent, wanted in when.items():
        choices = parameters[parent].choices if parent in parameters else None
        if choices is None:
            continue
        several = isinstance(wanted, list | tuple | set | frozenset | range) and not _positions(wanted, choices)
        condition[parent] = AnyOf()
        for value in wanted if several else [wanted]:
            if not (positions := _positions(value, choices)):
                raise InvalidValue(
                    f'"{name}": in its condition on "{parent}", {value!r} is not a choice. {hint(value, choices)}'
                )
            condition[parent] += positions
    return condition


def _positions(value: Any, choices: list[Any]) -> list[int]:
    """Find the value's copies among the choices, or else what equals it, as 2.0 does 2."""
    copies = [position for position, choice in enumerate(choices) if _is_copy(value, choice)]
    if copies or not np.isscalar(value):
        return copies
    return [position for position, choice in enumerate(choices) if np.isscalar(choice) and choice == value]


def _is_copy(a: Any, b: Any) -> bool:
    if a is b or type(a) is not type(b):
        return a is b
    if isinstance(a, dict):
        return a.keys() == b.keys() and all(_is_copy(a[key], b[key]) for key in a)
    if isinstance(a, list | tuple):
        return len(a) == len(b) and all(map(_is_copy, a, b))
    if isinstance(a, float):
        return a == b or (math.isnan(a) and math.isnan(b))
    if hasattr(a, "get_params") and not isinstance(a, type) and not _is_frozen(a):
        return _is_copy(a.get_params(deep=False), b.get_params(deep=False))
    if isinstance(a, np.ndarray) or np.isscalar(a):
        return np.array_equal(a, b)
    try:
        return pickle.dumps(a) == pickle.dumps(b)
    except Exception:  # such as a lambda, which a copy shares
        return False


def _is_frozen(estimator: Any) -> bool:
    """Detect an estimator that is its own clone, and so keeps what it was fitted to."""
    return hasattr(estimator, "__sklearn_clone__") and estimator.__sklearn_clone__() is estimator
