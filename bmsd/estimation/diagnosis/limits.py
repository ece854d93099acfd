"""Voltages, currents and temperatures beyond their limits."""

import math

import numpy as np

from bmsd.arrays import Floats, Mask
from bmsd.estimation.diagnosis.alerts import Board, CellAlert, Latch, PackAlert
from bmsd.estimation.sample import Sample
from bmsd.estimation.screening.worst_case import Voltages, WorstCase
from bmsd.estimation.spec import PackSpec
from bmsd.estimation.stored import Stored, stored_as
from bmsd.estimation.thresholds import FLOWING_C

HARMFUL_CELL_V = {
    "lfp": (2.5, 3.65),
    "nmc": (2.5, 4.25),
    "nca": (2.5, 4.25),
    "lco": (2.7, 4.25),
    "lmo": (2.7, 4.25),
    "lto": (1.5, 2.85),
}
"""Where the owner gives no limit. Wider than the window in which power is advised: these raise an alarm."""

_BEYOND_CURVE_V = (0.3, 0.1)
_TOLERANCE_V = 0.01  # a charger holds a cell right at its limit
_LOW_HYSTERESIS_V, _HIGH_HYSTERESIS_V = 0.1, 0.03
_HEAVY_LOAD_C = 1.0
_CURRENT_TOLERANCE = 0.02
_HYSTERESIS_K = 2.0
_WHILE = {1: " while charging", 0: "", -1: " while discharging"}


def _raising_only(excess: Floats, doubted: Mask | None) -> Floats:
    return excess if doubted is None else np.where(doubted & (excess <= 0), np.nan, excess)


class VoltageLimits:
    def __init__(self, board: Board, spec: PackSpec) -> None:
        chemistry, limits, ocv_v = spec.profile.chemistry, spec.limits, np.array(spec.profile.ocv_v)
        by_curve_v = float(ocv_v.min()) - _BEYOND_CURVE_V[0], float(ocv_v.max()) + _BEYOND_CURVE_V[1]
        low_v, high_v = HARMFUL_CELL_V.get(chemistry.lower(), by_curve_v)

        def worded(owners_v: float | None, default_v: float) -> str:
            whose = "the configured limit" if owners_v else f"the default limit for {chemistry.upper()}"
            return f"{whose}, {owners_v or default_v:.2f} V"

        self._low_v, self._low_words = limits.min_cell_v or low_v, worded(limits.min_cell_v, low_v)
        self._high_v, self._high_words = limits.max_cell_v or high_v, worded(limits.max_cell_v, high_v)
        self._sag_v = min(low_v, self._low_v)
        self._heavy_a = _HEAVY_LOAD_C * spec.pack_capacity_ah
        self._under = CellAlert(board, spec, "cell_undervoltage", "critical", 5, 30)
        self._over = CellAlert(board, spec, "cell_overvoltage", "critical", 5, 30)
        self.sag = CellAlert(board, spec, "cell_voltage_sag", "warning", 0, 600)
        self.alarms: dict[Latch, str] = {
            self._under: "below its voltage limit",
            self._over: "above its voltage limit",
        }

    def step(self, sample: Sample, worst: Voltages) -> None:
        low_v, high_v = self._low_v - _TOLERANCE_V, self._high_v + _TOLERANCE_V
        if self._over.busy or worst.span_v[1] > high_v:
            self._over.judge(
                _raising_only(worst.high_v - high_v, worst.doubted),
                lambda n: f"is at {worst.high_v[n]:.3f} V, above {self._high_words}.",
                _HIGH_HYSTERESIS_V,
            )
        if not (self._under.busy or self.sag.busy or worst.span_v[0] < low_v):
            return
        self._under.judge(
            _raising_only(low_v - worst.low_v, worst.doubted),
            lambda n: f"is at {worst.low_v[n]:.3f} V, below {self._low_words}.",
            _LOW_HYSTERESIS_V,
        )
        read_v, current_a = np.where(sample.fresh, sample.voltage_v, np.nan), sample.current_at_reading_a
        # A sag is over before any delay is. That the load explains it stands in for a second reading.
        sag_v = self._sag_v - _LOW_HYSTERESIS_V / 2 - read_v
        self.sag.judge(
            np.where(current_a < -self._heavy_a, sag_v, np.minimum(sag_v, 0)),
            lambda n: f"sagged to {read_v[n]:.2f} V under {-current_a[n]:.3g} A, below {self._low_words}.",
        )


