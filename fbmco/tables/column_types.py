"""What a column holds, and the parameter that its values make."""

from __future__ import annotations

import math
import re
import statistics
from collections import Counter
from collections.abc import Sequence
from decimal import ROUND_CEILING, ROUND_FLOOR, Decimal
from functools import cached_property
from typing import Any

import numpy as np

from fbmco._utils.types import Mask
from fbmco.errors import InvalidValue
from fbmco.space import Categorical, Integer, Real
from fbmco.space.column_heuristics import is_counter, suits_log
from fbmco.space.dimensions import identity
from fbmco.tables.cells import NumberReader, holds_codes, is_blank, is_mostly_numbers
from fbmco.tables.layout import folded
from fbmco.tables.mixtures import Amounts
from fbmco.tables.table import Table, is_empty

_MIN_STEPS = 200  # steps in a range, at least, where a column has more digits than anyone could set


class Column:
    """A column's cells, with their `numbers` if it holds any, where None is a gap or a `fault`."""

    def __init__(self, table: Table, at: int, cells: list[Any], decimal: str | None, marks: set[str]) -> None:
        self.heading = table.heading(at)
        self.cells = cells
        self.is_numeric = is_mostly_numbers(cells) and not holds_codes(self.heading, cells)
        self.reader = NumberReader.of(cells if self.is_numeric else (), table.default_mark, decimal, marks)
        self.fault: Exception | None = None

    @cached_property
    def numbers(self) -> list[Decimal | None]:
        numbers: list[Decimal | None] = [None] * len(self.cells)
        for row, cell in enumerate(self.cells if self.is_numeric else ()):
            try:
                numbers[row] = number if abs(number := self.reader.exact(cell)) < 1e300 else None
            except (InvalidValue, ArithmeticError) as error:  # the import names such cells
                self.fault = self.fault or (None if is_blank(cell) else error)
        return numbers

    @cached_property
    def gaps(self) -> Mask:
        is_gap = is_blank if self.is_numeric else is_empty
        return np.array([is_gap(cell) or folded(cell) == "nan" for cell in self.cells])

    @cached_property
    def values(self) -> list[Any]:
        """What each row has, for comparing rows: a float, folded text, or None."""
        if self.is_numeric:
            return [None if number is None else float(f"{number:.12g}") for number in self.numbers]
        return [None if is_gap else folded(cell) for cell, is_gap in zip(self.cells, self.gaps, strict=True)]

    @cached_property
    def levels(self) -> set[Any]:
        return set(self.values) - {None}

    @cached_property
    def amounts(self) -> Amounts | None:
        present = [number for number in self.numbers if number is not None]
        if not present or max(map(abs, present)) >= 1e100:  # their squares must be finite
            return None
        return Amounts(np.array([float(number or 0) for number in self.numbers]), 10.0 ** min(last_digit(present), 0))


def is_row_number(heading: str, cells: Sequence[Any], at: int) -> bool:
    """Detect distinct integers that are headed as a counter, or count up for too long to be a sweep."""
    texts = [str(cell).strip().removesuffix(".0") for cell in cells if not is_empty(cell)]
    if not texts or len(set(texts)) < len(texts) or not all(text.isdecimal() and len(text) < 20 for text in texts):
        return False
    counts_up = bool(np.all(np.diff([int(text) for text in texts]) == 1))
    return is_counter(folded(heading)) or (counts_up and (folded(heading) == "batch" or (at == 0 and len(texts) >= 15)))


def last_digit(numbers: Sequence[Decimal]) -> int:
    """Return the decimal place of the numbers' last digit, which for 0.30000000000000004 is -1."""
    return min((int(number.normalize().as_tuple().exponent) for number in _as_typed(numbers) if number), default=0)


def mean_as_typed(values: Sequence[float]) -> float:
    """Return the mean, to the values' last decimal or to its standard error's first digit, if that is finer."""
    place = min(last_digit([Decimal(repr(float(value))) for value in values]), 0)
    error = statistics.stdev(values) / math.sqrt(len(values))
    return round(statistics.mean(values), -min(place, Decimal(error).adjusted()))


