"""Notice a pack that plainly is not what its profile describes."""

import numpy as np

from bmsd.arrays import Floats
from bmsd.cell.profile import Profile
from bmsd.estimation.model import Readings

_PATIENCE_S = 60.0
_BEYOND_FULL_V = 0.12
_BELOW_EMPTY_V = 0.3
_LIGHT_LOAD_C = 0.3
_MOST_CONTRADICTIONS = 5
_FORGIVEN_S = 86400.0


class MismatchWatch:
    """A finding needs most of the cells, as one odd cell is that cell's trouble and not the profile's."""

    def __init__(self, profile: Profile) -> None:
        self._chemistry = profile.chemistry
        self._low_v, self._high_v = float(np.min(profile.ocv_v)), float(np.max(profile.ocv_v))
        self._outside_s = self._strange_s = self._contradictions = 0.0
        self.finding: str | None = None
        """The first one, in words."""

    def step(self, duration_s: float, readings: Readings, strangeness: Floats, contradicted: float) -> None:
        """`contradicted` is the share of cells that started again in this step."""
        if self.finding or not readings.usable.any():
            return
        voltage_v = readings.voltage_v[readings.usable]
        lightly_loaded = np.abs(readings.rate_c[readings.usable]) < _LIGHT_LOAD_C
        outside = (voltage_v > self._high_v + _BEYOND_FULL_V) | (voltage_v < self._low_v - _BELOW_EMPTY_V)
        held_s = min(duration_s, _PATIENCE_S / 5)
        if lightly_loaded.any():
            self._outside_s = (self._outside_s + held_s) * (2 * outside.sum() > len(outside))
        self._strange_s = (self._strange_s + held_s) * (2 * (strangeness >= 0.3).sum() > len(strangeness))
        self._contradictions = self._contradictions * np.exp(-duration_s / _FORGIVEN_S) + contradicted

        if self._outside_s >= _PATIENCE_S:
            self.finding = (
                f"its cells stand near {np.median(voltage_v):.2f} V, where {self._chemistry} rests between "
                f"{self._low_v:.2f} and {self._high_v:.2f} V; check the chemistry"
            )
        elif self._strange_s >= 10 * _PATIENCE_S:
            self.finding = (
                "its resistance is over twice, or under half, the profile's; check the capacity, or fit anew"
            )
        elif self._contradictions >= _MOST_CONTRADICTIONS:
            self.finding = (
                "its voltage keeps contradicting the count; check chemistry, capacity and the current's sign"
            )
