"""Reading and writing CSV and its relatives."""

from __future__ import annotations

import contextlib
import csv
import io
import itertools
import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from fbmco.errors import InvalidValue
from fbmco.tables.layout import escape_formula, unescape_formula
from fbmco.tables.table import HEADER_WITHIN, HeaderScore, Limits, Table, below_header, best_header, check_width
from fbmco.tables.text_files import Decoded, decode

_LINE = re.compile(r"[^\r\n]*(?:\r\n?|\n)|[^\r\n]+")
_MAX_DELIMITERS = 1_000_000  # in a line. Quoted text may hold more than a row has columns, but hardly so many.
_MAX_LINES = 5_000_000


def read(path: Path, decoded: Decoded, header_score: HeaderScore | None, limits: Limits) -> Table:
    text = decoded.text.rstrip("\x1a\0")
    if max(text.count("\n"), text.count("\r")) > _MAX_LINES:
        raise InvalidValue(f"{path} has more than the limit of {limits.rows:,} rows. Use a part of it.")

    def score(delimiter: str) -> tuple[int, ...]:
        first = list(itertools.islice(_records(path, text, delimiter, strict=False), HEADER_WITHIN))
        return best_header(first, header_score)[0]

    # A comma is also a decimal mark, so it comes last.
    delimiter = max("\t;|,", key=lambda each: (*score(each), each == "," and not score(each)[-1]))
    below_header(str(path), _records(path, text, delimiter, strict=False), header_score, limits)  # or refuse
    rows = ([unescape_formula(cell) for cell in row] for row in _records(path, text, delimiter, strict=True))
    table = below_header(str(path), rows, header_score, limits)
    return replace(table, delimiter=delimiter, encoding=decoded.encoding, warning=decoded.warning)


def write(rows: Iterable[list[Any]], delimiter: str) -> bytes:
    """Encode rows with a BOM, by which Excel detects UTF-8."""
    text = _join(([escape_formula(cell) for cell in row] for row in rows), delimiter)
    return text.encode("utf-8-sig", "backslashreplace")


def patch(path: Path, table: Table, cells: Mapping[tuple[int, int], Any]) -> bytes:
    """Return the file with `cells` replaced, keyed by row (from 1) and column (from 0)."""
    assert table.delimiter is not None
    text = decode(path.read_bytes(), path, table.encoding).text.rstrip("\x1a\0")
    rows = list(_records(path, text, table.delimiter, strict=True))
    for (row, column), cell in cells.items():
        rows += [[] for _ in range(row - len(rows))]
        rows[row - 1] += [""] * (column + 1 - len(rows[row - 1]))
        rows[row - 1][column] = escape_formula(cell)
    columns = len(rows[table.first_row - 2])
    text = _join((row + [""] * (columns - len(row)) if row else row for row in rows), table.delimiter)
    if table.warning:
        with contextlib.suppress(UnicodeError):
            return text.encode(table.encoding)
    return text.encode("utf-16" if table.encoding.startswith("utf-16") else "utf-8-sig", "backslashreplace")


def _join(rows: Iterable[list[Any]], delimiter: str) -> str:
    csv.writer(file := io.StringIO(), delimiter=delimiter).writerows(rows)
    return file.getvalue()


def _records(path: Path, text: str, delimiter: str, strict: bool) -> Iterator[list[str]]:
    # Spaces after a closing quote are harmless, and only they would trouble a strict reader.
    spaces = re.compile(rf'(?<=[^"{re.escape(delimiter)}\s])" +(?=[{re.escape(delimiter)}\r\n]|\Z)')

    def lines() -> Iterator[str]:
        for line in (found[0] for found in _LINE.finditer(text)):
            if len(line) > _MAX_DELIMITERS and line.count(delimiter) > _MAX_DELIMITERS:
                check_width(path, _MAX_DELIMITERS)
            yield spaces.sub('"', line) if '" ' in line else line

    reader = csv.reader(lines(), delimiter=delimiter, skipinitialspace=True, strict=strict)
    while True:
        line = reader.line_num + 1
        usual_limit = csv.field_size_limit(len(text) + 1)  # the module has one for all its users
        try:
            row = next(reader, None)
        except csv.Error as error:
            if strict:
                raise InvalidValue(f"{path}, line {line}: {error}. Look for a stray quotation mark.") from None
            return
        finally:
            csv.field_size_limit(usual_limit)
        if row is None:
            return
        if strict:
            check_width(path, len(row))
        yield row if strict else row[:20_000]
