"""Gather steps into windows of a few minutes, so that nothing after this depends on the length of a step."""

import math
from typing import NamedTuple

import numpy as np

from bmsd.arrays import Floats, Mask
from bmsd.cell.equations import SECONDS_PER_HOUR, transfer_shape
from bmsd.cell.profile import Profile
from bmsd.estimation.soc.model import ASSUMED_TEMPERATURE_C, Readings
from bmsd.estimation.stored import Stored, stored_as
from bmsd.estimation.thresholds import LOAD_MEMORY_S, TRANSIENT_S, WINDOW_CHARGE, WINDOW_S

_LEAST_CHARGE = 0.007
# What is learned and stored multiplies the loads that these shape, so they cannot change.
_SLOW_LAGS_S = (540.0, 5400.0)
_LIGHT_LOAD_C = 0.03
HYSTERESIS_SPAN = 0.05

# What a window holds the means of. From RATE on, each is zero in a pack that has long been idle.
VOLTAGE, TEMPERATURE, ONE, CHARGE, HYSTERESIS = range(5)
RATE, TRANSFER, LIGHT_LOAD, SLOW_LIGHT_LOAD, TREND, SLOW, SLOWEST = range(5, 12)
BRANCHES, LOADS = slice(12, None), slice(RATE, None)


class Window(NamedTuple):
    hours: float
    sensed_hours: float
    """Those in which the current was not exactly zero, which says nothing of the sensor's offset."""
    charge: float
    moved: float
    read: Mask
    means: Floats
    """(cells, quantities), over each cell's readings. CHARGE is what has flowed since them."""


class Windows(Stored):
    STORED = stored_as(
        seconds="_seconds",
        sensed_s="_sensed_s",
        charge="charge",
        moved="_moved",
        lagged_c="_lagged_c",
        hysteresis="_hysteresis",
        awake_s="_awake_s",
    )
    STORED_PER_CELL = stored_as(sums="_sums", weights="_weights", now="now")

    def __init__(self, profile: Profile, cells: int) -> None:
        self._lags_s = np.array(
            [TRANSIENT_S, *_SLOW_LAGS_S, *(pair.time_constant_s for pair in profile.branches)]
        )
        self._lagged_c = np.zeros(len(self._lags_s))
        self._sums, self._weights = np.zeros((cells, TREND + len(self._lags_s))), np.zeros(cells)
        self.now = np.ones_like(self._sums)
        """The quantities of the newest step."""
        self.now[:, TEMPERATURE] = ASSUMED_TEMPERATURE_C
        self._seconds = self._sensed_s = self.charge = self._moved = self._hysteresis = self._awake_s = 0.0

    @property
    def trend_c(self) -> float:
        return float(self._lagged_c[0])

    @property
    def is_empty(self) -> bool:
        return not self._seconds

    def add(self, duration_s: float, rate_c: float, readings: Readings) -> bool:
        """Returns whether the window is due to be closed."""
        duration_s = max(duration_s, 1e-3)
        charge, before = rate_c * duration_s / SECONDS_PER_HOUR, self._hysteresis
        # A reading is a mean over its step, so the lags are too.
        ages = duration_s / self._lags_s
        change_c = (self._lagged_c - rate_c) * np.expm1(-ages)
        self._lagged_c = self._lagged_c + change_c
        now = self.now
        now[:, TREND:] = mean_lagged_c = rate_c - change_c / ages
        # By the trend, so that braking does not pull a discharge off its branch.
        net = float(mean_lagged_c[0]) * duration_s / SECONDS_PER_HOUR
        self._hysteresis += (before - math.copysign(1, net)) * math.expm1(-abs(net) / HYSTERESIS_SPAN)
        now[:, VOLTAGE], now[:, RATE], now[:, TEMPERATURE] = readings[1:]
        now[:, TRANSFER] = transfer_shape(readings.rate_c)
        now[:, LIGHT_LOAD] = _LIGHT_LOAD_C * np.arcsinh(readings.rate_c / _LIGHT_LOAD_C)
        now[:, SLOW_LIGHT_LOAD] = _LIGHT_LOAD_C * math.asinh(3 * mean_lagged_c[1] / _LIGHT_LOAD_C)
        now[:, CHARGE], now[:, HYSTERESIS] = self.charge + charge / 2, (before + self._hysteresis) / 2
        weights = readings.usable * duration_s
        self._sums += now * weights[:, None]
        self._weights += weights
        self._seconds += duration_s
        self._sensed_s += duration_s * (rate_c != 0)
        self.charge += charge
        self._moved += abs(net)
        # After a gap the windows start short, and double.
        longest_s = LOAD_MEMORY_S if self._moved < _LEAST_CHARGE else WINDOW_S
        return self._moved >= WINDOW_CHARGE or self._seconds >= min(longest_s, self._awake_s) - 1e-3

    def close(self) -> Window:
        read = self._weights > 0
        means = self._sums / np.where(read, self._weights, 1.0)[:, None]
        means[~read, TEMPERATURE] = self.now[~read, TEMPERATURE]
        means[:, CHARGE] = self.charge - means[:, CHARGE]
        hours = self._seconds / SECONDS_PER_HOUR
        window = Window(hours, self._sensed_s / SECONDS_PER_HOUR, self.charge, self._moved, read, means)
        self._awake_s = min(self._awake_s + self._seconds * read.any(), LOAD_MEMORY_S)
        self._sums, self._weights = np.zeros_like(self._sums), np.zeros_like(self._weights)
        self._seconds = self._sensed_s = self.charge = self._moved = 0.0
        return window

    def rest_through(self, gap_s: float) -> None:
        self._lagged_c = self._lagged_c * np.exp(-gap_s / self._lags_s)

    def start_short(self) -> None:
        self._awake_s = 0.0

    def steady(self, rate_c: float) -> Floats:
        """One cell's quantities, after that current has flowed for ever at room temperature."""
        quantities = np.full(self.now.shape[1], rate_c)
        quantities[:RATE] = 0.0, ASSUMED_TEMPERATURE_C, 1.0, 0.0, 0.0
        quantities[TRANSFER] = transfer_shape(np.array(rate_c))
        quantities[[LIGHT_LOAD, SLOW_LIGHT_LOAD]] = _LIGHT_LOAD_C * np.arcsinh(
            np.array([rate_c, 3 * rate_c]) / _LIGHT_LOAD_C
        )
        return quantities
