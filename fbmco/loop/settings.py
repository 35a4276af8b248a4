"""A loop's settings, and their serialisation."""

from __future__ import annotations

import json
import math
import secrets
from dataclasses import dataclass, field, fields, is_dataclass
from typing import Any

from fbmco import acquisition, mco, space, strategies, surrogates
from fbmco._utils.checks import check_count, check_kind, check_option
from fbmco._utils.types import Memory, Rng
from fbmco.errors import InvalidValue
from fbmco.loop.replication import Replicate
from fbmco.problem import Goals, Problem
from fbmco.results.answer import AnswerRule
from fbmco.space import Design
from fbmco.space.designs import DESIGNS
from fbmco.storage.serialization import Unavailable, describe, from_plain, to_plain
from fbmco.strategies import Auto, History, Proposal, Strategy
from fbmco.strategies.presets import PRESETS

# The only classes that a file can name. Their arguments are public, so stored ones stay valid.
_PARTS = {"Replicate": Replicate} | {
    name: getattr(package, name)
    for package in (acquisition, mco, space, strategies, surrogates)
    for name in package.__all__
    if is_dataclass(getattr(package, name))
}


@dataclass(frozen=True)
class Settings:
    seed: int = field(default_factory=lambda: secrets.randbits(32))
    noisy: bool | None = None
    strategy: Strategy | str = "auto"
    design: Design | str = "sobol"
    replicate: Replicate | None = None
    answer: AnswerRule = "auto"

    def __post_init__(self) -> None:
        check_count("seed", self.seed, least=0, most=math.inf)
        check_option("noisy", self.noisy, [None, True, False])
        check_option("answer", self.answer, ["auto", "observed", "predicted"])
        if not isinstance(self.strategy, Strategy):
            check_option("strategy", self.strategy, PRESETS)
        if not isinstance(self.design, Design):
            check_option("design", self.design, DESIGNS)
        if self.replicate is not None:
            check_kind("replicate", self.replicate, Replicate, "fbmco.Replicate(final=5)")
            if self.noisy is False:
                raise InvalidValue(
                    "Replicates of a noise-free objective tell nothing. Drop `noisy=False` or `replicate=`."
                )

    @property
    def noise(self) -> bool | None:
        return True if self.replicate else None if self.noisy is None else bool(self.noisy)

    @property
    def chosen_strategy(self) -> Strategy:
        return PRESETS[self.strategy] if isinstance(self.strategy, str) else self.strategy

    @property
    def chosen_design(self) -> Design:
        return DESIGNS[self.design] if isinstance(self.design, str) else self.design

    @property
    def lacks_strategy(self) -> bool:
        return isinstance(self.strategy, _AbsentStrategy)

    def check(self, problem: Problem) -> None:
        problem.check_search(self.chosen_strategy.check_goals)
        if not problem.space.is_uncertain:
            return
        strategy = self.chosen_strategy
        has_surrogate = is_dataclass(strategy) and any(each.name == "surrogate" for each in fields(strategy))
        if not (has_surrogate or self.lacks_strategy):
            raise InvalidValue('Design under uncertainty needs a model. Use the strategy "auto", "gp" or "fit-based".')
        if self.answer == "observed" or (self.replicate and self.replicate != Replicate(final=self.replicate.final)):
            raise InvalidValue(
                "Under uncertainty a trial is only one scenario of a design, so it is neither repeated nor the answer. "
                'Drop answer="observed", and give `replicate=` only its final count.'
            )

    def to_plain(self) -> Memory:
        plain = {name: _part_to_plain(value) for name, value in vars(self).items()}
        if self.chosen_strategy._has_constraints:  # which are Python code, so it is stored as a mere description
            plain["strategy"] |= {"has_constraints": True}
        return plain

    @classmethod
    def from_plain(cls, plain: Memory, given: dict[str, Any]) -> Settings:
        """Load the stored settings, overridden by the given ones."""
        stored = {name: _part_from_plain(value) for name, value in plain.items() if name not in given}
        if isinstance(stored.get("strategy"), Unavailable):
            stored["strategy"] = _AbsentStrategy(stored["strategy"].description)
        if isinstance(stored.get("design"), Unavailable):
            del stored["design"]
        return cls(**stored, **given)


@dataclass(frozen=True, repr=False)
class _AbsentStrategy(Strategy):
    """A placeholder that lets a study be read and told without the user's own code."""

    description: str

    def __repr__(self) -> str:
        return self.description

    def check_goals(self, goals: Goals) -> None:
        """Accept any goals, as the real strategy is unknown."""

    def propose(self, history: History, count: int, memory: Memory, rng: Rng) -> Proposal:
        raise InvalidValue(
            f"The study's strategy, {self.description}, has Python code that its file cannot hold. "
            f"To ask for trials, run the script that made it, or give a strategy with "
            "`BOLoop.open(path, strategy=...)`."
        )


def _part_to_plain(part: Any) -> Any:
    if _PARTS.get(type(part).__name__) is not type(part):
        return to_plain(list(part) if isinstance(part, range) else part)
    given = {field.name: getattr(part, field.name) for field in fields(part)}
    arguments = {name: _part_to_plain(value) for name, value in given.items() if value is not Auto.surrogate}
    if '{"object": ' in json.dumps(arguments):  # at any depth; inside a string the quotes would be escaped
        return {"object": describe(type(part))}
    return {"part": type(part).__name__, "arguments": arguments}


def _part_from_plain(plain: Any) -> Any:
    if not (isinstance(plain, dict) and "part" in plain):
        return from_plain(plain)
    arguments = {name: _part_from_plain(value) for name, value in plain["arguments"].items()}
    try:
        return _PARTS[plain["part"]](**arguments)
    except (KeyError, InvalidValue):  # an unknown part, or an argument past a limit, must not keep the study shut
        return Unavailable(plain["part"])
