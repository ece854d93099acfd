"""The history of the weakest cell's capacity, and the life that it leaves."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from bmsd.cell.equations import SECONDS_PER_DAY
from bmsd.estimation.forecast.fade import INDEPENDENT_POINTS, Fade, fit_fade
from bmsd.estimation.spec import PackSpec
from bmsd.estimation.state import Life
from bmsd.estimation.stored import Stored, stored_as

_POINTS = 32
_SETTLING_CYCLES = 3.0  # a capacity that has only just become known still moves, and that is no fade
_LEAST_LOSS = 0.015
_CHARGE, _DAYS, _CAPACITY = range(3)
_UNKNOWN = Life()


class _Outlook(NamedTuple):
    fade: Fade
    days_per_cycle: tuple[float, float]


@lru_cache(16)
def _life_left(outlook: _Outlook, left: float, soh_std: float, cycles: float) -> Life:
    """With rounded arguments, this is worked out only a few times a cycle."""
    fade, (busiest, idlest) = outlook
    low = max(min(law.cycles_to_lose(left - soh_std, cycles) for law in fade.fast), 0.0)
    high = max(low, *(law.cycles_to_lose(left + soh_std, cycles) for law in fade.slow))
    return Life(low, high, low * busiest, high * idlest)


class LifeHistory(Stored):
    """When the history is full, neighbours merge, so that a whole life fits in the same few points.

    It is kept in Ah of one cell, which hold when the rated capacity is corrected.
    """

    STORED_PER_CELL = stored_as(in_history="_in_history")
    STORED = stored_as(
        points="_points",
        count="_count",
        spacing_ah="_spacing_ah",
        charge_ah="_charge_ah",
        days="_days",
        known_ah="_known_ah",
        open_ah="_open_ah",
        open_ah2="_open_ah2",
    )

    def __init__(self, spec: PackSpec) -> None:
        self._rated_ah, self._end_soh = spec.capacity_ah, spec.limits.end_of_life_soh
        self._in_history = np.zeros(spec.channels, dtype=bool)
        """False for a cell that has been replaced, which makes this another pack."""
        self._clear()

    def _clear(self) -> None:
        self._points = np.zeros((_POINTS, 3))
        """The charge drawn and the days passed at the end of each stretch, and the mean capacity in it."""
        self._count, self._spacing_ah = 0, self._rated_ah
        self._charge_ah = self._days = self._known_ah = self._open_ah = self._open_ah2 = 0.0
        self._outlook: _Outlook | None = None
        self._fitted_count = 0

    def step(self, watched_s: float, drawn_ah: float, soh: float, soh_std: float) -> Life:
        """`drawn_ah` is one cell's. Time in which the current was unknown is left out, like its cycles."""
        if np.count_nonzero(self._in_history) < len(self._in_history):
            self._in_history[:] = True
            self._clear()
        self._days += watched_s / SECONDS_PER_DAY
        self._charge_ah += drawn_ah
        if math.isnan(soh + soh_std):
            return _UNKNOWN
        self._record(drawn_ah, soh * self._rated_ah)
        if self._fitted_count != self._count:
            self._fitted_count, self._outlook = self._count, self._fit()

        left = soh - self._end_soh
        if left + soh_std <= 0:
            return Life(0.0, 0.0, 0.0, 0.0)
        if self._outlook is None or not self._outlook.fade.loss >= max(_LEAST_LOSS, soh_std):
            return _UNKNOWN
        return _life_left(
            self._outlook, round(left, 4), round(soh_std, 4), round(self._charge_ah / self._rated_ah, 1)
        )

    def _record(self, drawn_ah: float, capacity_ah: float) -> None:
        self._known_ah += drawn_ah
        if self._known_ah < _SETTLING_CYCLES * self._rated_ah:
            return
        self._open_ah += drawn_ah
        self._open_ah2 += drawn_ah * capacity_ah
        if self._open_ah < self._spacing_ah:
            return
        self._points[self._count] = self._charge_ah, self._days, self._open_ah2 / self._open_ah
        self._open_ah = self._open_ah2 = 0.0
        self._count += 1
        if self._count == _POINTS:
            merged = self._points[1::2].copy()
            merged[:, _CAPACITY] = (merged[:, _CAPACITY] + self._points[::2, _CAPACITY]) / 2
            self._count, self._spacing_ah = len(merged), 2 * self._spacing_ah
            self._points[: self._count] = merged

    def _fit(self) -> _Outlook | None:
        if self._count < INDEPENDENT_POINTS:
            return None
        points = self._points[: self._count]
        cycles, days = points[:, _CHARGE] / self._rated_ah, points[:, _DAYS]
        middles = cycles - self._spacing_ah / self._rated_ah / 2
        fade = fit_fade(middles, points[:, _CAPACITY] / self._rated_ah)
        if fade is None:
            return None
        quarters = np.linspace(0, self._count - 1, 5).astype(int)
        paces = np.append(np.diff(days[quarters]) / np.diff(cycles[quarters]), days[-1] / cycles[-1])
        return _Outlook(fade, (float(paces.min()), float(paces.max())))
