"""A cell's neighbours are those of its own string: only they carry the same current."""

import numpy as np

from bmsd.arrays import Floats

LEAST_NEIGHBOURS = 3


def string_median(values: Floats, strings: int) -> Floats:
    """For each cell, the median of its string's known values; unknown where too few are known."""
    ordered = np.sort(values.reshape(strings, -1))
    known, rows = np.count_nonzero(~np.isnan(ordered), axis=1), np.arange(strings)
    middle = (ordered[rows, (known - 1) // 2] + ordered[rows, known // 2]) / 2
    return np.repeat(np.where(known >= LEAST_NEIGHBOURS, middle, np.nan), ordered.shape[1])
