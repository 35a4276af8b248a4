"""A figure as part of a page. Its text stays text, which the browser sets in whatever font has the characters."""

from __future__ import annotations

import io
import json
import re
import warnings
from typing import Any

import numpy as np

from fbmco._utils.isolation import optional_import
from fbmco.results.html import cell

_PLACES = 2000  # along each side of a figure, as in page.js


def as_html(figure: Any, title: str, is_joined: bool = False) -> str:
    """With the places of its trials, for the page's script. Those of one trial may be joined by a line."""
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
    """Each one's trial, x and y, in a flat list."""
    found = [np.empty((0, 3))]
    for line in figure.findobj(lambda artist: hasattr(artist, "trial_numbers")):
        if len(line.get_xydata()):
            x, y = (line.get_transform() - figure.transFigure).transform(line.get_xydata()).T
            found.append(np.column_stack([line.trial_numbers, _PLACES * x, _PLACES * (1 - y)]))
    points = np.vstack(found)
    is_inside = np.all(np.abs(points[:, 1:] - _PLACES / 2) <= _PLACES / 2, axis=1)
    return points[is_inside].round().astype(int).ravel().tolist()
