"""Keep the passwords in database URLs out of messages and records."""

from __future__ import annotations

import os
import re

# One slash too, which is what pathlib leaves of two. A drive's name has only one letter.
_URL = re.compile(r"\w[\w+]+://|(postgres|mysql)[\w+]*:/")
_IN_QUERY = re.compile(r"([?&](?:ssl)?password=)[^&]*", re.IGNORECASE)
# Up to the last @, as people forget to escape the ones in a password.
_BEFORE_HOST = re.compile(r"^([^/]*/+[^:/]*):.*@", re.DOTALL)


def is_url(location: object) -> bool:
    return bool(_URL.match(_text(location).lstrip()))


def without_password(location: object) -> str:
    """Format a path or a URL for people."""
    text = _text(location)
    return _BEFORE_HOST.sub(r"\1:***@", _IN_QUERY.sub(r"\1***", text)) if is_url(text) else text


def without_passwords(message: str) -> str:
    """Hide the passwords in a message that may quote URLs, such as one that was given in place of a file."""
    return re.sub(rf"(?:{_URL.pattern})\S+", lambda url: without_password(url[0]), message)


def _text(location: object) -> str:
    return os.fsdecode(location) if isinstance(location, str | bytes | os.PathLike) else str(location)
