"""Whether the voltage moves with the current, or against it."""

import math

from bmsd.estimation import noises
from bmsd.estimation.stored import Stored, stored_as
from bmsd.estimation.thresholds import IDLE_C, RESOLUTION_V, SCAN_S, WINDOW_CHARGE

_AGAINST_CHARGE = 0.002
_AGREEING_WEIGHT = 3.0  # so that noise, which falls both ways, never adds up to a verdict
_TO_JUDGE, _MOST_AGAINST, _MOST_FOR = 6.0, 12.0, 30.0
_JUMP_C, _JUMPS_TO_JUDGE = 0.1, 10
_MIRRORED = -0.8
"""A correlation. Late voltages beside a jittery current give about -0.5."""


class SignWatch(Stored):
    """Compares means over ten seconds or more, which voltages that come late hardly shift.

    A change counts only where both the current and the charge push the voltage the same way. That leaves
    out a charger's taper, and a load that eases off near empty.
    """

    STORED = stored_as(against="_against", looks_reversed="looks_reversed")

    def __init__(self) -> None:
        self._against, self._read_v, self._read_c = 0.0, math.nan, math.nan
        self.looks_reversed = False
        """Until as much speaks for the sign as spoke against it."""
        self._jumps, self._cross, self._squared_v, self._squared_c = 0, 0.0, 0.0, 0.0
        self.lose_track()

    @property
    def undecided(self) -> bool:
        return self._against >= 0 and not self.looks_reversed

    def read(self, voltage_v: float, rate_c: float) -> None:
        """One cell's single readings, while `undecided`. They settle a plain case within a minute."""
        step_v, step_c = voltage_v - self._read_v, rate_c - self._read_c
        self._read_v, self._read_c = voltage_v, rate_c
        if math.isnan(step_c):
            return
        self._jumps += abs(step_c) > _JUMP_C
        self._cross += step_v * step_c
        self._squared_v += step_v**2
        self._squared_c += step_c**2
        if self._jumps == _JUMPS_TO_JUDGE:
            if self._cross < _MIRRORED * math.sqrt(self._squared_v * self._squared_c):
                self._against, self.looks_reversed = _TO_JUDGE, True
            self._jumps, self._cross, self._squared_v, self._squared_c = 0, 0.0, 0.0, 0.0

    def lose_track(self) -> None:
        self._from_v = self._from_c = self._from_earlier_c = self._from_charge = self._last_c = math.nan
        self._read_v = self._read_c = math.nan

    def step(self, span_s: float, voltage_v: float, rate_c: float, charge: float) -> None:
        """The means over `span_s`, and the count of charge at its end."""
        # A late voltage answers the current of the span before.
        earlier_c = self._last_c if span_s < SCAN_S and not math.isnan(self._last_c) else rate_c
        self._last_c = rate_c
        step_c, moved = rate_c - self._from_c, charge - self._from_charge
        if abs(step_c) < noises.ROGUE_OFFSET_C and abs(moved) < WINDOW_CHARGE:
            return
        way = math.copysign(1, rate_c)
        pushed = way * step_c > -IDLE_C and way * (earlier_c - self._from_earlier_c) > -IDLE_C
        answer_v = way * (voltage_v - self._from_v)
        if pushed and way * moved > -_AGAINST_CHARGE and abs(rate_c) > noises.ROGUE_OFFSET_C:
            self._vote(answer_v)
        self._from_v, self._from_charge = voltage_v, charge
        self._from_c, self._from_earlier_c = rate_c, earlier_c

    def _vote(self, answer_v: float) -> None:
        if abs(answer_v) >= RESOLUTION_V:
            against = self._against + (1.0 if answer_v < 0 else -_AGREEING_WEIGHT)
            self._against = min(max(against, -_MOST_FOR), _MOST_AGAINST)
            self.looks_reversed = self._against > 0 if self.looks_reversed else self._against >= _TO_JUDGE
