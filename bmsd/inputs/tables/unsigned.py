"""Notice a current that has no sign, and find which way it flows between one rest and the next."""

import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from bmsd.arrays import Floats, Mask

_MOST_RUNS = 10_000
_REST_SHARE = 0.005
_LEAST_ROWS = 5
_PLAIN_V = 0.01
_LEAST_SHARE = 0.02
_STEADY_SHARE = 0.02
_STEADY_ROWS = 10
_LARGE_STEP_SHARE = 0.1
_FEWEST_STEPS = 10
_MOST_DISSENT = 0.08
_SWING_V = 0.25
"""More than a cell recovers under a steady load, as it relaxes or warms."""


@dataclass
class _Run:
    """A spell of current. Its edges are how far the voltage stood above that of the rests around it."""

    start_s: float
    first_v: float
    onset_v: float
    last_v: float = math.nan
    release_v: float = 0.0
    charge: float = 0.0
    rows: int = 0
    followed: int = 0
    opposed: int = 0

    @property
    def lean_v(self) -> float:
        return self.onset_v + self.release_v + self.last_v - self.first_v

    @property
    def direction(self) -> int:
        """1 or -1 if nothing speaks against it, and otherwise 0."""
        sign = 1 if self.lean_v > 0 else -1
        signs_v = sign * self.onset_v, sign * self.release_v, sign * (self.last_v - self.first_v)
        return sign * (min(signs_v) > -_PLAIN_V and sum(signs_v) > _PLAIN_V)

    @property
    def is_plain(self) -> bool:
        """Both its edges and its drift show the direction."""
        shown_v = abs(self.onset_v + self.release_v), abs(self.last_v - self.first_v)
        return bool(self.direction) and self.rows >= _LEAST_ROWS and min(shown_v) > _PLAIN_V


def _spells(mask: Mask) -> list[tuple[int, int]]:
    return list(pairwise([0, *(np.flatnonzero(mask[1:] != mask[:-1]) + 1).tolist(), len(mask)]))


class Runs:
    """Takes a record block by block, for as long as its current keeps one sign."""

    def __init__(self) -> None:
        self._runs: list[_Run] = []
        self._least = self._most = self._rise_v = self._fall_v = 0.0
        self._answers = np.zeros(2)
        """How many large steps of the current the voltage plainly followed, and how many it opposed."""
        self._last_s, self._rest_v, self._is_open = math.nan, math.nan, False

    def add(self, block: Floats) -> None:
        """Rows of time, current and a cell's voltage."""
        time_s, current, voltage_v = block[~np.isnan(block).any(axis=1)].T
        self._least, self._most = current.min(initial=self._least), current.max(initial=self._most)
        if not (len(current) and self._has_one_sign) or len(self._runs) > _MOST_RUNS:
            return
        size = np.abs(current)
        flowing = size > _REST_SHARE * (self._most - self._least)
        step = np.diff(size, prepend=size[0])
        answer_v = np.sign(step) * np.diff(voltage_v, prepend=voltage_v[0])
        answer_v *= np.abs(step) > _LARGE_STEP_SHARE * (self._most - self._least)
        self._answers += np.count_nonzero(answer_v > _PLAIN_V), np.count_nonzero(answer_v < -_PLAIN_V)
        moved = np.nan_to_num(size * np.diff(time_s, prepend=self._last_s))
        for first, end in _spells(flowing):
            if flowing[first]:
                if not self._is_open:
                    onset_v = float(np.nan_to_num(voltage_v[first] - self._rest_v))
                    self._runs.append(_Run(time_s[first], voltage_v[first], onset_v))
                run = self._runs[-1]
                run.last_v, run.rows = voltage_v[end - 1], run.rows + end - first
                run.followed += int(np.count_nonzero(answer_v[first + 1 : end] > _PLAIN_V))
                run.opposed += int(np.count_nonzero(answer_v[first + 1 : end] < -_PLAIN_V))
                run.charge += moved[first:end].sum()
            else:
                if self._is_open:
                    self._runs[-1].release_v = self._runs[-1].last_v - voltage_v[first]
                self._rest_v = voltage_v[end - 1]
            self._is_open = bool(flowing[first])
        self._last_s = time_s[-1]
        self._add_swings(flowing & (np.abs(np.diff(size, prepend=0)) <= _STEADY_SHARE * size), voltage_v)

    def _add_swings(self, steady: Mask, voltage_v: Floats) -> None:
        for first, end in _spells(steady):
            if steady[first] and end - first >= _STEADY_ROWS and np.ptp(voltage_v[first:end]) > _SWING_V:
                smooth_v = np.sort(sliding_window_view(voltage_v[first:end], 5))[:, 2]
                self._rise_v = max(self._rise_v, (smooth_v - np.minimum.accumulate(smooth_v)).max())
                self._fall_v = max(self._fall_v, (np.maximum.accumulate(smooth_v) - smooth_v).max())

    @property
    def _has_one_sign(self) -> bool:
        return min(self._most, -self._least) <= _REST_SHARE * (self._most - self._least)

    @property
    def _goes_both_ways(self) -> bool:
        plain = [run for run in self._runs if run.is_plain]
        lesser = min(sum(run.charge for run in plain if run.direction == way) for way in (1, -1))
        return lesser > _LEAST_SHARE * sum(run.charge for run in self._runs)

    @property
    def lacks_sign(self) -> bool:
        """Whether the cell is both charged and discharged under a current of one sign."""
        return self._has_one_sign and (self._goes_both_ways or min(self._rise_v, self._fall_v) > _SWING_V)

    @property
    def may_lack_sign(self) -> bool:
        """Also where the voltage often answers a step the other way, as under braking, or if it lags."""
        is_mixed = self._answers.min() >= max(_FEWEST_STEPS, _MOST_DISSENT * self._answers.sum())
        return self.lacks_sign or bool(self._has_one_sign and is_mixed)

    def directions(self) -> tuple[Floats, Floats] | None:
        """When each run starts, and its sign; None unless the voltage shows it for all that matter."""
        unclear = sum(run.charge for run in self._runs if not run.direction)
        total = sum(run.charge for run in self._runs)
        if sum(min(run.followed, run.opposed) for run in self._runs) >= _FEWEST_STEPS:
            return None  # the current turns round between rests
        if len(self._runs) > _MOST_RUNS or not self._goes_both_ways or unclear > _REST_SHARE * total:
            return None
        return np.array([run.start_s for run in self._runs]), np.copysign(
            1, [run.lean_v for run in self._runs]
        )
