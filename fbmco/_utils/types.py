"""Type aliases shared by every layer."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Mask = NDArray[np.bool_]
Indices = NDArray[np.intp]
Rng = np.random.Generator
Params = dict[str, Any]
Memory = dict[str, Any]  # only what JSON can hold
