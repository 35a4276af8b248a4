"""The distribution of an uncertain input or of a scatter, and its description as plain data."""

from __future__ import annotations

import inspect
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from fbmco._utils.checks import hint, is_number
from fbmco._utils.global_state import isolated_imports
from fbmco._utils.types import Array
from fbmco.errors import InvalidValue

_SCORES = np.linspace(-7, 7, 561)  # of a standard normal, at which a distribution without a name is tabulated


class Distribution:
    """One random number, from one of SciPy's distributions in the old style or the new."""

    def __init__(self, given: Any) -> None:
        is_frozen = hasattr(given, "dist") or getattr(given, "numargs", 0) == 0
        quantiles = getattr(given, "icdf", None) or getattr(given, "ppf", None)
        if isinstance(given, type) or not (quantiles and is_frozen):
            raise InvalidValue(
                f"{repr(given)[:80]} is no distribution with its arguments, like scipy.stats.norm(0, 1)."
            )
        self._given, self._quantiles = given, quantiles
        if np.ndim(median := quantiles(0.5)):
            raise InvalidValue("its distribution has several variables. Give each one a name of its own.")
        if not np.isfinite(median):
            raise InvalidValue("its distribution has invalid arguments, such as a scale that is not positive.")

    def at(self, scores: Array) -> Array:
        """Return the values at the same quantiles as these of a standard normal."""
        return np.asarray(self._quantiles(special.ndtr(np.clip(scores, _SCORES[0], _SCORES[-1]))), dtype=float)

    @property
    def has_mean(self) -> bool:
        """Whether the tails are lighter than a Cauchy's, whose quantiles grow as one over the tail's chance."""
        scores = np.array([[-6.0, -5.0], [6.0, 5.0]])
        far, near = (np.abs(self.at(scores) - self.at(np.zeros(1))) * special.ndtr(-np.abs(scores))).T
        return bool(np.all((far <= 0.9 * near) | (near == 0)))

    def to_plain(self) -> dict[str, Any]:
        """Give its name in `scipy.stats` and its arguments or, if it has no name, a table of its quantiles."""
        given, stats = self._given, scipy_stats()
        family = getattr(given, "dist", given)
        if type(getattr(stats, name := getattr(family, "name", ""), None)) is type(family):
            arguments = dict(zip(_argument_names(family), getattr(given, "args", ()), strict=False))
            arguments |= getattr(given, "kwds", {})
        elif _is_new_family(getattr(stats, name := type(given).__name__, None)):
            arguments = {each: getattr(given, each) for each in _argument_names(type(given))}
        else:
            return {"quantiles": [float(f"{value:.10g}") for value in self.at(_SCORES)]}
        return {"distribution": name} | {each: float(value) for each, value in arguments.items()}


def from_plain(plain: Mapping[str, Any]) -> Any:
    """Make the distribution that `to_plain` or a space file describes. Only a distribution's name is ever called."""
    if plain.keys() == {"quantiles"} and np.shape(plain["quantiles"]) == _SCORES.shape:
        return _Tabulated(tuple(plain["quantiles"]))
    stats, arguments = scipy_stats(), dict(plain)
    families = {
        name: each
        for name, each in vars(stats).items()
        if isinstance(each, stats.rv_continuous | stats.rv_discrete) or _is_new_family(each)
    }
    if (name := str(arguments.pop("distribution", None))) not in families:
        raise InvalidValue(f'it needs values, or a distribution of scipy.stats, not "{name}". {hint(name, families)}')
    names = _argument_names(families[name])
    if arguments.keys() - names or not all(map(is_number, arguments.values())):
        raise InvalidValue(f"{name} takes the numbers {', '.join(names)}, but got {arguments}.")
    try:
        return families[name](**arguments)
    except (TypeError, ValueError):
        raise InvalidValue(f"{name} lacks an argument. It takes {', '.join(names)}.") from None


@dataclass(frozen=True, repr=False)
class _Tabulated:
    values: tuple[float, ...]

    def ppf(self, chances: Array) -> Array:
        scores = special.ndtri(chances)
        if len(set(self.values)) < len(self.values) / 2:  # a discrete one has no values in between
            return np.take(self.values, np.searchsorted(_SCORES[1:] - np.diff(_SCORES) / 2, scores))
        return np.interp(scores, _SCORES, self.values)

    def __repr__(self) -> str:
        return "<a table of quantiles>"


def _is_new_family(given: Any) -> bool:
    return hasattr(given, "icdf") and given.__name__ != "Mixture"


def _argument_names(family: Any) -> list[str]:
    if isinstance(family, type):
        parameters = inspect.signature(family.__init__).parameters.values()  # type: ignore[misc]
        return [each.name for each in parameters if each.kind is each.KEYWORD_ONLY]
    return [*(family.shapes or "").replace(",", " ").split(), "loc", "scale"]


def scipy_stats() -> Any:
    with isolated_imports():  # it takes a while, and most studies never need it
        from scipy import stats
    return stats
