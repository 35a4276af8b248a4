"""Read the warm start: user priors (`guesses`) and the sources for transfer learning (`learn_from`)."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from fbmco._utils.global_state import isolated_numerics, warn_at_caller
from fbmco._utils.messages import by_interface
from fbmco.errors import InvalidValue, NoEffectWarning
from fbmco.problem import VALUE, Goals, Problem, Source
from fbmco.results.result import Result
from fbmco.space import Space
from fbmco.storage import Storage, open_storage
from fbmco.storage.serialization import ParamsCodec
from fbmco.strategies.history import build_history
from fbmco.study.study import Study
from fbmco.warm_start.transfer_learning import ProjectedSource, ranked_source
from fbmco.warm_start.user_priors import read_guesses

EarlierStudies = Any  # a path, a BOLoop or a Result; several in a list; or several in a dict, by name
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


def _read_sources(named: dict[str, Any], problem: Problem, own: Storage | None) -> list[Source]:
    """Read each earlier study but the study's `own`. If a file has gone, use the problem's copy of it."""
    if len(named) > MAX_SOURCES:
        raise InvalidValue(f"{len(named)} earlier studies are past the limit of {MAX_SOURCES}. Give the most alike.")
    kept = {source.name: source for source in problem.sources}
    sources = []
    for name, each in named.items():
        if name in kept and isinstance(each, str | os.PathLike) and not os.path.exists(os.path.expanduser(each)):
            sources.append(kept[name])
            continue
        if not isinstance(source := each, Source):
            earlier = study_of(each, problem.space)
            if own and own.address and own.address == earlier.storage.address:
                continue
            source = source_of(name, earlier, problem.goals)
        sources.append(source)
        warn_if_useless(source, problem.space)
    return sources


def warn_if_useless(source: Source, space: Space) -> None:
    placed = ProjectedSource(source, space)
    if not placed.is_informative:
        is_foreign = source.params and placed.unknown.all()
        lack = "no parameter with a name and a range like this space's" if is_foreign else "no two different results"
        warn_at_caller(f"Nothing can be learned from {source.name}: it has {lack}.", NoEffectWarning)


def by_name(given: Any) -> dict[str, Any]:
    """Name the earlier studies: a file by its path, and any other by its place in the list."""
    if given is None:
        return {}
    if isinstance(given, Mapping):
        return {str(name): each for name, each in given.items()}
    is_one = isinstance(given, str) or hasattr(given, "columns") or not isinstance(given, Iterable)
    listed = [given] if is_one else given
    return {
        os.fspath(each) if isinstance(each, str | os.PathLike) else f"study {place}": each
        for place, each in enumerate(listed, 1)
    }


def source_of(name: str, study: Study, goals: Goals | None = None) -> Source:
    """Rank a study's trials: by the new `goals` if it has recorded all their metrics, and otherwise by its own."""
    with study.lock, isolated_numerics():
        if goals and VALUE not in goals and goals.keys() <= study.recorded.keys() and _have_the_shapes(study, goals):
            study = Study.from_trials(study.space, goals, study.trials)
        history = build_history(study)
        rows = np.flatnonzero(history.done | history.failed).tolist()
        losses = np.where(history.usable, history.y, np.inf)[rows]
        return ranked_source(name, [study.trials[row].params for row in rows], losses)


def _have_the_shapes(study: Study, goals: Goals) -> bool:
    shapes = {name: goals.matches[name].shape if name in goals.matches else () for name in goals}
    return all(np.shape(t.metrics[name]) == shapes[name] for t in study.trials for name in t.metrics.keys() & shapes)


def study_of(given: Any, space: Space | None = None) -> Study:
    """Return the study behind a path, a loop or a result. `space` supplies the objects that a file only describes."""
    is_path = isinstance(given, str | os.PathLike)
    if hasattr(given, "columns") or (is_path and str(given).lower().endswith((".csv", ".tsv", ".xlsx"))):
        how = by_interface("fbmco.from_table", "fbmco init --from")
        raise InvalidValue(f"{given if is_path else 'A DataFrame'} is a table. Make a study of it first, with {how}.")
    if is_path:
        study = Study(open_storage(given))
        if space is not None:
            codec = ParamsCodec(space, strict=False)
            for trial in study.trials:
                trial._params = codec.load(codec.dump(trial._params))
        return study
    if isinstance(given, Result):
        return Study.from_trials(given.space, Goals.of(given.goals, given.direction), given.trials)
    if isinstance(own := getattr(given, "_study", None), Study):
        own.refresh()
        return own
    advice = " Convert it with fbmco.optuna.from_optuna." if type(given).__module__.startswith("optuna") else ""
    raise InvalidValue(f"learn_from takes studies' files, BOLoops and Results, but got {repr(given)[:80]}.{advice}")
