"""What a record's own readings say about its current's sign and its units.

It does without np.quantile and np.unique, whose import of np.ma takes longer than all that is done here.
"""

import math

import numpy as np

from bmsd.arrays import Floats
from bmsd.cell.equations import SECONDS_PER_HOUR
from bmsd.cell.profile import Profile

_LEAST_STEP_SHARE = 0.2
_LEAST_STEP_C = 0.02
_LEAST_STEP_V = 0.002
_LEAST_TREND_SOC = 0.01
_LEAST_ANSWERED = 0.25
_LEAST_FROZEN_TREND_SOC = 0.2
"""Readings that freeze for minutes jump at random when they wake; only a long drift outweighs that."""
_LEAST_TREND_V = 0.01
_AGREEMENT = 0.5
_OCV_DOUBT_V = 0.1
_HELD_V = 0.003
_TAPER = 0.9


class Physics:
    """Takes a record block by block, in flat memory. The current may be in any unit."""

    def __init__(self) -> None:
        self.peak_current = 0.0
        self.rows = self.repeated_times = 0
        self._charge = self._least_charge = self._most_charge = 0.0
        self._lowest_v, self._highest_v = math.inf, -math.inf
        self._last = np.empty((0, 3))
        # Steps of current by the power of two of their size, as what is large shows only at the end.
        self._steps: dict[int, Floats] = {}
        self._trend = np.zeros(2)

    @property
    def charge_span(self) -> float:
        """In the current's unit times hours."""
        return self._most_charge - self._least_charge

    def add(self, block: Floats) -> None:
        """Rows of time, current and a cell's voltage."""
        self.rows += len(block)
        time_s, current, voltage_v = np.concatenate([self._last, block]).T
        self._last = block[-1:]
        step_s = np.diff(time_s, prepend=time_s[0])
        moved = np.nan_to_num(current) * step_s / SECONDS_PER_HOUR
        charge = self._charge + np.cumsum(moved)
        self._charge = float(charge[-1])
        self._least_charge = min(self._least_charge, float(charge.min()))
        self._most_charge = max(self._most_charge, float(charge.max()))
        self.repeated_times += int(np.count_nonzero(step_s[1:] == 0))

        known = ~np.isnan(current + voltage_v)
        current, voltage_v, charge = current[known], voltage_v[known], charge[known]
        if len(current) < 2:
            return
        # A quantile, so that one glitch does not turn amperes into milliamperes.
        peak = np.sort(np.abs(current))[int(0.995 * (len(current) - 1))]
        self.peak_current = max(self.peak_current, float(peak))
        # Where a charger starts to hold the voltage, the current falls because the voltage has risen.
        tapers = (np.abs(np.diff(voltage_v)) <= _HELD_V) & (current[1:] * current[:-1] > 0)
        tapers = np.r_[tapers & (np.abs(current[1:]) < _TAPER * np.abs(current[:-1])), False]
        for apart in (1, 3):  # a BMS's voltages may lag its current
            step, step_v = current[apart:] - current[:-apart], voltage_v[apart:] - voltage_v[:-apart]
            is_taper = tapers[apart:] & (step * current[apart:] < 0)
            self._add_steps(step[~is_taper], step_v[~is_taper])
        self._add_trend(current, voltage_v, charge)

    def _add_steps(self, step: Floats, step_v: Floats) -> None:
        sizes = np.frexp(step)[1]
        for size in sorted(set(sizes[step != 0].tolist())):
            answer_v = (np.sign(step) * step_v)[(sizes == size) & (step != 0)]
            sums = np.array(
                [len(answer_v), answer_v.sum(), np.abs(answer_v).sum(), np.count_nonzero(answer_v)]
            )
            self._steps[size] = self._steps.get(size, 0.0) + sums

    def _add_trend(self, current: Floats, voltage_v: Floats, charge: Floats) -> None:
        drivers = np.column_stack([current - current.mean(), charge - charge.mean()])
        drivers /= np.maximum(np.abs(drivers).max(axis=0), 1e-12)
        by_current, by_charge = np.linalg.lstsq(drivers, voltage_v - voltage_v.mean(), rcond=1e-3)[0]
        slow_v = voltage_v.mean() + by_charge * drivers[:, 1]
        self._lowest_v, self._highest_v = (
            min(self._lowest_v, slow_v.min()),
            max(self._highest_v, slow_v.max()),
        )
        # While a charger holds the voltage, the two drivers cancel, and neither says anything.
        low_v, high_v = np.interp([0.05, 0.95], np.linspace(0, 1, len(voltage_v)), np.sort(voltage_v))
        if min(np.ptp(slow_v), high_v - low_v) >= _LEAST_TREND_V:
            unloaded_v = voltage_v - by_current * drivers[:, 0]
            correlation = np.sign(by_charge) * min(slow_v.std() / max(unloaded_v.std(), 1e-12), 1)
            self._trend += np.ptp(charge) * np.array([correlation, 1])

    def _step_sums(self, capacity: float | None) -> Floats:
        """Of the large steps of current: their count, the voltage's answer, its magnitude, and how
        many it answered at all."""
        least = max(_LEAST_STEP_SHARE * self.peak_current, _LEAST_STEP_C * (capacity or 0))
        return sum((sums for size, sums in self._steps.items() if 2.0**size > least), np.zeros(4))

    def sign(self, capacity: float | None) -> int:
        """1 if the current is positive when charging, -1 if negative, 0 if the record does not tell.
        Voltage rises with a step toward charging, and with the charge taken in."""
        count, answer_v, magnitude_v, answered = self._step_sums(capacity)
        frozen = answered < _LEAST_ANSWERED * count
        if count and not frozen and abs(answer_v) >= max(_AGREEMENT * magnitude_v, _LEAST_STEP_V * count):
            return int(np.sign(answer_v))
        agreeing, weight = self._trend
        least_soc = _LEAST_FROZEN_TREND_SOC if frozen else _LEAST_TREND_SOC
        if self.charge_span > least_soc * (capacity or 0) and abs(agreeing) > _AGREEMENT * weight:
            return int(np.sign(agreeing))
        return 0

    def has_moved(self, capacity: float | None) -> bool:
        return self.charge_span > _LEAST_TREND_SOC * (capacity or 0)

    def contradicts_itself(self, capacity: float | None) -> bool:
        """Whether the voltage answers the current plainly, but as often one way as the other."""
        count, answer_v, magnitude_v, _ = self._step_sums(capacity)
        return bool(magnitude_v > 5 * _LEAST_STEP_V * count and abs(answer_v) < _AGREEMENT * magnitude_v)

    def least_soc_span(self, profile: Profile) -> float:
        """How far the SOC must have moved for the voltage to drift as it did."""
        ocv_v = np.mean(profile.ocv_v, axis=0)
        low, high = np.interp(
            [self._lowest_v + _OCV_DOUBT_V, self._highest_v - _OCV_DOUBT_V], ocv_v, profile.soc
        )
        return float(high - low)
