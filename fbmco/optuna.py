"""fbmco's default as an Optuna sampler: `optuna.create_study(sampler=fbmco.optuna.Sampler())`."""

from __future__ import annotations

import secrets
import threading
import zlib
from typing import TYPE_CHECKING, Any

import numpy as np

import fbmco as fb
from fbmco._checks import check_count
from fbmco._manners import optional_import
from fbmco.space import sample

if TYPE_CHECKING:
    import optuna
else:
    optuna = optional_import("optuna", "optuna")

from optuna.distributions import BaseDistribution, CategoricalDistribution, FloatDistribution, IntDistribution
from optuna.trial import FrozenTrial, TrialState

__all__ = ["Sampler"]


class Sampler(optuna.samplers.BaseSampler):
    """Proposes Optuna's trials with a `BOLoop` that mirrors the study.

    Failed trials steer the search away, running ones spread it out, and a pruned one counts as
    worse than most finished ones. A parameter that appears only for some values of a discrete
    one is modelled as conditional on it.
    """

    def __init__(self, seed: int | None = None, *, noisy: bool | None = None) -> None:
        if seed is not None:
            check_count("seed", seed, least=0)
        self._seed, self._noisy = secrets.randbits(32) if seed is None else seed, noisy
        self._mirror: _Mirror | None = None
        self._lock = threading.Lock()

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_lock": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _lock=threading.Lock())

    def infer_relative_search_space(self, study: optuna.Study, trial: FrozenTrial) -> dict[str, BaseDistribution]:
        """Every parameter seen so far, with its latest range."""
        self._raise_error_if_multi_objective(study)
        seen = {name: d for each in study.get_trials(deepcopy=False) for name, d in each.distributions.items()}
        return {name: distribution for name, distribution in seen.items() if not distribution.single()}

    def sample_relative(
        self, study: optuna.Study, trial: FrozenTrial, search_space: dict[str, BaseDistribution]
    ) -> dict[str, Any]:
        if not search_space:
            return {}
        with self._lock:
            trials = [each for each in study.get_trials(deepcopy=False) if each.number != trial.number]
            identity = (study.study_name, study.direction, study.get_trials(deepcopy=False)[0].datetime_start)
            key = (identity, search_space, _conditions(search_space, trials))
            if self._mirror is None or self._mirror.key != key:
                self._mirror = _Mirror(key, study.direction.name.lower(), self._seed, self._noisy)
            self._mirror.catch_up(trials)
            return self._mirror.propose(trial)

    def sample_independent(
        self, study: optuna.Study, trial: FrozenTrial, param_name: str, param_distribution: BaseDistribution
    ) -> Any:
        """A parameter that is new, or that the model did not expect here, is drawn at random."""
        self._raise_error_if_multi_objective(study)
        space = fb.Space({"": _dimension(param_distribution, None)})
        rng = np.random.default_rng([self._seed, trial.number, zlib.crc32(param_name.encode())])
        return param_distribution.to_external_repr(space.decode(sample(space, 1, rng))[0][""])


class _Mirror:
    """A loop on Optuna's internal values, in which a choice is its position."""

    def __init__(self, key: tuple[Any, ...], direction: Any, seed: int, noisy: bool | None) -> None:
        self.key = key
        _, self.distributions, conditions = key
        space = {name: _dimension(d, conditions.get(name)) for name, d in self.distributions.items()}
        self.loop = fb.BOLoop(space, direction=direction, seed=seed, noisy=noisy)
        self.pending: dict[int, fb.Trial] = {}
        self.told: set[int] = set()

    def catch_up(self, trials: list[FrozenTrial]) -> None:
        loop, sign = self.loop, 1 if self.loop.direction == "minimize" else -1
        values = [sign * t.values[0] for t in trials if t.state == TrialState.COMPLETE and np.isfinite(t.values[0])]
        for trial in trials:
            if trial.number in self.told or trial.state == TrialState.WAITING:
                continue
            if trial.state == TrialState.RUNNING:
                if trial.number not in self.pending and trial.params:  # it is another process's
                    self.pending[trial.number] = loop._expect(self._params(trial))
                continue
            if trial.state == TrialState.PRUNED and not values:
                continue
            value = trial.value if trial.state == TrialState.COMPLETE else None
            if trial.state == TrialState.PRUNED:
                # Its last report may be on another scale, or before the worst; it is only known to be poor.
                value = sign * float(np.quantile(values, 0.75))
            self.told.add(trial.number)
            if asked := self.pending.pop(trial.number, None):
                loop.tell(asked, value, params=self._params(trial, asked.params))
            elif trial.params:
                loop.tell(self._params(trial), value)

    def propose(self, trial: FrozenTrial) -> dict[str, Any]:
        given = trial.system_attrs.get("fixed_params", {})
        try:
            fixed = {n: self.distributions[n].to_internal_repr(v) for n, v in given.items() if n in self.distributions}
            self.pending[trial.number] = asked = self.loop.ask(fixed=fixed)
            params = asked.params
        except (fb.SpaceExhausted, ValueError):  # Optuna goes on regardless, so it gets random values
            space = self.loop.space
            (params,) = space.decode(sample(space, 1, np.random.default_rng([self.loop.seed, trial.number])))
        return {name: self.distributions[name].to_external_repr(value) for name, value in params.items()}

    def _params(self, trial: FrozenTrial, asked: dict[str, Any] | None = None) -> dict[str, Any]:
        """A parameter that the trial never asked for had no effect, so any value stands in."""
        space = self.loop.space
        centres = {
            n: d.value(float(s.from_unit(np.array(0.5))))
            for (n, d), s in zip(space.dimensions.items(), space.scales, strict=True)
        }
        used = {
            n: self.distributions[n].to_internal_repr(v) for n, v in trial.params.items() if n in self.distributions
        }
        return centres | (asked or {}) | used


def _dimension(distribution: BaseDistribution, when: dict[str, Any] | None) -> Any:
    if isinstance(distribution, CategoricalDistribution):
        return fb.Categorical(range(len(distribution.choices)), when=when)
    assert isinstance(distribution, FloatDistribution | IntDistribution)
    kind: Any = fb.Real if isinstance(distribution, FloatDistribution) else fb.Integer
    return kind(distribution.low, distribution.high, log=distribution.log, step=distribution.step, when=when)


def _conditions(distributions: dict[str, BaseDistribution], trials: list[FrozenTrial]) -> dict[str, Any]:
    """For each parameter that some finished trials lack, an earlier discrete one whose value explains that."""
    done, names = [trial.params for trial in trials if trial.state == TrialState.COMPLETE], list(distributions)
    conditions = {}
    for index, name in enumerate(names):
        if all(name in params for params in done):
            continue
        for parent in sorted(names[:index], key=lambda n: not isinstance(distributions[n], CategoricalDistribution)):
            d = distributions[parent]
            if isinstance(d, FloatDistribution) or any(name in params and parent not in params for params in done):
                continue
            present, absent = (
                {d.to_internal_repr(p[parent]) for p in done if parent in p and (name in p) == has}
                for has in (True, False)
            )
            if present and absent and not present & absent and all(map(d._contains, present)):
                conditions[name] = {parent: sorted(present)}
                break
    return conditions
