"""Reading and writing xlsx."""

from __future__ import annotations

import functools
import io
import itertools
import math
import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from decimal import Decimal
from pathlib import Path
from typing import IO, Any

from fbmco._utils.checks import hint
from fbmco._utils.global_state import optional_import
from fbmco.errors import InvalidValue
from fbmco.tables import merged_cells
from fbmco.tables.import_report import first_few
from fbmco.tables.table import (
    HEADER_WITHIN,
    HeaderScore,
    Limits,
    Table,
    below_header,
    best_header,
    check_size,
)

_MAX_UNPACKED_BYTES = 500 * 10**6
_MAX_LOADED_BYTES = 100 * 10**6  # of any part but the sheets, which alone are read a row at a time
_SHEET_ROWS, _SHEET_COLUMNS = 2**20, 2**14
_MAX_FORMATTED = 500_000  # empty rows and cells in a sheet that is added to, each of which takes about a kilobyte
_LONGEST_TEXT = 32_767  # in a cell
_UNSAFE = re.compile(r"[\x00-\x08\x0b-\x1f\ud800-\udfff\ufffe\uffff]|_(?=x[0-9A-Fa-f]{4}_)")
_UNCOMPUTED = re.compile(rb'<c(?![^>]*t="str")[^>]*><f[^>]*>[^<]*</f>(?:<v ?/>|<v></v>|</c>)')
_EXTRAS = re.compile(
    rb"<(\w+:)?((f|hyperlink|dataValidation|conditionalFormatting|oddHeader|oddFooter|mergeCell|autoFilter)[ >]"
    rb'|(c|row) [^>]*\bs="[1-9])'
)
_MERGED = re.compile(rb"""mergeCell ref=["']([A-Z]+\d+:[A-Z]+\d+)["']""")
_ROW = re.compile(rb'<row r="(\d{1,7})"')
_SHEET = re.compile(r"xl/worksheets/[^/]+\.xml")
# The parts that openpyxl writes back whole. It would drop or simplify others, such as charts, shapes and macros.
_PRESERVED = re.compile(
    r"\[Content_Types\]\.xml|.*\.rels|.*/|docProps/.*|xl/(workbook|styles|sharedStrings|calcChain)\.xml"
    r"|xl/(worksheets|theme|tables|printerSettings)/.*|xl/comments.*|xl/drawings/.*\.vml"
)
# The elements of a sheet that openpyxl drops. Excel stores newer features as extensions, of which PLV is only a view.
_DROPPED = re.compile(
    rb"<(?:\w+:)?(?:ext [^>]*>\s*<(?:\w+:)?(?!PLV)(?=\w+[\s/>])|(?=protectedRanges|customSheetViews|dataConsolidate"
    rb"|cellWatches|customProperties|legacyDrawingHF|AlternateContent))(\w+)"
)
_FEATURES = {"dataValidations": "drop-down lists from another sheet", "sparklineGroups": "sparklines"}
# What openpyxl loses that is no reason to refuse, by a pattern for the part's name and one for its content.
_SIMPLIFIED = {
    "Its formulas show no value until a spreadsheet saves it again.": (_SHEET.pattern, rb"(</f>|<f [^>]*/>)<v>[^<]"),
    "Its comments have lost their fonts and sizes.": ("xl/comments.*", rb"<r>"),
    "It has lost its printer's settings.": ("xl/printerSettings/.*", rb""),
    "It has lost its phonetic guides.": ("xl/sharedStrings.xml", rb"<rPh "),
    "Error marks that you had dismissed will show again.": (_SHEET.pattern, rb"<ignoredError "),
}
_LITERAL = re.compile(r'"([^"]*)"|\\(.)|\[\$([^\]-]*)[^\]]*\]|\[[^\]]*\]|[_*].|([%$€£¥°])')


def read(path: Path, content: bytes, header_score: HeaderScore | None, sheet: str | None, limits: Limits) -> Table:
    openpyxl = optional_import("openpyxl", "tables")
    with _reading(path):
        archive = zipfile.ZipFile(io.BytesIO(content))
        _check_unpacked(path, archive)
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        sheets = {each.title: each for each in book.worksheets}
    if sheet is not None and sheet not in sheets:
        raise InvalidValue(f"{path} has no sheet {sheet!r}. {hint(sheet, sheets)}")
    if sheet is None:
        firsts = {title: _rows(path, each, limits, HEADER_WITHIN) for title, each in sheets.items()}
        scores = {title: best_header(list(own), header_score)[0] for title, own in firsts.items()}
        sheet, *others = [title for title, score in scores.items() if score == max(scores.values())] or [""]
        if not sheet or (others and scores[sheet][0]):
            raise InvalidValue(f"{path} has tables on the sheets {[sheet, *others]}. Choose the sheet with `sheet=`.")
    with _reading(path), archive.open(sheets[sheet]._worksheet_path) as file:
        survey = _survey(file)
        ranges = [openpyxl.utils.range_boundaries(each.decode()) for each in survey.merged]
    check_size(path, 0, survey.values, limits)
    rows = merged_cells.with_one_header(_rows(path, sheets[sheet], limits, survey.empty_from or _SHEET_ROWS), ranges)
    table = below_header(f"{path}, sheet {sheet!r}", rows, header_score, limits)
    warning = "Some formulas have no value yet, and count as empty. To compute them, open and save it in a spreadsheet."
    return replace(table, rows=merged_cells.filled(table, ranges), sheet=sheet, warning=warning * survey.has_uncomputed)


