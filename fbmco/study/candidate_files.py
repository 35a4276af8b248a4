"""Candidates and descriptors from a CSV or xlsx file."""

from __future__ import annotations

import itertools
from array import array
from collections import Counter
from collections.abc import Container, Iterable, Iterator, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from fbmco._utils.global_state import warn_at_caller
from fbmco.errors import InvalidValue, NoEffectWarning
from fbmco.space import Candidates, Categorical
from fbmco.space.dimensions import EXACT_FLOATS
from fbmco.tables.body import SUMMARY_OR_CHOICE, check_not_overlong, data_rows, other_rows, padded_rows
from fbmco.tables.cells import ChoiceReader, NumberReader, holds_codes, is_blank, is_mostly_numbers, is_number
from fbmco.tables.column_roles import SYNONYMS
from fbmco.tables.column_types import choices_of, is_row_number
from fbmco.tables.headings import Headings
from fbmco.tables.import_report import first_few
from fbmco.tables.layout import folded
from fbmco.tables.reading import read_table
from fbmco.tables.table import LIST_LIMITS, Table, is_empty

Descriptors = dict[Any, list[float | None]]
_LONG = ("parameter", "choice", "descriptor", "value")  # the headings of a table that has a row for each number
_SAMPLE = 1000  # rows that show what a column holds
_OTHER = object()  # a choice that the parameter does not have


