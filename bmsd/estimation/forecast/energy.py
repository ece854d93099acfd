"""The energy between here and the first cell's limit, either way, and how long that takes.

The pack's voltage under the present load is worked out from empty to full now and then. In between, the
answer is read off those curves at the present SOC.
"""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from bmsd.arrays import Floats, clamp, median
from bmsd.cell import tables
from bmsd.cell.equations import SECONDS_PER_HOUR, transfer_shape
from bmsd.estimation import noises
from bmsd.estimation.forecast.cadence import Cadence
from bmsd.estimation.forecast.curves import read_off
from bmsd.estimation.forecast.limits import Window
from bmsd.estimation.forecast.load import DischargeLoad, RecentLoad
from bmsd.estimation.forecast.readings import LatestReadings
from bmsd.estimation.soc.estimator import Gauge
from bmsd.estimation.soc.full_charge import DEFAULT_TAIL_C
from bmsd.estimation.spec import PackSpec
from bmsd.estimation.state import Energy, Estimate
from bmsd.estimation.stored import Parts, Stored, stored_as
from bmsd.estimation.thresholds import IDLE_C, REFUTING_SIGMAS

_PACK_SOC = (1 - np.cos(np.linspace(0, np.pi, 33))) / 2  # closer together at the knees


class _Curves(NamedTuple):
    """Along the pack's SOC, between the limits."""

    discharge_soc: list[float]
    available_wh: list[float]
    charge_soc: list[float]
    acceptable_wh: list[float]
    allowed_c: list[float]
    """In each stretch of `charge_soc`, the rate that the voltage limit lets in."""


def _integral(soc: Floats, voltage_v: Floats) -> Floats:
    along_v = np.interp(soc, _PACK_SOC, voltage_v)
    return np.concatenate([[0.0], np.cumsum((soc[1:] - soc[:-1]) * (along_v[1:] + along_v[:-1]) / 2)])


