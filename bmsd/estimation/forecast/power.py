"""The current and power that can be held for some seconds. It is advice, and errs toward less."""

import math

import numpy as np

from bmsd.estimation.forecast.cadence import Cadence
from bmsd.estimation.forecast.curves import read_off
from bmsd.estimation.forecast.ladder import PulseLadder, Reach, top_rung_c
from bmsd.estimation.forecast.limits import Window
from bmsd.estimation.screening.worst_case import WorstCase
from bmsd.estimation.spec import PackSpec
from bmsd.estimation.state import PULSES_S, Estimate, PowerLimits
from bmsd.estimation.stored import Stored, stored_as
from bmsd.estimation.thresholds import WARMING_K_PER_S

_TOP_RATE_C = 30.0
_NO_ADVICE = PowerLimits()
_UNKNOWN = (math.nan,) * len(PULSES_S)
_CHARGING = 1


class PowerAdviser(Stored):
    """The least of what the current limit, the temperatures, the SOC's window and the voltage limit allow."""

    STORED = stored_as(core_c="_core_c")

    def __init__(self, spec: PackSpec, ladder: PulseLadder) -> None:
        self._spec, self._ladder, limits = spec, ladder, spec.limits
        self._allowed_c = (
            (limits.min_discharge_temperature_c, limits.max_discharge_temperature_c),
            (limits.min_charge_temperature_c, limits.max_charge_temperature_c),
        )
        # The surface's SOC, the lowest cell's on a log scale, the core, and the ladder's top each way.
        self.cadence = Cadence(30, 60.0, (0.005, 0.012, 1.5, 0.0, 0.0))
        self._core_c = math.nan
        """The coldest that a cell may be inside. A probe that leaps upward has warmed no cell."""

    def step(self, duration_s: float, state: Estimate, worst: WorstCase, window: Window) -> PowerLimits:
        limits_a, ladder = (window.discharge_a, window.charge_a), self._ladder
        self._core_c = float(np.fmin(worst.range_c[0], self._core_c + WARMING_K_PER_S * duration_s))
        if (math.isnan(limits_a[0]) and math.isnan(limits_a[1])) or not self._knows_enough(state, worst):
            self.cadence.expire()
            ladder.forget_voltages()
            return _NO_ADVICE

        coldest_c, hottest_c = worst.range_c
        tops_c = [
            0.0 if math.isnan(limit_a) else min(limit_a / self._spec.pack_capacity_ah, _TOP_RATE_C)
            for limit_a in limits_a
        ]
        if state.events:
            self.cadence.expire()
        rungs_c = list(map(top_rung_c, tops_c))
        # Toward empty the resistance rises ever faster, so a ladder goes stale ever sooner.
        log_soc = math.log(max(state.cells.soc.min(), 0.0) + 0.01)
        if self.cadence.due(duration_s, state.soc + ladder.surface_lead, log_soc, self._core_c, *rungs_c):
            ladder.build(state.cells, self._core_c, rungs_c)

        advice = []
        limits_v = -window.min_cell_v, window.max_cell_v
        for way, reach in enumerate(ladder.reach(duration_s)):
            low_c, high_c = self._allowed_c[way]
            top_c = tops_c[way] if low_c <= coldest_c and hottest_c <= high_c else 0.0
            known = not math.isnan(limits_a[way] + limits_v[way])
            advice.append(self._advise(way, reach, top_c, limits_v[way]) if known else (_UNKNOWN, _UNKNOWN))
        (discharge_a, discharge_w), (charge_a, charge_w) = advice
        return PowerLimits(charge_a, discharge_a, charge_w, discharge_w)

    def _knows_enough(self, state: Estimate, worst: WorstCase) -> bool:
        sound = state.online and worst.all_believed and worst.all_probes and not state.mismatch
        return sound and not math.isnan(state.soc + worst.range_c[0]) and self._ladder.reads_all(state.cells)

    def _advise(
        self, way: int, reach: Reach, rate_c: float, limit_v: float
    ) -> tuple[tuple[float, ...], tuple[float, ...]]:
        spec, currents_a, powers_w = self._spec, [], []
        for pulse, rates_c in enumerate(reach.rate_c):
            rate_c = min(rate_c, read_off(limit_v, reach.worst_v[pulse], rates_c), reach.by_soc_c[pulse])
            # At a steady power the current is highest where the voltage is lowest.
            lowest = 0 if way == _CHARGING else pulse
            sum_v = read_off(rate_c, reach.rate_c[lowest], reach.summed_v[lowest])
            currents_a.append(rate_c * spec.pack_capacity_ah)
            powers_w.append(currents_a[-1] * max(sum_v, 0.0) / spec.channels * spec.cells_in_series)
        return tuple(currents_a), tuple(powers_w)
