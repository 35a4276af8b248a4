"""The best value against the number of trials."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

import fbmco as fb
from fbmco._types import Array, Mask
from fbmco.errors import InvalidValue
from fbmco.plots.canvas import FAILED, Source, as_result, panels, plain, value_scale

Runs = Source | Sequence[Source]


def convergence(runs: Runs | Mapping[str, Runs], *, optimum: float | None = None) -> Any:
    """One run with its trials, or the median and quartiles of several; a dict compares labelled groups.

    With the `optimum` known, it shows the distance from that.
    """
    groups = runs if isinstance(runs, Mapping) else {"best so far": runs}
    figure, (axes,) = panels(1, size=(6.4, 3.8))
    shown = []
    handles = []
    names = []

    def measured(values: Array) -> Array:
        return values if optimum is None else np.abs(values - optimum)

    for label, group in groups.items():
        results = [as_result(run) for run in (group if isinstance(group, Sequence) else [group])]
        if not results:
            raise InvalidValue(f"There are no runs for {label!r}.")
        values = [_values(result) for result in results]
        length = max(map(len, values))
        better = np.fmin if results[0].direction == "minimize" else np.fmax
        attained = [np.where(_feasible(result), v, np.nan) for result, v in zip(results, values, strict=True)]
        best = measured(np.array([np.pad(better.accumulate(v), (0, length - len(v)), "edge") for v in attained]))
        count = np.arange(1, length + 1)
        (low, middle, high) = np.quantile(best, [0.25, 0.5, 0.75], axis=0)
        handles += axes.step(count, middle, where="post")
        names.append(plain(label))
        axes.fill_between(count, low, high, step="post", alpha=0.2, color=handles[-1].get_color(), linewidth=0)
        shown += [low, high]
        if len(groups) == len(results) == 1:
            shown.append(measured(values[0]))
            feasible = _feasible(results[0])
            handles += axes.plot(count[feasible], shown[-1][feasible], ".", color="grey", alpha=0.6)
            names.append("trial")
            if not feasible.all():
                handles += axes.plot(count[~feasible], shown[-1][~feasible], "o", color="tab:red", fillstyle="none")
                names.append("breaks a constraint")
            if (failed := np.isnan(values[0])).any():
                handles += axes.plot(
                    count[failed], np.ones(failed.sum()), transform=axes.get_xaxis_transform(), clip_on=False, **FAILED
                )
                names.append("failed")
    every = np.concatenate(shown)
    every = every[every > 0] if optimum is not None else every[np.isfinite(every)]
    if len(every):
        value_scale(axes, every)
    axes.set(xlabel="trials", ylabel="value" if optimum is None else "distance from the optimum")
    axes.xaxis.get_major_locator().set_params(integer=True)
    figure.legend(handles, names, loc="outside upper center", ncols=4, frameon=False)
    return figure


def _values(result: fb.Result) -> Array:
    return np.array([trial.value for trial in result.trials if trial.state in ("done", "failed")], dtype=float)


def _feasible(result: fb.Result) -> Mask:
    return np.array([trial.feasible for trial in result.trials if trial.state in ("done", "failed")])
