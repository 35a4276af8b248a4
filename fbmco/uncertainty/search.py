"""A study under uncertainty as its stages see it: a history of designs, a scenario for each, and the final check."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from fbmco._utils.types import Array, Indices, Params, Rng
from fbmco.space import Space
from fbmco.space.sampling import contains, keys
from fbmco.state.study import Study
from fbmco.strategies import History, Proposal, Strategy
from fbmco.strategies.auto.schedule import phase
from fbmco.strategies.history import allowing_only_answers, observed_history
from fbmco.uncertainty.choosing import most_informative, polished
from fbmco.uncertainty.design_posterior import DesignPosterior, Fitted, anchors_of, of_designs, with_statistics
from fbmco.uncertainty.joint_model import Model, Outcome, own_surrogate
from fbmco.uncertainty.scenarios import Scenarios
from fbmco.uncertainty.stacking import MIN_DRAWS, fresh_draw, stacked

_SCENARIOS = 64  # of the search, or twice as many for a tail; each ask has others, so their errors do not add up
_FINE_SCENARIOS = 2048  # of the answer
_STARTS = 6  # tried designs, of which the answer starts from the best
_FROM_ELSEWHERE = ("told", "enqueued", "retry", "outage check")


def check_size(trials: int | None) -> int:
    """Return how many of a budget's last trials are kept for fresh draws at the answer."""
    return 12 if trials is None else min(max(trials // 5, 8), trials // 2, 50)


@dataclass(frozen=True)
class Check:
    """The latest fresh draws at one design. Its first trial has that design exactly, and so marks it."""

    design: Params
    rows: Indices
    is_open: bool  # whether the search has proposed nothing since

    @classmethod
    def latest(cls, study: Study) -> Check | None:
        roles, space = study.arrays.roles, study.space.design
        own = [row for row in range(study.space_since, len(roles)) if roles[row] not in _FROM_ELSEWHERE]
        places = [place for place, row in enumerate(own) if roles[row] == "final replicate"]
        if not places:
            return None
        first = last = places[-1]
        while first and roles[own[first - 1]] == "final replicate":
            first -= 1
        design = {
            name: value for name, value in study.trials[own[first]]._suggested.items() if name in space.dimensions
        }
        return cls(design, np.array(own[first : last + 1]), last == len(own) - 1)

    def draws(self, study: Study) -> Indices:
        """Return the rows that were drawn at random, evaluated as they were asked, and have ended."""
        has_ended = ~(np.isnan(study.arrays["log_density"]) | study.arrays["pending"])
        trials = (study.trials[row] for row in self.rows[has_ended[self.rows]])
        return np.array([trial.number for trial in trials if trial._params == trial._suggested], dtype=int)


class Search:
    """`space` is the part of the design space that an ask may use. Models are fitted when they are first needed."""

    def __init__(
        self, study: Study, strategy: Strategy, noisy: bool | None, space: Space, rng: Rng, budget: int | None = None
    ) -> None:
        self.study, self._strategy, self._rng = study, strategy, rng
        self.joint = observed_history(study, noisy, budget)
        self.designs = of_designs(allowing_only_answers(self.joint, study), space)
        self.model = self.model_without(np.empty(0, dtype=int))

    def model_without(self, rows: Indices) -> Model:
        hidden, memory = np.isin(np.arange(len(self.joint)), rows), self.study.memory.get("joint", {})
        return Model(self.joint, self.study.goals, own_surrogate(self._strategy), memory, hidden)

    @property
    def has_model(self) -> bool:
        """Whether every metric has been measured at two points."""
        known = self.joint.usable[:, None] & ~np.isnan(self.joint.table.values)
        return bool(known.sum(axis=0).min() > 1)

    @cached_property
    def history(self) -> History:
        """The designs, each with the model's statistics. Without a model they have no values."""
        designs = self.designs
        if not self.has_model:
            return replace(designs, y=np.full(len(designs), np.nan), metrics=None, incomplete=None)
        values = np.column_stack([posterior.predict_values(designs.x)[0] for posterior in self.posteriors])
        return with_statistics(designs, self.model.outcomes, values)

    @property
    def strategy(self) -> Strategy:
        strategy: Any = self._strategy
        return replace(strategy, surrogate=Fitted(self.posteriors)) if self.has_model else strategy

    @cached_property
    def posteriors(self) -> list[DesignPosterior]:
        hints = self.study.memory.get("statistics", [])
        hints = hints if len(hints) == len(self._outcomes) else [{}] * len(self._outcomes)
        return [self.posterior_of(outcome, hint) for outcome, hint in zip(self._outcomes, hints, strict=True)]

    def posterior_of(self, outcome: Outcome, hint: Any = None) -> DesignPosterior:
        return DesignPosterior.of(outcome, self._scenarios, self._anchors, hint or {}, self._rng)

    @cached_property
    def _outcomes(self) -> list[Outcome]:
        return self.model.believing(self.joint.x[self.joint.in_flight])

    @cached_property
    def _scenarios(self) -> Scenarios:
        return Scenarios.drawn(self.study.space, _SCENARIOS * (1 + (self.model.tail < 1)), self.model.tail, self._rng)

    @cached_property
    def _anchors(self) -> Array:
        return anchors_of(self.joint, self.designs.space, self._rng)

    def in_scenario(self, proposal: Proposal, seed: int) -> Proposal:
        """Complete a proposal's first design. One that no model chose gets the next scenario of a Sobol sequence."""
        space, history, point = self.study.space, self.history, proposal.points[:1]
        design = history.space.decode(point)[0] | proposal.exact
        if proposal.role in ("design", "guess", "transfer") or not history.informative:
            tail = self.study.problem.least_trials**-2.0
            scenarios = Scenarios.drawn(space, 2 * len(history) + 2, tail, np.random.default_rng([seed, 3]))
            params = scenarios.params(design, len(history), scatters=False)
        else:
            row = most_informative(self._outcomes, self._scenarios, point[0], history.x[history.best], self._rng)
            params = self._scenarios.params(design, row)
        memory = {**proposal.memory}
        if self.has_model:
            memory |= {"joint": self.model.memory, "statistics": [each.memory for each in self.posteriors]}
        trouble = proposal.trouble or self.model.trouble
        return replace(proposal, points=space.encode([params]), exact=params, memory=memory, trouble=trouble)

    def checking(self, left: float, size: int, seed: int) -> Proposal | None:
        """Propose a fresh draw at the answer, if the budget has only `size` trials `left`.

        If the draws contradict the model, the search goes on, and half as many check its new answer.
        """
        study, joint = self.study, self.joint
        if self.designs.space.is_restricted or not (-joint.pending.sum() < left <= size and self.has_model):
            return None
        check, can_go_on = Check.latest(study), left > size // 2
        if check and check.is_open:
            design, model = check.design, self.model_without(check.rows)
            if can_go_on and _is_refuted(model, study, check):
                return None
        elif can_go_on and check and check.rows[-1] >= len(joint) - size:
            return None
        else:
            design, model = self.designs.space.decode(self.best_design(self.model))[0], self.model
        x = study.space.design.encode([design])[0]
        stratum = (phase(len(joint)) + np.random.default_rng([seed, 4]).random()) % 1
        scenarios, row, log_density = fresh_draw(model.outcomes, study.space, x, stratum, self._rng)
        is_draw = bool(check and check.is_open) or not study.space.scattered
        params = scenarios.params(design, row, scatters=is_draw)
        return Proposal(
            study.space.encode([params]),
            "fresh draw" if is_draw else "answer",
            study.memory | {"joint": model.memory},
            np.array([log_density]) if is_draw else None,
            role="final replicate",
            exact=params,
        )

    def best_design(self, model: Model) -> Array:
        """Return the design, (1, d), that a model recommends."""
        history, space = self.history, self.designs.space
        ranked = np.argsort(np.where(history.contenders, history.y, np.inf), kind="stable")[: history.contenders.sum()]
        distinct = dict(zip(keys(history.x[ranked]), history.x[ranked], strict=True)).values()
        starts = [x for x in list(distinct)[: _STARTS if history.objectives == 1 else 1] if contains(space, x[None])]
        scenarios = Scenarios.drawn(self.study.space, 2 * _FINE_SCENARIOS, model.tail, self._rng)
        return polished(model.outcomes, scenarios, space, np.array(starts or history.random_points(_STARTS, self._rng)))


def _is_refuted(model: Model, study: Study, check: Check) -> bool:
    rows, design = check.draws(study), study.space.design.encode([check.design])[0]
    for outcome in model.outcomes:
        if np.sum(~np.isnan(outcome.told[rows])) >= MIN_DRAWS:
            estimate = stacked(outcome, model.history, design, rows)
            if estimate.contradicts_model or (
                outcome.is_limit and estimate.value - estimate.stderr > outcome.allowed_chance
            ):
                return True
    return False
