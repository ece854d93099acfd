"""What has happened since the capacity was last updated."""

from typing import NamedTuple

import numpy as np

from bmsd.arrays import Floats, Mask
from bmsd.cell.equations import SECONDS_PER_HOUR, transfer_shape
from bmsd.estimation import noises
from bmsd.estimation.soc.model import CellModel, Readings
from bmsd.estimation.stored import Stored, stored_as
from bmsd.estimation.thresholds import TRANSIENT_S

_SMOOTHING_CHARGE = 0.004


class Operation(NamedTuple):
    """How each cell stood at a window's end."""

    voltage_v: Floats
    loads: Floats
    """(cells, resistances): what multiplies each of the profile's resistances."""
    temperature_c: Floats
    hysteresis: Floats
    hysteresis_doubt: Floats
    residual_share: Floats
    unknown_history: Floats
    """(cells, resistances): the doubt of `loads` that a gap has left."""


class Window(Stored):
    """Voltage, load and charge pass through one filter, so they stay a set however seldom a cell is read."""

    STORED = stored_as(elapsed_s="elapsed_s", charge="charge", moved="moved", unbroken_s="_unbroken_s")
    STORED_PER_CELL = stored_as(
        smoothed="_smoothed", age="_age", behind="_behind", closing_v="_closing_v", read="read"
    )

    def __init__(self, model: CellModel, cells: int) -> None:
        self._model = model
        self.elapsed_s = self.charge = self.moved = self._unbroken_s = 0.0
        self._smoothed = np.zeros((cells, 4 + len(model.time_constants_s)))
        self._age = np.full(cells, np.inf)
        self._behind, self._closing_v = np.zeros((2, cells))
        self.read: Mask = np.zeros(cells, dtype=bool)

    def add(self, duration_s: float, rate_c: float, readings: Readings) -> None:
        charge = rate_c * duration_s / SECONDS_PER_HOUR
        self.elapsed_s += duration_s
        self._unbroken_s += duration_s
        self.charge += charge
        self.moved += abs(charge)
        self._age += abs(charge) / _SMOOTHING_CHARGE + duration_s / TRANSIENT_S
        now = np.empty_like(self._smoothed)
        now[:, 0], now[:, 1], now[:, 2] = self.charge, readings.voltage_v, readings.rate_c
        now[:, 3], now[:, 4:] = transfer_shape(readings.rate_c), self._model.lagged_c
        self._smoothed += (np.expm1(-self._age) * readings.usable)[:, None] * (self._smoothed - now)
        self._age[readings.usable] = 0
        self.read |= readings.usable

    def fall_v(self) -> float:
        """The most that any cell's voltage has fallen in this window."""
        return float((self._closing_v - self._smoothed[:, 1]).max())

    def interrupt(self) -> None:
        self._age[:], self.read[:], self._unbroken_s = np.inf, False, 0.0

    def close(self) -> Floats:
        """Returns each cell's charge from the reading of the last window to that of this one."""
        charge: Floats = self._smoothed[:, 0] - self._behind
        # Each cell counts from its own reading; what has flowed since then belongs to the next window.
        self._smoothed[:, 0] -= self.charge
        self._behind, self._closing_v = self._smoothed[:, :2].T.copy()
        self.elapsed_s = self.charge = self.moved = 0.0
        self.read = np.zeros_like(self.read)
        return charge

    def operation(self, temperature_c: Floats) -> Operation:
        model, loads = self._model, self._smoothed[:, 2:].copy()
        unforgotten = np.append([0, 0], np.exp(-self._unbroken_s / model.time_constants_s))
        return Operation(
            self._smoothed[:, 1].copy(),
            loads,
            temperature_c,
            *model.hysteresis(),
            np.full(len(loads), model.residual_share()),
            (np.abs(loads[:, :1]) + noises.UNSEEN_LOAD_C) * unforgotten,
        )
