"""Hold the charge counted over the last day against the change in SOC that the voltage allows.

It asks no filter, which would explain either away. Each voltage only bounds the SOC, and loosely.
"""

import math
from typing import Literal

import numpy as np

from bmsd.arrays import Floats
from bmsd.cell.equations import SECONDS_PER_DAY, arrhenius, transfer_shape
from bmsd.cell.profile import Profile
from bmsd.estimation.soc.model import AROUND, ASSUMED_TEMPERATURE_C
from bmsd.estimation.thresholds import CLEAR_MOVE_V, IN_A_ROW, LASTING_S, LOAD_MEMORY_S

_POINTS = round(SECONDS_PER_DAY / LASTING_S)
_OFFSETS_V = CLEAR_MOVE_V * AROUND
"""The voltage sensor's. A verdict must hold for each, as on a plateau they mean much."""
_LEAST_MARGIN_V, _MARGIN_PER_STD = 0.01, 0.5
_COOL_C, _MARGIN_V_PER_K = 15.0, 0.004  # a cold cell stays far from its curve even under a light load
_WORN = 3.0
_COLD_STEEPNESS = 1.5
_TOO_MUCH_TIMES, _TOO_MUCH_BY = 1.5, 0.15
_TOO_LITTLE_TIMES, _LEAST_SPAN, _LEAST_COUNTED = 3.0, 0.2, 0.01

Verdict = Literal["too_much_charge", "too_little_charge"]


class SpanWatch:
    def __init__(self, profile: Profile) -> None:
        row = int(np.argmin(np.abs(np.array(profile.temperature_c) - ASSUMED_TEMPERATURE_C)))
        ocv_v, self._soc = np.array(profile.ocv_v[row]), np.array(profile.soc)
        width_v = profile.hysteresis_v[row] + np.maximum(
            _MARGIN_PER_STD * np.array(profile.ocv_std_v[row]), _LEAST_MARGIN_V
        )
        self._lowest_v = np.minimum.accumulate((ocv_v - width_v)[::-1])[::-1]
        self._highest_v = np.maximum.accumulate(ocv_v + width_v)
        v_per_c = np.sum([each.resistance_ohm_ah[row] for each in profile.branches], axis=0)
        v_per_c = v_per_c + profile.ohmic_ohm_ah[row] + transfer_shape(np.ones(1)) * profile.transfer_v[row]
        self._v_per_c = _WORN * float(np.interp(0.5, self._soc, v_per_c))
        self._now_s = 0.0
        self.lose_track()

    def lose_track(self) -> None:
        self._times_s, self._charges = np.full((2, _POINTS), np.nan)
        self._least_socs, self._most_socs = np.full((2, len(_OFFSETS_V), _POINTS), np.nan)
        self._count, self._due_s = 0, self._now_s
        self._charging_c = self._discharging_c = 0.0
        self._too_little = 0
        self._too_much_s = [-math.inf, -math.inf]
        """When the count last fell, and last rose, further than the voltage allows."""

    def step(
        self, span_s: float, voltage_v: float, rate_c: float, charge: float, temperature_c: float
    ) -> Verdict | None:
        self._now_s += span_s
        fading = math.exp(-span_s / LOAD_MEMORY_S)
        self._charging_c = max(rate_c, self._charging_c * fading)
        self._discharging_c = max(-rate_c, self._discharging_c * fading)
        if self._now_s < self._due_s:
            return None
        self._due_s = self._now_s + LASTING_S
        v_per_c = self._v_per_c * max(float(arrhenius(np.array(temperature_c))), 1.0) ** _COLD_STEEPNESS
        cold_v, voltages_v = _MARGIN_V_PER_K * max(_COOL_C - temperature_c, 0.0), voltage_v + _OFFSETS_V
        least = np.interp(voltages_v - (v_per_c * self._charging_c + cold_v), self._highest_v, self._soc)
        most = np.interp(voltages_v + (v_per_c * self._discharging_c + cold_v), self._lowest_v, self._soc)
        point, self._count = self._count % _POINTS, self._count + 1
        self._times_s[point], self._charges[point] = self._now_s, charge
        self._least_socs[:, point], self._most_socs[:, point] = least[:, 0], most[:, 0]
        return self._judge(charge, least, most)

    def _judge(self, charge: float, least: Floats, most: Floats) -> Verdict | None:
        leasts, mosts = self._least_socs, self._most_socs
        counted = np.where(self._times_s >= self._now_s - SECONDS_PER_DAY, charge - self._charges, np.nan)

        # A sensor's offset runs one way only, so the count has to outrun the voltage in both.
        allowed = _TOO_MUCH_TIMES * np.maximum(mosts - least, most - leasts).max(axis=0) + _TOO_MUCH_BY
        for way, outran in enumerate((-counted > allowed, counted > allowed)):
            if np.count_nonzero(outran):
                self._too_much_s[way] = self._now_s
        if self._now_s - min(self._too_much_s) < SECONDS_PER_DAY:
            return "too_much_charge"

        # Where the sensor saw nothing, the cause is a load that it misses.
        shown, size = np.where(counted > 0, least - mosts, leasts - most).min(axis=0), np.abs(counted)
        short = (size > _LEAST_COUNTED) & (shown > np.maximum(_TOO_LITTLE_TIMES * size, _LEAST_SPAN))
        self._too_little = self._too_little + 1 if np.count_nonzero(short) else 0
        return "too_little_charge" if self._too_little >= IN_A_ROW else None
