"""A solver's input files, which each trial gets with its own values filled in."""

from __future__ import annotations

import codecs
import os
import re
import shutil
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from fbmco.cli.placeholders import Placeholders
from fbmco.errors import InvalidValue
from fbmco.tables.text_files import encoding_of, read_bytes

_MAX_BYTES = 100 * 10**6
_SCRIPTS = {".py", ".sh", ".bash", ".pl", ".rb", ".r", ".jl", ".js", ".m", ".jar", ".tcl", ".lua"}
_LINE_WITH_BRACE = re.compile(r"(?<![^\r\n])[^\r\n{]*+\{[^\r\n]*(?:\r\n?|\n)?")


class Template:
    """A file as it was when the run started. Every byte outside its placeholders passes unchanged."""

    def __init__(self, path: str, placeholders: Placeholders) -> None:
        self.path = Path(path).expanduser()
        self._placeholders = placeholders
        content = read_bytes(self.path, _MAX_BYTES)
        self._may_run = self.path.stat().st_mode & 0o111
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
        (copy := directory / self.path.name).write_bytes(content)
        copy.chmod(copy.stat().st_mode | self._may_run)


def moved_to_trial(
    command: list[str], templates: list[Template], outputs: set[str]
) -> tuple[list[str], dict[str, str]]:
    """Return a command as it reads in a trial's directory, and the source of each file to copy there.

    A template means its filled-in copy. A script stays beside the files that it imports. Any other file that an
    argument names is copied, since the program may write to it.
    """
    moved, copies = [], {}
    for at, argument in enumerate(command):
        flag, path = found.groups() if (found := re.fullmatch(r"([\w-]+=)(.+)", argument)) else ("", argument)
        path = shutil.which(path) or path if at == 0 else path
        plain = os.path.normpath(path)
        if not os.path.isfile(path) or plain in outputs:
            moved.append(argument)
        elif own := [each.path.name for each in templates if plain == each.path.name or each.path.samefile(path)]:
            moved.append(flag + (os.path.join(os.curdir, own[0]) if at == 0 else own[0]))
        elif at == 0 or Path(path).suffix.lower() in _SCRIPTS or os.path.isabs(path) or plain.startswith(os.pardir):
            moved.append(flag + os.path.abspath(path))
        else:
            moved.append(argument)
            copies[plain] = os.path.abspath(path)
    return moved, copies
