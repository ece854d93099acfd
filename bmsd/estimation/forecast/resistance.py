"""Each cell's resistance, from how its voltage follows changes of current.

Voltage and current pass the same high-pass filter, which takes out the OCV and its error. Its ten seconds
are long beside the lag between a BMS's voltages and its current, and beside a slow scan.
"""

import math
from typing import NamedTuple

import numpy as np

from bmsd.arrays import Floats, Mask, clamp, mean, median
from bmsd.cell import tables
from bmsd.estimation import noises
from bmsd.estimation.forecast.readings import (
    CHARGE,
    DRIVE,
    RATE,
    RESISTANCES,
    VOLTAGE,
    LatestReadings,
    pulse_drive,
)
from bmsd.estimation.forecast.response import Response, Scales, weigh_in
from bmsd.estimation.sample import Sample
from bmsd.estimation.soc.model import AROUND
from bmsd.estimation.spec import PackSpec
from bmsd.estimation.state import CellStates
from bmsd.estimation.stored import Stored, stored_as
from bmsd.estimation.thresholds import (
    FLOWING_C,
    LAG_S,
    LEAST_RESISTANCE_SHARE,
    LONGEST_ROW_S,
    LOOK_S,
    REFUTING_SIGMAS,
    SECANT_SOC,
)

# What is published is the resistance to this pulse, of 1 C.
PULSE_S, REFERENCE_SOC, REFERENCE_C = 10.0, 0.5, 25.0

_JUMP_SHARE = 0.25
_KNOWN_STD = 0.08
_MEMORY = 2.0  # capacities moved
_LEAST_SCALE = 0.02  # of the profile's resistance
# A profile refers a reading to the reference less well near empty and full, and at other temperatures.
_TRUST_BY_SOC = np.array([[0.05, 0.25, 0.9, 1.0], [0.01, 1.0, 1.0, 0.5]])
_TRUSTED_K = 15.0

_NEW_SOH = 0.9
_COMPARABLE_K = 10.0


class Figures(NamedTuple):
    cell_ohm: Floats
    cell_soh: Floats
    """1 when new, and 0 at twice that resistance."""
    pack_ohm: float
    pack_soh: float


