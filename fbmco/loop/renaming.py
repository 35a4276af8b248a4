"""Parameters and choices that an earlier study knew by other names: notice them, and map them."""

from __future__ import annotations

import difflib
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from numbers import Number
from typing import Any

from fbmco._utils.urls import guarded
from fbmco.errors import InvalidValue
from fbmco.problem import Source
from fbmco.space import Categorical, Space
from fbmco.storage.serialization import describe

Searched = Mapping[str, Sequence[Any]]  # each parameter's choices, of which a range has none
_SHOWN = 6
_ALIKE = 0.6  # difflib's own threshold for a close match


@dataclass(frozen=True)
class Renamed:
    """An earlier study for `learn_from`, with the new names of its parameters and choices.

    Args:
        study: Anything that `learn_from` takes. The new names apply to each of several studies.
        names: Each old name's new one, as in `{"lr": "learning_rate"}`. None leaves a parameter out.
        choices: The same for the choices of a parameter, under its new name: `{"solvent": {"EtOH": "ethanol"}}`.

    Raises:
        InvalidValue: If `names` or `choices` is not such a dict.
    """

    study: Any
    names: Mapping[str, str | None] = field(default_factory=dict)
    choices: Mapping[str, Mapping[Any, Any]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if not (isinstance(self.names, Mapping) and all(isinstance(new, str | None) for new in self.names.values())):
            example = '{"old": "new"}, and choices go in choices='
            raise InvalidValue(f"Renamed got the names {self.names!r}. They must look like {example}.")
        if not (isinstance(self.choices, Mapping) and all(isinstance(each, Mapping) for each in self.choices.values())):
            example = '{"parameter": {"old": "new"}}'
            raise InvalidValue(f"Renamed got the choices {self.choices!r}. They must look like {example}.")
        object.__setattr__(self, "study", guarded(self.study))

    def apply(self, source: Source, again: bool = False) -> Source:
        """Rename the params of an earlier study.

        Args:
            source: The earlier study's trials, as read for transfer learning.
            again: Whether it may have the new names already, which are then kept.

        Returns:
            A copy with the new names.
        """

        def by_text(pairs: Mapping[Any, Any]) -> dict[str, Any]:
            new = set(map(_text, pairs.values())) if again else set()
            return {_text(old): each for old, each in pairs.items() if _text(old) not in new}

        names = by_text(self.names)
        choices = {name: by_text(pairs) for name, pairs in self.choices.items()}
        params = []
        for old in source.params:
            own = {name: value for name, value in old.items() if name not in names}
            own |= {names[name]: value for name, value in old.items() if names.get(name) is not None}
            params.append(own | {n: pairs.get(_text(own[n]), own[n]) for n, pairs in choices.items() if n in own})
        return replace(source, params=params)


def searched_in(space: Space) -> Searched:
    return {
        name: dimension.choices if isinstance(dimension, Categorical) and is_modelled else ()
        for (name, dimension), is_modelled in zip(space.dimensions.items(), space.modelled, strict=True)
    }


def check_names(source: Source, searched: Searched) -> None:
    """Refuse a source with a parameter that may have been renamed, as all that it knows of that would go unused."""
    used = dict.fromkeys(name for params in source.params for name in params)
    if (old := _lacking(used, searched)) and _lacking(searched, used):
        raise InvalidValue(f"{describe_mismatch(source, searched)}. If {old[0]!r} is gone, rename it to `None`.")


def describe_mismatch(source: Source, searched: Searched) -> str:
    """Say what may have been renamed since a source was made, and how to map it. Return "" if nothing was.

    That takes a name on each side that the other lacks. It is never assumed: T is not t, nor Co CO.
    """
    used = dict.fromkeys(name for params in source.params for name in params)
    old_names, new_names = _lacking(used, searched), _lacking(searched, used)
    names = _likeliest(old_names, new_names)
    faults = [f"{_listed(old_names)} where this space has {_listed(new_names)}"] if names else []
    choices = {}
    for name, before in ({name: name for name in searched} | {new: old for old, new in names.items()}).items():
        values = [params[before] for params in source.params if before in params] if searched[name] else []
        old, new = _lacking(values, searched[name]), _lacking(searched[name], values)
        if _seem_renamed(old, new, len(searched[name])):
            choices[name] = _likeliest(old, new)
            faults.append(f'for "{name}" the choices {_listed(old)} where this space has {_listed(new)}')
    if not faults:
        return ""
    arguments = [repr(names)] * bool(names) + [f"choices={choices!r}"] * bool(choices)
    how = f"`learn_from=fbmco.Renamed(study, {', '.join(arguments)})`"
    return f"{source.name} has {', and '.join(faults)}. Those go unused. If they were renamed, say so, as in {how}"


def _seem_renamed(old: Sequence[Any], new: Sequence[Any], count: int) -> bool:
    """Tell renamed choices from a mere other selection: all `count` differ, as many came as went, or two look alike."""
    if not (old and new and any(isinstance(each, str) for each in (*old, *new))):  # other numbers are other values
        return False
    return len(new) in (count, len(old)) or any(_similarity(*pair) >= _ALIKE for pair in _likeliest(old, new).items())


def _similarity(old: Any, new: Any) -> float:
    return difflib.SequenceMatcher(None, _text(old).casefold(), _text(new).casefold()).ratio()


def _text(value: Any) -> str:
    """Spell a choice, so that a command line can name it, and so can a file that only describes an object."""
    return str(value) if isinstance(value, str | Number) else describe(value)


def _lacking(values: Iterable[Any], others: Collection[Any]) -> list[Any]:
    """List the distinct values that are not among the others."""
    known = set(map(_text, others))
    strings = {other for other in others if isinstance(other, str)}
    distinct = {(isinstance(value, str), _text(value)): value for value in values}
    # The text "1" is not the number 1.
    return [
        value for (is_text, text), value in distinct.items() if text not in (strings if is_text else known - strings)
    ]


def _likeliest(old: Sequence[Any], new: Sequence[Any]) -> dict[Any, Any]:
    """Pair the first few old names with the new ones that are spelt most like them."""
    pairs = [(_text(before), after) for before in old[:_SHOWN] for after in new[:1000]]
    pairs.sort(key=lambda pair: -_similarity(*pair))
    found: dict[Any, Any] = {}
    for before, after in pairs:
        if before not in found and not any(after is taken for taken in found.values()):
            found[before] = after
    return found


def _listed(values: Sequence[Any]) -> str:
    more = len(values) - _SHOWN
    return ", ".join(map(repr, values[:_SHOWN])) + f" and {more:,} more" * (more > 0)
