"""Temperatures that changed faster than a cell can, and probes that dropped out."""

import math
from dataclasses import replace

import numpy as np

from bmsd.arrays import Floats, Mask, median
from bmsd.estimation.sample import Sample
from bmsd.estimation.screening.worst_case import NO_RANGE, LostProbes, Range, spanning
from bmsd.estimation.spec import PackSpec
from bmsd.estimation.stored import Parts, Stored, stored_as
from bmsd.estimation.thresholds import WARMING_K_PER_S

_ALWAYS_POSSIBLE_K = 6.0
_PATIENCE_S = 15.0  # sensors are read every few seconds, and a reading is repeated meanwhile
_COLDER_THAN_OTHERS_K = 15.0


class TemperatureJumps(Stored):
    """A jump is believed once it lasts, or goes further. A lone fall far below the others never is."""

    STORED_PER_CELL = stored_as(last_c="_last_c", doubted_c="doubted_c", doubted_s="_doubted_s")

    def __init__(self, sensors: int) -> None:
        self._last_c = np.full(sensors, np.nan)
        self.doubted_c = np.full(sensors, np.nan)
        """The reading, while it is not believed."""
        self._doubted_s = np.zeros(sensors)

    @property
    def lasting(self) -> Mask:
        return self._doubted_s > _PATIENCE_S

    def step(self, duration_s: float, read_c: Floats, others_c: Floats) -> Floats:
        """The believed temperatures: `read_c` itself, if all are."""
        change_k = read_c - self._last_c
        if change_k.dot(change_k) <= _ALWAYS_POSSIBLE_K**2 and not np.count_nonzero(self._doubted_s):
            self._last_c = read_c.copy()
            return read_c
        calm = np.abs(change_k) <= _ALWAYS_POSSIBLE_K + WARMING_K_PER_S * duration_s
        if np.count_nonzero(calm | np.isnan(read_c)) == len(calm) and not np.count_nonzero(self._doubted_s):
            self._last_c = read_c.copy()
            return read_c

        jumped = ~(calm | np.isnan(change_k))
        beyond_k = (read_c - self.doubted_c) * np.sign(change_k)
        confirmed = (beyond_k > 0) | ((beyond_k >= -_ALWAYS_POSSIBLE_K) & (self._doubted_s >= _PATIENCE_S))
        doubted = jumped & ~confirmed
        if np.count_nonzero(~np.isnan(others_c)) > 2:
            doubted |= ~calm & (read_c < median(others_c) - _COLDER_THAN_OTHERS_K)
        # The first doubted step's length says nothing about how long the reading has lasted.
        step_s = np.where(self._doubted_s > 0, duration_s, _PATIENCE_S if duration_s > _PATIENCE_S else 1.0)
        self._doubted_s = np.where(doubted, self._doubted_s + step_s, 0.0)
        self.doubted_c = np.where(doubted, read_c, np.nan)
        self._last_c = np.where(doubted, self._last_c, read_c)
        if not doubted.any():
            return read_c
        return np.where(self.lasting, np.nan, self._last_c)


class ExtremeJumps(TemperatureJumps):
    """For the pack's coldest and hottest sensor."""

    STORED_PER_CELL = stored_as()
    STORED = TemperatureJumps.STORED_PER_CELL


class TemperatureScreen:
    range_c: Range
    """Of the valid sensors. A doubted reading counts once it has lasted."""
    worst_range_c: Range

    def __init__(self, spec: PackSpec) -> None:
        self._cells, self._extremes = TemperatureJumps(spec.channels), ExtremeJumps(2)
        self._probes = LostProbes(spec.limits.max_discharge_temperature_c)
        self._believed: tuple[bytes, Range] | None = None
        """The last readings, if all were believed. Most steps only repeat them."""

    def parts(self) -> Parts:
        return {"temperature_jumps": self._cells, "extreme_jumps": self._extremes, "probes": self._probes}

    @property
    def lost(self) -> int:
        return self._probes.expected - self._probes.valid

    @property
    def has_faults(self) -> bool:
        return self._believed is None or self.lost > 0

    def lasting_doubts_c(self) -> Floats:
        return np.where(self._cells.lasting, self._cells.doubted_c, np.nan)

    def step(self, read: Sample) -> Sample:
        sample, readings = read, (read.temperature_c.tobytes(), read.temperature_range_c)
        if readings != self._believed:
            sample = self._judge(read)
            self._believed = readings if sample is read else None
        valid, mapped = read.counted_sensors()
        online = valid or not math.isnan(np.fmax.reduce(read.voltage_v))
        held_c = self._probes.step(read.duration_s if online else 0.0, valid, mapped, self.range_c)
        self.worst_range_c = self._doubted_range_c
        if self.lost:
            self.worst_range_c = spanning(*self._doubted_range_c, *held_c) if online else NO_RANGE
        return sample

    def _judge(self, read: Sample) -> Sample:
        sample = read
        cells_c = self._cells.step(read.duration_s, read.temperature_c, read.temperature_c)
        if cells_c is not read.temperature_c:
            sample = replace(sample, temperature_c=cells_c)
        if not all(map(math.isnan, read.temperature_range_c)):
            extremes_c = np.array(read.temperature_range_c)
            believed_c = self._extremes.step(read.duration_s, extremes_c, cells_c)
            if believed_c is not extremes_c:
                sample = replace(sample, temperature_range_c=tuple(believed_c.tolist()))
        self.range_c = self._doubted_range_c = spanning(
            *read.temperature_c.tolist(), *read.temperature_range_c
        )
        if sample is not read:
            # What has been doubted for long is unknown in the sample.
            raw_c, kept_c = (
                np.append(each.temperature_c, each.temperature_range_c) for each in (read, sample)
            )
            self.range_c = spanning(*np.where(np.isnan(kept_c), raw_c, kept_c).tolist())
            self._doubted_range_c = spanning(*self._doubted_range_c, *self.range_c)
        return sample
