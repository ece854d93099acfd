"""Notice a load that the current sensor does not report, from the SOC that the voltage takes away."""

import math

from bmsd.cell.equations import SECONDS_PER_HOUR
from bmsd.estimation import noises
from bmsd.estimation.stored import Stored, stored_as
from bmsd.estimation.thresholds import IDLE_C, RELAXATION_HOURS

LEAST_LOSS = 0.03


class HiddenLoadWatch(Stored):
    STORED = stored_as(
        quiet_hours="_quiet_hours", counted_soc="_counted_soc", first_std="_first_std", load_c="_load_c"
    )

    def __init__(self, capacity_ah: float) -> None:
        self._capacity_ah = capacity_ah
        self._quiet_hours = self._load_c = 0.0
        self._counted_soc = self._first_std = math.nan

    def step(self, duration_s: float, current_a: float, soc: float, soc_std: float) -> str | None:
        """The finding, in words, while it holds."""
        rate_c, hours = current_a / self._capacity_ah, duration_s / SECONDS_PER_HOUR
        if math.isnan(rate_c + soc):  # a gap explains any loss, and refutes no finding
            self._quiet_hours = 0.0
        elif abs(rate_c) >= IDLE_C:
            self._quiet_hours = self._load_c = 0.0
        else:
            self._quiet_hours += hours
            self._counted_soc += min(rate_c, 0) * hours
            watched_hours = self._quiet_hours - RELAXATION_HOURS
            if watched_hours <= hours:
                self._counted_soc, self._first_std = soc, soc_std
            loss = self._counted_soc - soc
            explained = LEAST_LOSS + noises.SELF_DISCHARGE_C * max(watched_hours, 0)
            if loss > explained + 2 * self._first_std:
                self._load_c = loss / watched_hours
        if not self._load_c:
            return None
        return (
            f"the pack loses about {self._load_c * self._capacity_ah:.2g} A that its current sensor does not "
            "report; look for a load that bypasses the sensor or is too small for it"
        )
