"""Gather readings, which arrive at their own rates, into one Sample a second."""

import math

import numpy as np

from bmsd.arrays import Floats, Mask
from bmsd.cell.equations import SECONDS_PER_HOUR
from bmsd.estimation.sample import VALID_CELL_V, VALID_TEMPERATURE_C, Sample

STEP_S = 1.0
# Cells are scanned slowly: gaps of 16 s occur on healthy packs.
VOLTAGE_TIMEOUTS = 6
TEMPERATURE_TIMEOUTS = 12
_NEAR_ZERO_K = 5.0


class Sampler:
    """Call `advance` with each frame's time, and then hand over that frame's readings."""

    def __init__(self, cells: int, temperature_sensors: int, max_current_a: float, timeout_s: float) -> None:
        self._max_current_a, self._timeout_s = max_current_a, timeout_s
        self._now_s = self._step_start_s = self._heard_s = -math.inf

        self._current_a, self._current_at_s = math.nan, -math.inf
        self._owed_as = 0.0  # charge up to the last reading that no Sample has carried yet
        self._charged_as = self._discharged_as = 0.0

        self._voltage_v = np.full(cells, np.nan)
        self._voltage_at_s = np.full(cells, -np.inf)
        self._current_at_reading_a = np.full(cells, np.nan)
        self._fresh = np.zeros(cells, dtype=bool)
        self._lowest_v, self._highest_v = math.inf, -math.inf

        self._sensor_c = np.full(temperature_sensors, np.nan)
        self._sensor_at_s = np.full(temperature_sensors, -np.inf)
        self._sensor_proven = np.zeros(temperature_sensors, dtype=bool)

    @property
    def has_read_current(self) -> bool:
        return not math.isnan(self._current_a)

    @property
    def unread_cells(self) -> Mask:
        unread: Mask = np.isnan(self._voltage_v)
        return unread

    def advance(self, time_s: float) -> list[Sample]:
        """Move the clock on, never back. Returns the steps that this completes."""
        if self._step_start_s == -math.inf:
            self._step_start_s = time_s
        self._now_s = max(self._now_s, time_s)
        samples = []
        while (behind_s := self._now_s - self._step_start_s) >= STEP_S:
            silent = self._step_start_s - self._heard_s > self._timeout_s
            samples.append(self._close(self._step_start_s + (behind_s // STEP_S if silent else 1) * STEP_S))
        return samples

    def finish(self) -> list[Sample]:
        """The last, partial step."""
        pending = (
            self._now_s > self._step_start_s or self._fresh.any() or self._charged_as + self._discharged_as
        )
        return [self._close(self._now_s)] if pending else []

    def read_current(self, current_a: float) -> None:
        self._heard_s = self._now_s
        if not abs(current_a) <= self._max_current_a:
            return
        since_s = self._now_s - self._current_at_s
        if since_s <= self._timeout_s:
            charge_as = (self._current_a + current_a) / 2 * since_s
            self._owed_as += charge_as
            self._charged_as += max(charge_as, 0.0)
            self._discharged_as += max(-charge_as, 0.0)
        else:
            self._owed_as = current_a * (self._now_s - self._step_start_s)
        self._current_a, self._current_at_s = current_a, self._now_s

    def read_voltage(self, cell: int, voltage_v: float) -> None:
        self._heard_s = self._now_s
        if not VALID_CELL_V[0] <= voltage_v <= VALID_CELL_V[1]:
            return
        self._voltage_v[cell], self._voltage_at_s[cell], self._fresh[cell] = voltage_v, self._now_s, True
        current_known = self._now_s - self._current_at_s <= self._timeout_s
        self._current_at_reading_a[cell] = self._current_a if current_known else math.nan
        self._lowest_v, self._highest_v = min(self._lowest_v, voltage_v), max(self._highest_v, voltage_v)

    def read_temperature(self, sensor: int, temperature_c: float) -> None:
        self._heard_s = self._now_s
        if VALID_TEMPERATURE_C[0] <= temperature_c <= VALID_TEMPERATURE_C[1]:
            self._sensor_c[sensor], self._sensor_at_s[sensor] = temperature_c, self._now_s
            self._sensor_proven[sensor] |= abs(temperature_c) > 1e-6

    def _close(self, end_s: float) -> Sample:
        duration_s = end_s - self._step_start_s
        if end_s - self._heard_s > self._timeout_s:  # the whole bus is silent
            self._voltage_at_s[:] = self._sensor_at_s[:] = -np.inf
        stale = end_s - self._voltage_at_s > VOLTAGE_TIMEOUTS * self._timeout_s
        sample = Sample(
            time_s=end_s,
            duration_s=duration_s,
            current_a=self._take_mean_current_a(end_s, duration_s),
            charged_ah=self._charged_as / SECONDS_PER_HOUR,
            discharged_ah=self._discharged_as / SECONDS_PER_HOUR,
            voltage_v=np.where(stale, np.nan, self._voltage_v),
            fresh=self._fresh,
            current_at_reading_a=self._current_at_reading_a.copy(),
            temperature_c=self._cell_temperatures_c(end_s),
            lowest_v=self._lowest_v if self._fresh.any() else math.nan,
            highest_v=self._highest_v if self._fresh.any() else math.nan,
        )
        self._step_start_s = end_s
        self._charged_as = self._discharged_as = 0.0
        self._fresh = np.zeros_like(self._fresh)
        self._lowest_v, self._highest_v = math.inf, -math.inf
        return sample

    def _take_mean_current_a(self, end_s: float, duration_s: float) -> float:
        """The last reading is held to the step's end; the next step makes up the difference."""
        held_s = end_s - self._current_at_s
        if held_s > self._timeout_s:
            return math.nan
        charge_as = self._owed_as + self._current_a * held_s
        self._owed_as -= charge_as
        return charge_as / duration_s if duration_s > 0.01 else self._current_a

    def _cell_temperatures_c(self, end_s: float) -> Floats:
        cells = len(self._voltage_v)
        valid = end_s - self._sensor_at_s <= TEMPERATURE_TIMEOUTS * self._timeout_s
        proven = valid & self._sensor_proven
        if not proven.any():
            return np.full(cells, np.nan)
        # Exactly 0 °C is what an unfitted or unread sensor sends, unless its neighbours are as cold.
        if abs(np.median(self._sensor_c[proven])) > _NEAR_ZERO_K:
            valid = proven
        median_c = np.median(self._sensor_c[valid])
        has_reported = ~np.isnan(self._sensor_c)
        if has_reported.sum() == cells and has_reported[:cells].all():
            return np.where(valid[:cells], self._sensor_c[:cells], median_c)
        return np.full(cells, median_c)
