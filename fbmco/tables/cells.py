"""Reading numbers and choices as people and spreadsheets write them."""

from __future__ import annotations

import functools
import math
import numbers
import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from contextlib import suppress
from decimal import Decimal
from typing import Any

from fbmco._utils.checks import hint
from fbmco.errors import InvalidValue
from fbmco.space import Categorical
from fbmco.space.dimensions import EXACT_FLOATS
from fbmco.tables.layout import folded, labels
from fbmco.tables.table import is_empty

_BLANK = re.compile(r"[-–—_.…•*]*|#?n/?a|none|null")  # Minitab marks a gap with *, and JMP with a dot
# What people, and formulas that lack their inputs, put where a number is still to come.
NOT_YET = re.compile(
    r"\W*(pending|awaiting|waiting|running|queued|planned|scheduled|ongoing|in[ _-]progress|to[ -]?do|tb[acd]"
    r"|t\.b\.[acd]|to be|not (yet|run|done|measured|started))\b(\D*|\D*\(.*\))|\?+|#div/0!"
)
FAILURES = {"failed", "fail", "error", "crashed", "nan", "inf", "-inf", "infinity", "-infinity"}
UNFILLED = "(blank)"  # the choice, if there is such a one, that an empty cell stands for
_LONGEST_NUMBER = 400  # characters
_PLAIN = re.compile(r"-?\d+(\.\d+)?(e[+-]?\d{1,3})?", re.ASCII)
_PATTERNS = {
    decimal: re.compile(
        rf"[+-]?(([1-9]\d{{0,2}}([{group} '’]\d{{3}})+|\d+)([{decimal}]\d*)?|[{decimal}]\d+)(e[+-]?\d{{1,4}})?",
        re.ASCII,
    )
    for decimal, group in (".,", ",.")
}
# A currency before the number, or one word after it that starts like a unit.
_DECORATED = re.compile(
    r"([+\-−]?)([$€£¥₹]?) ?([+\-−]?[\d.,][\d.,'’ ]*?(?:[eE][+\-−]?\d+)?)"
    r" ?((?:[%‰°$€£¥₹]|[^\W\d_])(?:%|[^\s\d]| [%CF])*[\d]?)?"
)
_CODE_HEADING = re.compile(r"(.*[\W_])?(id|code|cat|catalog(ue)?|sku|part|item|article|ref|version|no|nr|#)\.?")


def is_blank(cell: Any) -> bool:
    """Detect a cell that is empty, or says in words that it has no number."""
    if not isinstance(cell, str) or len(cell) > 40 or cell[-1:].isdigit():
        return is_empty(cell)
    return bool(_BLANK.fullmatch(word := folded(cell)) or NOT_YET.fullmatch(word))


def is_number(cell: Any) -> bool:
    return bool(_parse(cell)[0]) if isinstance(cell, str) else _is_real(cell)


def is_mostly_numbers(cells: Sequence[Any]) -> bool:
    """Detect a numeric column. It may have a few cells such as "n.d.", but not codes such as "1a" and "2b"."""
    present = [cell for cell in cells if not is_blank(cell)]
    numbers = [cell for cell in present if is_number(cell)]
    endings = Counter(re.sub(r"[\d\s.,+\-−eE']", "", cell) if isinstance(cell, str) else "" for cell in numbers)
    is_coded = all(re.fullmatch("[a-z]?" if len(endings) > 1 else "[abcf]", ending) for ending in endings)
    return bool(numbers) and len(numbers) >= 0.6 * len(present) and not (is_coded and 2 * endings[""] < len(numbers))


def holds_codes(heading: str, cells: Iterable[Any]) -> bool:
    """Detect codes that would lose their zeros as numbers: 00417, or 1001.10 beside 1001.1."""
    texts = {cell.strip() for cell in cells if isinstance(cell, str)}
    padded = [text for text in texts if re.fullmatch(r"0\d[\d.]*|\d+\.\d*[1-9]0+", text)]
    if _CODE_HEADING.fullmatch(folded(heading)):
        return bool(padded)
    return any(re.match(r"0\d\d", text) or (text.find(".") > 3 and text.rstrip("0") in texts) for text in padded)


def marks_in(cells: Iterable[Any]) -> set[str]:
    """Return the decimal marks of the unambiguous cells."""
    readings = (_parse(cell)[0] for cell in cells if isinstance(cell, str))
    return {mark for found in readings if len(found) == 1 for mark in found}


def number_or_none(cell: Any, mark: str) -> float | None:
    return NumberReader.of([cell], mark, None).or_none(cell)


