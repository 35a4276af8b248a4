"""Figures as inline SVG. Text stays text, so the browser can pick a font that has the characters."""

from __future__ import annotations

import io
import json
import re
import warnings
from typing import Any

import numpy as np

from fbmco._utils.global_state import optional_import
from fbmco.results.html import cell

_RESOLUTION = 2000  # along each side of a figure, as in page.js


def as_html(figure: Any, title: str, is_joined: bool = False) -> str:
    """Render a figure, with its trials' positions for the page's script, which may join them by a line."""
    style = {"svg.fonttype": "none", "svg.hashsalt": title}  # the salt keeps the figures' ids apart
    with optional_import("matplotlib", "plots").rc_context(style), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")
        figure.savefig(text := io.StringIO(), format="svg", dpi=120)
    svg = re.sub(r"<metadata>.*?</metadata>|<style.*?</style>", "", text.getvalue(), flags=re.DOTALL)
    svg = re.sub(r'(?<=<g) id="[^"]*"| xmlns(:xlink)?="[^"]*"', "", svg[svg.index("<svg") :])
    points = json.dumps(_points(figure), separators=(",", ":"))
    attributes = f'role="img" aria-label="{cell(title)}" data-points="{points}"' + " data-joined" * is_joined
    return f"<figure {attributes}>{svg}</figure>"


def _points(figure: Any) -> list[int]:
    """Return each point's trial, x and y, in a flat list."""
    found = [np.empty((0, 3))]
    for line in figure.findobj(lambda artist: hasattr(artist, "trial_numbers")):
        if len(line.get_xydata()):
            x, y = (line.get_transform() - figure.transFigure).transform(line.get_xydata()).T
            found.append(np.column_stack([line.trial_numbers, _RESOLUTION * x, _RESOLUTION * (1 - y)]))
    points = np.vstack(found)
    is_inside = np.all(np.abs(points[:, 1:] - _RESOLUTION / 2) <= _RESOLUTION / 2, axis=1)
    return points[is_inside].round().astype(int).ravel().tolist()
