"""Cell voltages that repeat themselves exactly when they should have moved."""

import math

import numpy as np

from bmsd.arrays import Floats, Mask, median
from bmsd.cell.equations import SECONDS_PER_HOUR
from bmsd.estimation.sample import Sample
from bmsd.estimation.screening.bounds import LEAST_LOAD_C, LONGEST_STEP_S, Bounds
from bmsd.estimation.stored import Stored, stored_as
from bmsd.estimation.thresholds import CLEAR_MOVE_V, IN_A_ROW, RESOLUTION_V, SCAN_S

_COARSEST_V = 0.02
_RESOLUTIONS_FOR_CURRENT = 3
_RESOLUTIONS_FOR_NEIGHBOURS = 5
_OF_TELLING_SPAN = 0.8  # so that a frozen voltage is found before the current is blamed
_RATE, _CHARGE, _LEVEL, _TIME = range(4)


class FrozenChannels(Stored):
    STORED_PER_CELL = stored_as(
        repeating="_repeating", signs="_signs", at_start="_at_start", stale="stale", frozen="frozen"
    )
    STORED = stored_as(
        now_s="_now_s",
        charge="_charge",
        resolution_v="_resolution_v",
        rate_c="_rate_c",
        rate_changed_s="_rate_changed_s",
    )

    def __init__(self, channels: int, bounds: Bounds) -> None:
        self._bounds = bounds
        self._now_s = self._charge = self._rate_c = self._rate_changed_s = 0.0
        self._resolution_v = _COARSEST_V
        self._repeating = np.zeros(channels, dtype=bool)
        self._signs = np.zeros(channels)
        """How many of the repeats should have differed. One may be the current sensor's fault."""
        self._at_start = np.zeros((channels, 4))
        self.stale = np.zeros(channels, dtype=bool)
        """The reading is an old one, sent again. Many a BMS does that for some seconds."""
        self.frozen = np.zeros(channels, dtype=bool)
        """It has been for too long."""

    def step(
        self, sample: Sample, read: Mask, change_v: Floats, rate_c: float, rates_c: tuple[Floats, Floats]
    ) -> None:
        """`rates_c` are those at each cell's last reading and at this one."""
        self._now_s += sample.duration_s
        if not math.isnan(rate_c):
            self._charge += rate_c * sample.duration_s / SECONDS_PER_HOUR
            if rate_c != self._rate_c:
                self._rate_c, self._rate_changed_s = rate_c, self._now_s
        if self._resolution_v > RESOLUTION_V:
            finest_v = np.abs(change_v).min(where=read & (np.abs(change_v) > 0), initial=self._resolution_v)
            self._resolution_v = max(float(finest_v), RESOLUTION_V)

        if np.count_nonzero(change_v) == len(change_v) and not np.count_nonzero(self._repeating):
            return
        same = read & (change_v == 0)
        any_same = np.count_nonzero(same)
        if not (any_same or np.count_nonzero(self._repeating)):
            return
        moved = read > same
        if np.count_nonzero(moved):
            self._repeating[moved] = self._signs[moved] = self.stale[moved] = self.frozen[moved] = 0
        if not any_same:
            return
        level_v = self._level_v(sample.voltage_v)
        starting = same if sample.duration_s > LONGEST_STEP_S else same > self._repeating
        if np.count_nonzero(starting):
            self._repeating |= starting
            self._at_start[starting] = math.nan, self._charge, level_v, self._now_s
            self._at_start[starting, _RATE] = rates_c[0][starting]
        due = self._ignores_current(rates_c[1]) if abs(rate_c) > LEAST_LOAD_C else np.zeros_like(same)
        if not math.isnan(level_v):
            telling_v = max(_RESOLUTIONS_FOR_NEIGHBOURS * self._resolution_v, CLEAR_MOVE_V)
            due |= np.abs(level_v - self._at_start[:, _LEVEL]) > telling_v
        if np.count_nonzero(due) or np.count_nonzero(self.stale):
            self._signs += same & due
            proven = self._signs >= IN_A_ROW
            np.copyto(self.stale, due | proven, where=same)
            self.frozen |= same & proven & (self._now_s - self._at_start[:, _TIME] >= SCAN_S)

    def _level_v(self, voltage_v: Floats) -> float:
        """Where the neighbours stand. On a knee they may move far while one cell stays on the plateau."""
        if len(voltage_v) < 3 or len(live_v := voltage_v[~(self.stale | np.isnan(voltage_v))]) < 3:
            return math.nan
        return min(max(median(live_v), self._bounds.body_v[0]), self._bounds.body_v[1])

    def _ignores_current(self, rate_c: Floats) -> Mask:
        """A current that tapers proves nothing: that is how a charger holds a voltage."""
        start_c, start_charge, _, start_s = self._at_start.T
        rise_c = (rate_c - start_c) * np.sign(rate_c)
        ignored: Mask = rise_c * self._bounds.least_v_per_c > _RESOLUTIONS_FOR_CURRENT * self._resolution_v
        far = np.abs(self._charge - start_charge) > _OF_TELLING_SPAN * self._bounds.telling_span
        if np.count_nonzero(far):
            ignored |= far & (rise_c > -0.1 * np.abs(start_c)) & (self._rate_changed_s > start_s)
        return ignored
