"""Resumable runs in parallel, and the tables and plots made from them."""

from __future__ import annotations

import argparse
import json
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure
from scipy import stats
from tqdm import tqdm

Row = dict[str, Any]


def main(description: str | None, experiments: Sequence[Callable[[argparse.Namespace], None]]) -> None:
    """Run the experiments that the command line names, or all of them."""
    names = [experiment.__name__ for experiment in experiments]
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--only", nargs="+", choices=names, default=names, help="experiments to run")
    parser.add_argument("--out", type=Path, default=Path("benchmarks/results"), help="runs found here are not repeated")
    parser.add_argument("--jobs", type=int, default=os.cpu_count(), help="runs at a time")
    parser.add_argument("--runs", type=int, help="seeds for each case, instead of the full number")
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    for experiment in experiments:
        if experiment.__name__ in options.only:
            experiment(options)


def run_all(
    name: str, run: Callable[..., Row], cases: Iterable[tuple[Any, ...]], options: argparse.Namespace
) -> dict[tuple[Any, ...], Row]:
    """`run(*case)` for each case. Each is appended to a file as it ends, so a rerun goes on from there."""
    cases = list(cases)
    path = options.out / f"{name}.jsonl"
    lines = path.read_text().splitlines() if path.exists() else []
    # A line that does not end as a list was cut short by a kill.
    done = {tuple(case): row for case, row in (json.loads(line) for line in lines if line.endswith("}]"))}
    pool = ProcessPoolExecutor(options.jobs)
    try:
        running = {pool.submit(run, *case): case for case in cases if case not in done}
        for future in tqdm(as_completed(running), name, len(running), disable=None):
            done[running[future]] = future.result()
            with path.open("a") as file:
                file.write("\n" + json.dumps([running[future], future.result()]))
    finally:
        pool.shutdown(cancel_futures=True)
    return {case: done[case] for case in cases}


def curves(runs: Mapping[tuple[Any, ...], Row], *prefix: Any, field: str = "curve") -> Any:
    """A field of the runs whose case begins with `prefix`, a row for each."""
    return np.array([run[field] for case, run in runs.items() if case[: len(prefix)] == prefix])


def median_interval(values: Any) -> tuple[Any, Any, Any]:
    """The median over the first axis, and its 95% interval from order statistics."""
    ordered = np.sort(values, axis=0)
    rank = max(int(stats.binom.ppf(0.025, len(ordered), 0.5)) - 1, 0)
    return np.median(ordered, axis=0), ordered[rank], ordered[-1 - rank]


def summary(values: Sequence[float]) -> str:
    return "{:.2g} ({:.2g} to {:.2g})".format(*median_interval(values))


def write_table(path: Path, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Print a Markdown table, and save it."""
    lines = ["| " + " | ".join(map(str, row)) + " |" for row in (header, ["---"] * len(header), *rows)]
    path.write_text("\n".join(lines) + "\n")
    print(f"\n{path.stem}", *lines, sep="\n")


def plot_curves(
    path: Path,
    panels: Mapping[str, Mapping[str, Any]],
    ylabel: str,
    xlabel: str = "evaluations",
    step: int = 1,
    floor: float | None = 1e-12,
) -> None:
    """A panel for each title, with the median of each label's runs and its interval.

    The axis is logarithmic down to `floor`, or linear if that is None.
    """
    columns = min(len(panels), 4 if len(panels) > 6 else 3)
    rows = -(-len(panels) // columns)
    figure = Figure(figsize=(max(3.4 * columns, 5.5), 2.7 * rows + 0.7), layout="constrained")
    labels = list(dict.fromkeys(label for panel in panels.values() for label in panel))
    lines = {}
    for index, (title, panel) in enumerate(panels.items()):
        axes = figure.add_subplot(rows, columns, index + 1, title=title, xlabel=xlabel, ylabel=ylabel)
        for label, runs in panel.items():
            median, low, high = median_interval(runs if floor is None else np.maximum(runs, floor))
            x = step * np.arange(1, len(median) + 1)
            colour = matplotlib.color_sequences["tab10"][labels.index(label)]
            (lines[label],) = axes.plot(x, median, color=colour)
            axes.fill_between(x, low, high, color=colour, alpha=0.15, linewidth=0)
        axes.set_yscale("linear" if floor is None else "log")
        axes.spines[["top", "right"]].set_visible(False)
    figure.legend(lines.values(), lines, loc="outside lower center", ncols=min(len(lines), columns + 2), frameon=False)
    figure.savefig(path, dpi=90)
