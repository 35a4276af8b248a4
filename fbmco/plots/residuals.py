"""A calibration's fit and residuals."""

from __future__ import annotations

from typing import Any

import numpy as np

from fbmco._utils.checks import check_option
from fbmco.errors import InvalidValue
from fbmco.plots.canvas import LEGEND, Source, as_result, panels
from fbmco.plots.text import plain
from fbmco.problem import Match
from fbmco.problem.labels import aligned, labels_of

_MAX_PANELS = 4
_MAX_ERROR_BARS = 200


def calibration(source: Source, metric: str | None = None, *, x: Any = None) -> Any:
    """Plot a calibration's best fit over its measurements, with the residuals below.

    Args:
        source: A `Result`, or a `BOLoop` whose result so far is used.
        metric: The one `Match` to show. By default they all are, in up to four panels.
        x: Where the values were measured, such as their times, shape (n,); by default their index. The columns of a
            two-dimensional target are separate curves.

    Returns:
        A matplotlib `Figure`.

    Raises:
        InvalidValue: If the study has no such `Match` with a result, or `x` has the wrong length.
        NoResult: If no trial has succeeded.
        MissingExtra: If matplotlib is not installed.
    """
    result = as_result(source)
    matches = result._goals.matches
    if metric is not None and matches:
        check_option("metric", metric, matches)
    shown = [name for name in matches if name in result.metrics and metric in (None, name)]
    if not shown:
        raise InvalidValue(
            "There is no calibration to show. Give the study a goal such as Match(measured), and a result."
        )
    # Single numbers share a panel, as their residuals are all in units of their errors.
    numbers = [name for name in shown if not matches[name].shape]
    curves = [name for name in shown if name not in numbers][: _MAX_PANELS - bool(numbers)]
    columns = len(curves) + bool(numbers)
    size = (6.4 if columns == 1 else 4.2, 2.3)
    figure, grid = panels(2 * columns, columns, size, sharex="col", height_ratios=[2, 1])
    for name, above, below in zip(curves, grid, grid[columns:], strict=False):
        _draw(above, below, matches[name], result.metrics[name], x)
        above.set_ylabel(plain(name))
        below.set_xlabel("index" if x is None else plain(getattr(x, "name", None) or ""))
    if numbers:
        targets, scales = ([getattr(matches[name], field) for name in numbers] for field in ("target", "scale"))
        together = Match(targets, scales if any(matches[name].has_scale for name in numbers) else None)
        _draw(grid[columns - 1], grid[-1], together, np.array([result.metrics[name] for name in numbers]), None, "s")
        grid[-1].set_xticks(range(len(numbers)), list(map(plain, numbers)))
        grid[-1].set_xlim(-0.5, len(numbers) - 0.5)
    handles = dict(zip(*grid[0].get_legend_handles_labels()[::-1], strict=True))
    title = None if result.feasible else "nothing is feasible"
    figure.legend(handles.values(), handles, ncols=2, title=title, **LEGEND)
    return figure


def _draw(above: Any, below: Any, match: Match, values: Any, x: Any, style: str = "-") -> None:
    def as_columns(array: Any) -> Any:
        array = np.broadcast_to(array, match.shape).reshape(match.shape[0], -1)
        return array if array.shape[0] >= array.shape[1] else array.T

    targets, scales, simulated = map(as_columns, (match.target, match.scale, values))
    labels = [own for own in match.labels if len(own) == len(targets)][:1]
    at = np.arange(len(targets)) if x is None else aligned("x", np.asarray(x), labels_of(x), labels)
    if at.shape != (len(targets),):
        raise InvalidValue(f"x must have one entry for each of the {len(targets)} values, but has shape {at.shape}.")
    if at.dtype.kind in "OUS":  # texts, which matplotlib would read as mathematics
        at = np.array([plain(each) if isinstance(each, str) else each for each in at])
    is_sparse = targets.size <= _MAX_ERROR_BARS
    for column, (target, scale, own) in enumerate(zip(targets.T, scales.T, simulated.T, strict=True)):
        colour = f"C{column % 10}"
        dots = {"color": colour if targets.shape[1] > 1 else "black", "markersize": 5 if is_sparse else 1}
        errors = np.where(np.isnan(target), 0, scale) if is_sparse and match.has_scale else None
        above.errorbar(at, target, errors, fmt=".", elinewidth=0.7, label="measured", **dots)
        above.plot(at, own, style, color=colour, label="the answer", zorder=3)
        below.plot(at, (own - target) / scale, ".", **dots)
    below.axhline(0, color="grey", linewidth=1)
    below.set_ylabel("residual / scale" if match.has_scale else "residual")
