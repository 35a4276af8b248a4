"""Encode all of a study but its trials and steps, as JSON by name. Every storage on disk uses these names."""

from __future__ import annotations

from dataclasses import asdict, dataclass, field, replace

from fbmco._utils.types import Memory
from fbmco.errors import InvalidValue
from fbmco.problem import Cost, Goals, Problem, Steps
from fbmco.space import Space
from fbmco.storage.attachments import Attachments, Fetch, read_prior_knowledge, read_space, same_space
from fbmco.storage.base import Transaction
from fbmco.storage.entries import Entry, from_json, to_json
from fbmco.storage.serialization import ParamsCodec

# The settings that hold a transaction's fields as they are, and those that hold its problem.
_FIELDS = {name: name for name in ("name", "space_since", "goals_since", "memory", "headings", "trial_directories")}
_FIELDS |= {"loop": "settings", "screening": "screening", "folder_suffix": "folder_suffix"}
_PROBLEM = {"space", "goals", "direction", "steps", "knowledge", "cost"}


@dataclass(frozen=True)
class StoredSettings:
    """The settings that a process has last read or written, with the problem that they describe."""

    problem: Problem
    codec: ParamsCodec
    texts: dict[str, str] = field(default_factory=dict)

    def changed_since(self, old: StoredSettings | None) -> dict[str, str]:
        return _differing(self.texts, old)


def decode(
    entry: Entry, old: StoredSettings | None, given: Space | None, where: str
) -> tuple[Transaction, StoredSettings]:
    """Return the changes that an entry's settings make. A `given` space must match, and supplies its Python objects."""
    texts, fetch = {name: to_json(value) for name, value in entry.settings.items()}, entry.attachments.__getitem__
    changed = {name: entry.settings[name] for name in _differing(texts, old)}
    transaction = Transaction(**{_FIELDS[name]: value for name, value in changed.items() if name in _FIELDS})
    texts = old.texts | texts if old else texts
    if old and not changed.keys() & _PROBLEM:
        return transaction, replace(old, texts=texts)
    # The parts of the problem that have not changed are kept, with their Python objects.
    if old and "space" not in changed:
        space, codec = old.problem.space, old.codec
    else:
        space = _checked_space(changed["space"], None if old else given, fetch, where)
        codec = ParamsCodec(space)
    goals, direction, steps, cost = (from_json(texts.get(n, "null")) for n in ("goals", "direction", "steps", "cost"))
    parts: Memory = {"space": space, "goals": Goals.from_plain(goals, direction), "cost": cost and Cost(**cost)}
    parts["steps"] = steps and Steps(**steps)
    if "knowledge" in changed:
        parts |= read_prior_knowledge(changed["knowledge"] and fetch(changed["knowledge"]), codec)
    transaction.problem = replace(old.problem, **parts) if old else Problem(**parts)
    return transaction, StoredSettings(transaction.problem, codec, texts)


def encode(transaction: Transaction, old: StoredSettings | None, attachments: Attachments) -> StoredSettings:
    """Return the settings that a transaction leads to, and collect the attachments that they name."""
    fields = transaction.values
    values = {name: fields[each] for name, each in _FIELDS.items() if each in fields}
    stored = old
    if new := transaction.problem:
        is_new_space = old is None or new.space is not old.problem.space
        codec = old.codec if old and not is_new_space else ParamsCodec(new.space)
        values |= {"goals": new.goals.to_plain(), "direction": new.goals.direction}
        values |= {"steps": new.steps and asdict(new.steps), "cost": new.cost and asdict(new.cost)}
        if is_new_space:
            values["space"] = attachments.of_space(new.space)
        if old is None or new.guesses is not old.problem.guesses or new.sources is not old.problem.sources:
            values["knowledge"] = attachments.of_prior_knowledge(new, codec)
        stored = StoredSettings(new, codec, old.texts if old else {})
    assert stored is not None, "a study's first transaction has its problem"
    return replace(stored, texts=stored.texts | {name: to_json(value) for name, value in values.items()})


def _differing(texts: dict[str, str], old: StoredSettings | None) -> dict[str, str]:
    return {name: text for name, text in texts.items() if old is None or text != old.texts.get(name)}


def _checked_space(stored: Memory, given: Space | None, fetch: Fetch, where: str) -> Space:
    if given is None:
        return read_space(stored, fetch)
    space, differences = same_space(stored, given, fetch)
    if differences:
        raise InvalidValue(
            f"The space differs from the one in {where}: {'; '.join(differences)}. To change the study's "
            "space and keep its trials, open it and use `update_space`."
        )
    return space
