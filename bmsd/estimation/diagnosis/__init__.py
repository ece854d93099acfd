"""Which cell holds the pack back, and what the owner should be told."""

import math
from collections.abc import Mapping
from functools import partial

import numpy as np

from bmsd.arrays import Floats
from bmsd.estimation import noises
from bmsd.estimation.diagnosis.alerts import Board, PackAlert
from bmsd.estimation.diagnosis.balance import balancing_gain_ah
from bmsd.estimation.diagnosis.drift import CellDrift
from bmsd.estimation.diagnosis.limits import CurrentLimit, TemperatureLimits, VoltageLimits
from bmsd.estimation.diagnosis.outliers import Outliers
from bmsd.estimation.diagnosis.sensor_faults import SensorFaults
from bmsd.estimation.diagnosis.strings import LEAST_NEIGHBOURS
from bmsd.estimation.sample import Sample
from bmsd.estimation.screening.screen import SensorScreen
from bmsd.estimation.spec import PackSpec
from bmsd.estimation.state import CellStates, Estimate, Findings
from bmsd.estimation.stored import Parts, Stored, stored_as
from bmsd.estimation.thresholds import SCAN_S, TRANSIENT_S

_SENSORS_EVERY_S = 5.0


class Diagnosis(Stored):
    STORED = stored_as(weakest_cell="_weakest_cell", gain_ah="_gain_ah", cells_due_s="_cells_due_s")

    def __init__(self, spec: PackSpec) -> None:
        self._spec = spec
        self._board = board = Board()
        self._voltage = VoltageLimits(board, spec)
        self._charge, self._discharge = CurrentLimit(board, spec, 1), CurrentLimit(board, spec, -1)
        self._temperature = TemperatureLimits(board, spec)
        self._alarms = (
            self._voltage.alarms | self._charge.alarms | self._discharge.alarms | self._temperature.alarms
        )
        """These outlive a restart, each with its condition in words."""
        self._sensors = SensorFaults(board, spec)
        self._faults: dict[str, PackAlert] = {}
        self._outliers = Outliers(board, spec)
        comparable = spec.voltages == "cells" and spec.cells_in_series >= LEAST_NEIGHBOURS
        self._drift = CellDrift(spec) if comparable else None
        self._sensors_due_s = self._cells_due_s = 0.0
        self._weakest_cell = self._gain_ah = math.nan

    def parts(self) -> Parts:
        parts: dict[str, Stored] = {f"alarm_{alarm.kind}": alarm for alarm in self._alarms}
        parts |= {"diagnosis": self, "charge_limit": self._charge, "discharge_limit": self._discharge}
        return {**parts, "drift": self._drift} if self._drift else parts

    def resume(self) -> None:
        """Call this once the parts have been put back."""
        for alarm, condition in self._alarms.items():
            alarm.resume(condition)

    def step(
        self,
        sample: Sample,
        state: Estimate,
        evidence: tuple[Floats, Floats] | None,
        screen: SensorScreen,
        faults: Mapping[str, str],
    ) -> Findings:
        """`evidence` is the SOC by voltage alone and its precision; `faults` are messages by alert kind."""
        board, cells, several = self._board, state.cells, self._spec.channels > 1
        board.now_s += sample.duration_s
        self._voltage.step(sample, screen.worst_case.voltages)
        self._charge.step(sample.current_a, sample.bms.charge_current_a)
        self._discharge.step(sample.current_a, sample.bms.discharge_current_a)
        if faults or self._faults:
            self._pass_on(faults)
        if self._drift:
            self._drift.step(sample.duration_s, sample.current_a, sample.balancing, cells.soc, evidence)

        self._sensors_due_s -= sample.duration_s
        if self._sensors_due_s <= 0:
            self._sensors_due_s = _SENSORS_EVERY_S
            self._temperature.step(sample, screen.worst_case)
            if screen.has_faults or self._sensors.busy:
                self._sensors.step(screen.faults())
        self._cells_due_s -= sample.duration_s
        if several and self._cells_due_s <= 0:
            self._cells_due_s = SCAN_S
            self._compare_cells(cells)
        spread_v = (
            float(np.fmax.reduce(sample.voltage_v) - np.fmin.reduce(sample.voltage_v))
            if several
            else math.nan
        )
        return Findings(self._weakest_cell, self._gain_ah, spread_v, board.active, board.take_changes())

    def _pass_on(self, faults: Mapping[str, str]) -> None:
        for kind in faults.keys() - self._faults.keys():
            self._faults[kind] = PackAlert(self._board, kind, "warning", 0, TRANSIENT_S)
        for kind, alert in self._faults.items():
            alert.judge(1 if kind in faults else -1, partial(_sentence, faults.get(kind, "")))

    def _compare_cells(self, cells: CellStates) -> None:
        if self._drift:
            self._outliers.step(self._drift, cells.resistance_ohm, self._sensors.unsound)
        self._gain_ah = balancing_gain_ah(self._spec, cells, self._drift)
        if self._spec.voltages == "cells":
            weakest = self._weakest(cells.soh)
            self._weakest_cell = math.nan if weakest is None else weakest + 1.0

    def _weakest(self, soh: Floats) -> int | None:
        """The smallest. Until capacities are known, one whose resistance stands out or that sagged."""
        if (named := self._outliers.capacity.worst) is not None:
            return named
        if 2 * np.count_nonzero(np.isnan(soh)) >= len(soh):
            resisting = self._outliers.resistance.worst
            return self._voltage.sag.worst if resisting is None else resisting
        present = np.arange(1, len(soh) + 1) == self._weakest_cell
        return int(np.nanargmin(soh - noises.ERROR_SOC * present))


def _sentence(trouble: str) -> tuple[None, str]:
    return None, trouble[:1].upper() + trouble[1:].rstrip(".") + "."
