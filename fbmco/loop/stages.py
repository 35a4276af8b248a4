"""The stages of an ask. Each gives a proposal or None, and the first that has one decides.

    replicate ▸ check ▸ guess ▸ transfer ▸ design ▸ strategy

A fidelity wraps the last three, and tells them at which level to search. Under uncertainty all but the first two
see a history of designs, and their proposal is then given a scenario; fresh draws take the place of those two.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from fbmco._utils.types import Rng
from fbmco.errors import InfeasibleSpace, InvalidValue, SpaceExhausted
from fbmco.loop.budget import Budget
from fbmco.loop.settings import Settings
from fbmco.results.answer import answer_of
from fbmco.results.equalities import as_limits
from fbmco.state.study import Study
from fbmco.strategies import History, Proposal
from fbmco.strategies.cost_model import CostModel
from fbmco.strategies.history import allowing_only_answers, at_target_fidelity
from fbmco.strategies.initial_design import design_point
from fbmco.strategies.multi_fidelity import FidelityPlan, check_target_is_dearest
from fbmco.uncertainty.search import Search
from fbmco.warm_start.warm_start import DESIGN_SIZE, WarmStart


@dataclass(frozen=True)
class Request:
    """What an ask wants, and all that its stages may read. `doubted` is a row whose reading is to be checked."""

    study: Study
    settings: Settings
    warm_start: WarmStart
    history: History
    count: int
    budget: Budget
    cost: CostModel | None
    doubted: int | None = None
    uncertain: Search | None = None

    def rng(self) -> Rng:
        return np.random.default_rng([self.settings.seed, 1, len(self.history)])


Stage = Callable[[Request], Proposal | None]


def propose(request: Request) -> Proposal:
    if search := request.uncertain:
        draw = search.checking(request.budget.whole_runs_left(), request.budget.final, request.settings.seed)
        return draw or search.in_scenario(propose_new(replace(request, count=1)), request.settings.seed)
    return _first(request, _replicate, _check) or propose_new(request)


def propose_new(request: Request) -> Proposal:
    if search := request.uncertain:
        settings = replace(request.settings, strategy=search.strategy, replicate=None)
        request = replace(request, history=search.history, settings=settings)
    request = replace(request, history=as_limits(request.history, request.study.goals))
    space = request.history.space
    if not any(space.movable[space.names.index(name)] for name in space.target_fidelity):
        return _first(request, _guess) or _search(request)
    if request.cost:
        check_target_is_dearest(request.history, request.cost, request.study.arrays["cost"])
    if guess := _first(request, _guess):
        exact = space.target_fidelity | guess.exact
        return replace(guess, points=space.fix(exact).snap(guess.points), exact=exact)
    return _search_over_fidelities(request)


def _search(request: Request) -> Proposal:
    return _first(request, _transfer, _design) or _strategy(request)


def _first(request: Request, *stages: Stage) -> Proposal | None:
    """Return the first of the stages' proposals, which leaves the strategy's memory as it is."""
    proposal = next(filter(None, (stage(request) for stage in stages)), None)
    return proposal and replace(proposal, memory=request.study.memory)


def _replicate(request: Request) -> Proposal | None:
    study, settings, history = request.study, request.settings, request.history
    if settings.replicate is None or history.space.is_restricted:
        return None

    def answer() -> int:
        return answer_of(study, settings.chosen_strategy, settings.noise, settings.answer, with_finals=False)[0].row

    whole_runs = history.y.copy()
    whole_runs[study.stopped] = np.nan  # a pruned run, like a failure, is not worth repeating
    hidden = int(history.ignored.sum() - study.arrays["ignored"].sum())  # they have still used the budget
    left = request.budget.whole_runs_left() if history.left is None else history.left - hidden
    repeat = settings.replicate.next_replicate(replace(history, y=whole_runs), left, answer)
    return repeat and Proposal(history.x[[repeat[0]]], repeat[1], role=repeat[1])


def _check(request: Request) -> Proposal | None:
    row = request.doubted
    return None if row is None else Proposal(request.history.x[[row]], "noise check", role="noise check")


def _guess(request: Request) -> Proposal | None:
    """Propose the next guess. Each is proposed once, even if its trial was later excluded or corrected."""
    study, history = request.study, request.history
    if not study.problem.guesses:
        return None
    tried = history.x.copy()
    tried[history.ignored] = -1
    for row in (row for row, role in enumerate(history.roles) if role == "guess"):
        if study.trials[row].corrections or history.ignored[row]:
            with contextlib.suppress(InvalidValue):  # the space has lost one of its choices
                first = study.trials[row]._suggested
                tried[row] = history.space.encode([{n: first[n] for n in history.space.names if n in first}])
    return request.warm_start.next_guess(tried, history, request.rng())


def _transfer(request: Request) -> Proposal | None:
    return request.warm_start.next_transferred(request.history)


def _design(request: Request) -> Proposal | None:
    settings, history = request.settings, request.history
    design = settings.chosen_design
    if (size := design.size) is None:
        size = settings.chosen_strategy.design_size(history.space.whole, history.budget)
        size = min(size, DESIGN_SIZE) if request.warm_start else size
        size += 2 * len(request.study.space.uncertain)
    tried = int(np.sum(~history.ignored & (np.array(history.roles) != "noise check")))
    if settings.replicate is not None:
        # Replicates would use up the design, and must not stretch it over a finite space for ever.
        designed = sum(role == "design" and not history.ignored[row] for row, role in enumerate(history.roles))
        tried = max(len(history.seen), designed)
    if tried >= size:
        return None
    return design_point(design, size, history, np.random.default_rng([settings.seed, 0]), request.rng())


def _strategy(request: Request) -> Proposal:
    history = request.warm_start.with_prior(request.history)
    history = request.cost.with_prior(history, request.budget.left) if request.cost else history
    count = 1 if request.settings.replicate or request.study.problem.cost else request.count  # those decide on each
    return request.settings.chosen_strategy.propose(history, count, request.study.memory, request.rng())


def _search_over_fidelities(request: Request) -> Proposal:
    study, history, budget, cost = request.study, request.history, request.budget, request.cost
    space, strategy = history.space, request.settings.chosen_strategy
    assert budget.total is not None
    costs = study.arrays["cost"].copy()
    for number, trial in study.pending.items():
        costs[number] = np.nan if trial.expected_cost is None else trial.expected_cost
    is_own = np.array([role not in ("guess", "told", "enqueued") for role in history.roles], dtype=bool)
    plan = FidelityPlan(history, costs, is_own, budget.total, budget.left)
    if level := plan.opening_level():
        with contextlib.suppress(SpaceExhausted, InfeasibleSpace):
            proposal = _search(replace(request, history=replace(history, space=space.fix(level))))
            return replace(proposal, expected_gain=None, exact=level)  # a gain at this level is none for the answer
    if (point := plan.promotion()) is not None:
        return Proposal(point, "promoted", study.memory, exact=space.target_fidelity)
    at_target = replace(allowing_only_answers(history, study), space=space.at_target_fidelity())
    ignores_cheap, memory = plan.ignores_cheap_results(strategy, study.memory)
    proposal = _search(replace(request, history=at_target_fidelity(at_target) if ignores_cheap else at_target))
    proposal = replace(proposal, memory=proposal.memory | memory, exact=space.target_fidelity)
    if cost and not ignores_cheap and (level := plan.level_for(proposal, strategy, cost)):
        return replace(proposal, points=space.fix(level).snap(proposal.points), expected_gain=None, exact=level)
    return proposal