class Resistance(Stored):
    STORED_PER_CELL = stored_as(
        smoothed="_smoothed",
        ohm="_ohm",
        evidence="_evidence",
        measured_c="_measured_c",
        age="_age",
        new_ohm="_new_ohm",
        new_c="_new_c",
    )
    STORED = stored_as(unlooked_s="_unlooked_s", moved="_moved", last_rate_c="_last_rate_c")

    def __init__(self, spec: PackSpec, cell_tables: tables.CellTables, latest: LatestReadings) -> None:
        self._spec, self._tables, self._latest = spec, cell_tables, latest
        self.response = Response(spec)
        self._pulse = pulse_drive(np.array(1.0), np.array(PULSE_S), latest.time_constants_s)
        reference = cell_tables.at(np.array(REFERENCE_SOC), np.array(REFERENCE_C), RESISTANCES)
        self._profile_ohm = max(float(reference @ self._pulse), 1e-6) / spec.capacity_ah

        self._smoothed = np.full_like(latest.cells, np.nan)
        self._unlooked_s = self._moved = self._last_rate_c = 0.0
        self._ohm = np.full(spec.channels, self._profile_ohm)
        self._evidence = np.zeros(spec.channels)
        """The inverse of the relative variance."""
        self._measured_c = np.full(spec.channels, REFERENCE_C)
        self._age = np.zeros(spec.channels)
        """Capacities moved since the resistance became known."""
        self._new_ohm, self._new_c = np.full((2, spec.channels), np.nan)
        self._figures_of: Floats | None = None
        self._just_learned = False

    def step(self, sample: Sample, soc: Floats) -> None:
        if math.isnan(sample.current_a):
            if sample.duration_s > 0:
                self._smoothed[:] = np.nan
                self.response.forget()
            return
        self._unlooked_s += sample.duration_s
        self._moved += (sample.charged_ah + sample.discharged_ah) / self._spec.pack_capacity_ah
        rate_c = sample.current_a / self._spec.pack_capacity_ah
        jump_c, self._last_rate_c = abs(rate_c - self._last_rate_c), rate_c
        wait_s = LOOK_S / 2 if math.isnan(self.figures.pack_ohm) else LOOK_S
        # Just after a jump, a BMS's voltages may still be those from before it.
        if sample.duration_s < LAG_S and jump_c > max(FLOWING_C, _JUMP_SHARE * abs(rate_c)):
            wait_s += LAG_S
        if self._unlooked_s < wait_s:
            return
        span_s, self._unlooked_s = self._unlooked_s, 0.0
        self.response.pass_time(span_s)
        change = self._latest.cells - self._smoothed
        # After a missing reading, which makes the change NaN, the filter starts anew.
        lag = change * math.exp(-span_s / PULSE_S)
        self._smoothed = self._latest.cells - np.where(np.isnan(lag), 0.0, lag)
        stirred = np.abs(change[:, RATE]) > FLOWING_C
        if span_s <= LONGEST_ROW_S and np.count_nonzero(stirred):
            stirred &= ~np.isnan(change[:, VOLTAGE] + soc)
            change, soc = np.where(stirred[:, None], change, 0.0), np.where(stirred, soc, REFERENCE_SOC)
            self._learn(stirred, change, soc, min(span_s / PULSE_S, 1.0))

    @property
    def figures(self) -> Figures:
        # Learning, and putting a stored state back, both replace this array.
        if self._figures_of is not self._ohm:
            plausible = self._ohm > _LEAST_SCALE * self._profile_ohm  # a reversed sign gives less
            ohm = np.where(plausible & (self._evidence >= _KNOWN_STD**-2), self._ohm, np.nan)
            soh = clamp(2 - ohm / self._new_ohm, 0.0, 1.0)
            soh[np.abs(self._measured_c - self._new_c) > _COMPARABLE_K] = np.nan
            pack_ohm = mean(ohm) * self._spec.cells_in_series / self._spec.strings
            self._figures_of, self._figures = self._ohm, Figures(ohm, soh, pack_ohm, float(soh.min()))
        return self._figures

    def scales(self, soc: Floats, temperature_c: Floats) -> Scales:
        return self.response.at(
            soc, temperature_c, self.figures.cell_ohm / self._profile_ohm, self._measured_c
        )

    def note_new(self, cells: CellStates) -> None:
        """Settle what each cell's resistance was when new, once a whole cycle has been measured.

        That is its own first figure if its capacity shows that it was new then, since only that includes
        its busbars. For a worn cell it is that of a profile fitted to its kind, or stays unknown.
        """
        if not self._just_learned:
            return
        self._just_learned = False
        due = np.isnan(self._new_ohm) & (self._age >= _MEMORY) & ~np.isnan(cells.soh + cells.resistance_ohm)
        if not due.any():
            return
        self._figures_of = None
        new = due & (cells.soh >= _NEW_SOH)
        most_ohm = (1 + noises.LOCAL_RESISTANCE_SHARE) * median(cells.resistance_ohm)
        self._new_ohm[new], self._new_c[new] = np.minimum(self._ohm, most_ohm)[new], self._measured_c[new]
        if not self._spec.learns:
            worn = due & ~new
            self._new_ohm[worn], self._new_c[worn] = self._profile_ohm, self._measured_c[worn]

    def _learn(self, cells: Mask, change: Floats, soc: Floats, share: float) -> None:
        """`share` is how much of an independent reading this one is."""
        temperature_c = self._latest.temperature_c
        below, above = self._tables.at(soc + SECANT_SOC * AROUND[1:], temperature_c)
        values = (below + above) / 2
        drift_v = (above - below)[:, tables.OCV] / (2 * SECANT_SOC) * change[:, CHARGE]
        seen_v = change[:, VOLTAGE] - drift_v
        terms_v = (values[:, RESISTANCES] * change[:, DRIVE]) @ self.response.grouping
        floor_variance = noises.SENSOR_V**2 + (noises.CHANGE_ERROR_PER_DRIFT * drift_v) ** 2
        floor_variance += (
            noises.CHANGE_ERROR_PER_RESIDUAL * values[:, tables.RESIDUAL] * change[:, RATE]
        ) ** 2

        scales = self.scales(soc, temperature_c)
        expected_v = np.vecdot(terms_v, scales.mean)
        noise_variance = (floor_variance + (noises.ERROR_PER_POLARISATION * expected_v) ** 2) / share
        scales = weigh_in(scales, terms_v, seen_v, noise_variance)
        self.response.learn(cells, scales, soc, temperature_c)

        # The scales give the response's shape, which carries this reading over to the reference pulse.
        shape = np.maximum(scales.mean, _LEAST_SCALE)
        pulse_v = (values[:, RESISTANCES] * self._pulse) @ self.response.grouping
        per_ohm = np.vecdot(terms_v, shape) * pulse_v.sum(axis=1)
        per_ohm /= np.maximum(np.vecdot(pulse_v, shape), 1e-9) * self._profile_ohm
        floor_variance += (noises.CHANGE_ERROR_PER_DRIFT * terms_v[:, 2] * shape[:, 2]) ** 2
        trust = np.interp(soc, *_TRUST_BY_SOC) / (1 + ((temperature_c - REFERENCE_C) / _TRUSTED_K) ** 2)
        self._average(per_ohm, seen_v, floor_variance, share * trust)

    def _average(self, per_ohm: Floats, seen_v: Floats, floor_variance: Floats, trust: Floats) -> None:
        """Weighted least squares. It forgets by charge moved, but never so far as to know nothing."""
        known = self._evidence >= _KNOWN_STD**-2
        self._age += self._moved * known
        least = np.minimum(self._evidence, 2 * _KNOWN_STD**-2)
        self._evidence = np.maximum(self._evidence * math.exp(-self._moved / _MEMORY), least)
        self._moved = 0.0

        # With no floor, one wild reading near zero would leave all later ones without weight.
        size_ohm = np.maximum(np.abs(self._ohm), LEAST_RESISTANCE_SHARE * self._profile_ohm)
        variance = floor_variance + (noises.ERROR_PER_POLARISATION * per_ohm * size_ohm) ** 2
        bound_v = np.where(known, REFUTING_SIGMAS * np.sqrt(variance), np.inf)
        surprise_v = clamp(seen_v - per_ohm * self._ohm, -bound_v, bound_v)
        weight = trust * per_ohm * size_ohm**2 / variance
        self._evidence += weight * per_ohm
        gain = weight / (self._evidence + 1)
        self._ohm, self._just_learned = self._ohm + gain * surprise_v, True
        self._measured_c += gain * per_ohm * (self._latest.temperature_c - self._measured_c)
