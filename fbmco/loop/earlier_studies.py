"""Earlier studies, however they are given, as sources for a new one."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from fbmco._utils.isolation import isolated_numerics, warn_at_caller
from fbmco._utils.messages import by_interface
from fbmco._utils.types import Params
from fbmco.errors import InvalidValue, NoEffectWarning
from fbmco.problem import Goals
from fbmco.results.result import Result
from fbmco.space import Space
from fbmco.storage.serialization import ParamsCodec
from fbmco.storage.sqlite import StoredStudy
from fbmco.study.outcome import VALUE
from fbmco.study.study import Study
from fbmco.warm_start import Source
from fbmco.warm_start.transfer_learning import Placed
from fbmco.warm_start.user_priors import read_guesses

EarlierStudies = Any  # a path, a BOLoop or a Result; several in a list; or several in a dict, by name
MOST_SOURCES = 30


def read_knowledge(guesses: Any, learn_from: Any, study: Study) -> tuple[list[Params] | None, list[Source] | None]:
    """None for what is not given."""
    checked = None if guesses is None else read_guesses(study.space, guesses, study.knowledge.guesses)
    return checked, None if learn_from is None else _read_sources(learn_from, study)


def _read_sources(given: Any, study: Study) -> list[Source] | None:
    """What the study has kept of a file stands in for it once it has gone. The study's own file is passed over."""
    named = by_name(given)
    if len(named) > MOST_SOURCES:
        raise InvalidValue(f"{len(named)} earlier studies are past the limit of {MOST_SOURCES}. Give the most alike.")
    kept = {source.name: source for source in study.knowledge.sources}
    sources = []
    for name, each in named.items():
        if name in kept and isinstance(each, str | os.PathLike) and not os.path.exists(os.path.expanduser(each)):
            sources.append(kept[name])
            continue
        if not isinstance(source := each, Source):
            earlier = study_of(each, study.space)
            if (
                isinstance(earlier, StoredStudy)
                and isinstance(study, StoredStudy)
                and earlier.path.samefile(study.path)
            ):
                continue
            source = source_of(name, earlier, study.goals)
        sources.append(source)
        warn_if_useless(source, study.space)
    return sources if sources or not named else None


def warn_if_useless(source: Source, space: Space) -> None:
    placed = Placed(source, space)
    if not placed.is_informative:
        is_foreign = source.params and placed.unknown.all()
        lack = "no parameter with a name and a range like this space's" if is_foreign else "no two different results"
        warn_at_caller(f"Nothing can be learned from {source.name}: it has {lack}.", NoEffectWarning)


def by_name(given: Any) -> dict[str, Any]:
    """A file goes by its path, and any other study by its place."""
    if isinstance(given, Mapping):
        return {str(name): each for name, each in given.items()}
    is_one = isinstance(given, str) or hasattr(given, "columns") or not isinstance(given, Iterable)
    listed = [given] if is_one else given
    return {
        os.fspath(each) if isinstance(each, str | os.PathLike) else f"study {place}": each
        for place, each in enumerate(listed, 1)
    }


def source_of(name: str, study: Study, goals: Goals | None = None) -> Source:
    """Its trials are ranked by the new `goals` if it has recorded all their metrics, and otherwise by its own."""
    with study.steady(), isolated_numerics():
        if goals and VALUE not in goals and goals.keys() <= study.recorded.keys() and _have_the_shapes(study, goals):
            study = Study.of(study.space, goals.direction, goals, study.trials)
        history = study.expected_history()
        rows = np.flatnonzero(history.done | history.failed).tolist()
        losses = np.where(history.usable, history.y, np.inf)[rows]
        return Source.of(name, [study.trials[row].params for row in rows], losses)


def _have_the_shapes(study: Study, goals: Goals) -> bool:
    shapes = {name: goals.matches[name].shape if name in goals.matches else () for name in goals}
    return all(np.shape(t.metrics[name]) == shapes[name] for t in study.trials for name in t.metrics.keys() & shapes)


def study_of(given: Any, space: Space | None = None) -> Study:
    """A file holds only descriptions of objects. Those that the `space` has are put in their place."""
    is_path = isinstance(given, str | os.PathLike)
    if hasattr(given, "columns") or (is_path and str(given).lower().endswith((".csv", ".tsv", ".xlsx"))):
        how = by_interface("fbmco.from_table", "fbmco init --from")
        raise InvalidValue(f"{given if is_path else 'A DataFrame'} is a table. Make a study of it first, with {how}.")
    if is_path:
        study: Study = StoredStudy(given)
        if space is not None:
            codec = ParamsCodec(space, strict=False)
            for trial in study.trials:
                trial._params = codec.load(codec.dump(trial._params))
        return study
    if isinstance(given, Result):
        return Study.of(given.space, given.direction, given.goals, given.trials)
    if isinstance(own := getattr(given, "_study", None), Study):
        own.refresh()
        return own
    advice = " Convert it with fbmco.optuna.from_optuna." if type(given).__module__.startswith("optuna") else ""
    raise InvalidValue(f"learn_from takes studies' files, BOLoops and Results, but got {repr(given)[:80]}.{advice}")
