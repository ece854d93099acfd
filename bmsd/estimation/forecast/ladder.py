"""Where pulses of current would take the cells' voltages, at worst.

A pulse is predicted as a change from each cell's measured voltage, so an error in its SOC or OCV matters
only through the curve's slope. What a ladder of trial currents would do is worked out now and then; each
step holds that against the newest voltages. Arrays run over (direction, pulse, rung, cell), discharge first.
"""

import math
from collections import deque
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bmsd.arrays import Floats
from bmsd.cell import tables
from bmsd.cell.equations import SECONDS_PER_HOUR
from bmsd.estimation import noises
from bmsd.estimation.forecast.readings import (
    CHARGE,
    LAGGED,
    RATE,
    RESISTANCES,
    VOLTAGE,
    LatestReadings,
    pulse_drive,
)
from bmsd.estimation.forecast.resistance import Resistance
from bmsd.estimation.forecast.surface import DURATIONS_S, SIGNS, Surface
from bmsd.estimation.spec import PackSpec
from bmsd.estimation.state import PULSES_S, CellStates
from bmsd.estimation.thresholds import LAG_S, UNLIKELY_SIGMAS

_RUNG_RATIO = 1.5
_RUNGS = np.append(0.0, _RUNG_RATIO ** np.arange(-17.0, 1.0))
"""Charge moved, as shares of the longest pulse's at the top rate. All pulses share these look-ups."""

_MARGIN_PER_RESIDUAL = 2.5
# Where the bus does not show each cell, the worst one is taken to be this much worse than those it shows.
_UNSEEN_SOC = {"cells": 0.0, "min_max": 0.0, "pack_voltage": 0.04}
_UNSEEN_RESISTANCE = {"cells": 0.0, "min_max": 0.2, "pack_voltage": 0.3}


def top_rung_c(rate_c: float) -> float:
    """All ladders share their rungs, so that a tighter limit cannot shift the advice upward."""
    return float(_RUNG_RATIO ** math.ceil(math.log(rate_c, _RUNG_RATIO))) if rate_c > 0 else 0.0


class Reach(NamedTuple):
    """For one direction, over (pulse, rung)."""

    rate_c: list[list[float]]
    worst_v: list[list[float]]
    """The highest cell's, or in a discharge minus the lowest's. It never falls along the rungs."""
    summed_v: list[list[float]]
    by_soc_c: list[float]
    """For each pulse, the rate that takes the first cell to the end of the SOC's window."""


@dataclass(frozen=True, slots=True)
class _Trials:
    rate_c: list[list[list[float]]]
    """(direction, pulse, rung), as magnitudes."""
    charge_bounds: tuple[float, float]
    """The count of charge at which the first cell leaves the SOC's window, each way."""
    rise_v: Floats
    """What the pulse adds to the voltage that the cell would have had without current."""
    margin_v: Floats
    least: Floats
    most: Floats
    """The true change from the measured voltage lies between these multiples of the predicted one."""
    reading_weights: Floats
    """(cell, column): a reading times these is the voltage with no polarisation, at no charge moved."""