@dataclass
class _Survey:
    values: int = 0
    formatted: int = 0  # rows and cells that a sheet lists, with or without a value
    empty_from: int | None = None  # a row from which none has a value
    has_uncomputed: bool = False
    merged: set[bytes] = field(default_factory=set)


def _survey(sheet: IO[bytes]) -> _Survey:
    """Scan a sheet's XML, which takes a hundredth of the time of reading it."""
    survey, text = _Survey(), b""
    for chunk in iter(lambda: sheet.read(2**16), b""):
        text = text[-1000:] + chunk  # for a tag that the last chunk cut
        survey.merged.update(_MERGED.findall(text))
        survey.values += chunk.count(b"</v>") + chunk.count(b"</is>")
        survey.formatted += chunk.count(b"<c ") + chunk.count(b"<row ")
        survey.has_uncomputed |= b"</f>" in text and bool(_UNCOMPUTED.search(text))
        if b"v>" in text or b"is>" in text:
            survey.empty_from = None
        elif survey.empty_from is None and (row := _ROW.search(chunk)):
            survey.empty_from = int(row[1])
    return survey


def write(rows: list[list[Any]]) -> bytes:
    openpyxl = optional_import("openpyxl", "tables")
    if len(rows[0]) > _SHEET_COLUMNS:
        raise InvalidValue(f"a workbook holds {_SHEET_COLUMNS:,} columns, and a .csv file all {len(rows[0]):,}")
    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet("trials")
    sheet.freeze_panes = "A2"
    for column, heading in enumerate(rows[0], 1):
        sheet.column_dimensions[openpyxl.utils.get_column_letter(column)].width = min(max(len(heading) + 2, 12), 60)
    try:
        for row in rows:
            sheet.append([_set_cell(openpyxl.cell.WriteOnlyCell(sheet), value) for value in row])
    finally:  # saving also removes its temporary file
        book.save(file := io.BytesIO())
    return file.getvalue()


def has_more_than_values(path: Path) -> bool:
    """Detect several sheets, or a formula, a link, a comment, a colour, a chart or the like."""
    with _reading(path), zipfile.ZipFile(path) as archive:
        names = archive.namelist()
        sheets = list(filter(_SHEET.fullmatch, names))
        if len(sheets) != 1 or any("comments" in name or not _PRESERVED.fullmatch(name) for name in names):
            return True
        content = archive.read(sheets[0])
        return bool(_EXTRAS.search(content) or _DROPPED.search(content) or _losses(archive))


def patch(
    path: Path, table: Table, cells: Mapping[tuple[int, int], Any], needed: Iterable[tuple[int, int]]
) -> tuple[bytes, list[str]]:
    """Return the workbook with `cells` replaced, and a sentence for whatever it could not keep or write.

    The keys are the row (from 1) and the column (from 0). Formulas stay, but lose their values, so none may be
    among the `needed` cells.
    """
    openpyxl = optional_import("openpyxl", "tables")
    with _reading(path), zipfile.ZipFile(path) as archive:
        _check_can_be_kept(archive)
        remarks = _losses(archive)
        book = openpyxl.load_workbook(path, rich_text=True)
    sheet = book[table.sheet]
    for cell in (sheet.cell(row, column + 1) for row, column in needed):
        if cell.data_type == "f":
            raise InvalidValue(f"formulas, as in {cell.coordinate}, whose values would be lost")
    formulas = []
    # Rows that look empty may hold formulas that have no result yet, and new trials go into those.
    for (row, column), value in cells.items():
        cell = sheet.cell(row, column + 1)
        if cell.coordinate in sheet.merged_cells:
            raise InvalidValue(f"{cell.coordinate}, which needs a new value, is merged with other cells")
        if cell.data_type == "f":
            formulas.append(f"{cell.coordinate} ({value})")
            continue
        _set_cell(cell, value)
        if _decoration(cell.number_format) != ("", "", Decimal(1)) and not isinstance(value, str | None):
            cell.number_format = "General"
    if listed := ", ".join(first_few(formulas)):
        remarks.append(f"These cells keep their formulas, in place of the study's values: {listed}.")
    book.save(file := io.BytesIO())
    return file.getvalue(), remarks


