"""Tell when a charge has finished: the highest cell is up at its limit, and the current has tapered."""

import math

import numpy as np

from bmsd.arrays import Floats
from bmsd.cell.equations import SECONDS_PER_HOUR
from bmsd.estimation.stored import Stored, stored_as
from bmsd.estimation.thresholds import SCAN_S

DEFAULT_TAIL_C = 0.05
REARM_DISCHARGE = 0.03


class FullChargeWatch(Stored):
    STORED = stored_as(tapered_s="_tapered_s", discharged="_discharged", full="full")

    def __init__(self, full_cell_v: float, tail_c: float) -> None:
        self._full_cell_v, self._tail_c = full_cell_v, tail_c
        self._tapered_s = 0.0
        self._discharged = REARM_DISCHARGE
        self.full = False
        """Whether the pack stands at a finished charge."""

    def step(self, duration_s: float, rate_c: float, voltage_v: Floats) -> bool:
        """True once a charge, however long the float that follows."""
        # A little below zero, as a float current is often smaller than the sensor's offset.
        slow = -self._tail_c / 10 <= rate_c <= self._tail_c
        tapered = slow and np.count_nonzero(voltage_v >= self._full_cell_v)
        # A single long step must not count: its current may have been anything on the way.
        self._tapered_s = self._tapered_s + min(duration_s, SCAN_S / 2) if tapered else 0.0
        self.full = self._tapered_s >= SCAN_S
        if not self.full:
            self._discharged += (
                REARM_DISCHARGE if math.isnan(rate_c) else max(-rate_c, 0) * duration_s / SECONDS_PER_HOUR
            )
            return False
        is_new, self._discharged = self._discharged >= REARM_DISCHARGE, 0.0
        return is_new
