"""Keep the passwords in database URLs out of messages and records."""

from __future__ import annotations

import os
import re

# Also with one slash, which is what pathlib leaves of two, and libpq's other form, of keywords and values.
_URL = re.compile(r"://|(?:postgres|mysql)[\w+]*:/|(?:^|\s)password\s*=")
# People forget to escape a password, so each pattern hides all that may belong to it.
_BEFORE_HOST = re.compile(r"(:/+[^:/]*):.*@", re.DOTALL)
_AS_OPTION = re.compile(r"((?:^|[?&\s])(?:ssl)?password\s*=).*?(?=&study=|$)", re.DOTALL | re.IGNORECASE)


def is_url(location: object) -> bool:
    return bool(_URL.search(_text(location)))


def without_password(location: object) -> str:
    """Format a path or a URL for people."""
    text = _text(location)
    return _BEFORE_HOST.sub(r"\1:***@", _AS_OPTION.sub(r"\1***", text)) if is_url(text) else text


def without_passwords(message: str, arguments: list[str]) -> str:
    """Hide the passwords of a command's arguments in a message, as when a URL was given in place of a file."""
    for argument in filter(is_url, arguments):
        for spelling in (argument, os.path.normpath(argument), repr(argument)[1:-1]):
            message = message.replace(spelling, without_password(spelling))
    return message


def _text(location: object) -> str:
    return os.fsdecode(location) if isinstance(location, str | bytes | os.PathLike) else str(location)
