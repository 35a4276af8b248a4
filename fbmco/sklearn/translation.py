"""scikit-learn's lists and distributions as a space of ours.

Choices become their positions, since they can be estimators, which `clone` copies and which compare by identity.
"""

from __future__ import annotations

import math
import numbers
import pickle
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

import fbmco as fb
from fbmco._checks import hint
from fbmco._types import Params
from fbmco.errors import InvalidValue
from fbmco.space.conditions import AnyOf
from fbmco.space.dimensions import Dimension

_ALTERNATIVE = "alternative "  # the space keeps it from being the name of an estimator's parameter
_LEVELS = 1000  # values that stand for a distribution which is discrete, or can only be drawn from
_MOST_DRAWN_CHOICES = 50  # where those have no order, and so each has to be tried


@dataclass(frozen=True)
class _Parameter:
    dimension: Dimension
    choices: list[Any] | None = None
    distribution: Any = None  # whose quantile is searched

    def setting(self, value: Any) -> Any:
        if self.choices is not None:
            return self.choices[value]
        return value if self.distribution is None else float(self.distribution.ppf(value))


def translate(space: Any, random_state: np.random.RandomState) -> tuple[fb.Space, Callable[[Params], Params]]:
    """A space of ours, and the function from its params to the estimator's."""
    if isinstance(space, fb.Space):
        return space, dict
    alternatives = list(space) if isinstance(space, list | tuple) else [space]
    if not alternatives or not all(isinstance(each, Mapping) for each in alternatives):
        raise InvalidValue(f"space must be a dict of parameters, or a list of such dicts, but is {space!r}.")
    dimensions: dict[str, Dimension] = {_ALTERNATIVE: fb.Categorical(range(len(alternatives)))}
    meanings: dict[str, tuple[str, _Parameter]] = {}
    for index, alternative in enumerate(alternatives):
        prefix = f"{index} " if len(alternatives) > 1 else ""
        parameters = {name: _parameter(name, given, random_state) for name, given in alternative.items()}
        for name, parameter in parameters.items():
            when = {prefix + parent: wanted for parent, wanted in _condition(name, parameters).items()}
            if prefix:
                when[_ALTERNATIVE] = index
            dimensions[prefix + name] = replace(parameter.dimension, when=when)
            meanings[prefix + name] = name, parameter

    def settings_of(params: Params) -> Params:
        return {name: parameter.setting(params[key]) for key, (name, parameter) in meanings.items() if key in params}

    return fb.Space(dimensions), settings_of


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
        return _of_list(draws, most_unordered=_MOST_DRAWN_CHOICES)
    if isinstance(given, str) or not isinstance(given, Iterable):
        raise InvalidValue(f'"{name}" must be a list, a distribution or a parameter of fbmco, not {given!r}.')
    return _of_list(list(given))


def _of_distribution(distribution: Any) -> _Parameter:
    family = getattr(distribution, "dist", distribution)
    low, high = distribution.support()
    if getattr(family, "name", "") == "randint":
        return _Parameter(fb.Integer(int(low), int(high)))
    if hasattr(family, "xk"):  # rv_discrete(values=...), perhaps shifted
        listed = family.xk[family.pk > 0]
        return _of_list((listed if low == family.xk.min() else listed + (low - family.xk.min())).tolist())
    if hasattr(distribution, "pmf"):
        quantiles = distribution.ppf((np.arange(_LEVELS) + 0.5) / _LEVELS).tolist()
        return _of_list([int(value) if value.is_integer() else value for value in quantiles])
    # Searching the quantile keeps the distribution's scale. Its ends, such as C = 0, are often not allowed.
    below, above = (1e-3 if np.isinf(end) else 1e-6 for end in (low, high))
    return _Parameter(fb.Real(below, 1 - above), distribution=distribution)


def _of_list(values: list[Any], most_unordered: float = math.inf) -> _Parameter:
    """Each value once. 1 and 1.0 are two, as they are to `max_features`."""
    ordered = all(isinstance(v, numbers.Real) and not isinstance(v, bool) and not math.isnan(v) for v in values)
    choices: list[Any] = []
    if ordered:
        choices = sorted({(type(value), value): value for value in values}.values())
    else:
        for value in values:
            if len(choices) < most_unordered and not any(_is_copy(value, choice) for choice in choices):
                choices.append(value)
    return _Parameter(fb.Categorical(range(len(choices)), ordered=ordered), choices)


def _condition(name: str, parameters: Mapping[str, _Parameter]) -> dict[str, Any]:
    """A parameter's `when`, with the position of each choice that it names."""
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
    """The value's copies among the choices, or else what equals it, as 2.0 does 2."""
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
    if hasattr(a, "get_params") and not isinstance(a, type):
        return _is_copy(a.get_params(deep=False), b.get_params(deep=False))
    if isinstance(a, np.ndarray) or np.isscalar(a):
        return np.array_equal(a, b)
    try:
        return pickle.dumps(a) == pickle.dumps(b)
    except Exception:  # such as a lambda, which a copy shares
        return False
