"""Array types. NaN means unknown everywhere inside bmsd."""

import math

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Mask = NDArray[np.bool_]


def clamp(values: Floats, low: Floats | float, high: Floats | float) -> Floats:
    """Like np.clip, which costs several times more on short arrays."""
    return np.minimum(np.maximum(values, low), high)


def known(value: float, digits: int) -> float | None:
    """A value for JSON: rounded, or None if unknown."""
    return round(float(value), digits) + 0.0 if math.isfinite(value) else None