class CurrentLimit(Stored):
    """One way: `sign` is 1 for charging. A broadcast that falls silent ends no alarm."""

    STORED = stored_as(broadcast_a="_broadcast_a")

    def __init__(self, board: Board, spec: PackSpec, sign: int) -> None:
        owners_a = spec.limits.charge_current_a if sign > 0 else spec.limits.discharge_current_a
        self._sign, self._owners_a = sign, math.inf if owners_a is None else owners_a
        self._flowing_a, self._broadcast_a = FLOWING_C * spec.pack_capacity_ah, math.nan
        kind, self._verb = (
            ("charge_overcurrent", "charging") if sign > 0 else ("discharge_overcurrent", "discharging")
        )
        self._alert = PackAlert(board, kind, "critical", 10, 30)
        self.alarms: dict[Latch, str] = {self._alert: f"{self._verb} above its current limit"}

    def step(self, current_a: float, broadcast_a: float) -> None:
        alert, flow_a = self._alert, self._sign * current_a
        if not (alert.busy and math.isnan(broadcast_a)):
            self._broadcast_a = abs(broadcast_a)
        limit_a, whose = self._owners_a, "the configured"
        if self._broadcast_a < limit_a:
            limit_a, whose = self._broadcast_a, "the BMS's"
        if flow_a > limit_a or alert.busy:
            alert.judge(
                flow_a - max(limit_a * (1 + _CURRENT_TOLERANCE), self._flowing_a),
                lambda: (
                    None,
                    f"The pack is {self._verb} at {flow_a:.4g} A, above {whose} limit, {limit_a:g} A.",
                ),
            )


class TemperatureLimits:
    """One alert a kind, for the hottest or the coldest sensor."""

    def __init__(self, board: Board, spec: PackSpec) -> None:
        self._spec, self._flowing_a = spec, FLOWING_C * spec.pack_capacity_ah
        limits = spec.limits
        self._checks = [
            (PackAlert(board, kind, "warning" if flow < 0 else "critical", 30, 60), side, limit_c, flow)
            for kind, side, limit_c, flow in (
                ("over_temperature", 1, limits.max_discharge_temperature_c, 0),
                ("charging_too_hot", 1, limits.max_charge_temperature_c, 1),
                ("charging_too_cold", -1, limits.min_charge_temperature_c, 1),
                ("discharging_too_cold", -1, limits.min_discharge_temperature_c, -1),
            )
        ]
        self.alarms: dict[Latch, str] = {
            alert: f"{'above' if side > 0 else 'below'} {limit_c:g} °C{_WHILE[flow]}"
            for alert, side, limit_c, flow in self._checks
        }

    def step(self, sample: Sample, worst: WorstCase) -> None:
        hysteresis_k = _HYSTERESIS_K if worst.all_probes else math.inf
        for alert, side, limit_c, flow in self._checks:
            extreme_c = worst.range_c[side > 0]
            if side * (extreme_c - limit_c) > 0 or alert.busy:
                self._judge(alert, sample, extreme_c, side, limit_c, flow, hysteresis_k)

    def _judge(
        self,
        alert: PackAlert,
        sample: Sample,
        extreme_c: float,
        side: int,
        limit_c: float,
        flow: int,
        hysteresis_k: float,
    ) -> None:
        excess_k = side * (extreme_c - limit_c)
        if flow and not flow * sample.current_a > self._flowing_a:
            excess_k = math.nan if math.isnan(sample.current_a) else -math.inf

        def why() -> tuple[int | None, str]:
            cell = self._only_cell_at(sample.temperature_c, extreme_c)
            return cell, (
                f"{f'Cell {cell}' if cell else 'The pack'} is at {extreme_c:.1f} °C{_WHILE[flow]}, "
                f"{'above' if side > 0 else 'below'} the limit, {limit_c:g} °C."
            )

        alert.judge(excess_k, why, hysteresis_k)

    def _only_cell_at(self, temperature_c: Floats, extreme_c: float) -> int | None:
        cells = np.flatnonzero(temperature_c == extreme_c)
        return int(cells[0]) + 1 if len(cells) == 1 and self._spec.voltages == "cells" else None
