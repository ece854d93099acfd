"""The SOC for people: it follows the charge that moved, and works corrections in slowly."""

import math

from bmsd.cell.equations import SECONDS_PER_HOUR
from bmsd.estimation.stored import Stored, stored_as
from bmsd.estimation.thresholds import NEARLY_EMPTY_SOC, REST_RATE_C, TRANSIENT_S

CORRECTION_PER_S = 0.01 / 60


class DisplaySoc(Stored):
    STORED = stored_as(shown="_shown", followed_s="_followed_s")

    def __init__(self) -> None:
        self._shown = math.nan
        self._followed_s = 0.0

    def step(self, duration_s: float, rate_c: float, soc: float, finished_charge: bool) -> float:
        """`rate_c` is in the pack's own capacities an hour."""
        if math.isnan(soc + rate_c):
            self._followed_s = 0.0
            return soc
        if finished_charge:
            self._shown = 1.0
        elif self._followed_s < TRANSIENT_S:
            self._shown = soc
        else:
            counted = self._shown + rate_c * duration_s / SECONDS_PER_HOUR
            most = CORRECTION_PER_S * duration_s
            shown = counted + min(max(soc - counted, -most), most)
            if rate_c < -REST_RATE_C / 10:
                shown = min(shown, self._shown)
            if soc < NEARLY_EMPTY_SOC:  # bad news is never late
                shown = min(shown, soc)
            self._shown = min(max(shown, 0.0), 1.0)
        self._followed_s += duration_s
        return self._shown
