"""How `from_table` reads generated tables whose parameters are known: python -m benchmarks.sheets"""

from __future__ import annotations

import argparse
import itertools
import warnings
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

import fbmco as fb
from fbmco.space import sample
from fbmco.tables.doubts import DoubtfulColumns

RANGES = {
    "Temperature (°C)": (20, 140, 0), "Time (h)": (0.5, 24, 1), "pH": (3, 10, 1), "Flow (mL/min)": (0.1, 5, 2),
    "equiv": (1, 4, 2), "Pressure": (1, 40, 0), "dropout": (0, 0.6, 3), "Feed rate": (100, 900, -1),
    "gap_um": (5, 80, 0),
}  # fmt: skip
CHOICES = {
    "Solvent": ["THF", "DMF", "MeCN", "toluene"], "Base": ["KOH", "DBU", "Cs2CO3"], "Atmosphere": ["air", "argon"],
    "activation": ["relu", "tanh", "gelu"], "Nozzle": ["A", "B", "C"],
}  # fmt: skip
GOAL = "Output"


@dataclass
class Sheet:
    """A table under construction. `settings` are the columns that a study should search."""

    rng: np.random.Generator
    columns: dict[str, Any]
    settings: set[str]
    after: dict[str, Any] = field(default_factory=dict)  # columns to the right of the goal
    holds: Callable[[dict[str, Any]], bool] = lambda params: True  # of every proposal

    @property
    def rows(self) -> int:
        return len(next(iter(self.columns.values())))

    def pick(self, *options: Any) -> Any:
        return options[self.rng.integers(len(options))]

    def add(self, heading: str, cells: Any, is_setting: bool = False, at: int | None = None) -> None:
        pairs = list(self.columns.items())
        pairs.insert(len(pairs) if at is None else at, (heading, cells))
        self.columns = dict(pairs)
        self.settings |= {heading} if is_setting else set()

    def groups(self, count: int) -> np.ndarray:
        return self.rng.permutation(self.rows) % count


