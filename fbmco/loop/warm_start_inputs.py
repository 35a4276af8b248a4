"""Read the warm start: user priors (`guesses`) and the sources for transfer learning (`learn_from`)."""

from __future__ import annotations

import itertools
import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from fbmco._utils.global_state import isolated_numerics, warn_at_caller
from fbmco._utils.urls import without_password
from fbmco.errors import InvalidValue, NoEffectWarning, StorageError
from fbmco.loop.renaming import Renamed, check_names, describe_mismatch, searched_in
from fbmco.problem import VALUE, Goals, Problem, Source
from fbmco.results.result import Result
from fbmco.space import Categorical, Space
from fbmco.state.study import Study
from fbmco.storage import Storage, open_storage
from fbmco.storage.serialization import ParamsCodec
from fbmco.strategies.history import build_history
from fbmco.warm_start.transfer_learning import ProjectedSource, ranked_source
from fbmco.warm_start.user_priors import read_guesses

EarlierStudies = Any  # a path, a BOLoop or a Result; several in a list, or by name in a dict; any of these `Renamed`
MAX_SOURCES = 30


def read_prior_knowledge(guesses: Any, learn_from: Any, problem: Problem, own: Storage | None = None) -> dict[str, Any]:
    """Check the user's arguments, and return the parts of a problem that they replace."""
    parts: dict[str, Any] = {}
    if guesses is not None:
        parts["guesses"] = read_guesses(problem.space, guesses, problem.guesses)
    if learn_from is not None:
        named = by_name(learn_from)
        if (sources := _read_sources(named, problem, own)) or not named:
            parts["sources"] = sources
    return parts


def _read_sources(named: dict[str, Renamed], problem: Problem, own: Storage | None) -> list[Source]:
    """Read each earlier study but the study's `own`. If a file has gone, use the problem's copy of it."""
    if len(named) > MAX_SOURCES:
        raise InvalidValue(f"{len(named)} earlier studies are past the limit of {MAX_SOURCES}. Give the most similar.")
    kept = {source.name: source for source in problem.sources}
    sources = []
    for name, renamed in named.items():
        each = renamed.study
        if isinstance(each, Source):  # a front end has translated it, and compared the user's own names
            source = each
            warn_if_useless(source, problem.space)
        elif name in kept and isinstance(each, str | os.PathLike) and is_gone(each):
            source = _with_own_choices(renamed.apply(kept[name], again=True), problem.space)
        else:
            earlier = study_of(each)
            if own and own.address and own.address == earlier.storage.address:
                continue
            source = renamed.apply(source_of(name, earlier, problem.goals))
            if isinstance(each, str | os.PathLike):
                source = _with_own_choices(source, problem.space)
            check_names(source, searched_in(problem.space))
            warn_of_unused(source, problem.space)
        sources.append(source)
    return sources


def is_gone(location: str | os.PathLike[str]) -> bool:
    """Return whether a stored study is out of this host's reach."""
    try:
        return not open_storage(location).exists()
    except StorageError:
        return True


def _with_own_choices(source: Source, space: Space) -> Source:
    """Put the space's choices in place of the objects that a file only describes."""
    codec = ParamsCodec(space, strict=False)
    return replace(source, params=[codec.load(codec.dump(params)) for params in source.params])


def warn_of_unused(source: Source, space: Space) -> None:
    """Warn once of a source that is useless, or seems to have other names for parameters or choices."""
    mismatch = describe_mismatch(source, searched_in(space))
    if not warn_if_useless(source, space, f" {mismatch}".rstrip()) and mismatch:
        warn_at_caller(mismatch, NoEffectWarning)


