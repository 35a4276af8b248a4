"""A table from a file as people save it, or from a DataFrame."""

from __future__ import annotations

import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from fbmco.errors import InvalidValue
from fbmco.tables import delimited, workbook
from fbmco.tables.table import OF_RESULTS, Limits, Recognised, Table, check_size
from fbmco.tables.text_files import decode, read_bytes

MOST_BYTES = 200 * 10**6


def read_table(
    source: Any,
    recognised: Recognised | None,
    words: Iterable[str] = (),
    sheet: str | None = None,
    encoding: str | None = None,
    limits: Limits = OF_RESULTS,
) -> Table:
    """`words` are some that it may hold, which help to tell its encoding."""
    if hasattr(source, "itertuples"):
        return _from_dataframe(source, limits)
    if not isinstance(source, str | os.PathLike):
        raise InvalidValue(f"A table is a file's path or a pandas DataFrame, but this is a {type(source).__name__}.")
    path = Path(os.path.expanduser(source))
    content = read_bytes(path, MOST_BYTES)
    if content.startswith(b"PK\x03\x04"):
        return workbook.read(path, content, recognised, sheet, limits)
    if content.startswith((b"\xd0\xcf\x11\xe0", b"SQLite format")):
        raise InvalidValue(f"{path} is an old or protected workbook, or a database. Save it as .xlsx or CSV.")
    return delimited.read(path, decode(content, path, encoding, words), recognised, limits)


def _from_dataframe(frame: Any, limits: Limits) -> Table:
    check_size("The DataFrame", len(frame), frame.size, limits)
    if any(name is not None and name not in frame.columns for name in frame.index.names):
        frame = frame.reset_index()
    cells = frame.astype(object).to_numpy(copy=True)
    cells[frame.isna().to_numpy()] = None
    return Table("The DataFrame", list(frame.columns), list(zip(frame.index, cells.tolist(), strict=True)), native=True)
