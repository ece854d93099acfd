"""A series string is empty when its first cell is, and full when its first cell is."""

import math
from typing import NamedTuple

import numpy as np

from bmsd.arrays import Floats, clamp, median
from bmsd.estimation import noises
from bmsd.estimation.soc.model import AROUND
from bmsd.estimation.spec import PackSpec
from bmsd.estimation.state import CellStates
from bmsd.estimation.stored import Stored, stored_as
from bmsd.estimation.thresholds import MOST_MISSING_SHARE, SCAN_S


class PackFigures(NamedTuple):
    soc: float = math.nan
    soc_std: float = math.nan
    capacity_ah: float = math.nan
    """Between the pack's empty and its full."""
    capacity_std_ah: float = math.nan
    soh: float = math.nan


class PackCharge(Stored):
    """The cells share a sensor and a profile, so their errors are taken to move together.

    A cell that has lost its voltage, and with it its SOC, may be the limit. A few such widen the error bar;
    more make the pack's SOC unknown.
    """

    STORED = stored_as(incomplete_s="_incomplete_s")

    def __init__(self, spec: PackSpec) -> None:
        self._rows = spec.strings if spec.voltages == "cells" else 1
        self._strings_per_row = spec.strings // self._rows
        self._incomplete_s = 0.0

    def step(self, duration_s: float, cells: CellStates) -> PackFigures:
        figures = [cells.soc, cells.soc_std, cells.capacity_ah, cells.capacity_std_ah, cells.soh]
        if not math.isnan(cells.soc.dot(cells.voltage_v)):
            return self._of_all(*figures)
        silent, missing = np.isnan(cells.voltage_v), np.isnan(cells.soc)
        if silent.all():
            self._incomplete_s, soh = 0.0, cells.soh
        else:
            self._incomplete_s += duration_s
            missing |= silent & (cells.soc_std > np.fmax.reduce(cells.soc_std[~silent]) + noises.UNSEEN_SOC)
            soh = cells.soh[~silent]
        if missing.mean() > MOST_MISSING_SHARE * (self._incomplete_s >= SCAN_S):
            return PackFigures(soh=float(soh.min()))
        if not missing.any():
            return self._of_all(*figures)
        pack = self._of_all(*(np.where(missing, median(values[~missing]), values) for values in figures))
        return pack._replace(soc_std=math.hypot(pack.soc_std, noises.UNSEEN_SOC))

    def _of_all(
        self, soc: Floats, soc_std: Floats, capacity_ah: Floats, capacity_std_ah: Floats, soh: Floats
    ) -> PackFigures:
        held_ah = clamp(soc + soc_std * AROUND, 0.0, 1.0) * capacity_ah
        to_either_end_ah = np.concatenate([held_ah, capacity_ah - held_ah]).reshape(6, self._rows, -1)
        least_ah = np.minimum.reduce(to_either_end_ah, axis=2)
        figures = [sum(strings_ah) for strings_ah in least_ah.tolist()]
        middle, low, high = (figures[n] / max(figures[n] + figures[n + 3], 1e-12) for n in range(3))
        return PackFigures(
            middle,
            max(middle - low, high - middle),
            (figures[0] + figures[3]) * self._strings_per_row,
            capacity_std_ah.item(capacity_std_ah.argmax()) * self._rows * self._strings_per_row,
            soh.item(soh.argmin()),
        )
