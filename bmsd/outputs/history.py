"""A pack's last day, in memory, for the status page."""

import math
from collections import deque
from itertools import pairwise
from typing import NamedTuple

from bmsd.estimation.state import PackState

MAX_POINTS = 480
SPAN_S = 86_400
_FIRST_SPACING_S, _LAST_SPACING_S = SPAN_S / MAX_POINTS / 64, SPAN_S / MAX_POINTS


class Point(NamedTuple):
    time_s: float
    soc: float
    soc_std: float
    bms_soc: float
    true_soc: float
    power_w: float
    """The mean since the point before."""


class History:
    """Starts fine, so that there is soon something to see, and grows coarser as it fills."""

    def __init__(self) -> None:
        self.points: deque[Point] = deque(maxlen=MAX_POINTS)
        self._spacing_s = _FIRST_SPACING_S
        self._power_sum_w, self._powers = 0.0, 0

    def add(self, state: PackState, true_soc: float) -> None:
        if not math.isfinite(state.time_s):
            return
        if self.points and not 0 <= state.time_s - self.points[-1].time_s < SPAN_S:
            self.points.clear()
        if state.online and math.isfinite(state.power_w):
            self._power_sum_w += state.power_w
            self._powers += 1
        if self.points and state.time_s - self.points[-1].time_s < self._spacing_s:
            return
        if len(self.points) == MAX_POINTS and self._spacing_s < _LAST_SPACING_S:
            self._thin()
        power_w = self._power_sum_w / self._powers if self._powers else math.nan
        soc, soc_std, bms_soc = (state.soc, state.soc_std, state.bms_soc) if state.online else [math.nan] * 3
        self.points.append(Point(state.time_s, soc, soc_std, bms_soc, true_soc, power_w))
        self._power_sum_w, self._powers = 0.0, 0

    def _thin(self) -> None:
        pairs = list(pairwise(self.points))[::2]
        self.points.clear()
        self.points.extend(last._replace(power_w=(first.power_w + last.power_w) / 2) for first, last in pairs)
        self._spacing_s *= 2
