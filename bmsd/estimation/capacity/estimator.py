"""Capacity per cell, for a fitted profile: when the regression is updated, and what is published of it."""

import math

import numpy as np

from bmsd.arrays import Floats, Mask, clamp
from bmsd.cell.equations import SECONDS_PER_HOUR
from bmsd.cell.profile import Profile
from bmsd.estimation import noises
from bmsd.estimation.capacity.regression import Regression
from bmsd.estimation.capacity.voltage import SOC, profile_voltage
from bmsd.estimation.capacity.window import Operation, Window
from bmsd.estimation.soc.model import CellModel, Readings
from bmsd.estimation.stored import Parts, Stored, stored_as
from bmsd.estimation.thresholds import (
    KNEE_SOC,
    KNOWN_CAPACITY_STD,
    NEARLY_EMPTY_SOC,
    NEARLY_FULL_DEPTH,
    REST_RATE_C,
    WINDOW_S,
)

GATE_WINDOWS = 5
GATE_TOLERANCE = 0.01

_LEAST_CHARGE = 0.02  # of a window
_REST_WEIGHT = 4.0  # beside a window under load
_LOOK_CHARGE, _LOOK_FALL_V = 0.005, 0.08  # how often to look for the knee, and how often once in it
_LONGEST_BRIDGED_GAP_S = 5.0


class CapacityEstimator(Stored):
    STORED = stored_as(blind_s="_blind_s", looked_at="_looked_at", in_knee="_in_knee", just_woke="_just_woke")
    STORED_PER_CELL = stored_as(
        ratio="ratio", ratio_std="ratio_std", known="known", recent="_recent", temperature_c="_temperature_c"
    )

    def __init__(self, profile: Profile, model: CellModel, cells: int) -> None:
        """`model` is the SOC filter's, read only for what follows from the current alone."""
        self._tables = model.tables
        self._window = Window(model, cells)
        self._regression = Regression(profile, model.tables, cells)
        self._blind_s = self._looked_at = 0.0
        self._in_knee = False
        self._full_v, self._just_woke = profile.full_v, True
        self._recent = np.full((cells, GATE_WINDOWS), np.nan)
        self._temperature_c = np.full(cells, np.nan)

        self.ratio = np.ones(cells)
        """Capacity over rated capacity: the best estimate so far."""
        self.ratio_std = np.full(cells, noises.CAPACITY_UNKNOWN)
        self.known: Mask = np.zeros(cells, dtype=bool)
        """Whether there has been enough evidence to publish an SOH."""

    def parts(self) -> Parts:
        return {"capacity": self, "capacity_window": self._window, "capacity_curve": self._regression}

    def assume(self, cells: Mask, ratio: Floats, std: Floats) -> None:
        self.ratio, self.ratio_std = np.where(cells, ratio, self.ratio), np.where(cells, std, self.ratio_std)
        self.known = self.known | cells
        self._regression.assume(cells, ratio, std)

    def lose_track(self, cells: Mask) -> None:
        self._regression.lose_track(cells)

    def step(self, duration_s: float, rate_c: float, readings: Readings, settled: Mask, full: bool) -> bool:
        """`settled` cells are at a rest, or if `full` at a finished charge. True if a window closed."""
        window = self._window
        if math.isnan(rate_c):
            self._blind_s += duration_s
            if self._blind_s > _LONGEST_BRIDGED_GAP_S:
                window.interrupt()
                self._just_woke = True
                self.lose_track(np.ones_like(settled))
            return False
        self._blind_s = 0.0
        window.add(duration_s, rate_c, readings)
        if self._just_woke and np.count_nonzero(readings.usable):
            # A pack that is found idle and at its full voltage may be in use before any rest is long enough.
            self._just_woke = False
            if abs(rate_c) <= REST_RATE_C and readings.voltage_v[readings.usable].max() >= self._full_v:
                settled, full = readings.usable, True
        any_settled = np.count_nonzero(settled)
        falling = self._in_knee and window.fall_v() > _LOOK_FALL_V
        if not (any_settled or falling) and abs(window.charge - self._looked_at) < _LOOK_CHARGE:
            return False
        self._looked_at = window.charge
        due = window.elapsed_s >= WINDOW_S and abs(window.charge) >= _LEAST_CHARGE
        if not (due or any_settled or rate_c < -REST_RATE_C):
            return False
        operation = window.operation(readings.temperature_c)
        knee = window.read & (operation.loads[:, 0] < -REST_RATE_C)
        knee &= operation.voltage_v < profile_voltage(self._tables, np.array(KNEE_SOC), operation)
        self._in_knee = bool(knee.any())
        if not (due or any_settled or self._in_knee):
            return False
        self._close_window(operation, window.read & due, knee, settled & full, settled & (not full))
        return True

    def _close_window(self, operation: Operation, due: Mask, knee: Mask, full: Mask, rested: Mask) -> None:
        window = self._window
        hours, moved = window.elapsed_s / SECONDS_PER_HOUR, window.moved
        charge, self._looked_at = window.close(), 0.0
        warming_k = np.nan_to_num(operation.temperature_c - self._temperature_c)
        self._temperature_c = operation.temperature_c.copy()
        regression = self._regression
        if (unused := np.isnan(regression.last_end)).any():
            # Up to 0.2.0 a second regression shared in the stored capacity.
            regression.assume(unused & self.known, self.ratio, self.ratio_std)
            regression.last_end[unused] = 0
        regression.advance(charge, hours, moved, warming_k)
        soc, lost, unheard = regression.mean[:, SOC], regression.lost, np.abs(regression.unused_charge)
        # At either end, a rest can only blur what the knee or the charger has just said.
        at_an_end = (soc < NEARLY_EMPTY_SOC) | (soc > 1 - NEARLY_FULL_DEPTH)
        cells = full | knee | (rested & ~(at_an_end & (unheard < _LEAST_CHARGE) & ~lost))
        news = clamp(unheard, 1e-3, noises.ERROR_SPAN) / noises.ERROR_SPAN * regression.window_weight
        weight = np.where(cells, _REST_WEIGHT * regression.plateau_weight, news)
        noise_factor = np.where(full | knee | lost, 1.0, 1 / weight)
        regression.update(cells | due, operation, noise_factor, knee, full)
        self._publish(cells | (due & (moved > noises.ROGUE_OFFSET_C * hours)), knee | full)

    def _publish(self, informed: Mask, at_an_end: Mask) -> None:
        ratio, std = self._regression.estimate()
        self._recent[informed] = np.column_stack([self._recent[:, 1:], ratio])[informed]
        mean_ratio = self._recent.mean(axis=1, keepdims=True)
        converged = (np.abs(self._recent / mean_ratio - 1) <= GATE_TOLERANCE).all(axis=1)
        sure_enough = np.hypot(KNOWN_CAPACITY_STD, noises.CAPACITY_PER_UNSEEN_SOC * (1 - ratio))
        passed = informed & (converged | at_an_end) & (std <= sure_enough)
        self.ratio = np.where(passed | (informed & ~self.known), ratio, self.ratio)
        # While the gate holds the old figure, the error bar covers the new one too.
        self.ratio_std = np.hypot(std, ratio - self.ratio)
        self.known = self.known | passed