class NumberReader:
    """A number parser. The decimal `marks` of other cells disambiguate 1,234, or else the user must.

    With no such evidence a mark is a decimal one only where it is the `usual` one for the kind of file.
    Every number must have the same `unit`, and is read as it is shown.
    """

    def __init__(self, marks: set[str], usual: str, decimal: str | None, unit: str = "") -> None:
        self._given = decimal
        self._marks = {decimal} if decimal else marks
        self._usual = usual
        self.unit = unit
        self.shift = 0  # decimal places to the right, for percentages that stand for fractions
        self.guess = ""  # the first ambiguous reading, in words

    @classmethod
    def of(cls, cells: Iterable[Any], usual: str, decimal: str | None, elsewhere: Iterable[str] = ()) -> NumberReader:
        """Build a column's reader. The marks from `elsewhere` apply if it has none of its own."""
        cells = list(cells)
        units = Counter(_parse(cell)[1] if isinstance(cell, str) else "" for cell in cells if is_number(cell))
        return cls(marks_in(cells) or set(elsewhere), usual, decimal, max(units, key=units.__getitem__, default=""))

    @property
    def mark(self) -> str:
        return next(iter(self._marks)) if len(self._marks) == 1 else self._usual

    def __call__(self, cell: Any) -> float:
        return float(self.exact(cell))

    def or_none(self, cell: Any) -> float | None:
        with suppress(InvalidValue):
            return self(cell)
        return None

    def whole(self, cell: Any) -> int | float:
        """Parse an integer parameter's cell, keeping every digit of a whole number."""
        number = self.exact(cell)
        if not math.isfinite(float(number)) or number != number.to_integral_value():
            return float(number)
        rounded = "e" in cell.lower() if isinstance(cell, str) else not isinstance(cell, numbers.Integral)
        if rounded and abs(number) > 2 * EXACT_FLOATS:
            raise InvalidValue(f"{cell} may have lost its last digits. Write all of them, in a cell formatted as text.")
        return int(number)

    def exact(self, cell: Any) -> Decimal:
        readings, unit = _parse(cell) if isinstance(cell, str) else ({}, "")
        if _is_real(cell):
            number = Decimal(int(cell) if isinstance(cell, numbers.Integral) else repr(float(cell)))
        else:
            number = self._resolve(cell, readings)
        if unit != self.unit and (number or unit):
            others = f"are in {self.unit}" if self.unit else "have no unit"
            raise InvalidValue(
                f"{str(cell)!r} may be on another scale than the others, which {others}. Write all alike."
            )
        return number.scaleb(self.shift) if self.shift else number

    def _resolve(self, cell: Any, readings: dict[str, Decimal]) -> Decimal:
        if self._given:
            readings = {mark: number for mark, number in readings.items() if mark == self._given}
        if not readings:
            is_date = hasattr(cell, "isoformat")
            advice = "A spreadsheet may have made it a date." if is_date else "Write the number alone."
            raise InvalidValue(f"{str(cell)[:60]!r} is not a number. {advice}")
        if len(readings) == 1 or readings["."] == readings[","]:
            return next(iter(readings.values()))
        if len(self._marks) == 1 or (not self._marks and self._usual in cell):
            if not (self.guess or (self.mark == "." and "." in cell)):
                self.guess = f"{cell.strip()!r} was read as {readings[self.mark].normalize():f}"
            return readings[self.mark]
        raise InvalidValue(
            f"{cell!r} could be {float(readings['.']):g} or {float(readings[',']):g}. "
            f"Say with `decimal=` whether the decimal mark is '.' or ','."
        )


class ChoiceReader:
    """A choice parser: the exact label first, then one that differs only by case, spaces or number format."""

    def __init__(self, dimension: Categorical) -> None:
        self._dimension = dimension
        self._labels = labels(dimension)
        self._exact = dict(zip(self._labels, dimension.choices, strict=True))
        if UNFILLED in self._exact:
            self._exact[""] = UNFILLED
        self.guesses: dict[str, str] = {}  # the label that was taken for each text which is spelled otherwise

    def __call__(self, cell: Any, native: bool) -> Any:
        if native or isinstance(cell, bool):
            with suppress(InvalidValue):
                return self._dimension.value(self._dimension.number(cell))
        text = "" if cell is None else str(cell)
        if text.strip() in self._exact:
            return self._exact[text.strip()]
        found = self._aliases.get(folded(text)) or self._aliases.get((text,), [])
        if len(found) == 1 and isinstance(self._exact[found[0]], str) and self._exact[found[0]] != text:
            self.guesses[text.strip()] = found[0]
        readings, unit = _parse(text)
        if not found:
            found = [label for number in set(readings.values()) for label in self._aliases.get((number, unit), [])]
        if len(found) == 1:
            return self._exact[found[0]]
        if found:
            raise InvalidValue(f"{text!r} could be any of {found}. Spell it exactly.")
        if not text.strip():
            raise InvalidValue("it is empty. Fill it in.")
        raise InvalidValue(f"{text[:60]!r} is not a choice. {hint(text[:200], self._labels[:1000])}")

    @functools.cached_property
    def _aliases(self) -> dict[object, list[str]]:
        """Labels by their folded text, by the string that they quote, and by the number that they are."""
        aliases: dict[object, list[str]] = defaultdict(list)
        for label, choice in self._exact.items():
            aliases[folded(label)].append(label)
            readings, unit = _parse(label)
            if isinstance(choice, str):
                aliases[choice,].append(label)
            if "." in readings:
                aliases[readings["."], unit].append(label)
        return aliases


def _is_real(cell: Any) -> bool:
    return isinstance(cell, numbers.Number) and not isinstance(cell, bool | complex)


@functools.lru_cache(4096)
def _parse(text: str) -> tuple[dict[str, Decimal], str]:
    """Return the text's number under each decimal mark that fits it, and its unit."""
    if len(text) > _LONGEST_NUMBER:
        return {}, ""
    if _PLAIN.fullmatch(text) and text[-4:-3] != "." and "e" not in text:  # most cells, and far quicker
        return dict.fromkeys("." if "." in text else ".,", Decimal(text)), ""
    # Not NFKC as a whole, which would turn 10² into 102.
    text = "".join(c if unicodedata.category(c) == "No" else unicodedata.normalize("NFKC", c) for c in text)
    parts = _DECORATED.fullmatch(" ".join(re.sub("[\u200b\ufeff]", "", text).split()).removeprefix("'"))
    if not parts or (parts[4] and (parts[4] in "eE" or unicodedata.category(parts[4][0]) == "No")):
        return {}, ""
    digits = (parts[1] + parts[3]).strip().lower().replace("−", "-")
    readings = {
        decimal: Decimal(re.sub(rf"[^\de+\-{decimal}]", "", digits).replace(",", "."))
        for decimal, pattern in _PATTERNS.items()
        if pattern.fullmatch(digits)
    }
    return readings, parts[2] + (parts[4] or "")