def warn_if_useless(source: Source, space: Space, advice: str = "") -> bool:
    """Warn of a source that teaches nothing, or nothing of a range that it shares. Return whether it did."""
    placed = ProjectedSource(source, space)
    apart = [
        f'"{name}"'
        for name, is_unknown in zip(space.names, placed.unknown & space.modelled, strict=True)
        if is_unknown
        and not isinstance(space.dimensions[name], Categorical)
        and len({repr(params[name]) for params in source.params if name in params}) > 1
    ]
    if not placed.is_informative:
        is_foreign = source.params and placed.unknown.all()
        lack = "no parameter with a name and a range like this space's" if is_foreign else "no two different results"
        warn_at_caller(f"Nothing can be learned from {source.name}: it has {lack}.{advice}", NoEffectWarning)
    elif apart:
        fault = f"Nothing can be learned of {', '.join(apart)} from {source.name}, whose values are far out of range"
        warn_at_caller(f"{fault}. Are the units the same?{advice}", NoEffectWarning)
    return bool(apart) or not placed.is_informative


def by_name(given: Any, is_study: Callable[[Any], bool] = lambda _: False) -> dict[str, Renamed]:
    """Name the earlier studies: a stored one by its path or URL, and any other by its place in the list.

    Each comes with its new names, if any. `is_study` recognises a study that looks like a collection of them.
    """

    def flattened(key: str | None, each: Renamed) -> Iterator[tuple[str | None, Renamed]]:
        study = each.study
        if isinstance(study, Renamed):
            if each.names or each.choices:
                raise InvalidValue("A study is Renamed twice. Give all its new names at once.")
            yield from flattened(key, study)
        elif key or isinstance(study, str) or hasattr(study, "columns") or is_study(study):
            yield key, each
        elif isinstance(study, Iterable):
            pairs = study.items() if isinstance(study, Mapping) else zip(itertools.repeat(None), study)
            for name, part in pairs:
                yield from flattened(None if name is None else without_password(name), replace(each, study=part))
        else:
            yield key, each

    return {
        key or (without_password(each.study) if isinstance(each.study, str | os.PathLike) else f"study {place}"): each
        for place, (key, each) in enumerate(() if given is None else flattened(None, Renamed(given)), 1)
    }


def source_of(name: str, study: Study, goals: Goals | None = None) -> Source:
    """Rank a study's trials: by the new `goals` if it has recorded all their metrics, and otherwise by its own."""
    with study.lock, isolated_numerics():
        if goals and VALUE not in goals and goals.keys() <= study.recorded.keys() and _have_the_shapes(study, goals):
            study = Study.from_trials(study.space, goals, study.trials)
        history = build_history(study)
        rows = np.flatnonzero(history.done | history.failed).tolist()
        losses = np.where(history.usable, history.y, np.inf)[rows]
        return ranked_source(name, [study.trials[row]._params for row in rows], losses)


def _have_the_shapes(study: Study, goals: Goals) -> bool:
    if study.goals.reordered_in(goals):
        return False
    shapes = {name: goals.matches[name].shape if name in goals.matches else () for name in goals}
    return all(np.shape(t.metrics[name]) == shapes[name] for t in study.trials for name in t.metrics.keys() & shapes)


def study_of(given: Any) -> Study:
    """Return the study behind a path, a loop or a result."""
    is_path = isinstance(given, str | os.PathLike)
    if hasattr(given, "columns") or (is_path and str(given).lower().endswith((".csv", ".tsv", ".xlsx"))):
        raise InvalidValue(
            f"{without_password(given) if is_path else 'A DataFrame'} is a table. Make a study of it first, with "
            "`fbmco.from_table`."
        )
    if is_path:
        return Study(open_storage(given))
    if isinstance(given, Result):
        return Study.from_trials(given.space, Goals.of(given.goals, given.direction), given.trials)
    if isinstance(own := getattr(given, "_study", None), Study):
        own.refresh()
        return own
    advice = " Convert it with fbmco.optuna.from_optuna." if type(given).__module__.startswith("optuna") else ""
    raise InvalidValue(f"learn_from takes stored studies, BOLoops and Results, but got {repr(given)[:80]}.{advice}")
