"""Finding columns by their headings, which people spell in many ways."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

from fbmco._utils.checks import hint
from fbmco.errors import InvalidValue
from fbmco.tables.layout import folded
from fbmco.tables.table import Table

PREFIX = re.compile(r"^(params?|values|user_attrs)_(?=\D)")  # as Optuna and scikit-learn write them
_UNIT = re.compile(r"(.+?) ?(?:\(([^()]*)\)|\[(?!\d+\])([^\[\]]*)\]|(?: / ?|, )([^ ,]{1,8})|(%|°[cf]))")


def parts(heading: Any) -> tuple[str, str]:
    """Split a heading into stem and unit: "reaction time" and "min" for "params_Reaction_time (min)"."""
    text = PREFIX.sub("", folded(str(heading)[:200]))
    found = _UNIT.fullmatch(text)
    stem, unit = (found[1], "".join(filter(None, found.groups()[1:]))) if found else (text, "")
    return " ".join(re.split(r"[\s_]+", stem)).strip(), unit.replace(" ", "")


class Headings:
    """The column of each name that is found in a table. No column serves two names."""

    def __init__(self, table: Table) -> None:
        self._table = table
        self.columns: dict[Any, int] = {}
        self.guesses: list[str] = []
        self._by_spelling: list[dict[str, list[int]]] = [defaultdict(list) for _ in _SPELLINGS]
        for at in range(len(table.header)):
            for index, spell in zip(self._by_spelling, _SPELLINGS, strict=True):
                index[spell(table.heading(at))].append(at)
        self._taken: set[int] = set()

    @property
    def spare(self) -> list[int]:
        return [at for at in range(len(self._table.header)) if at not in self._taken]

    def spare_headings(self) -> list[str]:
        return list(filter(None, map(self._table.heading, self.spare)))

    def assign(self, key: Any, heading: str) -> int:
        """Assign a column that the user has named, or raise."""
        self.find({key: [heading]})
        if key not in self.columns:
            others = self.spare_headings()
            advice = hint(heading, others) if others else ""
            raise InvalidValue(f'{self._table.name} has no column "{heading}". {advice}')
        return self.columns[key]

    def listed(self, names: str | Iterable[str], aliases: Mapping[str, str]) -> list[int]:
        """Find the columns that the user has named. Commas part them, except within a heading like "1,4-dioxane"."""
        found = []
        for text in [names] if isinstance(names, str) else map(str, names):
            pieces = text.split(",")
            while pieces:
                joined = [",".join(pieces[: end + 1]).strip() for end in range(len(pieces))]
                known = (
                    name for name in reversed(joined) if name in aliases or parts(name)[0] in self._by_spelling[-1]
                )
                name = next((name for name in known if self._is_whole(name, joined[0])), joined[0])
                found.append(self.assign(key := object(), aliases.get(name, name)))
                self.release(key)
                del pieces[: name.count(",") + 1]
        return found

    def _is_whole(self, name: str, first: str) -> bool:
        """Tell the heading "Time, min" from the two headings "Time, pH"."""
        return name == first or "," in parts(name)[0] or folded(name) in self._by_spelling[1]

    def find(self, wanted: Mapping[Any, Sequence[str]], loosely: bool = True) -> None:
        """Assign each key a column with one of its headings, the most exact spellings first."""
        for index, spell in list(zip(self._by_spelling, _SPELLINGS, strict=True))[: None if loosely else -1]:
            for key, headings in wanted.items():
                for heading in headings:
                    found = [at for at in index.get(spell(heading), ()) if at not in self._taken]
                    if found and key not in self.columns and heading.strip():
                        self._take(key, heading, found, headings if spell is _SPELLINGS[-1] else ())

    def release(self, key: Any) -> None:
        self._taken.remove(self.columns.pop(key))

    def _take(self, key: Any, heading: str, found: list[int], loosely: Sequence[str]) -> None:
        table = self._table
        how = f'`columns={{"{heading}": ...}}`'
        if len(found) > 1:
            advice = f"Choose one with {how}." if loosely else "Rename all but one."
            raise InvalidValue(f'{table.name} has {len(found)} columns named "{heading}". {advice}')
        own = table.heading(found[0])
        for known in loosely:
            if parts(known)[1] not in ("", parts(own)[1]) and parts(own)[1]:
                raise InvalidValue(
                    f'{table.name} has "{own}" where the study has "{known}". Convert the values and rename the '
                    f"column, or if the units are the same, name it with {how}."
                )
        if loosely and PREFIX.sub("", own) != heading:
            self.guesses.append(f'The column "{own}" was taken for "{heading}".')
        self.columns[key] = found[0]
        self._taken.add(found[0])


_SPELLINGS: tuple[Callable[[str], str], ...] = (str.strip, folded, lambda heading: parts(heading)[0])
