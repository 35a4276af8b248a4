"""The record of a study's trials. The readers of space files and tables are public under this name too."""

import importlib
from typing import TYPE_CHECKING, Any

from fbmco.trial import Trial

if TYPE_CHECKING:
    from fbmco.tables.candidate_files import read_candidates, read_descriptors
    from fbmco.tables.space_file import read_space, space_as_toml

__all__ = ["Trial", "read_candidates", "read_descriptors", "read_space", "space_as_toml"]


def __getattr__(name: str) -> Any:
    """Load a reader on first use, because `fbmco.tables` imports this package."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    module = "space_file" if "space" in name else "candidate_files"
    return getattr(importlib.import_module(f"fbmco.tables.{module}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
