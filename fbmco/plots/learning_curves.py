"""Learning curves, and where each run was pruned."""

from __future__ import annotations

from typing import Any

import numpy as np

from fbmco.errors import InvalidValue
from fbmco.plots.canvas import LEGEND, Source, as_result, panels
from fbmco.plots.scales import value_scale
from fbmco.plots.text import plain

_MAX_POINTS = 300  # of one curve
_STYLES: dict[str, dict[str, Any]] = {
    "stopped": {"color": "grey", "marker": "o", "linewidth": 0.7, "alpha": 0.6},
    "failed": {"color": "tab:red", "marker": "x", "linewidth": 0.7},
    "pending": {"color": "tab:green", "marker": ">", "linewidth": 0.7},
    "done": {"color": "tab:blue", "marker": "s", "linewidth": 1},
    "the answer": {"color": "tab:orange", "marker": "*", "linewidth": 2, "markersize": 11},
}


def curves(source: Source) -> Any:
    """Plot each trial's learning curve, with a mark where it ended or was pruned.

    Args:
        source: A `Result`, or a `BOLoop` whose result so far is used.

    Returns:
        A matplotlib `Figure`.

    Raises:
        InvalidValue: If no trial has reported a step.
        NoResult: If no trial has succeeded.
        MissingExtra: If matplotlib is not installed.
    """
    result = as_result(source)
    trials = [trial for trial in result.trials if trial.curve and trial.state != "excluded"]
    if not trials:
        raise InvalidValue("No trial has reported a step. Run an objective that reports or yields, with steps=.")
    figure, (axes,) = panels(1, size=(6.4, 4.0))
    handles = {}
    for kind, style in _STYLES.items():
        for trial in trials:
            if kind == ("the answer" if trial.number == result.number else trial.state):
                curve = np.array(trial.curve)
                steps = np.unique(np.geomspace(1, len(curve), _MAX_POINTS).round().astype(int))
                (handles[kind],) = axes.plot(steps, curve[steps - 1], markevery=[-1], **{"markersize": 4, **style})
    values = np.concatenate([trial.curve for trial in trials])
    value_scale(axes, values[~np.isnan(values)])
    axes.set(xscale="log", xlabel="step", ylabel=plain(result._title(result._goals.columns[0])))
    longest = max(len(trial.curve) for trial in trials)
    ticks = [tick for power in range(7) for digit in (1, 2, 5) if (tick := digit * 10**power) <= longest]
    ticks = ticks[:: 1 if longest < 1000 else 3]
    axes.set_xticks(ticks, labels=map(str, ticks))
    axes.set_xticks([], minor=True)
    figure.legend(handles.values(), handles, ncols=5, **LEGEND)
    return figure
