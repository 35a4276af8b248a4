"""Nested spaces. The objective gets nested params with their constants, and all else knows "optimizer.rate"."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fbmco._utils.types import Params
from fbmco.errors import InvalidValue

Path = tuple[Any, ...]
_MAX_DEPTH = 30
_MAX_LEAVES = 100_000  # YAML's aliases can make billions from a few lines


@dataclass(frozen=True)
class Nesting:
    """The `paths` of the parameters and the `constants`, by their dotted names. A flat space has neither."""

    paths: dict[str, Path] = field(default_factory=dict)
    constants: Params = field(default_factory=dict)

    @classmethod
    def of(cls, given: Mapping[Any, Any]) -> tuple[Params, Nesting]:
        """Return the parameters by their dotted names, and how to put them back."""
        parameters, paths, constants = {}, {}, dict[str, Any]()
        for path, value in leaves(given):
            name = dotted(path) if len(path) > 1 else path[0]
            if name in paths:
                raise InvalidValue(f'The space has "{name}" twice, once with a dot in its name. Drop one.')
            paths[name] = path
            value = value.item() if isinstance(value, np.generic) else value
            if isinstance(name, str) and isinstance(value, str | int | float | Mapping | None):
                constants[name] = {} if isinstance(value, Mapping) else value
            else:
                parameters[name] = value
        is_flat = not constants and all(len(path) == 1 for path in paths.values())
        return parameters, cls() if is_flat else cls(paths, constants)

    def nested(self, flat: Mapping[str, Any]) -> Params:
        """Nest values, with the constants. A group stays even if all its parameters are inactive."""
        tree: Params = {}
        values = self.constants | dict(flat)
        for name, (*groups, key) in self.paths.items():
            node = tree
            for group in groups:
                node = node.setdefault(group, {})
            if name in values:
                value = values.pop(name)
                node[key] = {} if type(value) is dict and not value else value
        return tree | values

    def flat(self, given: Mapping[str, Any]) -> Params:
        """Return the parameters' values by their dotted names, from nested or from flat ones."""
        if not self.paths:
            return dict(given)
        values = {dotted(path): value for path, value in leaves(given, lambda path, _: dotted(path) in self.paths)}
        for name in self.constants.keys() & values.keys():
            if (value := values.pop(name)) != (constant := self.constants[name]) and constant == constant:
                raise InvalidValue(f'"{name}" is the constant {constant!r}, not {value!r}. Leave it out.')
        return {name: value for name, value in values.items() if name in self.paths or not isinstance(value, Mapping)}


def leaves(
    tree: Mapping[Any, Any], is_leaf: Callable[[Path, Any], bool] = lambda *_: False
) -> Iterator[tuple[Path, Any]]:
    """Yield each path and its value. A mapping is a value only if it is empty, or `is_leaf` says so."""
    stack: list[tuple[Path, Any]] = [((key,), value) for key, value in reversed(list(tree.items()))]
    for _ in range(_MAX_LEAVES):
        if not stack:
            return
        path, node = stack.pop()
        if len(path) > _MAX_DEPTH:
            break
        if isinstance(node, Mapping) and node and not is_leaf(path, node):
            stack += [((*path, key), value) for key, value in reversed(list(node.items()))]
        else:
            yield path, node
    raise InvalidValue(f"A space can have {_MAX_LEAVES:,} entries, nested {_MAX_DEPTH} deep. Keep the rest outside it.")


def dotted(path: Path) -> str:
    return ".".join(map(str, path))
