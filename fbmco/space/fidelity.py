"""A fidelity: a parameter that trades an evaluation's accuracy for its cost."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from fbmco._utils.messages import by_interface
from fbmco.errors import InvalidValue
from fbmco.space.dimensions import Categorical, Dimension, range_in_words


@dataclass(frozen=True)
class Fidelity:
    """A parameter, such as the size of a mesh, whose other levels give cheap approximations to the `target` level.

    The search chooses the level of each trial. Only a trial at the target can be the answer. It needs a `Cost`.

    Args:
        dimension: A `Real`, an `Integer` or an ordered `Categorical`.
        target: The level that counts. By default it is the highest, or the last choice.
    """

    dimension: Dimension
    _: KW_ONLY
    target: Any = None

    def level(self) -> Any:
        """Check the arguments, and return the target. A space calls this, so that errors can name the parameter."""
        dimension = self.dimension
        if isinstance(dimension, Categorical) and not dimension.ordered:
            flag = by_interface("ordered=True", "ordered = true")
            raise InvalidValue(f"a fidelity's choices need an order. List the roughest first, and add {flag}.")
        if dimension.when:
            raise InvalidValue("a fidelity must always exist. Drop its condition.")
        scale = dimension.scale()
        if self.target is None:
            return dimension.value(scale.high)
        number = dimension.number(self.target)
        if not np.isclose(scale.from_unit(scale.to_unit(np.array(number))), number, rtol=1e-9, atol=0):
            raise InvalidValue(f"the target cannot be {self.target!r}, as the fidelity is {range_in_words(dimension)}.")
        return dimension.value(number) if isinstance(dimension, Categorical) or dimension.step else number
