"""Keep the passwords in database URLs out of messages and records."""

from __future__ import annotations

import operator
import os
import re
from typing import Any, Self

# Also with one slash, which is what pathlib leaves of two, and libpq's other form, of keywords and values.
_URL = re.compile(r"://|(?:postgres|mysql)[\w+]*:/|(?:^|\s)password\s*=")
# People forget to escape a password, so each pattern hides all that may belong to it.
_BEFORE_HOST = re.compile(r"(:/+[^:/]*):.*@", re.DOTALL)
_AS_OPTION = re.compile(r"((?:^|[?&\s])(?:ssl)?password\s*=).*?(?=&[a-z_]+=|$)", re.DOTALL | re.IGNORECASE)


def is_url(location: object) -> bool:
    return bool(_URL.search(_text(location)))


def without_password(location: object) -> str:
    """Format a path or a URL for people."""
    text = _text(location)
    return _BEFORE_HOST.sub(r"\1:***@", _AS_OPTION.sub(r"\1***", text)) if is_url(text) else text


class Url(str):
    """A URL that is shown, formatted and pickled without its password. Only `reveal` gives that."""

    _whole: str

    def __new__(cls, whole: str) -> Self:
        url = super().__new__(cls, without_password(whole))
        url._whole = _known[str(url)] = whole
        return url

    def reveal(self) -> str:
        return self._whole

    def __deepcopy__(self, memo: object) -> Self:
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpickled, (str(self),)


_known: dict[str, str] = {}  # the whole of each URL, by how it is shown


def _unpickled(shown: str) -> Url:
    """Find the password again in this process. In another, leave it to PGPASSWORD or a password file."""
    bare = re.sub(r"(?<=[?&])(?:ssl)?password=\*\*\*&?", "", shown.replace(":***@", "@"))
    return Url(_known.get(shown, bare))


def guarded(given: Any) -> Any:
    """Make a `Url` of a text with a password, also within lists and dicts. What has none is returned as it is."""
    if type(given) is str:
        return given if without_password(given) == given else Url(given)
    if type(given) in (list, tuple, set, dict):
        parts = [part for item in given.items() for part in item] if type(given) is dict else list(given)
        if any(map(operator.is_not, safe := list(map(guarded, parts)), parts)):
            return dict(zip(safe[::2], safe[1::2], strict=True)) if type(given) is dict else type(given)(safe)
    return given


def revealed(location: str) -> str:
    return location.reveal() if isinstance(location, Url) else location


def _text(location: object) -> str:
    return os.fsdecode(location) if isinstance(location, str | bytes | os.PathLike) else str(location)
