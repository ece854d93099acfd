"""Tell when a pack has rested long enough for its voltages to stand for the OCV."""

import numpy as np

from bmsd.arrays import Floats, Mask
from bmsd.estimation import noises
from bmsd.estimation.soc.model import Readings
from bmsd.estimation.stored import Stored, stored_as
from bmsd.estimation.thresholds import LASTING_S, REST_RATE_C

LAST_RECALIBRATION_S = 4 * 3600.0


class RestWatch(Stored):
    """Recalibration is due after 10 minutes of rest, then each time the rest has doubled, up to 4 hours."""

    STORED = stored_as(rest_s="_rest_s")
    STORED_PER_CELL = stored_as(due_s="_due_s", earlier_v="_earlier_v")

    def __init__(self, cells: int) -> None:
        self._rest_s = 0.0
        self._due_s = np.full(cells, LASTING_S / 2)
        self._earlier_v = np.full(cells, np.nan)

    def step(self, duration_s: float, rate_c: float, readings: Readings) -> tuple[Mask, Floats]:
        """The cells that are due, and how far their voltages may still relax."""
        if abs(rate_c) <= REST_RATE_C:
            self._rest_s += duration_s
        elif self._rest_s:  # a gap, too, ends a rest
            self._rest_s = 0.0
            self._due_s[:] = LASTING_S / 2
            self._earlier_v[:] = np.nan
        if self._rest_s < LASTING_S / 2:
            return np.zeros(len(self._due_s), dtype=bool), self._earlier_v
        marked = readings.usable & (self._rest_s >= self._due_s) & (self._due_s <= LAST_RECALIBRATION_S)
        if not np.count_nonzero(marked):
            return marked, self._earlier_v
        # Diffusion's tail goes as 1/sqrt(time): 2.4 times the last doubling's drift is still to come.
        to_come_v = 2.4 * np.abs(readings.voltage_v - self._earlier_v)
        self._earlier_v[marked] = readings.voltage_v[marked]
        self._due_s[marked] = 2 * self._rest_s
        return marked & ~np.isnan(to_come_v), np.hypot(np.nan_to_num(to_come_v), noises.SENSOR_V)
