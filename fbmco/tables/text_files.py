"""Reading a text file in whatever encoding it was saved."""

from __future__ import annotations

import codecs
import re
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

import charset_normalizer

from fbmco._utils.messages import option
from fbmco.errors import InvalidValue

# UTF-32's marks first, since its little-endian one begins with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp932", "gbk", "cp949", "cp950", "mac_roman", "cp850")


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


def decode(content: bytes, path: Path, encoding: str | None = None, expected: Iterable[str] = ()) -> Decoded:
    """Decode a file. Its code page is not declared, so take the one that shows the most `expected` words."""
    encoding = encoding or next((name for mark, name in _MARKS.items() if content.startswith(mark)), None)
    if encoding is None and content[:200].count(0) > len(content[:200]) / 4 and not content.startswith(codecs.BOM_UTF8):
        encoding = "utf-16-le" if content[1:200:2].count(0) > content[:200:2].count(0) else "utf-16-be"
    try:
        return Decoded(content.decode(encoding or "utf-8").lstrip("\ufeff"), encoding or "utf-8")
    except (ValueError, LookupError) as error:
        if encoding:
            raise InvalidValue(f"{path} cannot be read as {encoding}: {error}. Save it as UTF-8.") from None
    content = content.removeprefix(codecs.BOM_UTF8)
    words = [word.casefold() for word in expected if not word.isascii()]

    # Text in a code page is hardly ever valid UTF-8 by chance, so this is UTF-8 with a stray byte or two.
    patched = content.decode("utf-8", "replace")
    if 2 * patched.count("\ufffd") <= len(patched) - len(patched.encode("ascii", "ignore")):
        return Decoded(patched, "utf-8", "Some of its bytes are not UTF-8, and were read as \ufffd.")
    del patched

    def matches(page: str) -> int:
        text = content[:1_000_000].decode(page, "replace").casefold()
        return sum(word in text for word in words)

    page = max([*_detect(content[:1_000_000]), *_CODE_PAGES], key=matches)
    text = content.decode(page, "replace")
    sample = re.search(r"[^\s,;]{0,20}[^\x00-\x7f][^\s,;]{0,20}", text[:1_000_000])
    example = f", which gives {sample[0]!r}" if sample else ""
    return Decoded(text, page, f"It was read as {page}{example}. If that is wrong, give its {option('encoding')}.")


def _detect(start: bytes) -> list[str]:
    """Detect the code page of a non-Latin script. A few accents or signs such as ° are too little evidence."""
    if not re.search(rb"[\x80-\xff]{4}|([\x80-\xff].){4}", start):
        return []
    best = charset_normalizer.from_bytes(start.rpartition(b"\n")[0] or start, cp_isolation=list(_CODE_PAGES)).best()
    return [best.encoding] if best else []
