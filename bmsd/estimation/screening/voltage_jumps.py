"""Cell voltages that moved further than the current and the time can explain."""

import math

import numpy as np

from bmsd.arrays import Floats, Mask, median
from bmsd.cell.equations import SECONDS_PER_HOUR
from bmsd.estimation import noises
from bmsd.estimation.sample import Sample
from bmsd.estimation.screening.bounds import LEAST_LOAD_C, SUDDEN_C, Bounds
from bmsd.estimation.stored import Stored, stored_as
from bmsd.estimation.thresholds import IN_A_ROW, KNEE_SLOPE_V, SCAN_S, TRANSIENT_S, UNLIKELY_SIGMAS

_ALWAYS_POSSIBLE_V = 0.12
_CLIFF_V = 0.3
_WORN = 5.0
"""A cell's resistance may be this many times the profile's."""
_UNSETTLED = 1.5
"""Under load, the voltage may move by this many times the profile's drop with no change of current."""
_UNSEEN_V_PER_HOUR = 1.0
_FIRST_FROM_NEIGHBOURS_V = 0.6
_ABOVE_NEIGHBOURS_V = 0.2
_START_UP_S, _START_UP_JUMP_V = 20.0, 0.05
ERRATIC_DOUBTS = 2.5
_DOUBT_MEMORY = 0.95
"""For each reading."""


