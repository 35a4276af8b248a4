"""Reading a text file in whatever encoding it was saved."""

from __future__ import annotations

import codecs
import re
from pathlib import Path
from typing import NamedTuple

import chardet

from fbmco.errors import InvalidValue

# Of the code pages, only that of Western Windows: with others to choose from, "25 °C" may be taken for Korean.
_ENCODINGS = ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
_GARBLED = re.compile("[À-ÿ]{4}|[ÂÃ][\xa0-¿]")  # as another script looks in that code page, and damaged UTF-8


class Decoded(NamedTuple):
    text: str
    encoding: str
    warning: str = ""  # a sentence, if the encoding was a guess


def read_bytes(path: Path, limit: int) -> bytes:
    try:
        with path.open("rb") as file:
            content = b"" if path.stat().st_size > limit else file.read(limit + 1)
            if len(content) > limit or path.stat().st_size > limit:
                raise InvalidValue(f"{path} is over the limit of {limit // 10**6} MB. Split it, or check the path.")
            return content
    except OSError as error:
        raise InvalidValue(f"Cannot read {path}: {error.strerror}.") from error


def encoding_of(content: bytes) -> str:
    return chardet.detect(content, include_encodings=_ENCODINGS, max_bytes=len(content) + 1)["encoding"] or "utf-8"


def decode(content: bytes, path: Path, encoding: str | None = None) -> Decoded:
    name = encoding or encoding_of(content)
    advice = "Save it as UTF-8, or give its `encoding=`, such as cp1251 for Russian or cp932 for Japanese."
    try:
        name = codecs.lookup(name).name
        text = content.decode(name).lstrip("\ufeff")
    except (ValueError, LookupError) as error:
        raise InvalidValue(f"{path} cannot be read as {name}: {error}. {advice}") from None
    if encoding or name != "cp1252" or text.isascii():
        return Decoded(text, name)
    if _GARBLED.search(text):
        raise InvalidValue(f"{path} is neither Unicode nor Western European text. {advice}")
    return Decoded(text, name, "It was read as Western European text (cp1252). If it is not, give its `encoding=`.")
