"""Warm start for a define-by-run space."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import optuna
from optuna.distributions import BaseDistribution, CategoricalDistribution

import fbmco as fb
from fbmco._utils.checks import hint
from fbmco._utils.global_state import warn_at_caller
from fbmco._utils.types import Params
from fbmco.errors import InvalidValue, NoEffectWarning
from fbmco.loop.renaming import describe_mismatch
from fbmco.loop.warm_start_inputs import by_name, source_of, study_of, warn_if_useless
from fbmco.optuna.importing import loop_of
from fbmco.optuna.mirror import Plan
from fbmco.optuna.translation import Distributions, dimension_of, params_to_ours, to_ours
from fbmco.problem import Goals, Problem, Source
from fbmco.space.candidates import with_descriptors
from fbmco.space.descriptors import in_order
from fbmco.warm_start.user_priors import listed_guesses
from fbmco.warm_start.warm_start import WarmStart


class PriorKnowledge:
    """Guesses, sources and descriptors as the user gave them, with choices and not their positions."""

    def __init__(
        self, guesses: Iterable[Params] | None, learn_from: Any, descriptors: Mapping[str, Any] | None
    ) -> None:
        self._guesses = listed_guesses(guesses)
        self._sources = [each.apply(_source(name, each.study)) for name, each in by_name(learn_from).items()]
        self._descriptors = dict(descriptors or {})
        self._cached: tuple[Any, WarmStart] | None = None  # as its models take a while to fit
        self._checked: set[str] = set()
        self._has_warned = False
        self._compared: dict[str, Any] = {}
        self._mismatches: set[str] = set()

    def in_space(self, space: fb.Space, distributions: Distributions) -> WarmStart:
        """Return the warm start for this space, with the descriptors added."""
        terms = space.dimensions, dict(distributions)
        if self._cached is None or self._cached[0] != terms:
            tables = {
                name: in_order(distribution.choices, self._descriptors[name])
                for name, distribution in distributions.items()
                if name in self._descriptors
                and name in space.dimensions
                and isinstance(distribution, CategoricalDistribution)
            }
            guesses = [params_to_ours(guess, distributions) for guess in self._guesses]
            sources = [replace(s, params=[params_to_ours(p, distributions) for p in s.params]) for s in self._sources]
            problem = Problem(with_descriptors(space, tables), Goals.of(None), None, guesses, sources)
            self._cached = terms, WarmStart(problem)
        return self._cached[1]

    def with_hints(self, plan: Plan, distributions: Distributions, is_first: bool) -> Plan:
        """Add the guess or earlier trial that the plan follows, for parameters not yet suggested."""
        if is_first and self._guesses:  # when one parameter is all that the models have seen
            return Plan(role="guess", hints=self._guesses[0])
        if plan.role == "guess":
            follows = self._guesses
        elif plan.role == "transfer":
            follows = [params for source in self._sources for params in source.params[:64]]
            if is_first:
                return Plan(role="transfer", hints=follows[0])
        else:
            return plan

        def agreement(params: Params) -> int:
            own, planned = params_to_ours(params, distributions), plan.params
            return sum(1 if _is_same(own[name], planned[name]) else -len(planned) for name in own if name in planned)

        return replace(plan, hints=max(follows, key=agreement))

    def warn_of_renamed(self, distributions: Distributions) -> None:
        """Compare the sources' names with those asked for so far, and warn once of each mismatch."""
        searched = self._compared | {name: getattr(each, "choices", ()) for name, each in distributions.items()}
        if searched != self._compared:
            self._compared = searched
            for source in self._sources:
                if (mismatch := describe_mismatch(source, searched)) and mismatch not in self._mismatches:
                    self._mismatches.add(mismatch)
                    warn_at_caller(mismatch, NoEffectWarning)

    def warn_of_unused(self, warm_start: WarmStart, names: Iterable[str]) -> None:
        """Warn once of the guesses, descriptors and sources that do not fit the space."""
        if self._has_warned:
            return
        self._has_warned = True
        for name in sorted(set(self._descriptors).union(*self._guesses) - {*names, *self._checked}):
            message = f'No trial so far has asked for "{name}", which a guess or descriptors name. {hint(name, names)}'
            warn_at_caller(message, NoEffectWarning)
        for source in warm_start.problem.sources:
            warn_if_useless(source, warm_start.space)

    def check(self, name: str, distribution: BaseDistribution) -> None:
        """Check a parameter at its first suggestion. Ranges may change, so a bad guess only gets a warning."""
        if name in self._checked:
            return
        if name in self._descriptors:
            if not isinstance(distribution, CategoricalDistribution):
                raise InvalidValue(f'Descriptors are for choices, and "{name}" is a number. Drop them.')
            fb.Space({name: fb.Categorical(distribution.choices, descriptors=self._descriptors[name])})
        self._checked.add(name)
        for guess in (guess for guess in self._guesses if name in guess):
            try:
                fb.Space({name: dimension_of(distribution)}).fix({name: to_ours(distribution, guess[name])})
            except InvalidValue:
                warn_at_caller(
                    f'The guess {guess} is outside the search space: "{name}" is a {distribution}.', NoEffectWarning
                )


def _source(name: str, given: Any) -> Source:
    if isinstance(given, optuna.Study) and not any(trial.params for trial in given.get_trials(deepcopy=False)):
        return Source(name, [], [])
    return source_of(name, study_of(loop_of(given, {}) if isinstance(given, optuna.Study) else given))


def _is_same(given: Any, planned: Any) -> bool:
    return isinstance(given, int | float) and bool(np.isclose(given, planned, rtol=1e-6, atol=0))
