"""The Optuna sampler, which plans a whole trial at its first suggestion."""

from __future__ import annotations

import contextlib
import math
import threading
import zlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import optuna
from optuna.distributions import BaseDistribution
from optuna.trial import FrozenTrial, TrialState

import fbmco as fb
from fbmco._utils.types import Memory, Params
from fbmco.errors import InvalidValue
from fbmco.loop.settings import Settings
from fbmco.optuna.duplicates import Paths, since_last_addition
from fbmco.optuna.mirror import Mirror, Plan
from fbmco.optuna.space_inference import infer_space
from fbmco.optuna.translation import Distributions, Record, dimension_of, params_to_ours, to_optunas, to_ours
from fbmco.optuna.warm_start import PriorKnowledge
from fbmco.space import sample
from fbmco.space.sampling import is_new, keys, sample_new

_TRIALS_TO_SEE_SPACE = 5  # complete trials, after which most parameters have been asked for


@dataclass
class _State:
    """The sampler's cache for one study. Losing it costs only a little time."""

    study: tuple[Any, ...]
    memory: Memory = field(default_factory=dict)
    plans: dict[int, Plan] = field(default_factory=dict)
    asked: dict[int, set[str]] = field(default_factory=dict)  # the parameters that each trial took from us or its queue
    paths: dict[int, Paths] = field(default_factory=dict)  # for the trials that are running