def plain(rng: np.random.Generator) -> Sheet:
    """Two to six settings: in a full grid, at a few levels each, or anywhere in their ranges."""
    layout = rng.choice(["grid", "levels", "anywhere"])
    rows = int(rng.integers(12, 61))
    columns: dict[str, Any] = {}
    for name in map(str, rng.choice([*RANGES, *CHOICES], rng.integers(2, 4 if layout == "grid" else 7), replace=False)):
        if name in RANGES:
            low, high, digits = RANGES[name]
            values = np.linspace(low, high, 1000 if layout == "anywhere" else rng.integers(3, 6)).round(digits)
        else:
            values = np.array(CHOICES[name])
        columns[name] = values if layout == "grid" else rng.choice(values, rows)
    if layout == "grid":
        grid = list(itertools.product(*columns.values()))
        columns = dict(zip(columns, map(np.array, zip(*grid * -(-12 // len(grid)), strict=True)), strict=True))
    sheet = Sheet(rng, columns, set(columns))
    ranks = np.array([np.unique(cells, return_inverse=True)[1] for cells in columns.values()])
    effect = rng.normal(size=len(ranks)) @ (ranks / ranks.max(axis=1, keepdims=True).clip(1))
    effect += rng.uniform(0.03, 0.3) * rng.normal(size=sheet.rows)
    sheet.after[GOAL] = (50 + 15 * (effect - effect.mean()) / effect.std()).round(1)
    return sheet


def identifiers(sheet: Sheet) -> None:
    heading = sheet.pick("rxn_id", "Sample", "ELN", "Expt", "key", "Job", "LIMS", "Coupon", "Run")
    numbers = sheet.pick(np.arange(sheet.rows) + 1, np.sort(sheet.rng.choice(9000, sheet.rows, replace=False)) + 1000)
    sheet.add(heading, sheet.pick(numbers, [f"KM-{n:04}" for n in numbers], [f"s{n}" for n in numbers]), at=0)


def plates(sheet: Sheet) -> None:
    plate = np.arange(sheet.rows) * 3 // sheet.rows
    sheet.add(sheet.pick("Plate", "plate_id", "Rack", "Block"), [f"P{n + 1}" for n in plate], at=0)
    sheet.add("Oven (°C)", np.array([60, 100, 80])[plate], is_setting=True)


def dates(sheet: Sheet) -> None:
    days = pd.Timestamp("2026-03-02") + pd.to_timedelta(np.sort(sheet.groups(6)), "D")
    text = days.strftime(sheet.pick("%Y-%m-%d", "%d.%m.%Y", "%m/%d/%y", "%d %b %Y", "%Y%m%d"))
    sheet.add(sheet.pick("Date", "When", "started", "Day"), list(text), at=0)


def measurements(sheet: Sheet) -> None:
    heading = sheet.pick("area%", "Purity", "Conversion (%)", "Mass (mg)", "OD600", "val_loss", "Roughness", "Gloss")
    share = sheet.pick(0.0, 0.7, 0.98)  # its correlation with the goal
    cells = (share * sheet.after[GOAL] + 15 * np.sqrt(1 - share**2) * sheet.rng.normal(size=sheet.rows) + 60).round(2)
    if sheet.pick(True, False):
        sheet.after[heading] = cells
    else:
        sheet.add(heading, cells)


def descriptors(sheet: Sheet) -> None:
    count = min(10, sheet.rows // 3)
    ligand = sheet.groups(count)
    table = sheet.rng.uniform(1, 200, (count, sheet.rng.integers(1, 7))).round(1)
    is_named = table.shape[1] == 1 or sheet.pick(True, False)
    if is_named:
        sheet.add("Ligand", [f"L{n + 1}" for n in ligand], is_setting=True)
    for at, heading in enumerate(["cone angle", "Vbur", "HOMO", "dipole", "charge", "MW"][: table.shape[1]]):
        sheet.add(heading, table[ligand, at], is_setting=not (is_named or at))
    holds = sheet.holds
    sheet.holds = lambda params: holds(params) and (is_named or params["cone angle"] in table[:, 0])


def mixtures(sheet: Sheet) -> None:
    total, count = sheet.pick(1, 100, 250), sheet.pick(3, 4)
    recipes = sheet.rng.dirichlet(np.full(count, 3), sheet.pick(4, sheet.rows)) * total
    weighed = recipes[sheet.groups(len(recipes))] + sheet.pick(0, 0.001) * total * sheet.rng.normal(
        size=(sheet.rows, count)
    )
    parts = ["Resin", "Hardener", "Filler", "Pigment"][:count]
    for heading, cells in zip(parts, weighed.round(3 if total == 1 else 1).T, strict=True):
        sheet.add(heading, cells, is_setting=True)
    holds = sheet.holds
    sheet.holds = lambda params: holds(params) and abs(sum(params[name] for name in parts) / total - 1) < 0.01


def conditions(sheet: Sheet) -> None:
    is_on = sheet.groups(2) == 1
    if sheet.pick(True, False, False):
        sheet.add("Degassed", np.where(is_on, "yes", None), is_setting=True)
        return
    sheet.add("Mode", np.where(is_on, "stirred", "static"), is_setting=True)
    sheet.add(
        "Speed", np.where(is_on, sheet.rng.integers(100, 900, sheet.rows), sheet.pick(0, np.nan)), is_setting=True
    )


KINDS = [identifiers, plates, dates, measurements, descriptors, mixtures, conditions]


def generated(seed: int, kinds: list[Callable[[Sheet], None]]) -> Sheet:
    sheet = plain(np.random.default_rng(seed))
    for kind in kinds:
        kind(sheet)
    return sheet


def verdict(sheet: Sheet) -> str:
    table, goals = pd.DataFrame(sheet.columns | sheet.after), {GOAL: fb.Maximize()}

    def is_right(**declared: Any) -> bool:
        space = fb.from_table(table, goals, **declared).loop.space
        if set(space.names) != sheet.settings:
            return False
        return all(map(sheet.holds, space.decode(sample(space, 8, np.random.default_rng(0)))))

    try:
        try:
            return "read" if is_right() else "misread"
        except DoubtfulColumns as doubt:
            guess = doubt.guess | (
                {"mixture": dict.fromkeys(doubt.guess["mixture"])} if "mixture" in doubt.guess else {}
            )
            return "asked, right guess" if is_right(**guess) else "asked, wrong guess"
    except fb.FbmcoError:
        return "refused"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=100, help="tables of each kind")
    parser.add_argument("--first", type=int, default=10_000, help="the first seed")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    verdicts = ["read", "asked, right guess", "asked, wrong guess", "refused", "misread"]
    print("| Table | " + " | ".join(verdicts) + " |\n" + "|---" * (1 + len(verdicts)) + "|")
    for name, kinds in {"plain": [], **{kind.__name__: [kind] for kind in KINDS}, "three at once": None}.items():
        counts: Counter[str] = Counter()
        for seed in range(arguments.first, arguments.first + arguments.runs):
            three = [KINDS[at] for at in sorted(np.random.default_rng([seed, 1]).permutation(len(KINDS))[:3])]
            counts[verdict(generated(seed, three if kinds is None else kinds))] += 1
        print(f"| {name} | " + " | ".join(str(counts[each]) for each in verdicts) + " |", flush=True)


if __name__ == "__main__":
    main()
