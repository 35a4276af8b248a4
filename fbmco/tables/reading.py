"""A table from a file as people save it, or from a DataFrame."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any

from fbmco._utils.urls import is_url, without_password
from fbmco.errors import InvalidValue
from fbmco.tables import delimited, workbook
from fbmco.tables.table import RESULT_LIMITS, HeaderScore, Limits, Table, check_size
from fbmco.tables.text_files import decode, read_bytes

MAX_BYTES = 200 * 10**6


def read_table(
    source: Any,
    header_score: HeaderScore | None,
    sheet: str | None = None,
    encoding: str | None = None,
    limits: Limits = RESULT_LIMITS,
) -> Table:
    if hasattr(source, "itertuples"):
        return _from_dataframe(source, limits)
    if not isinstance(source, str | os.PathLike):
        raise InvalidValue(f"A table is a file's path or a pandas DataFrame, but this is a {type(source).__name__}.")
    if is_url(source):
        raise InvalidValue(f"A table is a file or a DataFrame, but {without_password(source)} is a URL. Download it.")
    path = Path(os.path.expanduser(source))
    content = read_bytes(path, MAX_BYTES)
    if content.startswith(b"PK\x03\x04"):
        return workbook.read(path, content, header_score, sheet, limits)
    if content.startswith((b"\xd0\xcf\x11\xe0", b"SQLite format")):
        raise InvalidValue(f"{path} is an old or protected workbook, or a database. Save it as .xlsx or CSV.")
    return delimited.read(path, decode(content, path, encoding), header_score, limits)


def _from_dataframe(frame: Any, limits: Limits) -> Table:
    check_size("The DataFrame", len(frame), frame.size, limits)
    if any(name is not None and name not in frame.columns for name in frame.index.names):
        frame = frame.reset_index()
    cells = frame.astype(object).to_numpy(copy=True)
    cells[frame.isna().to_numpy()] = None
    return Table("The DataFrame", list(frame.columns), list(zip(frame.index, cells.tolist(), strict=True)), native=True)
