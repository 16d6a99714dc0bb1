"""The kinds of array that the package passes around."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]
Flags = NDArray[np.bool_]


Edit = dict[str, Any]  # of one cell of an input: id, column, before, after, and perhaps a reason
