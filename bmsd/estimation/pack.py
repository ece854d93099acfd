"""A series string is empty when its first cell is, and full when its first cell is."""

import numpy as np

from bmsd.arrays import Floats, clamp


def pack_charge(soc: Floats, soc_std: Floats, capacity_ah: Floats) -> tuple[float, float, float]:
    """The pack's SOC, its standard deviation, and the Ah between its empty and its full.

    All are unknown if any cell's SOC is, since that cell may be the limit. The cells share a sensor and a
    profile, so their errors are taken to move together.
    """
    socs = clamp(soc + soc_std * np.array([[-1.0], [0.0], [1.0]]), 0.0, 1.0)
    removable_ah = (socs * capacity_ah).min(axis=1)
    usable_ah = removable_ah + ((1 - socs) * capacity_ah).min(axis=1)
    low, middle, high = removable_ah / np.maximum(usable_ah, 1e-12)
    return float(middle), float(np.maximum(middle - low, high - middle)), float(usable_ah[1])