def _as_typed(numbers: Sequence[Decimal]) -> list[Decimal]:
    """Remove the error that arithmetic in floats, or their single precision, leaves far behind the typed digits."""
    size = max(map(abs, numbers), default=Decimal(0))
    span = max(numbers, default=size) - min(numbers, default=size) or size

    def typed(number: Decimal) -> Decimal:
        if len(number.as_tuple().digits) < 12 or number == number.to_integral_value():
            return number
        short = Decimal(f"{number:.6g}") if abs(number) > size.scaleb(-15) else Decimal(0)
        noise = min(abs(number).scaleb(-7), span.scaleb(-5)) + size.scaleb(-15)
        return short if abs(short - number) <= noise else number

    return list(map(typed, numbers))


def range_of(numbers: Sequence[Decimal], has_gaps: bool, total: float | None = None) -> Real | Integer:
    """Return the numbers' range, in steps of their last digit. The steps of a mixture's part divide its `total`."""
    is_exact = all(number == number.to_integral_value() for number in numbers)
    numbers = _as_typed(numbers)
    low, high = min(numbers), max(numbers)
    log = suits_log(np.array([float(number) for number in numbers]))
    last = last_digit(numbers)
    # Among a few close values 7.0 says that tenths count. Elsewhere it is how programs write whole numbers.
    is_close = len(numbers) < 30 and high - low < 5 and not has_gaps
    if last >= 0 and is_close and all(int(number.as_tuple().exponent) < 0 for number in numbers):
        last = -1
    span = low / 10 if log else (high - low) / _MIN_STEPS
    is_whole = last >= 0
    if is_whole:  # 100, 200 and 500 go in tens, so that there is room between them
        last = max(min(last, ((high - low) / 20).adjusted() if high > low else 0), 0)
    elif span and last < span.adjusted() - 1:
        last = span.adjusted()
    last = min(last, last_digit([Decimal(repr(total))])) if total else last
    step = Decimal(1).scaleb(last)
    low = (low / step).to_integral_value(ROUND_FLOOR) * step
    high = (high / step).to_integral_value(ROUND_CEILING) * step
    if is_whole and is_exact and last >= 0:
        return Integer(int(low), int(high), log=log, step=int(step))
    is_stepped = math.isfinite(float(high / step)) and high / step < 1e12
    return Real(float(low), float(high), log=log, step=float(step) if is_stepped else None)


def levels_of(column: Column) -> Categorical:
    """Return a numeric column's values as ordered choices. Those with a unit stay text."""
    pairs = zip(column.numbers, column.cells, strict=True)
    typed = {number: str(cell).strip() for number, cell in pairs if number is not None}
    numbers = _as_typed(sorted(typed))
    kind = int if last_digit(numbers) >= 0 else float
    choices = [typed[number] for number in sorted(typed)] if column.reader.unit else dict.fromkeys(map(kind, numbers))
    return Categorical(list(choices), ordered=True)


def choices_of(cells: Sequence[Any], native: bool) -> tuple[Categorical, list[list[str]]]:
    """Return the choices in order of appearance, and groups of them that differ by letter case alone.

    "THF" and "thf" are one, under the commoner spelling. Formulas such as "Co" and "CO" stay apart.
    """
    present = [cell for cell in cells if not is_empty(cell)]
    values = [
        cell if isinstance(cell, bool) or (native and not isinstance(cell, str)) else str(cell).strip()
        for cell in present
    ]
    counts = Counter(value for value in values if isinstance(value, str))
    groups: dict[object, list[Any]] = {}
    for value in {identity(value): value for value in values}.values():
        groups.setdefault(folded(value) if isinstance(value, str) else identity(value), []).append(value)
    choices = []
    apart = []
    for spellings in groups.values():
        is_word = all(re.search(r"[^\W\d_]{3}", str(text)) and not _is_formula(text) for text in spellings)
        if len(spellings) > 1 and not is_word and len({" ".join(text.split()) for text in spellings}) > 1:
            apart.append(spellings)
            choices += spellings
        else:
            choices.append(max(spellings, key=lambda text: counts[text] if isinstance(text, str) else 0))
    return Categorical(choices), apart


def _is_formula(text: Any) -> bool:
    """Detect SMILES, where c is aromatic and C is not."""
    return bool(re.fullmatch(r"(?:[bcnopsfih\d()=#\[\]@+\-/\\.]|cl|br)+", str(text).lower()))
