"""The limits in force: the tighter of the owner's and the BMS's. None comes from a profile's tables."""

import math
from typing import NamedTuple

from bmsd.estimation.sample import VALID_CELL_V, BmsReport
from bmsd.estimation.spec import PackSpec

CUSTOMARY_CELL_V = {
    "lfp": (2.5, 3.65),
    "nmc": (3.0, 4.2),
    "nca": (3.0, 4.2),
    "lco": (3.0, 4.2),
    "lmo": (3.0, 4.2),
    "lto": (1.8, 2.7),
}
"""For a voltage limit that neither gives."""


class Window(NamedTuple):
    """Currents are the whole pack's, as magnitudes."""

    discharge_a: float
    charge_a: float
    min_cell_v: float
    max_cell_v: float


def _tighter(tightest: float, other: float, upper: bool = True) -> float:
    return other if math.isnan(tightest) or (other < tightest if upper else other > tightest) else tightest


def _cell_v(voltage_v: float) -> float:
    return voltage_v if VALID_CELL_V[0] <= voltage_v <= VALID_CELL_V[1] else math.nan


class LimitsInForce:
    def __init__(self, spec: PackSpec) -> None:
        limits = spec.limits
        given = limits.discharge_current_a, limits.charge_current_a, limits.min_cell_v, limits.max_cell_v
        self._owners = Window(*(math.nan if limit is None else limit for limit in given))
        self._customary_v = CUSTOMARY_CELL_V.get(spec.profile.chemistry.lower(), (math.nan, math.nan))
        self._heard = [False, False]
        self._report: BmsReport | None = None
        self._window = self._owners

    def step(self, report: BmsReport) -> Window:
        if report is not self._report:
            self._report, owners = report, self._owners
            low_v = _tighter(owners.min_cell_v, _cell_v(report.min_cell_v), upper=False)
            high_v = _tighter(owners.max_cell_v, _cell_v(report.max_cell_v))
            self._window = Window(
                self._current_a(0, report.discharge_current_a),
                self._current_a(1, report.charge_current_a),
                self._customary_v[0] if math.isnan(low_v) else low_v,
                self._customary_v[1] if math.isnan(high_v) else high_v,
            )
        return self._window

    def _current_a(self, direction: int, broadcast_a: float) -> float:
        """A broadcast that falls silent may have been about to say zero."""
        if math.isnan(broadcast_a):
            return math.nan if self._heard[direction] else self._owners[direction]
        self._heard[direction] = True
        return _tighter(self._owners[direction], abs(broadcast_a))
