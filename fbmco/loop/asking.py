"""Turning a strategy's proposals into trials, beside other processes that are doing the same."""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from fbmco._utils.isolation import isolated_numerics, warn_at_caller
from fbmco._utils.types import Params, Rng
from fbmco.errors import FallbackWarning, InfeasibleSpace, InvalidValue, SpaceExhausted
from fbmco.loop.rounding import rounded
from fbmco.loop.settings import Settings
from fbmco.results.answer import choose_answer
from fbmco.space.sampling import allow_repeats, is_new
from fbmco.storage.serialization import check_available
from fbmco.strategies import History, Proposal
from fbmco.strategies.failure_model import MIN_DISTANCE, nearest_distances
from fbmco.strategies.initial_design import DESIGN, design_point
from fbmco.study.study import Study
from fbmco.trial import Trial
from fbmco.warm_start.warm_start import DESIGN_SIZE, EARLIER, GUESS


class Asker:
    """Proposes without a lock, then takes the lock only to check and to write."""

    def __init__(self, study: Study, settings: Settings) -> None:
        self._study = study
        self._settings = settings
        self._warned = False

    def ask(
        self,
        count: int,
        budget: int | None,
        fixed: Mapping[str, Any],
        runner: str | None = None,
        wanted: Callable[[], bool] = lambda: True,
        by_hand: bool = False,
    ) -> list[Trial]:
        """From 1 to `count` new trials, or none if they are no longer `wanted` once they are ready."""
        try:
            return self._ask(count, budget, fixed, runner, wanted, by_hand)
        except (SpaceExhausted, InfeasibleSpace) as error:
            if not fixed:
                raise
            held = ", ".join(f"{name}={value!r}" for name, value in fixed.items())
            if isinstance(error, SpaceExhausted):
                cause = f"has been tried. Fix other values, or {allow_repeats()}"
                raise SpaceExhausted(f"Every point with {held} {cause}.") from None
            cause = "satisfies the constraints and the conditions. Fix other values, or fewer"
            raise InfeasibleSpace(f"With {held} fixed, no point was found that {cause}.") from error

    def _ask(
        self,
        count: int,
        budget: int | None,
        fixed: Mapping[str, Any],
        runner: str | None,
        wanted: Callable[[], bool],
        by_hand: bool,
    ) -> list[Trial]:
        study = self._study
        for attempt in itertools.count():
            with study.steady():
                study.refresh()
                judge = study.judge
                space = judge.space
                known = len(study.trials)
                check_available(space)
                with isolated_numerics():
                    history = study.expected_history(self._settings.noise, budget)
                    history = replace(history, space=space.fix(fixed) if fixed else space)
                    proposal, guess = (
                        self._repeat(history) or self._guess(history) or (self._propose(history, count), {})
                    )
                self._check(proposal)
                with study.locked():
                    if not wanted():
                        return []
                    if study.judge is judge and not self._overtaken(proposal, known, attempt):
                        first = len(study.trials)
                        trials = self._trials(proposal, guess | dict(fixed), runner)
                        if by_hand:
                            now = replace(study.history(), space=space.fix(guess | dict(fixed)))
                            trials = [replace(trial, _params=rounded(trial.params, now)) for trial in trials]
                        study.commit(trials, proposal.memory)
                        return study.trials[first:]
        raise AssertionError("unreachable")

    def _repeat(self, history: History) -> tuple[Proposal, Params] | None:
        settings = self._settings
        memory = self._study.memory
        if settings.replicate is None or history.space.fixed:
            return None
        repeat = settings.replicate.next_repeat(
            history, lambda: choose_answer(history, settings.chosen_strategy, memory, settings.answer, len(history)).row
        )
        return repeat and (Proposal(history.x[[repeat[0]]], repeat[1], memory), {})

    def _guess(self, history: History) -> tuple[Proposal, Params] | None:
        """A guess has had its turn once it was proposed, even if other params were then used, or it was excluded."""
        study = self._study
        if not study.knowledge.guesses:
            return None
        tried = history.x.copy()
        tried[history.ignored] = -1
        for row in (row for row, origin in enumerate(history.origins) if origin == GUESS):
            if study.trials[row].corrections or history.ignored[row]:
                with contextlib.suppress(InvalidValue):  # the space has lost one of its choices
                    first = study.trials[row].suggested
                    tried[row] = study.space.encode([{n: first[n] for n in study.space.names if n in first}])
        found = study.knowledge.next_guess(tried, history, self._rng(history))
        return found and (replace(found[0], memory=study.memory), found[1])

    def _rng(self, history: History) -> Rng:
        return np.random.default_rng([self._settings.seed, 1, len(history)])

    def _propose(self, history: History, count: int) -> Proposal:
        settings = self._settings
        memory = self._study.memory
        strategy = settings.chosen_strategy
        design = settings.chosen_design
        knowledge = self._study.knowledge
        rng = self._rng(history)
        size = strategy.design_size(history.space.whole, history.budget) if design.size is None else design.size
        if knowledge and design.size is None:
            size = min(size, DESIGN_SIZE)
        tried = len(history) - int(history.ignored.sum())
        if settings.replicate is not None:
            # Repeats would use up the design, and must not stretch it over a finite space for ever.
            designed = sum(o == DESIGN and not out for o, out in zip(history.origins, history.ignored, strict=True))
            tried = max(len(history.seen), designed)
            count = 1
        if leader := knowledge.next_leader(history):
            return replace(leader, memory=memory)
        if tried < size:
            design_rng = np.random.default_rng([settings.seed, 0])
            return replace(design_point(design, size, history, design_rng, rng), memory=memory)
        return strategy.propose(knowledge.informing(history), count, memory, rng)

    def _check(self, proposal: Proposal) -> None:
        if not len(proposal.points):
            raise InvalidValue(f"{self._settings.strategy!r} proposed no points. It must propose at least one.")
        if proposal.trouble and not self._warned:
            self._warned = True
            message = f"A fallback took over, because {proposal.trouble}. See each trial's origin."
            warn_at_caller(message, FallbackWarning)

    def _overtaken(self, proposal: Proposal, known: int, attempt: int) -> bool:
        """Whether another process has meanwhile asked for much the same. After a few tries, only the very same."""
        history = self._study.history()
        if len(history) == known:
            return False
        if proposal.origin in (DESIGN, GUESS, EARLIER) or not is_new(proposal.points, history.seen).all():
            return True
        return attempt < 3 and bool(nearest_distances(history, proposal.points, history.x[known:]).min() < MIN_DISTANCE)

    def _trials(self, proposal: Proposal, fixed: Mapping[str, Any], runner: str | None) -> list[Trial]:
        study = self._study
        densities = None if fixed else proposal.log_density
        return [
            Trial(
                len(study.trials) + row,
                study.space.clean({**params, **fixed}) if fixed else params,
                proposal.origin,
                log_density=None if densities is None else float(densities[row]),
                expected_gain=proposal.expected_gain,
                diagnostics={} if row else proposal.diagnostics,
                _runner=runner,
            )
            for row, params in enumerate(study.params_at(proposal.points))
        ]