def read_candidates(
    source: Any,
    *,
    parameters: Iterable[str] = (),
    ignore: Iterable[str] = (),
    results: Iterable[str] = (),
    sheet: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Candidates:
    """Read a pool of candidates from a table with a row for each candidate and a column for each parameter.

    Row numbers, notes and empty columns are left out, and so are rows of units, averages and footnotes.

    Args:
        source: The path of a CSV, TSV or xlsx file, or a pandas DataFrame.
        parameters: The headings of the only columns to read.
        ignore: The headings of more columns to leave out, which must exist.
        results: The names of metrics, whose columns are left out if they exist.
        sheet: The sheet of a workbook.
        decimal: The decimal mark, "." or ",". By default it is inferred for each column.
        encoding: The encoding of a text file, by default detected.

    Returns:
        The candidates, to use as a search space.

    Raises:
        InvalidValue: If the table cannot be read, a heading repeats, or a cell is empty or invalid.
        MissingExtra: If an xlsx file needs the `tables` extra.
    """
    table = read_table(source, None, sheet, encoding, LIST_LIMITS)
    headings = Headings(table)
    for name in [ignore] if isinstance(ignore, str) else ignore:
        headings.assign(name, name)
    headings.find({name: [name] for name in results})
    headings.find({"notes": ["note", *SYNONYMS["note"]]}, loosely=False)
    listed = sorted(Headings(table).listed(parameters, {}))
    rows = iter(table.rows)
    top = list(itertools.islice(rows, _SAMPLE))
    columns = {
        at: _Column(table, decimal, holds_codes(table.heading(at), (row[at] for _, row in top if at < len(row))))
        for at in listed or headings.spare
        if table.heading(at) or at == 0
    }
    all_labels = array("q")

    def stored() -> Iterator[list[Any]]:
        for place, (label, row) in enumerate(itertools.chain(top, rows)):
            check_not_overlong(table, label, row)
            all_labels.append(label if table.first_row else place)
            for at, column in columns.items():
                column.add(row[at] if at < len(row) else None)
            yield row

    skipped = other_rows(stored(), len(table.header))
    for place in (place for place, what in skipped.items() if what == SUMMARY_OR_CHOICE):
        raise InvalidValue(
            f"{table.name}, row {all_labels[place]} may be {SUMMARY_OR_CHOICE}. Delete it if it is a summary, or else "
            "move it above the other candidates."
        )
    if skipped:
        said = (f"row {all_labels[place]} was skipped as {what}" for place, what in sorted(skipped.items()))
        warn_at_caller(f"{table.name}, {'; '.join(first_few(list(said)))}.", NoEffectWarning)
    labels = _without(all_labels, skipped)
    read = {}
    for at, column in columns.items():
        heading = table.heading(at) or "name"
        if heading in read:
            raise InvalidValue(f'{table.name} has two columns named "{heading}". Rename one.')
        cells = _without(column.cells, skipped)
        if listed or not (all(map(is_empty, cells)) or _is_index(table.heading(at), cells[:_SAMPLE], at)):
            read[heading] = _values(table, heading, cells, labels, decimal)
    try:
        return Candidates.of_columns(read)
    except InvalidValue as error:
        raise InvalidValue(f"{table.name}: {error}") from None


def _without(cells: Any, places: Container[int]) -> Any:
    kept = (cell for place, cell in enumerate(cells) if place not in places)
    return cells if not places else array(cells.typecode, kept) if isinstance(cells, array) else list(kept)


def _is_index(heading: str, cells: Sequence[Any], at: int) -> bool:
    """Detect a row counter. Other numbers, such as a catalogue's, identify an item."""
    if not is_row_number(heading, cells, at) or folded(heading).endswith("id"):
        return False
    numbers = [float(cell) for cell in cells if not is_empty(cell)]
    return not heading or numbers in ([*range(len(cells))], [*range(1, len(cells) + 1)])


class _Column:
    """A compact column: floats while its cells are plain numbers, and interned text after that."""

    def __init__(self, table: Table, decimal: str | None, is_text: bool) -> None:
        self.cells: Any = [] if is_text else array("d")
        self._has_points = table.delimiter == "," and decimal != ","  # elsewhere 1.234 may mean 1234
        self._texts: dict[Any, Any] = {}

    def add(self, cell: Any) -> None:
        if isinstance(self.cells, array):
            with suppress(TypeError, ValueError, OverflowError):
                number = float(cell)
                is_code = isinstance(cell, str) and ((cell[0] == "0" and cell[1:2].isdigit()) or "_" in cell)
                is_plain = self._has_points or not (isinstance(cell, str) and cell.rstrip()[-4:-3] == ".")
                if is_plain and abs(number) < EXACT_FLOATS and not (is_code or isinstance(cell, bool)):
                    self.cells.append(number)
                    return
            self.cells = [int(number) if number.is_integer() else number for number in self.cells]
        self.cells.append(self._texts.setdefault(cell, cell) if isinstance(cell, str) else cell)


def _values(table: Table, heading: str, cells: Any, labels: Sequence[int], decimal: str | None) -> Any:
    if isinstance(cells, array):
        numbers = np.array(cells)
    else:
        is_numeric = is_mostly_numbers(cells[:_SAMPLE]) and not holds_codes(heading, cells)
        reader = NumberReader.of(cells, table.default_mark, decimal)
        values = []
        for label, cell in zip(labels, cells, strict=True):
            try:
                if is_empty(cell):
                    raise InvalidValue("it is empty. Fill it in, or drop the row.")
                values.append(reader(cell) if is_numeric else cell if isinstance(cell, bool) else str(cell).strip())
            except InvalidValue as error:
                raise InvalidValue(f'{table.name}, row {label}, column "{heading}": {error}') from None
        if not is_numeric:
            return _spelled_alike(values)
        numbers = np.array(values)
    is_whole = np.all((numbers == np.rint(numbers)) & (np.abs(numbers) < EXACT_FLOATS))
    return numbers.astype(np.int64) if is_whole else numbers


def _spelled_alike(values: list[Any]) -> list[Any]:
    """Give "THF" and "thf" the commoner spelling, as in a table of results."""
    texts = {value for value in values if isinstance(value, str)}
    keys = Counter(map(folded, texts))
    variants = {text for text in texts if keys[folded(text)] > 1}
    choices = choices_of([value for value in values if value in variants], False)[0].choices if variants else ()
    usual = {folded(choice): choice for choice in choices}
    respelled = {text: usual[folded(text)] for text in variants.difference(choices)}
    return [respelled.get(value, value) for value in values]


def read_descriptors(
    source: Any,
    name: str,
    choices: Sequence[Any] | None = None,
    *,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Descriptors:
    """Read the descriptors of a categorical parameter from a table.

    Args:
        source: The path of a CSV, TSV or xlsx file, or a pandas DataFrame. It has a row for each choice, or a row for
            each number under the headings "parameter", "choice", "descriptor" and "value".
        name: The parameter's name.
        choices: The choices to look for. By default it gives all that the table has, as text.
        decimal: The decimal mark, "." or ",". By default it is inferred for each column.
        encoding: The encoding of a text file, by default detected.

    Returns:
        A list of numbers for each choice that was found, with None for a gap, as `Categorical` takes them.

    Raises:
        InvalidValue: If the table cannot be read, has no descriptors of the parameter, or has an invalid or conflicting
            number.
        MissingExtra: If an xlsx file needs the `tables` extra.
    """
    table = read_table(source, None, None, encoding, LIST_LIMITS)
    rows = data_rows(table)
    header = [folded(table.heading(at)) for at in range(len(table.header))]
    reader = None if choices is None else ChoiceReader(Categorical(choices))

    def choice_of(cell: Any) -> Any:
        try:
            return reader(cell, False) if reader else str(cell).strip()
        except InvalidValue:
            return _OTHER

    def count_choices(at: int) -> int:
        found = sum(not is_empty(row[at]) and choice_of(row[at]) is not _OTHER for _, row in rows)
        return found if reader else min(found, 1)

    if set(_LONG) <= set(header):
        of_parameter, key, of_descriptor, of_value = map(header.index, _LONG)
        rows = [(label, row) for label, row in rows if folded(row[of_parameter]) == folded(name)]
        entries = [(label, row[key], folded(row[of_descriptor]), of_value, row[of_value]) for label, row in rows]
    else:
        cells = [[row[at] for _, row in rows] for at in range(len(header))]
        texts = [at for at, own in enumerate(cells) if not is_mostly_numbers(own) or holds_codes(header[at], own)]
        # The column that names the most choices; without any to go by, the parameter's own or the first of text.
        order = [*(at for at, heading in enumerate(header) if heading == folded(name)), *texts, 0]
        key = max(order, key=count_choices)
        numeric = [at for at in range(len(header)) if at != key and at not in texts and header[at]]
        numeric = [at for at in numeric if not is_row_number(header[at], cells[at], at)]
        entries = [(label, row[key], str(at), at, row[at]) for label, row in rows for at in numeric]
    named = [(label, choice_of(cell), *rest) for label, cell, *rest in entries if not is_empty(cell)]
    return _by_choice(table, [entry for entry in named if entry[1] is not _OTHER], name, decimal)


def _by_choice(table: Table, entries: list[tuple[Any, ...]], name: str, decimal: str | None) -> Descriptors:
    cells: dict[str, list[Any]] = {}
    for _, _, descriptor, _, cell in entries:
        cells.setdefault(descriptor, []).append(cell)
    readers = {descriptor: NumberReader.of(own, table.default_mark, decimal) for descriptor, own in cells.items()}
    found: dict[Any, dict[str, float | None]] = {}
    for label, choice, descriptor, at, cell in entries:
        try:
            is_gap = is_blank(cell) or (not is_number(cell) and folded(cell) in ("nan", "inf", "-inf"))
            number = None if is_gap else readers[descriptor](cell)
            if found.setdefault(choice, {}).setdefault(descriptor, number) != number:
                raise InvalidValue(f"an earlier row has another number for {choice!r}. Remove one.")
        except InvalidValue as error:
            raise InvalidValue(f'{table.name}, row {label}, column "{table.heading(at)}": {error}') from None
    if not found:
        raise InvalidValue(f'{table.name} has no descriptors of "{name}". Give each choice a row, with its name first.')
    return {choice: [own.get(descriptor) for descriptor in sorted(cells)] for choice, own in found.items()}


def described_in(source: Any, encoding: str | None) -> list[str]:
    """Return the parameters that a table of descriptors may describe."""
    table = read_table(source, None, None, encoding, LIST_LIMITS)
    header = [folded(table.heading(at)) for at in range(len(table.header))]
    if set(_LONG) <= set(header):
        return list(dict.fromkeys(folded(row[header.index("parameter")]) for _, row in padded_rows(table)))
    return header
