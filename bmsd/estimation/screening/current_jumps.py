"""A current that leaps while the cells' voltages show nothing of it."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from bmsd.arrays import Floats
from bmsd.cell.equations import SECONDS_PER_HOUR
from bmsd.estimation.sample import Sample
from bmsd.estimation.screening.bounds import LONGEST_STEP_S, SUDDEN_C
from bmsd.estimation.stored import Stored, stored_as
from bmsd.estimation.thresholds import IN_A_ROW

_NEEDS_PROOF_C = 15.0
_COSTLY_CHARGE, _LEAST_LEAP_C = 0.01, 0.5
_PATIENCE_S = 10.0

Witness = Callable[[Sample, Floats, float], bool | None]
"""Whether the voltages, read at these rates, show a leap of this rate; None if none was read in it."""


class CurrentJumps(Stored):
    """The last believed current stands in. If the leap proves real, the charge held back is counted late."""

    STORED = stored_as(
        believed_a="_believed_a",
        held_steps="_held_steps",
        held_s="_held_s",
        held_as="_held_as",
        owed_as="_owed_as",
        owed_at_a="_owed_at_a",
    )

    def __init__(self, capacity_ah: float) -> None:
        self._capacity_ah = capacity_ah
        self._believed_a = math.nan
        self._held_steps = 0
        self._held_s = self._held_as = self._owed_as = self._owed_at_a = 0.0

    @property
    def holding(self) -> bool:
        return self._held_steps > 0

    def step(self, sample: Sample, steady_s: float, showed: Witness) -> tuple[Sample, bool]:
        """The sample as believed, and whether the current has stayed where it leapt to, unconfirmed."""
        leap_a = sample.current_a - self._believed_a
        telling_c = _COSTLY_CHARGE * SECONDS_PER_HOUR / max(sample.duration_s, 1.0)
        telling_c = min(max(telling_c, _LEAST_LEAP_C), SUDDEN_C)
        leapt = abs(leap_a) > telling_c * self._capacity_ah and leap_a * sample.current_a > 0
        if leapt and sample.duration_s <= LONGEST_STEP_S and self._unseen(sample, leap_a, telling_c, showed):
            if self._held_steps < IN_A_ROW - 1 or self._held_s < _PATIENCE_S:
                return self._hold_back(sample, leap_a), False
            if steady_s >= self._held_s / 2:
                return sample, True
        self._believed_a = sample.current_a
        if self._held_steps:
            if leapt or self._held_steps >= IN_A_ROW:
                self._owed_as += self._held_as
                self._owed_at_a = abs(self._held_as) / max(self._held_s, 1e-3)
            self._forget()
        return (self._repay(sample) if self._owed_as else sample), False

    def lose_track(self) -> None:
        self._believed_a, self._owed_as = math.nan, 0.0
        self._forget()

    def _unseen(self, sample: Sample, leap_a: float, telling_c: float, showed: Witness) -> bool:
        """Where no cell was read during the leap, only a vast one is doubted."""
        seen = showed(
            sample, sample.current_at_reading_a / self._capacity_ah, math.copysign(telling_c / 2, leap_a)
        )
        if seen is None:
            return self.holding or abs(leap_a) > _NEEDS_PROOF_C * self._capacity_ah
        return not seen

    def _hold_back(self, sample: Sample, leap_a: float) -> Sample:
        self._held_steps += 1
        self._held_s += sample.duration_s
        self._held_as += leap_a * sample.duration_s
        charge_ah = self._believed_a * sample.duration_s / SECONDS_PER_HOUR
        return replace(
            sample,
            current_a=self._believed_a,
            charged_ah=max(charge_ah, 0.0),
            discharged_ah=max(-charge_ah, 0.0),
            current_at_reading_a=np.full_like(sample.voltage_v, self._believed_a),
        )

    def _forget(self) -> None:
        self._held_steps, self._held_s, self._held_as = 0, 0.0, 0.0

    def _repay(self, sample: Sample) -> Sample:
        """No faster than it was held back, so that the current stays one that the pack could carry."""
        if math.isnan(sample.current_a) or sample.duration_s <= 0:
            return sample
        most_as = self._owed_at_a * sample.duration_s
        paid_as = min(max(self._owed_as, -most_as), most_as)
        self._owed_as -= paid_as
        return replace(
            sample,
            current_a=sample.current_a + paid_as / sample.duration_s,
            charged_ah=sample.charged_ah + max(paid_as, 0.0) / SECONDS_PER_HOUR,
            discharged_ah=sample.discharged_ah + max(-paid_as, 0.0) / SECONDS_PER_HOUR,
        )
