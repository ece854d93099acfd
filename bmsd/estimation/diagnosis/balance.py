"""The charge that balancing would win back."""

import math

import numpy as np

from bmsd.estimation import noises
from bmsd.estimation.diagnosis.drift import LEAD, SWING, CellDrift
from bmsd.estimation.diagnosis.strings import string_median
from bmsd.estimation.spec import PackSpec
from bmsd.estimation.state import CellStates

_KNOWN_SOC_STD = 0.07  # on a sloping curve that is the profile's error, which all the cells share
_LEAST_SWING = -0.5


def balancing_gain_ah(spec: PackSpec, cells: CellStates, drift: CellDrift | None) -> float:
    """A balanced string gives all that its smallest cell holds. Unknown while the SOCs are vague."""
    strings = spec.strings if spec.voltages == "cells" else 1
    if drift and drift.std[:, LEAD].max() < noises.DETAIL_SOC:
        soc = drift.string_soc + drift.mean[:, LEAD]
        swing = np.maximum(drift.mean[:, SWING], _LEAST_SWING)
        capacity_ah = string_median(cells.capacity_ah, strings) / (1 + swing)
    elif cells.soc_std.max() < _KNOWN_SOC_STD:
        soc, capacity_ah = cells.soc, cells.capacity_ah
    else:
        return math.nan
    soc, capacity_ah = soc.reshape(strings, -1), capacity_ah.reshape(strings, -1)
    usable_ah = (soc * capacity_ah).min(axis=1) + ((1 - soc) * capacity_ah).min(axis=1)
    return float(np.maximum(capacity_ah.min(axis=1) - usable_ah, 0).mean() * spec.strings)
