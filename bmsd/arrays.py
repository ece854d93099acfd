"""Array types. NaN means unknown everywhere inside bmsd."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Mask = NDArray[np.bool_]


def clamp(values: Floats, low: Floats | float, high: Floats | float) -> Floats:
    """Like np.clip, which costs several times more on short arrays."""
    return np.minimum(np.maximum(values, low), high)