class PulseLadder:
    def __init__(
        self, spec: PackSpec, cell_tables: tables.CellTables, latest: LatestReadings, resistance: Resistance
    ) -> None:
        self._spec, self._tables, self._latest, self._resistance = spec, cell_tables, latest, resistance
        self._surface = Surface(cell_tables, latest)
        self._fading = np.exp(-DURATIONS_S[:, None] / latest.time_constants_s)
        self._recent = deque[tuple[float, Floats]]()
        self._now_s = 0.0

    @property
    def surface_lead(self) -> float:
        return self._surface.lead

    def reads_all(self, cells: CellStates) -> bool:
        readings = self._latest.cells
        return not math.isnan(np.vecdot(readings[:, VOLTAGE] + readings[:, RATE], cells.soc))

    def forget_voltages(self) -> None:
        self._recent.clear()

    def reach(self, duration_s: float) -> list[Reach]:
        """Of the trials that `build` made last, from the newest voltages."""
        trials, weights, latest = self._trials, self._trials.reading_weights, self._latest
        relaxed_v = self._worst_of_late(duration_s, weights)
        unloaded_v = (self._fading * latest.lagged_c) @ weights[:, LAGGED].T + weights[
            :, CHARGE
        ] * latest.charge
        end_v = relaxed_v - unloaded_v[:, None] + trials.rise_v
        measured_v = SIGNS * latest.cells[:, VOLTAGE]
        nearer_v = SIGNS * end_v - measured_v
        # Charge that has moved since an old reading may cost room, but only a new reading can grant any.
        nearer_v += np.maximum(SIGNS * (weights[:, CHARGE] * (latest.charge - latest.cells[:, CHARGE])), 0.0)
        nearer_v = np.maximum(nearer_v * trials.most, nearer_v * trials.least)
        worst_v = np.maximum.accumulate((measured_v + nearer_v + trials.margin_v).max(axis=3), axis=2)
        rooms = latest.charge - trials.charge_bounds[0], trials.charge_bounds[1] - latest.charge
        by_soc_c = [[max(room, 0.0) * SECONDS_PER_HOUR / pulse_s for pulse_s in PULSES_S] for room in rooms]
        return list(map(Reach, trials.rate_c, worst_v.tolist(), end_v.sum(axis=3).tolist(), by_soc_c))

    def _worst_of_late(self, duration_s: float, weights: Floats) -> Floats:
        """A voltage from before a step in the current, taken with the current after it, flatters the cell.

        The readings are kept whole, since voltages relaxed with the weights of two builds do not compare.
        """
        self._now_s += duration_s
        recent = self._recent
        recent.append((self._now_s, self._latest.cells.copy()))
        while self._now_s - recent[0][0] > LAG_S:
            recent.popleft()
        relaxed_v: Floats = np.vecdot(np.array([readings for _, readings in recent]), weights)
        if len(recent) == 1:
            return relaxed_v
        return np.sort(relaxed_v, axis=0)[:: len(recent) - 1, None, None]

    def build(self, cells: CellStates, coldest_c: float, tops_c: list[float]) -> None:
        """Any cell may be at `coldest_c`, and no single warm reading is to raise the advice."""
        spec, latest = self._spec, self._latest
        temperature_c = np.minimum(latest.temperature_c, coldest_c)
        rate_c = np.multiply.outer(tops_c, _RUNGS * (DURATIONS_S[-1] / DURATIONS_S[:, None]))
        soc_per_charge = spec.capacity_ah / cells.capacity_ah
        moved = SIGNS * rate_c[:, :1, :, None] * (DURATIONS_S[0] / SECONDS_PER_HOUR * soc_per_charge)
        values = self._tables.at(cells.soc + moved, temperature_c)

        scales, grouping = (
            self._resistance.scales(cells.soc, temperature_c),
            self._resistance.response.grouping,
        )
        drive = pulse_drive(SIGNS[..., 0] * rate_c, DURATIONS_S[:, None], latest.time_constants_s)
        terms_v = (values[..., RESISTANCES] * drive[..., None, :]) @ grouping
        polarisation_v = np.vecdot(terms_v, scales.mean)
        variance = np.einsum("...ci,cij,...cj->...c", terms_v, scales.covariance, terms_v)
        variance = (np.maximum(variance, 0.0) + 1e-20) / (polarisation_v**2 + 1e-20)
        variance[:, :, 0] = variance[:, :, 1]
        doubt = (
            UNLIKELY_SIGMAS * np.sqrt(variance + noises.PULSE_SHARE**2) + _UNSEEN_RESISTANCE[spec.voltages]
        )

        ocv_change_v = values[..., tables.OCV] - values[:, :, :1, :, tables.OCV]
        surface_v = self._surface.ocv_change_v(
            cells.soc,
            temperature_c,
            UNLIKELY_SIGMAS * cells.soc_std,
            rate_c * soc_per_charge.max(),
            _UNSEEN_SOC[spec.voltages],
        )
        # The surface's move adds to the margin only where it outruns the RC pairs and their doubt.
        allowed_v = SIGNS * (ocv_change_v + terms_v[..., 2] * scales.mean[:, 2] + doubt * polarisation_v)
        margin_v = np.maximum(surface_v - allowed_v, 0.0)
        margin_v += _MARGIN_PER_RESIDUAL * values[..., tables.RESIDUAL] * np.minimum(rate_c[..., None], 1)
        margin_v += noises.SENSOR_V

        here = values[0, 0, 0]
        weights = np.empty_like(latest.cells)
        weights[:, :CHARGE] = -here[:, RESISTANCES] * (scales.mean @ grouping.T)
        # Charge has moved since an old reading, along the OCV's slope.
        span = (moved[1] - moved[0])[0, -1] + 1e-12
        weights[:, CHARGE] = -(ocv_change_v[1] - ocv_change_v[0])[0, -1] / span * soc_per_charge
        weights[:, VOLTAGE] = 1.0
        self._trials = _Trials(
            rate_c.tolist(),
            self._charge_bounds(cells),
            polarisation_v + ocv_change_v,
            margin_v,
            np.maximum(1 - doubt, 0.0),
            1 + doubt,
            weights,
        )

    def _charge_bounds(self, cells: CellStates) -> tuple[float, float]:
        """Empty and full show in the voltage. A narrower window does not, so there the doubt counts."""
        limits = self._spec.limits
        doubt = UNLIKELY_SIGMAS * cells.soc_std + _UNSEEN_SOC[self._spec.voltages]
        room = np.array(
            [
                cells.soc - limits.min_soc - doubt * (limits.min_soc > 0),
                limits.max_soc - cells.soc - doubt * (limits.max_soc < 1),
            ]
        )
        down, up = ((room * cells.capacity_ah).min(axis=1) / self._spec.capacity_ah).tolist()
        return self._latest.charge - down, self._latest.charge + up
