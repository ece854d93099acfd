"""A hard pulse empties or fills the surface of the particles well ahead of their bulk.

It therefore meets the knee of the OCV curve early, which RC pairs, being linear, miss.
"""

import numpy as np

from bmsd.arrays import Floats, clamp
from bmsd.cell import tables
from bmsd.cell.equations import SECONDS_PER_HOUR, arrhenius
from bmsd.estimation.forecast.readings import SUSTAINED_S, LatestReadings
from bmsd.estimation.soc.model import ASSUMED_TEMPERATURE_C
from bmsd.estimation.state import PULSES_S
from bmsd.estimation.thresholds import KNEE_SLOPE_V

DURATIONS_S = np.array(PULSES_S, dtype=float)
SIGNS = np.array([-1.0, 1.0]).reshape(2, 1, 1, 1)
"""Discharge and charge, for arrays over (direction, pulse, rung, cell)."""

# The lead, in SOC: two lags for a sphere whose diffusion time is 2000 s at 25 °C.
_FAST_LEAD_PER_C, _FAST_LEAD_S, _SLOW_LEAD_PER_C = 0.014, 8.0, 0.025
_REACH_PER_C = np.array(
    [
        DURATIONS_S / SECONDS_PER_HOUR,
        _FAST_LEAD_PER_C * -np.expm1(-DURATIONS_S / _FAST_LEAD_S),
        _SLOW_LEAD_PER_C * -np.expm1(-DURATIONS_S / SUSTAINED_S),
    ]
).T
# A knee goes on getting steeper where the tables end. Every curve has one at empty, and some at full.
_WALL_SLOPE_V = 4.0
_OCV = slice(tables.OCV, tables.OCV + 1)


class Surface:
    def __init__(self, cell_tables: tables.CellTables, latest: LatestReadings) -> None:
        self._tables, self._latest = cell_tables, latest
        below_v, full_v = cell_tables.at(np.array([0.98, 1.0]), np.array(ASSUMED_TEMPERATURE_C))[
            :, tables.OCV
        ]
        self._highest_soc = 1.0 if (full_v - below_v) / 0.02 > _WALL_SLOPE_V else np.inf

    @property
    def lead(self) -> float:
        """What the last minutes' current has built up, at 25 °C."""
        return _SLOW_LEAD_PER_C * self._latest.sustained_c

    def ocv_change_v(
        self, soc: Floats, temperature_c: Floats, soc_doubt: Floats, rate_c: Floats, unseen_soc: float
    ) -> Floats:
        """The magnitude, in pulses at `rate_c`: the worse of starting at `soc`, or that doubt further on."""
        slowdown = arrhenius(temperature_c)
        reach_per_c = _REACH_PER_C @ np.array([np.ones_like(slowdown), np.sqrt(slowdown), slowdown])
        reach = SIGNS * (rate_c[..., None] * reach_per_c[:, None] + unseen_soc)

        def change_v(start: Floats) -> Floats:
            start = clamp(start + self.lead * slowdown, 0.0, 1.0)
            end = start + reach
            start_v, end_v = (self._tables.at(place, temperature_c, _OCV)[..., 0] for place in (start, end))
            end_v += KNEE_SLOPE_V * (end - clamp(end, 0.0, self._highest_soc))
            moved_v: Floats = SIGNS * (end_v - start_v)
            return moved_v

        worse_v: Floats = np.maximum(change_v(soc), change_v(soc + SIGNS * soc_doubt))
        return worse_v
