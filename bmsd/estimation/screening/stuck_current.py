"""A current reading that stays put while the voltage tells another story."""

import math

import numpy as np

from bmsd.arrays import Floats, mean_of_known, median
from bmsd.cell.equations import SECONDS_PER_HOUR
from bmsd.estimation import noises
from bmsd.estimation.sample import Sample
from bmsd.estimation.screening.bounds import LEAST_LOAD_C, LONGEST_STEP_S, SUDDEN_C, Bounds
from bmsd.estimation.stored import Stored, stored_as
from bmsd.estimation.thresholds import CLEAR_MOVE_V

_STEADY = 0.05
_FLAT_V = 0.012
_WARMING_K = 2.0
_DEAD_BAND_V_PER_HOUR = 0.06
_MOST_SWINGS = 3  # a cold cell sags, recovers as it warms, and falls again


class StuckCurrent(Stored):
    """The verdict stands until the reading changes."""

    STORED = stored_as(
        stuck="stuck",
        on_probation="_on_probation",
        steady_a="steady_a",
        steady_s="steady_s",
        level_v="_level_v",
        flat_low_v="_flat_low_v",
        flat_high_v="_flat_high_v",
        flat_charge="_flat_charge",
        flat_c="_flat_c",
        swings="_swings",
        body_level_v="_body_level_v",
        turn_v="_turn_v",
        direction="_direction",
    )

    def __init__(self, capacity_ah: float, bounds: Bounds) -> None:
        self._capacity_ah, self._bounds = capacity_ah, bounds
        self._begin(math.nan)

    @property
    def distrusted(self) -> bool:
        return self.stuck or self._on_probation

    def condemn(self) -> None:
        """For a reading that another screen has found false."""
        self.stuck = True

    def _begin(self, current_a: float) -> None:
        self.stuck = self._on_probation = False
        self.steady_a, self.steady_s = current_a, 0.0
        self._level_v = self._body_level_v = self._turn_v = self._direction = 0.0
        self._swings = 0
        self._begin_flat()

    def _begin_flat(self) -> None:
        self._flat_low_v = self._flat_high_v = self._level_v
        self._flat_charge, self._flat_c = 0.0, math.nan

    def read_current(self, sample: Sample) -> None:
        current_a, steady_a = sample.current_a, self.steady_a
        if math.isnan(current_a):
            if not self.distrusted:
                self.steady_a = math.nan
            return
        band_a = _STEADY * abs(steady_a) if abs(steady_a) > LEAST_LOAD_C * self._capacity_ah else 0.0
        paused = sample.duration_s > LONGEST_STEP_S and not self.distrusted
        if abs(current_a - steady_a) <= band_a + 1e-9 and not paused:
            self.steady_s += sample.duration_s
            return
        unproven = self.distrusted or math.isnan(steady_a)
        self._begin(current_a)
        self._on_probation = unproven and self._is_out_of_reach(sample)

    def _is_out_of_reach(self, sample: Sample) -> bool:
        """A first reading has no step to be judged by. Could the cells stand where they do, under it?"""
        rate_c, bounds = sample.current_a / self._capacity_ah, self._bounds
        if abs(rate_c) <= SUDDEN_C:
            return False
        return not bounds.empty_v < median(sample.voltage_v) - bounds.prompt_v_per_c * rate_c < bounds.full_v

    def read_voltages(self, sample: Sample, change_v: Floats) -> None:
        """`change_v` is each cell's since its last reading."""
        if self.stuck or not (read := np.count_nonzero(sample.fresh)):
            return
        live = len(change_v)
        if read < live or math.isnan(change_v.dot(change_v)):
            live -= int(np.isnan(sample.voltage_v).sum())
            change_v = np.where(sample.fresh & ~np.isnan(change_v), change_v, 0.0)
        move_v, rate_c = sum(change_v.tolist()) / live, self.steady_a / self._capacity_ah
        self._level_v += move_v
        # On a knee, a current too small to read swings the voltage.
        now_v, (low_v, high_v) = mean_of_known(sample.voltage_v), self._bounds.body_v
        self._body_level_v += min(max(now_v, low_v), high_v) - min(max(now_v - move_v, low_v), high_v)
        self._count_swings(sample.duration_s, rate_c)
        if abs(rate_c) > LEAST_LOAD_C:
            self._watch_flat(sample, rate_c)

    def _count_swings(self, duration_s: float, rate_c: float) -> None:
        away_v = self._body_level_v - self._turn_v
        swing_v = CLEAR_MOVE_V + noises.POLARISATION_SHARE * self._bounds.prompt_v_per_c * abs(rate_c)
        if abs(rate_c) <= LEAST_LOAD_C:  # a current in the sensor's dead band moves the voltage, but slowly
            swing_v += self._bounds.dead_band_v
            slow_v = _DEAD_BAND_V_PER_HOUR * duration_s / SECONDS_PER_HOUR
            away_v -= min(max(away_v, -slow_v), slow_v)
            self._turn_v = self._body_level_v - away_v
        if away_v * self._direction > 0:
            self._turn_v = self._body_level_v
        elif abs(away_v) > swing_v:
            self._turn_v, self._direction = self._body_level_v, math.copysign(1, away_v)
            self._swings += 1
            self.stuck = self._swings > _MOST_SWINGS

    def _watch_flat(self, sample: Sample, rate_c: float) -> None:
        self._flat_low_v = min(self._flat_low_v, self._level_v)
        self._flat_high_v = max(self._flat_high_v, self._level_v)
        if self._flat_high_v - self._flat_low_v > _FLAT_V:
            self._on_probation &= self._level_v * math.copysign(1, rate_c) < _FLAT_V
            self._begin_flat()
            return
        if not self._flat_charge:
            self._flat_c = float(np.fmax.reduce(sample.temperature_c))
        self._flat_charge += abs(rate_c) * sample.duration_s / SECONDS_PER_HOUR
        if self._flat_charge > self._bounds.telling_span:
            # A cell that warms up can hold its voltage for a long way.
            self.stuck |= not np.fmax.reduce(sample.temperature_c) - self._flat_c > _WARMING_K
            self._begin_flat()
