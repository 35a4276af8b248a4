"""The arguments of `Collectives`, which documents them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Literal

from fbmco._utils.checks import check_count, check_kind, check_number, check_option
from fbmco.errors import InvalidValue
from fbmco.mco.agents import UPDATES, Cooling, Update
from fbmco.mco.objective_terms import Term


@dataclass(frozen=True, kw_only=True)
class Settings:
    update: Update = "nearest-newton"
    step: float | None = None
    population: int | None = None
    aging: float = 0.5
    cooling: Cooling | None = None
    utility: Literal["team", "wonderful-life"] | Callable[[Any], Any] = "team"
    terms: Sequence[Term] = ()
    exact: bool = True
    constraints: Sequence[Term] = ()
    multiplier_step: float = 0.1
    grid: int = 200
    width: float = 0.2
    floor: float = 1e-6

    def __post_init__(self) -> None:
        object.__setattr__(self, "terms", tuple(self.terms))
        object.__setattr__(self, "constraints", tuple(self.constraints))
        check_option("update", self.update, UPDATES)
        if not callable(self.utility):
            check_option("utility", self.utility, ["team", "wonderful-life"])
        if self.cooling is not None:
            check_kind("cooling", self.cooling, Cooling, "fbmco.mco.Cooling(0.9)")
        for term in (*self.terms, *self.constraints):
            check_kind("Each term and constraint", term, Term, 'fbmco.mco.Term(["a"], function)')
        if self.terms and self.utility != "team":
            raise InvalidValue("Terms are the agents' utilities. Give either terms= or utility=.")
        check_number("step", 1 if self.step is None else self.step, low=1e-9, high=1)
        check_count("population", 2 if self.population is None else self.population, least=2)
        check_number("aging", self.aging, low=0, high=1)
        check_number("multiplier_step", self.multiplier_step, low=0)
        check_count("grid", self.grid, least=2)
        check_number("width", self.width, low=0)
        check_number("floor", self.floor, low=0, high=0.1)