def _check_can_be_kept(archive: zipfile.ZipFile) -> None:
    names = archive.namelist()
    if sum(part.file_size for part in archive.infolist()) >= _MAX_LOADED_BYTES:
        raise InvalidValue(f"unpacks to more than the limit of {_MAX_LOADED_BYTES // 10**6} MB for adding to it")
    if not all(map(_PRESERVED.fullmatch, names)):
        raise InvalidValue("charts, pictures or other parts that could not be kept")
    for name in filter(_SHEET.fullmatch, names):
        with archive.open(name) as file:
            survey = _survey(file)
        if survey.formatted - 2 * survey.values > _MAX_FORMATTED:  # a value has a cell, and at most a row
            raise InvalidValue(f"more than the limit of {_MAX_FORMATTED:,} rows and cells that are formatted but empty")
        if found := _DROPPED.search(archive.read(name)):
            feature = found[1].decode()
            raise InvalidValue(f"{_FEATURES.get(feature, f'a feature ({feature})')} that could not be kept")


def _losses(archive: zipfile.ZipFile) -> list[str]:
    return [
        remark
        for remark, (part, content) in _SIMPLIFIED.items()
        if any(re.fullmatch(part, name) and re.search(content, archive.read(name)) for name in archive.namelist())
    ]


def _set_cell(cell: Any, value: Any) -> Any:
    if isinstance(value, int) and abs(value) >= 10**15:  # a spreadsheet's numbers keep 15 digits
        value = str(value)
    if not isinstance(value, str):
        cell.value = value
        return cell
    # The format's own escapes, for the characters that XML cannot hold.
    escaped = _UNSAFE.sub(lambda m: f"_x{ord(m[0]):04X}_", value)
    if len(escaped) > _LONGEST_TEXT:
        raise InvalidValue(
            f"the text that begins {value[:30]!r} has {len(escaped):,} characters, but a cell of a workbook holds "
            f"{_LONGEST_TEXT:,} (one of a .csv file holds it all)"
        )
    cell.value = escaped
    cell.data_type = "s"  # openpyxl would take text that begins with = for a formula
    return cell


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which do not concern values
            yield
    except InvalidValue:
        raise
    except Exception as error:  # a damaged file fails in the zip, the XML or the workbook's structure
        raise InvalidValue(f"{path} is not a readable workbook ({error}). Save it again as .xlsx or CSV.") from None


def _check_unpacked(path: Path, archive: zipfile.ZipFile) -> None:
    parts = [part for part in archive.infolist() if part.filename.endswith(".xml")]
    loaded = sum(part.file_size for part in parts if not _SHEET.fullmatch(part.filename))
    if sum(part.file_size for part in parts) > _MAX_UNPACKED_BYTES or loaded > _MAX_LOADED_BYTES:
        limits = f"{_MAX_UNPACKED_BYTES // 10**6} MB, or {_MAX_LOADED_BYTES // 10**6} MB of text"
        raise InvalidValue(f"{path} unpacks to more than the limit of {limits}. Use a part of it.")


def _rows(path: Path, sheet: Any, limits: Limits, most: int) -> Iterator[list[Any]]:
    sheet.reset_dimensions()  # some programs declare a wrong size, which would hide rows
    rows = itertools.islice(sheet.iter_rows(), min(most, _SHEET_ROWS))
    cells = 0
    while True:
        with _reading(path):
            chunk = [list(map(_shown, row)) for row in itertools.islice(rows, HEADER_WITHIN)]
        if not chunk:
            return
        cells += sum(map(len, chunk))
        check_size(path, 0, cells // 10, limits)  # empty ones, left of a stray cell or merely formatted, cost time too
        for row in chunk:
            while row and row[-1] is None:
                row.pop()
            yield row


def _shown(cell: Any) -> Any:
    """Return a cell's value. A number shown with a unit becomes that text, as in CSV, but with all its digits."""
    value = cell.value
    if isinstance(value, str):
        return re.sub("_x([0-9A-Fa-f]{4})_", lambda m: chr(int(m[1], 16)), value) if "_x" in value else value
    if type(value) not in (int, float) or not math.isfinite(value):
        return value
    if type(value) is int and re.fullmatch("00+", cell.number_format or ""):  # a code, such as 00417
        return f"{value:0{len(cell.number_format)}}"
    before, after, factor = _decoration(cell.number_format)
    if not (before or after):
        return value
    digits = f"{(Decimal(f'{value:.15g}') * factor).normalize():f}"
    # A fourth decimal keeps 1.234 from looking like 1234.
    return f"{before}{digits}{'0' * bool(re.search(r'[.][0-9]{3}$', digits))}{after}"


@functools.lru_cache(256)
def _decoration(number_format: str | None) -> tuple[str, str, Decimal]:
    """Return a format's prefix, suffix and scale factor for a positive number."""
    section = (number_format or "").split(";")[0]
    blanked = _LITERAL.sub(lambda found: " " * len(found[0]), section)
    digit = re.search(r"[0#?]|General", blanked)
    sides = ["", ""]
    factor = Decimal(1)
    for found in _LITERAL.finditer(section) if digit else ():
        sides[bool(digit and found.start() > digit.start())] += "".join(filter(None, found.groups()))
        factor *= 100 if found[4] == "%" else 1
    if thousands := re.search(r"[0#?](,+)(?![0#?,])", blanked):
        factor /= 1000 ** len(thousands[1])
    before, after = (side if re.search(r"[^\s()+\-]", side) else "" for side in sides)
    return before, after, factor if before or after else Decimal(1)