class EnergyGauge(Stored):
    CACHED = stored_as(curves="_curves_and_inputs")

    def __init__(self, spec: PackSpec, gauge: Gauge, latest: LatestReadings) -> None:
        self._spec, self._gauge, self._latest = spec, gauge, latest
        self._rows = spec.strings if spec.voltages == "cells" else 1
        self._tail_c = spec.tail_current_a / spec.pack_capacity_ah if spec.tail_current_a else DEFAULT_TAIL_C
        self._recent, self._load = RecentLoad(), DischargeLoad(len(latest.lagged_c))
        # Capacity as a share of the rated one, temperature, the two loads, and the voltage limits.
        self._cadence = Cadence(60, 900.0, (0.005, 2.0, 0.25, 0.25, 0.005, 0.005))
        self._curves = _Curves._make([0.0] * (len(_PACK_SOC) - short) for short in (0, 0, 0, 0, 1))

    def parts(self) -> Parts:
        loads = {"recent_load": self._recent, "discharge_load": self._load}
        return {**loads, "energy_cadence": self._cadence, "energy": self}

    @property
    def _curves_and_inputs(self) -> Floats:
        return np.concatenate([*self._curves, self._cadence.inputs])

    @_curves_and_inputs.setter
    def _curves_and_inputs(self, values: Floats) -> None:
        *curves, inputs = np.split(values, np.cumsum(list(map(len, self._curves))))
        self._curves, self._cadence.inputs = _Curves._make(each.tolist() for each in curves), tuple(inputs)

    def step(self, duration_s: float, state: Estimate, window: Window) -> Energy:
        spec, recent = self._spec, self._recent
        rate_c = state.current_a / spec.pack_capacity_ah
        power_w = state.power_w
        if math.isnan(state.voltage_v) and state.online:  # some cell is unread
            power_w = state.current_a * float(np.nanmean(state.cells.voltage_v)) * spec.cells_in_series
        recent.step(duration_s, rate_c, power_w)
        self._load.step(duration_s, rate_c, self._latest.lagged_c)
        if not state.online or math.isnan(state.soc):
            self._cadence.expire()
            return Energy()

        # Without a limit, the ends of the SOC are the only ones.
        low_v = 0.0 if math.isnan(window.min_cell_v) else window.min_cell_v
        high_v = min(spec.full_cell_v or 10.0, 10.0 if math.isnan(window.max_cell_v) else window.max_cell_v)
        size = state.capacity_ah / spec.pack_capacity_ah
        if state.events:
            self._cadence.expire()
        temperature_c = float(self._latest.temperature_c[0])
        loads_c = self._load.discharge.busy_c, max(recent.rate_c, 0.0)
        if self._cadence.due(duration_s, size, temperature_c, *loads_c, low_v, high_v):
            self._curves = self._trace(state, low_v, high_v)

        curves = self._curves
        available_wh = read_off(state.soc, curves.discharge_soc, curves.available_wh)
        acceptable_wh = read_off(state.soc, curves.charge_soc, curves.acceptable_wh)
        to_empty_s = to_full_s = math.nan
        if recent.rate_c < -IDLE_C and recent.power_w < 0:
            to_empty_s = available_wh / -recent.power_w * SECONDS_PER_HOUR
        elif recent.rate_c > IDLE_C:
            to_full_s = (
                size
                * SECONDS_PER_HOUR
                * sum(
                    (end - max(start, state.soc)) / min(allowed_c, recent.rate_c)
                    for (start, end), allowed_c in zip(
                        pairwise(curves.charge_soc), curves.allowed_c, strict=True
                    )
                    if end > state.soc
                )
            )
        return Energy(available_wh, acceptable_wh, to_empty_s, to_full_s)

    def _cell_socs(self, state: Estimate) -> Floats:
        """(points, cells): each cell's SOC as its string goes from empty to full."""
        soc, capacity_ah = state.cells.soc, state.cells.capacity_ah.reshape(self._rows, -1)
        if math.isnan(soc.sum()):
            soc = np.where(np.isnan(soc), median(soc), soc)
        held_ah = soc.reshape(self._rows, -1) * capacity_ah
        removable_ah = held_ah.min(axis=1, keepdims=True)
        usable_ah = removable_ah + (capacity_ah - held_ah).min(axis=1, keepdims=True)
        socs: Floats = (held_ah - removable_ah + _PACK_SOC[:, None, None] * usable_ah) / capacity_ah
        return socs.reshape(len(_PACK_SOC), -1)

    def _trace(self, state: Estimate, low_v: float, high_v: float) -> _Curves:
        spec, load = self._spec, self._load.discharge
        shapes, fast_scale, slow_scale = self._gauge.circuit_scales()
        socs = self._cell_socs(state)
        values = self._gauge.tables.at(socs, self._latest.temperature_c)
        rest_v = values[..., tables.OCV] + np.vecdot(values[..., tables.SHAPES], shapes)
        hysteresis_v = values[..., tables.HYSTERESIS]

        def polarisation_v(busy_c: float, lagged_c: Floats | float, times: float = 1.0) -> Floats:
            fast_v = values[..., tables.OHMIC] * busy_c
            fast_v += values[..., tables.TRANSFER] * transfer_shape(np.array(busy_c))
            slow_v = (values[..., tables.BRANCHES] * lagged_c).sum(axis=-1)
            total_v: Floats = fast_v * (times * fast_scale) + slow_v * slow_scale
            return total_v

        wh_per_v = state.capacity_ah * spec.cells_in_series
        unloaded_v = rest_v - hysteresis_v
        ripple_c = self._load.ripple_c
        lowest_v = unloaded_v - polarisation_v(load.busy_c, load.mean_c + ripple_c / load.gross_per_net)
        # A fit rounds off the knee that a load meets, and its residual there shows by how much.
        sigmas = REFUTING_SIGMAS * min(load.busy_c / noises.FULL_RESIDUAL_C, 1.0)
        lowest_v = (lowest_v - sigmas * values[..., tables.RESIDUAL]).min(axis=1)
        empty = max(
            np.interp(low_v, np.minimum.accumulate(lowest_v[::-1])[::-1], _PACK_SOC),
            np.interp(spec.limits.min_soc, socs.min(axis=1), _PACK_SOC),
        )
        discharge_soc = np.maximum(_PACK_SOC, empty)
        lost_v = polarisation_v(load.busy_c, load.mean_c + ripple_c, load.gross_per_net)
        delivered_v = np.maximum((unloaded_v - lost_v).sum(axis=1) / spec.channels, 0.0)

        # The charger holds the highest cell at its limit, until the current has fallen to the tail.
        rate_c = max(self._recent.rate_c, IDLE_C)
        unloaded_v = rest_v + hysteresis_v
        v_per_c = np.maximum(polarisation_v(rate_c, rate_c) / rate_c, 1e-6)
        allowed_c = np.minimum.accumulate(((high_v - unloaded_v) / v_per_c).min(axis=1))
        tail_c = min(self._tail_c, rate_c)
        full = min(
            np.interp(-tail_c, -allowed_c, _PACK_SOC),
            np.interp(spec.limits.max_soc, socs.max(axis=1), _PACK_SOC),
        )
        charge_soc = np.minimum(_PACK_SOC, full)
        taken_v = (unloaded_v + v_per_c * clamp(allowed_c, 0.0, rate_c)[:, None]).sum(axis=1) / spec.channels
        taken_wh = _integral(charge_soc, taken_v) * wh_per_v
        allowed_c = np.interp((charge_soc[1:] + charge_soc[:-1]) / 2, _PACK_SOC, allowed_c)
        return _Curves(
            discharge_soc.tolist(),
            (_integral(discharge_soc, delivered_v) * wh_per_v).tolist(),
            charge_soc.tolist(),
            (taken_wh[-1] - taken_wh).tolist(),
            np.maximum(allowed_c, tail_c).tolist(),
        )
