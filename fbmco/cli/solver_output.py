"""Reading numbers from the text that a solver writes."""

from __future__ import annotations

import os
import re
from pathlib import Path
from typing import IO, NamedTuple

from fbmco._utils.checks import hint
from fbmco.errors import InvalidValue
from fbmco.problem import VALUE, Goals
from fbmco.tables.text_files import encoding_of

STANDARD_OUTPUT = "-"
_MAX_BYTES = 100 * 10**6  # from the end of a file
_REACH = 10_000  # characters after a label
_COLOURS = re.compile(r"\x1b\[[0-9;]*m")
# Fortran writes D for E, and leaves the letter out of an exponent of three digits.
NUMBER = r"[+-]?(?:(?:\d+\.\d*|\.\d+)[+-]\d{3}(?![\d.])|(?:\d+(?:\.\d*)?|\.\d+)(?:[ed][+-]?\d+)?)"
# Words are matched so that their digits, as in S11 or N/mm^2, are passed over. Stars fill a field that overflowed.
_TOKEN = re.compile(
    rf"(?P<none>\*{{3,}}|\b(?:nan[qs]?|inf|infinity|n/?a|null|none|failed|diverged|not)\b|\d\.#\w+)|(?P<number>{NUMBER})"
    r"|\.{2,}|-{3,}|[^\W\d]\w*(?:(?:\^|\*\*)?-?\d+(?![\d.]))?",
    re.IGNORECASE,
)


def as_float(text: str) -> float:
    """Parse a number in Python's spelling or Fortran's."""
    if re.fullmatch(NUMBER, text, re.IGNORECASE):
        text = re.sub(r"[dD]|(?<=[\d.])(?=[+-])", "e", text)
    return float(text)


class Reading(NamedTuple):
    """A metric that is the first number after the last occurrence of a label in a file."""

    metric: str
    file: str
    label: str

    def number_in(self, text: str) -> float:
        where = "standard output" if self.file == STANDARD_OUTPUT else self.file
        end = len(text)
        while (start := text.rfind(self.label, 0, end)) >= 0:
            after = text[start + len(self.label) : start + len(self.label) + _REACH].replace("−", "-")
            if not (self.label[-1].isdigit() and after[:1].isdigit()):  # "node 1" is not in "node 12"
                try:
                    return _first_number(after, self.label.rstrip().endswith("="))
                except InvalidValue as error:
                    raise InvalidValue(f"in {where}, {self.label!r} is followed by {error}") from None
            end = start + len(self.label) - 1
        raise InvalidValue(f"{where} has no {self.label!r}")


def parse_readings(texts: list[str], goals: Goals) -> list[Reading]:
    readings = []
    for text in texts:
        if not (found := re.fullmatch(r"(?:([^=:]+)=)?([^:]+):(.*\S.*)", text)):
            raise InvalidValue(f'--read takes NAME=FILE:LABEL, such as "stress=beam.out:Max stress", but got {text!r}.')
        name, file = (found[1] or VALUE).strip(), os.path.normpath(found[2].removeprefix("{trial.directory}/"))
        if os.path.isabs(file) or os.pardir in Path(file).parts:
            raise InvalidValue(f"--read takes a file in the trial's directory, where the program runs, not {file}.")
        readings.append(Reading(name if goals.as_argument() else VALUE, file, found[3]))
    names = [reading.metric for reading in readings]
    for name in (name for name in goals if readings and name not in names):
        raise InvalidValue(f'Nothing reads "{name}". Add --read "{name}=FILE:LABEL". {hint(name, names)}')
    if len(readings) > 1 and not goals.as_argument():
        raise InvalidValue("The study has one value. To --read several metrics, give it a --goal with fbmco update.")
    for name in (name for name in names if names.count(name) > 1):
        raise InvalidValue(f'--read is given twice for "{name}". Give each metric its own name.')
    return readings


def read_metrics(readings: list[Reading], directory: Path, printed: IO[bytes]) -> dict[str, float]:
    texts: dict[str, str] = {}
    for reading in (reading for reading in readings if reading.file not in texts):
        try:
            if reading.file == STANDARD_OUTPUT:
                texts[reading.file] = _end_of(printed)
            else:
                with open(directory / reading.file, "rb") as file:
                    texts[reading.file] = _end_of(file)
        except OSError as error:
            raise InvalidValue(f"cannot read {reading.label!r} from {reading.file}: {error.strerror}") from None
    return {reading.metric: reading.number_in(texts[reading.file]) for reading in readings}


def _end_of(file: IO[bytes]) -> str:
    file.seek(max(file.seek(0, os.SEEK_END) - _MAX_BYTES, 0))
    content = file.read(_MAX_BYTES)
    return _COLOURS.sub("", content.decode(encoding_of(content), "replace"))


def _first_number(text: str, follows_equals: bool) -> float:
    """Find it, unless it is plainly about something else, as in "= unknown, after 50 iterations"."""
    rest_of_line = re.split(r"[\r\n]", text, maxsplit=1)[0]
    token = next((token for token in _TOKEN.finditer(text) if token.lastgroup), None)
    before = text[: token.start()] if token else ""
    is_amid_later_line = len(before) > len(rest_of_line) and re.search(r"\w", re.split(r"[\r\n]", before)[-1])
    _, equals, between = ("=" * follows_equals + before).partition("=")
    is_displaced = equals and re.search(r"[\w*+-]", between)
    if not token or is_amid_later_line or is_displaced or re.search(r"\bfailed\W*$", rest_of_line, re.IGNORECASE):
        raise InvalidValue(f"{rest_of_line.strip()[:80]!r}, and no number of its own")
    if token.lastgroup == "none":
        raise InvalidValue(f"{token[0][:20]!r}, which is no number")
    more = re.match(r",\d[\d.]*", text[token.end() :])
    if more and re.fullmatch(r"[+-]?(\d+|[1-9]\d{0,2}\.\d{3})", token[0]):
        raise InvalidValue(f"{token[0]}{more[0]}, whose comma is ambiguous. Have the program write plain numbers")
    return as_float(token[0])
