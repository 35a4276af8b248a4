"""A solver's input files, which each trial gets with its own values filled in."""

from __future__ import annotations

import codecs
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from fbmco.cli.placeholders import Placeholders
from fbmco.errors import InvalidValue
from fbmco.tables.text_files import encoding_of, read_bytes

_MAX_BYTES = 100 * 10**6
_LINE_WITH_BRACE = re.compile(r"(?<![^\r\n])[^\r\n{]*+\{[^\r\n]*(?:\r\n?|\n)?")


class Template:
    """A file as it was when the run started. Every byte outside its placeholders passes unchanged."""

    def __init__(self, path: str, placeholders: Placeholders) -> None:
        self.path = Path(path).expanduser()
        self._placeholders = placeholders
        content = read_bytes(self.path, _MAX_BYTES)
        # These codecs treat a byte order mark as any other character.
        order = "be" if content.startswith((codecs.BOM_UTF16_BE, codecs.BOM_UTF32_BE)) else "le"
        plain = {"utf-8-sig": "utf-8", "utf-16": f"utf-16-{order}", "utf-32": f"utf-32-{order}"}
        detected = codecs.lookup(encoding_of(content)).name
        self._encoding = plain.get(detected, detected)
        try:
            self.text = content.decode(self._encoding, "surrogateescape")
        except UnicodeError as error:
            raise InvalidValue(f"{path} cannot be read: {error}. Save it as UTF-8.") from None
        for line in set(_LINE_WITH_BRACE.findall(self.text)):
            placeholders.check(line, f"In {path}, the line {line.strip()[:80]!r}")

    def write(self, directory: Path, values: Mapping[str, Any]) -> None:
        text = _LINE_WITH_BRACE.sub(lambda line: self._placeholders.filled(line[0], values) or "", self.text)
        try:
            content = text.encode(self._encoding, "surrogateescape")
        except UnicodeEncodeError as error:
            raise InvalidValue(
                f"{self.path} is in {self._encoding}, which has no {text[error.start]!r}. Save it as UTF-8."
            ) from None
        (directory / self.path.name).write_bytes(content)


def as_seen_from_trial(argument: str, templates: list[Template], outputs: set[str]) -> str:
    """Keep an argument's meaning in a trial's directory. A template means its copy, and any other file itself."""
    flag, path = found.groups() if (found := re.fullmatch(r"(-[\w-]+=|\w+=)(.+)", argument)) else ("", argument)
    if not os.path.isfile(path) or os.path.normpath(path) in outputs:
        return argument
    for template in templates:
        if os.path.normpath(path) == template.path.name or template.path.samefile(path):
            return flag + template.path.name
    return flag + os.path.abspath(path)