class Sampler(optuna.samplers.BaseSampler):
    """An Optuna sampler that proposes trials with fbmco's default strategy.

    It takes several directions, and keeps to the constraints of `trial.set_constraint`. Failed trials steer the search
    away, running ones spread it out, and a pruned one counts with the value that its learning curve was heading for. A
    parameter that appears only for some values of a discrete one is modelled as conditional on it.

    Args:
        seed: A seed for the proposals, by default random.
        noisy: Whether the same params can give different values. By default it is inferred from the trials.
        guesses: A user prior: params, whole or in part, that you expect to be good. They are tried first.
        learn_from: Related studies for transfer learning: Optuna studies, or anything that `BOLoop` takes.
        descriptors: The descriptors of any categorical parameter, by its name, as in `Categorical`.

    Raises:
        InvalidValue: If an argument cannot be used.

    Examples:
        >>> import optuna
        >>> from fbmco.optuna import Sampler
        >>> study = optuna.create_study(sampler=Sampler(seed=0))
        >>> study.optimize(lambda trial: (trial.suggest_int("n", 0, 3) - 2) ** 2, n_trials=4)
        >>> study.best_params
        {'n': 2}
    """

    def __init__(
        self,
        seed: int | None = None,
        *,
        noisy: bool | None = None,
        guesses: Iterable[Params] | None = None,
        learn_from: Any = None,
        descriptors: Mapping[str, Any] | None = None,
    ) -> None:
        self._prior = PriorKnowledge(guesses, learn_from, descriptors)
        self._settings = Settings(noisy=noisy) if seed is None else Settings(seed, noisy)
        self._state = _State(())
        self._lock = threading.Lock()

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_lock": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _lock=threading.Lock())

    def infer_relative_search_space(self, study: optuna.Study, trial: FrozenTrial) -> dict[str, BaseDistribution]:
        """Return no space, so that each suggestion comes with its real range and the values before it."""
        return {}

    def sample_relative(
        self, study: optuna.Study, trial: FrozenTrial, search_space: dict[str, BaseDistribution]
    ) -> dict[str, Any]:
        """Sample the search space that a wrapping sampler brings."""
        so_far = optuna.create_trial(state=TrialState.RUNNING, system_attrs=trial.system_attrs)
        so_far.number = trial.number
        for name, distribution in search_space.items():
            so_far.params[name] = self.sample_independent(study, so_far, name, distribution)
            so_far.distributions[name] = distribution
        return so_far.params

    def sample_independent(
        self, study: optuna.Study, trial: FrozenTrial, param_name: str, param_distribution: BaseDistribution
    ) -> Any:
        """Return the planned value, or a random one for a new parameter or to avoid a duplicate."""
        with self._lock:
            self._prior.check(param_name, param_distribution)
            if self._state.study[:1] != (study.study_name,) or trial.number not in self._state.paths:
                self._plan(study, trial, {param_name: param_distribution})
            state = self._state
            state.asked[trial.number].add(param_name)
            plan = state.plans[trial.number]
            paths = state.paths[trial.number]
        exhausted = [] if plan.may_repeat else paths.after(Record.of(trial, {}).params).exhausted_values(param_name)
        rng = np.random.default_rng([self._settings.seed, trial.number, zlib.crc32(param_name.encode())])
        hint = to_ours(param_distribution, plan.hints[param_name]) if param_name in plan.hints else None
        planned = plan.params.get(param_name, hint)
        return to_optunas(param_distribution, _choose(param_distribution, planned, exhausted, rng))

    def after_trial(self, study: optuna.Study, trial: FrozenTrial, state: TrialState, values: Any) -> None:
        with self._lock:
            self._state.paths.pop(trial.number, None)
            if state == TrialState.COMPLETE:  # only now has the objective shown its names
                self._prior.warn_of_renamed(trial.distributions)

    def _plan(self, study: optuna.Study, trial: FrozenTrial, asking: Distributions) -> None:
        # Through the class, as HyperbandPruner hands over a study whose own method shows only one bracket.
        trials = optuna.Study.get_trials(study, deepcopy=False)
        identity = (study.study_name, study.directions, [first.datetime_start for first in trials[:1]])
        if self._state.study != identity:
            self._state = _State(identity)
        state = self._state
        others = [each for each in trials if each.number != trial.number and each.state != TrialState.WAITING]
        latest = {name: d for each in (*others, trial) for name, d in each.distributions.items() if not d.single()}
        latest.update(asking)
        records = [Record.of(each, latest) for each in others]
        enqueued = trial.system_attrs.get("fixed_params", {})
        fixed = self._fixed_elsewhere(records) | params_to_ours(enqueued, latest) | Record.of(trial, latest).params

        plan = Plan()
        paths = Paths(records, ())
        if space := infer_space(latest, records):
            warm_start = self._prior.in_space(space, latest)
            if sum(record.complete for record in records) >= _TRIALS_TO_SEE_SPACE:
                self._prior.warn_of_unused(warm_start, list(latest))
            mirror = Mirror(warm_start, study.directions, records, state.plans, trial.number)
            plan, state.memory = mirror.propose(self._settings, fixed, state.memory)
            plan = self._prior.with_hints(plan, latest, is_first=not records)
            paths = Paths(since_last_addition(records, space), mirror.cut_short)
        state.plans[trial.number] = plan
        state.asked[trial.number] = set(enqueued)
        state.paths[trial.number] = paths.matching(fixed)

    def _fixed_elsewhere(self, records: list[Record]) -> Params:
        """Return the values that the last trial got elsewhere, as from `PartialFixedSampler`. The next will too."""
        for record in reversed(records):
            if record.number in self._state.asked and record.state != TrialState.RUNNING:
                return {n: value for n, value in record.params.items() if n not in self._state.asked[record.number]}
        return {}


def _choose(distribution: BaseDistribution, planned: Any, exhausted: list[Any], rng: np.random.Generator) -> Any:
    """Return the valid value nearest to the planned one, unless that is exhausted and another is not."""
    axis = fb.Space({"value": dimension_of(distribution)})
    taken: set[bytes] = set()
    with contextlib.suppress(InvalidValue):
        taken.update(keys(axis.encode({"value": value} for value in exhausted)))
    point = sample(axis, 1, rng)
    with contextlib.suppress(InvalidValue):  # there is no plan, or it was for a parameter of another kind
        point = axis.snap(axis.encode([{"value": planned}]))
    if not is_new(point, taken)[0]:
        with contextlib.suppress(fb.SpaceExhausted):
            point = sample_new(axis, 1, taken, rng)
    value = axis.decode(point)[0]["value"]
    # A guess keeps its own digits, which a trip through the cube would round.
    is_rounded = type(planned) is type(value) is float and math.isclose(planned, value, rel_tol=1e-12)
    return planned if is_rounded and axis.scales[0].low <= planned <= axis.scales[0].high else value
