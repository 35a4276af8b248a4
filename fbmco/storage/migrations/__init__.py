"""The way from each earlier format to the present one. Nothing else knows how an earlier format spelt a thing.

SQLite formats 1 to 4 --sqlite_4--> log format 1 --log_1--> format 5

A later format adds a module that converts an entry of the one before it, and a line to `_NEXT`.
"""

from __future__ import annotations

from fbmco._utils.types import Memory
from fbmco.storage.migrations import log_1

_NEXT = {1: log_1.to_format_5}


def upgraded(entry: Memory) -> Memory:
    """Convert an entry, as JSON data, to the present format. It may be changed in place."""
    while migrate := _NEXT.get(entry["format"]):
        entry = migrate(entry)
    return entry
