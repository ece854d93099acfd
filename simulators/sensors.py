"""What the virtual pack's sensors make of the truth. Quantisation is left to the CAN signals."""

import numpy as np

from bmsd.arrays import Floats
from bmsd.simulators.faults import Faults

CURRENT_READINGS_PER_STEP = 10


class Sensors:
    def __init__(self, cells: int, rated_ah: float, offset_c: float, chance: np.random.Generator) -> None:
        self._rated_ah, self._offset_c, self._chance = rated_ah, offset_c, chance
        self._voltage_offset_v = chance.normal(0, 0.001, cells)
        self._temperature_offset_k = chance.normal(0, 0.5, cells)
        self._last_v: Floats | None = None

    def read(
        self, faults: Faults, duration_s: float, current_a: float, voltage_v: Floats, temperature_c: Floats
    ) -> tuple[Floats, Floats, Floats]:
        """The currents, each the mean over its part of the step; the voltages; the temperatures."""
        chance = self._chance
        current_a *= faults.current_gain
        noise_c = 0.002 / max(duration_s, 1) ** 0.5
        sensed_a = current_a + self._rated_ah * chance.normal(
            self._offset_c, noise_c, CURRENT_READINGS_PER_STEP
        )
        sensed_v = voltage_v + chance.normal(self._voltage_offset_v, 0.0008)
        sensed_c = temperature_c + chance.normal(self._temperature_offset_k, 0.1)

        if abs(current_a + self._rated_ah * self._offset_c) < faults.dead_band_a:
            sensed_a[:] = 0
        if faults.stuck_current_a is not None:
            sensed_a[:] = faults.stuck_current_a
        if faults.spike_chance and chance.random() < faults.spike_chance:
            self._spike(sensed_a, sensed_v, sensed_c)
        if self._last_v is not None:
            for cell in faults.frozen_cells:
                sensed_v[cell - 1] = self._last_v[cell - 1]
        for cell in faults.dead_cells:
            sensed_v[cell - 1] = 0
        self._last_v = sensed_v
        return sensed_a, sensed_v, sensed_c

    def _spike(self, sensed_a: Floats, sensed_v: Floats, sensed_c: Floats) -> None:
        """Mostly within the range that a real reading may have, which makes it harder to tell."""
        chance = self._chance
        size = chance.choice([-1, 1]) * chance.uniform(0.5, 1)
        cell = chance.integers(len(sensed_v))
        match chance.integers(3):
            case 0:
                sensed_a += size * 40 * self._rated_ah
            case 1:
                sensed_v[cell] += size * 1.2
            case _:
                sensed_c[cell] += size * 60
