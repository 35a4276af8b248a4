"""Turn proposals into pending trials, beside other processes that are doing the same."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from fbmco._utils.backoff import Backoff
from fbmco._utils.global_state import isolated_numerics, warn_at_caller
from fbmco._utils.types import Memory
from fbmco.errors import FallbackWarning, InvalidValue, NoResult, ObjectiveChanged
from fbmco.loop import stages
from fbmco.loop.budget import Budget
from fbmco.loop.checking import room_before_check, row_to_repeat, screened_again
from fbmco.loop.holding import Held
from fbmco.loop.rounding import rounded
from fbmco.loop.settings import Settings
from fbmco.loop.stages import Request
from fbmco.results.answer import answer_of
from fbmco.results.noise_remarks import describe_change
from fbmco.results.under_uncertainty import result_under_uncertainty, search_of
from fbmco.runner import Runner
from fbmco.space.sampling import is_new, keys
from fbmco.state import edits
from fbmco.state.study import Study
from fbmco.storage import Transaction
from fbmco.storage.serialization import check_available
from fbmco.strategies import Proposal
from fbmco.strategies.cost_model import CostModel
from fbmco.strategies.failure_model import MIN_DISTANCE, nearest_distances
from fbmco.strategies.history import build_history, observed_history
from fbmco.strategies.match_scales import with_estimated_scales
from fbmco.strategies.screening import is_noise_negligible, lone_best, with_pooled_errors
from fbmco.trial import Trial
from fbmco.uncertainty.scenarios import design_columns
from fbmco.uncertainty.search import Search
from fbmco.warm_start.warm_start import WarmStart

# Seconds for which an ask starts again whenever another process adds a trial. Or else a slow host would starve.
_PATIENCE = 5.0
_ESTIMATE_GROWTH = 1.05  # of the number of results, after which a `Target` gets a new estimate


class Asker:
    """The source of new trials. It proposes without a storage lock, and retries if another process asked first."""

    def __init__(
        self, study: Study, settings: Settings, warm_start: WarmStart | None = None, checks: bool = True
    ) -> None:
        """Without `checks`, no point is repeated unless the settings or the strategy call for it."""
        self._checks = checks
        self.resumed_at = 0  # the first trial of the present run
        self._is_check_urgent = False
        self._settled: tuple[tuple[int, int], float | None] = ((0, 0), None)  # the last value, and the state it is of
        self._study = study
        self._settings = settings
        self._warm_start = warm_start
        self._warned = False

    @property
    def warm_start(self) -> WarmStart:
        """The warm start for the study's present problem. It is cached, because its models take a while to fit."""
        if self._warm_start is None or not self._warm_start.is_valid_for(self._study.problem):
            self._warm_start = WarmStart(self._study.problem)
        return self._warm_start

    def ask(
        self,
        count: int,
        current_budget: Callable[[], Budget],
        held: Held,
        runner: Runner | None = None,
        wanted: Callable[[], bool] = lambda: True,
        should_round: bool = False,
        **fields: Any,
    ) -> list[Trial]:
        """Return from 1 to `count` new trials, or none if they are no longer `wanted` once they are ready.

        They get the `fields` that are given.
        """
        study = self._study

        def add_trials(transaction: Transaction) -> list[Trial] | None:
            if not wanted():
                return []
            if study.problem is not problem or self._conflicts(proposal, len(request.history), backoff):
                return None
            transaction.memory, transaction.screening = proposal.memory, stored_screening
            trials = self._trials(proposal, held, should_round)
            return [transaction.put(replace(t, expected_cost=expected_cost, _runner=runner, **fields)) for t in trials]

        backoff = Backoff()
        while True:
            with study.lock, held.explaining():
                study.refresh()
                problem, budget = study.problem, current_budget()  # another process may have changed the allowance
                check_available(problem.space)
                problem.check_has_cost()
                with isolated_numerics():
                    request, stored_screening = self._request(count, budget, held, is_running=runner is not None)
                    proposal, cost = stages.propose(request), request.cost
                    expected_cost = None
                    if cost:  # then there is one point
                        expected_cost = float(cost(proposal.points[:, design_columns(study.space)])[0])
                self._check(proposal)
                if (trials := study.update(add_trials)) is not None:
                    return trials
            backoff.pause()

    def with_shared_values(self, held: Held, count: int, budget: Budget, should_round: bool) -> Held:
        with self._study.lock, isolated_numerics():
            self._study.refresh()
            check_available(self._study.space)
            return held.with_shared_values(self._request(count, budget, held, is_running=False)[0], should_round)

    def settled_value(self) -> float | None:
        """Return a value that the best point can be trusted to have, or None until a repeat has checked it."""
        study, settings = self._study, self._settings
        assert study.best is not None
        if study.space.is_uncertain:
            with study.lock, isolated_numerics(), contextlib.suppress(NoResult):
                result = result_under_uncertainty(search_of(study, settings.chosen_strategy, settings.noisy), None, {})
                return result.value + 2 * study.goals.sign * (result.stderr or 0) if result.feasible else None
            return None
        history = observed_history(study, settings.noise)
        if not self._can_check or settings.answer == "observed":
            return study.best.value
        if not history.noisy:  # a check that has failed, or was told at other settings, is not asked for again
            checks = [trial for trial in study.trials if trial._role == "noise check" and trial.state != "pending"]
            is_lone = lone_best(history) is not None and all(study.best._params != each._suggested for each in checks)
            self._is_check_urgent = is_lone or (history.noisy is None and not checks)
            return None if self._is_check_urgent else study.best.value
        (finished, corrections), state = self._settled[0], (study.finished, study.corrections)
        if study.finished > _ESTIMATE_GROWTH * finished or study.corrections != corrections:
            with study.lock, isolated_numerics():
                answer = answer_of(study, settings.chosen_strategy, settings.noise, settings.answer)[0]
            value = answer.values[0] + 2 * answer.stderr[0]
            self._settled = state, study.goals.sign * value if answer.feasible and np.isfinite(value) else None
        return self._settled[1]

    @property
    def _can_check(self) -> bool:
        """A training run is not repeated, as its value is that of the model that it saved."""
        return self._checks and self._settings.noise is not False and self._study.problem.steps is None

    def _request(self, count: int, budget: Budget, held: Held, is_running: bool) -> tuple[Request, Memory | None]:
        """Return a request with the history as the search should believe it, and what to store of its screening."""
        study, is_inferred = self._study, self._settings.noise is None
        if study.space.is_uncertain:
            settings, rng = self._settings, np.random.default_rng([self._settings.seed, 2, len(study.trials)])
            search = Search(
                study, settings.chosen_strategy, settings.noisy, held.part_of(study.space.design), rng, budget.trials
            )
            cost = _cost_model(study)
            return Request(
                study, settings, self.warm_start, search.designs, count, budget, cost, uncertain=search
            ), None
        history = with_estimated_scales(build_history(study, self._settings.noise, budget.trials), study.goals)
        history = replace(history, space=held.part_of(study.space))
        request = Request(study, self._settings, self.warm_start, history, count, budget, _cost_model(study))
        if not self._can_check:
            return request, None
        screening, stored = screened_again(history, study, self.resumed_at * is_running)
        if is_running and (change := screening.change) and change.is_ongoing and change.is_confirmed:
            edits.update_fields(study, screening=stored)
            raise ObjectiveChanged(f"The run was stopped. {describe_change(change, study.trials)}")
        screening = screening if is_running else screening.doubting_last_batch(study.trials)
        row = row_to_repeat(history, study, screening, is_inferred, self._is_check_urgent)
        if history.done.any():  # otherwise there is no point to repeat
            request = replace(request, count=room_before_check(history, count))
        if history.noisy:
            history = with_pooled_errors(screening.trusted(history))
            history = replace(history, noisy=not (is_inferred and is_noise_negligible(history)))
        return replace(request, history=history, doubted=row), stored

    def _check(self, proposal: Proposal) -> None:
        if not len(proposal.points):
            raise InvalidValue(f"{self._settings.strategy!r} proposed no points. It must propose at least one.")
        if proposal.trouble and not self._warned:
            self._warned = True
            message = f"A fallback took over, because {proposal.trouble}. See each trial's origin."
            warn_at_caller(message, FallbackWarning)

    def _conflicts(self, proposal: Proposal, count_before: int, backoff: Backoff) -> bool:
        """Return whether to propose again, with the trials that other processes have added among the pending ones.

        That keeps points apart as in a batch. Once it has taken long, only the same point or a near one is a reason.
        """
        if len(self._study.trials) == count_before:
            return False
        if backoff.seconds < _PATIENCE:
            return True
        history = observed_history(self._study)
        if proposal.role in ("design", "guess", "transfer") or not is_new(proposal.points, history.seen).all():
            return True
        return backoff.failures < 3 and bool(
            nearest_distances(history, proposal.points, history.x[count_before:]).min() < MIN_DISTANCE
        )

    def _trials(self, proposal: Proposal, held: Held, should_round: bool) -> Iterator[Trial]:
        study = self._study
        densities = None if held or study.space.target_fidelity else proposal.log_density
        decoded = study.space.decode(proposal.points)
        for row, (params, key) in enumerate(zip(decoded, keys(proposal.points), strict=True)):
            if rows := study.arrays.seen.get(key):  # a replicate gets the exact params of the first, free of rounding
                earlier = study.trials[rows[0]]._params
                params = {name: earlier[name] for name in params}
            if exact := proposal.exact | held.exact(params, study.space):
                params = study.space.clean(params | exact)
            if should_round and not study.space.is_uncertain:  # or the draws would not be at one design
                space = replace(held, fixed=exact).part_of(study.space)
                params = rounded(params, replace(observed_history(study), space=space))
            yield Trial(
                len(study.trials) + row,
                params,
                proposal.origin,
                log_density=None if densities is None else float(densities[row]),
                expected_gain=proposal.expected_gain,
                diagnostics={} if row else proposal.diagnostics,
                _role=proposal.role,
                _generation=None if row else proposal.generation,
                _abandons=None if row else proposal.abandons,
            )


def _cost_model(study: Study) -> CostModel | None:
    """Fit a model of what a whole run costs, once there is a cost to go by."""
    arrays, cost = study.arrays, study.problem.cost
    if cost is None:
        return None
    costs = np.where(arrays["ignored"] | arrays["pending"], np.nan, arrays["cost"])
    for row in study.stopped:
        costs[row] *= study.whole_run / max(len(study.trials[row]._curve), 1)
    if np.isnan(costs).all():
        return None
    if cost.metric is None and np.sum(~np.isnan(costs)) > 2:
        costs[0] = np.nan  # the first trial pays for compiling, and for filling caches
    return CostModel(study.space.design, arrays["x"][:, design_columns(study.space)], costs, cost.allowance)
