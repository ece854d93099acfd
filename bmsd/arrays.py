"""Array types. NaN means unknown everywhere inside bmsd."""

import math

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Mask = NDArray[np.bool_]


def clamp(values: Floats, low: Floats | float, high: Floats | float) -> Floats:
    """Like np.clip, which costs several times more on short arrays."""
    return np.minimum(np.maximum(values, low), high)


def mean(values: Floats) -> float:
    """Of a vector. np.mean costs several times more on a short one."""
    return float(np.add.reduce(values)) / len(values)


def mean_of_known(values: Floats) -> float:
    if not math.isnan(of_all := mean(values)):
        return of_all
    values = values[~np.isnan(values)]
    return mean(values) if len(values) else math.nan


def median(values: Floats) -> float:
    """Of those that are known. np.nanmedian costs twenty times as much, and imports np.ma."""
    ordered = np.sort(values, axis=None)
    count = len(ordered) - np.count_nonzero(np.isnan(ordered))
    return float(ordered[(count - 1) // 2] + ordered[count // 2]) / 2


def known(value: float, digits: int) -> float | None:
    """A value for JSON: rounded, or None if unknown."""
    return round(float(value), digits) + 0.0 if math.isfinite(value) else None