class VoltageJumps(Stored):
    """A jump is believed once later readings repeat it: the next, if the other cells jumped too.

    A lone jump to far above the others never is: that is a loose sense wire, not a full charge.
    """

    STORED_PER_CELL = stored_as(
        last_v="last_v",
        last_rate_c="last_rate_c",
        last_s="_last_s",
        doubted_v="doubted_v",
        repeats="_repeats",
        doubted_s="_doubted_s",
        doubts="doubts",
        unbelieved="_unbelieved",
        strayed_s="_strayed_s",
    )
    STORED = stored_as(now_s="_now_s", load_c="_load_c", woke_s="_woke_s")

    def __init__(self, channels: int, bounds: Bounds) -> None:
        self._bounds = bounds
        self._now_s = self._load_c = 0.0
        self._woke_s = math.nan
        """When the first voltage came after a silence."""
        self.false_start: Mask | None = None
        self.last_v = np.full(channels, np.nan)
        """The newest believed reading."""
        self.last_rate_c = np.full(channels, np.nan)
        self._last_s = np.zeros(channels)
        self.doubted_v = np.full(channels, np.nan)
        """The newest reading that was not believed."""
        self._repeats = np.zeros(channels)
        self._doubted_s = np.zeros(channels)
        self._unbelieved = np.zeros(channels)
        """Readings in a row."""
        self._strayed_s = np.zeros(channels)
        """Since when those have all been on one side of the last believed reading."""
        self.doubts = np.zeros(channels)
        """About how many of the last twenty readings were not believed."""

    def step(self, sample: Sample, rate_c: float, reading_rate_c: Floats, stale: Mask) -> tuple[Mask, Floats]:
        """The fresh readings that are believed, and each one's change since the last (NaN for a first).

        A `stale` channel's last reading is of unknown age, so its next may be anywhere.
        """
        self._now_s += sample.duration_s
        present_c = UNLIKELY_SIGMAS * noises.UNKNOWN_CURRENT_C if math.isnan(rate_c) else abs(rate_c)
        load_c = max(present_c, self._load_c)
        self._load_c = max(present_c, self._load_c * math.exp(-sample.duration_s / TRANSIENT_S))

        believed, change_v = sample.fresh, sample.voltage_v - self.last_v
        if change_v.dot(change_v) <= _ALWAYS_POSSIBLE_V**2 and self._is_routine(believed):
            self.false_start = None
            self._believe_all(sample.voltage_v, reading_rate_c)
            return believed, change_v
        far = believed > (np.abs(change_v) <= _ALWAYS_POSSIBLE_V)
        if np.count_nonzero(far):
            possible = self._possible(sample, np.fmax(np.abs(reading_rate_c), load_c), reading_rate_c)
            far &= (~possible | self.erratic) & ~stale
            believed = believed & ~self._unconfirmed(sample.voltage_v, far, possible)
        if np.count_nonzero(self.doubts):
            self._repeats[believed] = self._unbelieved[believed] = 0
            self.doubts[sample.fresh] *= _DOUBT_MEMORY
            self.doubts[(self.doubts < 0.1) & believed] = 0

        count = np.count_nonzero(believed)
        if not count and math.isnan(np.fmax.reduce(sample.voltage_v)) and not np.count_nonzero(self.doubted):
            self._woke_s = math.nan
        elif count and math.isnan(self._woke_s):
            self._woke_s = self._now_s
        self.false_start = None
        if self._now_s - self._woke_s <= _START_UP_S + SCAN_S:
            self._notice_false_start(believed, far, change_v, reading_rate_c)

        if count == len(believed):
            self._believe_all(sample.voltage_v, reading_rate_c)
        else:
            self.last_v = np.where(believed, sample.voltage_v, self.last_v)
            self.last_rate_c = np.where(believed, reading_rate_c, self.last_rate_c)
            self._last_s[believed] = self._now_s
        return believed, change_v

    def _is_routine(self, fresh: Mask) -> bool:
        started = self._now_s - self._woke_s > _START_UP_S + SCAN_S
        return started and np.count_nonzero(fresh) == len(fresh) and not np.count_nonzero(self.doubts)

    def _believe_all(self, voltage_v: Floats, rate_c: Floats) -> None:
        self.last_v, self.last_rate_c = voltage_v.copy(), rate_c
        self._last_s.fill(self._now_s)

    def _notice_false_start(self, believed: Mask, jumped: Mask, change_v: Floats, rate_c: Floats) -> None:
        """A BMS that wakes may send a preset or a filter's first steps, which nothing tells from readings."""
        idle = np.maximum(np.abs(rate_c), np.abs(self.last_rate_c)) < LEAST_LOAD_C
        soon = self._now_s - self._woke_s <= _START_UP_S
        unexplained = (jumped | (idle & soon)) & (np.abs(change_v) > _START_UP_JUMP_V)
        age_s = self._last_s - self._woke_s
        if np.count_nonzero(cells := believed & unexplained & (age_s >= 0) & (age_s <= _START_UP_S)):
            self.false_start = cells

    @property
    def doubted(self) -> Mask:
        """Whose newest reading is not believed."""
        return self._repeats > 0

    @property
    def strayed(self) -> Mask:
        """Who has been doubted for long, and always on one side. Garbage falls on both."""
        return self.doubted & (self._now_s - self._strayed_s >= SCAN_S)

    @property
    def erratic(self) -> Mask:
        """Who has jumped so often that no jump of theirs gets the benefit of the doubt."""
        return self.doubts > ERRATIC_DOUBTS

    def stand_in_v(self) -> Floats:
        """The last believed reading, in place of a single one that is not."""
        return np.where(self._unbelieved <= 1, self.last_v, np.nan)

    def showed(self, sample: Sample, reading_rate_c: Floats, leap_c: float) -> bool | None:
        """Whether most of the cells that were read during such a leap of the current show it."""
        witnesses = sample.fresh & ((reading_rate_c - self.last_rate_c) / leap_c > 1)
        if not witnesses.any():
            return None
        return bool(self.unmoved(sample.voltage_v, reading_rate_c, abs(leap_c))[witnesses].mean() <= 0.5)

    def unmoved(self, voltage_v: Floats, reading_rate_c: Floats, sudden_c: float = SUDDEN_C) -> Mask:
        """The readings whose current is said to have leapt away from zero, with no sign of it in them."""
        leap_c = reading_rate_c - self.last_rate_c
        leapt: Mask = np.abs(leap_c) > sudden_c
        if np.count_nonzero(leapt):
            leapt &= leap_c * reading_rate_c > 0
            leapt &= (voltage_v - self.last_v) * leap_c < self._bounds.least_v_per_c * leap_c**2
        return leapt

    def _possible(self, sample: Sample, load_c: Floats, reading_rate_c: Floats) -> Mask:
        bounds, voltage_v = self._bounds, sample.voltage_v
        first = np.isnan(self.last_v)
        hours = np.where(first, 0.0, self._now_s - self._last_s) / SECONDS_PER_HOUR
        idle_v = _ALWAYS_POSSIBLE_V + _UNSEEN_V_PER_HOUR * hours
        v_per_c = bounds.settled_v_per_c(sample.temperature_c)
        reach_v = idle_v + load_c * (_UNSETTLED * v_per_c + KNEE_SLOPE_V * hours)
        # A cell may spring back from either knee, or be driven over its cliff.
        low_v, high_v = np.minimum(self.last_v, bounds.body_v[1]), np.maximum(self.last_v, bounds.body_v[0])
        low_v -= _CLIFF_V * ((self.last_v < bounds.body_v[0]) & (reading_rate_c < 0))
        high_v += _CLIFF_V * ((self.last_v > bounds.body_v[1]) & (reading_rate_c > 0))
        if np.count_nonzero(first):
            middle_v = median(voltage_v) if np.count_nonzero(~np.isnan(voltage_v)) > 2 else math.nan
            low_v[first] = np.fmax(middle_v, bounds.empty_v) - _FIRST_FROM_NEIGHBOURS_V
            high_v[first] = np.fmin(middle_v, bounds.full_v) + _FIRST_FROM_NEIGHBOURS_V
        leap_c = reading_rate_c - np.where(first, 0.0, self.last_rate_c)
        unknown_c = np.where(np.isnan(leap_c), load_c / 2, 0.0)
        low_v += _WORN * v_per_c * np.fmin(leap_c, -unknown_c) - reach_v
        high_v += _WORN * v_per_c * np.fmax(leap_c, unknown_c) + reach_v
        beyond_v = np.minimum(2 * idle_v, _FIRST_FROM_NEIGHBOURS_V)
        overcharged = (reading_rate_c <= 0) & (voltage_v > np.fmax(self.last_v, bounds.full_v) + beyond_v)
        possible: Mask = (voltage_v >= low_v) & (voltage_v <= high_v) & ~overcharged
        return possible

    def _unconfirmed(self, voltage_v: Floats, jumped: Mask, possible: Mask) -> Mask:
        again = jumped & self.doubted & (np.abs(voltage_v - self.doubted_v) <= _ALWAYS_POSSIBLE_V)
        anew = jumped & ~again
        crossed = (voltage_v - self.last_v) * (self.doubted_v - self.last_v) < 0
        self._strayed_s[jumped & (crossed | ~self.doubted)] = self._now_s
        self._repeats[anew], self._doubted_s[anew] = 0, self._now_s
        self._repeats += jumped
        np.copyto(self.doubted_v, voltage_v, where=jumped)
        # Channels that sit on a wrong value are common, and a cell that leaves its neighbours is rare.
        if 2 * np.count_nonzero(self._repeats) <= np.count_nonzero(~np.isnan(voltage_v)):
            again &= (self._repeats >= IN_A_ROW) & (self._now_s - self._doubted_s >= SCAN_S)
            above_v = voltage_v - median(voltage_v)
            # What a loose wire adds to one cell, it takes from the next.
            if np.count_nonzero(jumped & (above_v > _ABOVE_NEIGHBOURS_V) & ~(voltage_v < self.last_v)):
                again &= np.abs(above_v) <= _ABOVE_NEIGHBOURS_V
        waking = np.isnan(self.last_v + self._woke_s)
        again &= possible | ~waking | (self._now_s - self._doubted_s >= _START_UP_S)
        unconfirmed: Mask = jumped & ~again
        self.doubts += unconfirmed
        self._unbelieved += unconfirmed
        self.doubts[again] *= 0.5
        return unconfirmed
