"""Finding the header and the rows of a table, in a file as people save it."""

from __future__ import annotations

import csv
import io
import itertools
import os
import re
import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from fbmco._checks import hint
from fbmco._manners import optional_import
from fbmco.errors import InvalidValue
from fbmco.study.tables.layout import restored
from fbmco.study.text import decode, read_bytes

MOST_BYTES = 200 * 10**6
MOST_UNPACKED_BYTES = 500 * 10**6
MOST_ROWS = 1_000_000
_HEADER_WITHIN = 100  # rows

Recognised = Callable[[list[Any]], int]
"""How many of a row's cells are headings that the study knows."""


class NoHeader(InvalidValue):
    """No row has a heading that was looked for."""


@dataclass(frozen=True)
class Table:
    name: str
    header: list[Any]
    rows: list[tuple[Any, list[Any]]]  # each with the label by which its owner knows it
    delimiter: str | None = None
    native: bool = False  # whether cells are Python objects, not what a person typed
    first_row: int = 0  # the number of the row below a file's header


def read_table(source: Any, recognised: Recognised, words: list[str], sheet: str | None, encoding: str | None) -> Table:
    if hasattr(source, "itertuples"):
        return _from_dataframe(source)
    if not isinstance(source, str | os.PathLike):
        raise InvalidValue(f"A table is a file's path or a pandas DataFrame, but this is a {type(source).__name__}.")
    path = Path(os.path.expanduser(source))
    content = read_bytes(path, MOST_BYTES)
    if content.startswith(b"PK\x03\x04"):
        return _from_workbook(path, content, recognised, sheet)
    if content.startswith((b"\xd0\xcf\x11\xe0", b"SQLite format")):
        raise InvalidValue(f"{path} is an old or protected workbook, or a database. Save it as .xlsx or CSV.")
    return _from_text(path, decode(content, path, encoding, words), recognised)


def _from_dataframe(frame: Any) -> Table:
    _check_length("The DataFrame", len(frame))
    if any(name is not None and name not in frame.columns for name in frame.index.names):
        frame = frame.reset_index()
    cells = frame.astype(object).to_numpy(copy=True)
    cells[frame.isna().to_numpy()] = None
    return Table("The DataFrame", list(frame.columns), list(zip(frame.index, cells.tolist(), strict=True)), native=True)


def _from_text(path: Path, text: str, recognised: Recognised) -> Table:
    _check_length(path, max(text.count("\n"), text.count("\r")) - _HEADER_WITHIN)
    text = text.rstrip("\x1a\0")

    def rows(delimiter: str, strict: bool) -> Iterator[list[str]]:
        reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True, strict=strict)
        line = 1
        try:
            for row in reader:
                yield [restored(cell) for cell in row]
                line = reader.line_num + 1
        except csv.Error as error:
            if strict:
                raise InvalidValue(f"{path}, line {line}: {error}. Look for a stray quotation mark.") from None

    delimiter = max(
        ",;\t|", key=lambda d: _best_header(itertools.islice(rows(d, False), _HEADER_WITHIN), recognised)[0]
    )
    _below_header(str(path), list(itertools.islice(rows(delimiter, False), _HEADER_WITHIN)), recognised)  # or refuse
    # Spaces after a closing quote are harmless, and only they would trouble a strict reader.
    text = re.sub(rf'(?<=[^"{re.escape(delimiter)}\s])" +(?=[{re.escape(delimiter)}\r\n]|\Z)', '"', text)
    return _below_header(str(path), list(rows(delimiter, True)), recognised, delimiter)


def _from_workbook(path: Path, content: bytes, recognised: Recognised, sheet: str | None) -> Table:
    openpyxl = optional_import("openpyxl", "tables")
    try:
        if sum(member.file_size for member in zipfile.ZipFile(io.BytesIO(content)).infolist()) > MOST_UNPACKED_BYTES:
            raise InvalidValue(f"{path} unpacks to more than {MOST_UNPACKED_BYTES // 10**6} MB. Split it.")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which do not concern values
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            sheets = {each.title: each for each in book.worksheets}
            if sheet is not None and sheet not in sheets:
                raise InvalidValue(f"{path} has no sheet {sheet!r}. {hint(sheet, sheets)}")
            if sheet is None:
                scores = {t: _best_header(_cells(s, _HEADER_WITHIN), recognised)[0] for t, s in sheets.items()}
                sheet, *others = (title for title, score in scores.items() if score == max(scores.values()))
                if others and scores[sheet]:
                    raise InvalidValue(f"{path} has trials on the sheets {[sheet, *others]}. Choose the sheet.")
            rows = list(_cells(sheets[sheet], MOST_ROWS + 50_000))
    except InvalidValue:
        raise
    except Exception as error:  # a damaged file fails in the zip, the XML or the workbook's structure
        raise InvalidValue(f"{path} is not a readable workbook ({error}). Save it again as .xlsx or CSV.") from None
    return _below_header(f"{path}, sheet {sheet!r}", rows, recognised)


def _cells(sheet: Any, most: int) -> Iterator[list[Any]]:
    sheet.reset_dimensions()  # some programs declare a wrong size, which would hide rows
    for row in itertools.islice(sheet.iter_rows(values_only=True), most):
        yield [
            re.sub("_x([0-9A-Fa-f]{4})_", lambda m: chr(int(m[1], 16)), cell) if isinstance(cell, str) else cell
            for cell in row
        ]


def _best_header(rows: Iterable[list[Any]], recognised: Recognised) -> tuple[int, int]:
    """The most headings recognised in a row, and the index of the first such row."""
    return max(((recognised(row), index) for index, row in enumerate(rows)), key=lambda pair: pair[0], default=(0, 0))


def _below_header(name: str, rows: list[list[Any]], recognised: Recognised, delimiter: str | None = None) -> Table:
    score, index = _best_header(rows[:_HEADER_WITHIN], recognised)
    if not score:
        raise NoHeader(f"{name} has no header that names the parameters in its first {_HEADER_WITHIN} rows.")
    below = [(number, row) for number, row in enumerate(rows[index + 1 :], index + 2) if row and row != rows[index]]
    _check_length(name, len(below))
    return Table(name, rows[index], below, delimiter, first_row=index + 2)


def _check_length(name: object, rows: int) -> None:
    if rows > MOST_ROWS:
        raise InvalidValue(f"{name} has more than the limit of {MOST_ROWS:,} rows. Split it.")
