"""Tell when an LFP string is full, however its charger ends: by taper, by a stop, or by the drop to float.

All of them take the fullest cell off the plateau, higher than the load explains.
"""

import numpy as np

from bmsd.arrays import Floats, median
from bmsd.estimation import noises
from bmsd.estimation.learning import windows
from bmsd.estimation.learning.pack_model import PackModel, per_term
from bmsd.estimation.soc.estimator import Step
from bmsd.estimation.soc.full_charge import DEFAULT_TAIL_C
from bmsd.estimation.stored import Stored, stored_as
from bmsd.estimation.thresholds import CLEAR_MOVE_V, FAR_V, SCAN_S

_EXPECTED_V = 0.04  # above the plateau, where the count agrees
_ON_THE_PLATEAU = 0.18  # what is learned nearer to full has some of the wall in it


class WallWatch(Stored):
    STORED = stored_as(held_s="_held_s", is_full="is_full")
    STORED_PER_CELL = stored_as(volts_per_load="_volts_per_load", plateau_v="_plateau_v")

    def __init__(self, model: PackModel, quantities: Floats) -> None:
        self._has_wall, self._built_in_plateau_v = model.is_flat, model.plateau_v
        self._held_s, self.is_full = -1.0, False
        self._volts_per_load = np.zeros(quantities[:, windows.LOADS].shape)
        self._plateau_v = np.full(len(quantities), model.plateau_v)
        self.above_plateau_v = np.empty(0)

    def follow(self, state: Floats, terms_per_quantity: Floats) -> None:
        """Take the voltages of the upper plateau, on its charge branch, from what has been learned."""
        if self._has_wall:
            volts = per_term(_ON_THE_PLATEAU, state) @ terms_per_quantity
            self._volts_per_load = volts[:, windows.LOADS]
            self._plateau_v = volts[:, windows.ONE] + np.maximum(volts[:, windows.HYSTERESIS], 0)

    def lose_sight(self, blind_s: float) -> None:
        if blind_s > SCAN_S:
            self._held_s, self.is_full = -1.0, False

    def step(self, step: Step, quantities: Floats, expected: bool, anchored: bool) -> None:
        """`expected` is whether the count says that the string is nearly full."""
        usable, voltage_v = step.readings[:2]
        if not self._has_wall or (step.rate_c < -noises.ROGUE_OFFSET_C and self._held_s >= 0):
            self._held_s, self.is_full = 0.0, False
            return
        if not np.count_nonzero(usable):
            self._held_s += step.duration_s * (self._held_s > 0)
            return
        polarisation_v = np.maximum(np.vecdot(quantities[:, windows.LOADS], self._volts_per_load), 0)
        self.above_plateau_v = voltage_v - polarisation_v - self._plateau_v
        needed_v = _EXPECTED_V if expected else FAR_V + noises.LOCAL_RESISTANCE_SHARE * polarisation_v
        # Whatever has been learned, no LFP cell is full at a voltage that a plain charge reaches on its way.
        least_v = self._built_in_plateau_v + FAR_V * (1 + min(max(step.rate_c, 0) / DEFAULT_TAIL_C, 1))
        least_v += noises.LASTING_LOAD_V_PER_C * max(step.rate_c, 0) * (not anchored)
        arrived = (self.above_plateau_v >= needed_v) & (voltage_v >= least_v)
        stays = self.is_full & (self.above_plateau_v >= CLEAR_MOVE_V)
        risen = step.finished or (arrived | stays)[usable].any()
        # One cell far above a half-empty string is a fault of that cell or its wire.
        risen = risen and median(self.above_plateau_v[usable]) >= -CLEAR_MOVE_V
        if self._held_s < 0:  # the hold is against braking, so a pack that is found idle needs none
            self._held_s = SCAN_S * (step.rate_c < DEFAULT_TAIL_C)
        self._held_s = self._held_s + step.duration_s if risen else 0.0
        self.is_full = bool(risen and (self.is_full or step.finished or self._held_s >= SCAN_S))
