"""HTML from templates, which escape every value and round every float."""

from __future__ import annotations

import functools
from pathlib import Path
from typing import Any


def render(template: str, **values: Any) -> str:
    """Fill in a template, which is named by its path in the package."""
    return _environment().get_template(template).render(values)


def _rounded(value: Any) -> Any:
    return f"{value:.6g}" if isinstance(value, float) else value


@functools.cache
def _environment() -> Any:
    import jinja2  # here, as most programs never need it

    options: Any = {"trim_blocks": True, "lstrip_blocks": True, "undefined": jinja2.StrictUndefined}
    loader = jinja2.FileSystemLoader(Path(__file__).parents[1])
    return jinja2.Environment(loader=loader, autoescape=True, finalize=_rounded, **options)
