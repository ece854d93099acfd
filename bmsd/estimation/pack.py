"""A series string is empty when its first cell is, and full when its first cell is."""

import math
from typing import NamedTuple

import numpy as np

from bmsd.arrays import clamp
from bmsd.estimation.memory import Remembering
from bmsd.estimation.spec import PackSpec
from bmsd.estimation.state import CellStates

MOST_MISSING_SHARE = 0.25
FIRST_SCAN_S = 30.0
MISSING_CELL_STD = 0.05
_SIGMAS = np.array([[-1.0], [0.0], [1.0]])


class PackFigures(NamedTuple):
    soc: float = math.nan
    soc_std: float = math.nan
    capacity_ah: float = math.nan
    """Between the pack's empty and its full."""
    capacity_std_ah: float = math.nan
    soh: float = math.nan


class PackCharge(Remembering):
    """The cells share a sensor and a profile, so their errors are taken to move together.

    A cell that has lost its voltage, and with it its SOC, may be the limit. A few such widen the error bar;
    more make the pack's SOC unknown.
    """

    KEPT = ("_incomplete_s",)

    def __init__(self, spec: PackSpec) -> None:
        self._rows = spec.strings if spec.voltages == "cells" else 1
        self._strings_per_row = spec.strings // self._rows
        self._incomplete_s = 0.0

    def step(self, duration_s: float, cells: CellStates) -> PackFigures:
        soc, soc_std, capacity_ah, soh = cells.soc, cells.soc_std, cells.capacity_ah, cells.soh
        capacity_std_ah, doubt = cells.capacity_std_ah, 0.0
        if math.isnan((soc + cells.voltage_v).sum()):
            silent = np.isnan(cells.voltage_v)
            missing = np.isnan(soc)
            if not silent.all():
                missing |= silent & (soc_std > np.fmax.reduce(soc_std[~silent]) + MISSING_CELL_STD)
                self._incomplete_s += duration_s
            else:
                self._incomplete_s = 0.0
            if missing.mean() > MOST_MISSING_SHARE * (self._incomplete_s >= FIRST_SCAN_S):
                return PackFigures(soh=float(soh[~silent].min() if not silent.all() else soh.min()))
            if missing.any():
                soc, soc_std, capacity_ah, capacity_std_ah, soh = (
                    np.where(missing, np.median(values[~missing]), values)
                    for values in (soc, soc_std, capacity_ah, capacity_std_ah, soh)
                )
                doubt = MISSING_CELL_STD

        socs = clamp(soc + soc_std * _SIGMAS, 0.0, 1.0)
        held_ah = socs * capacity_ah
        to_either_end_ah = np.array([held_ah, capacity_ah - held_ah]).reshape(6, self._rows, -1)
        figures = to_either_end_ah.min(axis=2).sum(axis=1).tolist()
        low, middle, high = (
            out / max(out + into, 1e-12) for out, into in zip(figures[:3], figures[3:], strict=True)
        )
        return PackFigures(
            middle,
            math.hypot(max(middle - low, high - middle), doubt),
            (figures[1] + figures[4]) * self._strings_per_row,
            float(capacity_std_ah.max()) * self._rows * self._strings_per_row,
            float(soh.min()),
        )
