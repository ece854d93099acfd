"""What may have happened to a pack while nothing was heard of it."""

import math

import numpy as np

from bmsd.arrays import Floats
from bmsd.cell.equations import SECONDS_PER_HOUR
from bmsd.estimation import noises
from bmsd.estimation.learning.mixture import Mixture
from bmsd.estimation.learning.pack_model import DEPTH
from bmsd.estimation.learning.string_filter import PLACES
from bmsd.estimation.stored import Stored, stored_as
from bmsd.estimation.thresholds import LOAD_MEMORY_S, TRANSIENT_S

LONG_HOURS = 1.0
_MEMORY = 0.98
_EITHER_WAY = np.concatenate([-PLACES[:0:-1], PLACES])

ANYWHERE = np.concatenate([[3.0], np.where(PLACES[1:] < 1, 1.0, noises.UNUSUAL_ODDS)])
"""The chances of PLACES in a pack of which nothing is known. Many are first seen full."""


def bridged_charge(hours: float, before_c: float, after_c: float) -> tuple[float, float]:
    """And its deviation. A load that is on at both ends of a short gap has most likely been on throughout."""
    lasting_c = sorted((before_c, after_c, 0.0))[1]
    charge = lasting_c * hours * math.exp(-hours * SECONDS_PER_HOUR / LOAD_MEMORY_S)
    return charge, math.hypot(charge / 2, (after_c - before_c) * min(hours, TRANSIENT_S / SECONDS_PER_HOUR))


class GapHabits(Stored):
    """How often this pack's short and long gaps have proved empty: a parked bus's do, a power cut's don't."""

    STORED = stored_as(empty="_empty", judged="_judged", unjudged="_unjudged")

    def __init__(self) -> None:
        self._empty, self._judged, self._unjudged = (
            np.array([9.8, 2 * noises.EMPTY_GAP_CHANCE]),
            np.array([10.0, 2.0]),
            np.zeros(2),
        )

    def stay_chance(self, hours: float) -> float:
        """Notes the gap, to be judged at the next finished charge."""
        kind = int(hours >= LONG_HOURS)
        self._unjudged[kind] += 1
        return min(float(self._empty[kind] / self._judged[kind]), 1 - noises.SLIP_CHANCE)

    def judge(self, from_full: bool, closed: bool) -> None:
        """The gaps of a span that closed were empty. One that did not is blamed on one long gap."""
        if from_full:
            kept = np.where(self._unjudged > 0, _MEMORY, 1.0)
            self._empty = self._empty * kept + self._unjudged * closed
            self._judged = self._judged * kept + (
                self._unjudged if closed else np.minimum(self._unjudged, (0, 1))
            )
        self._unjudged = np.zeros(2)

    def chances(self, before: Mixture, hours: float, deepest: float) -> Floats:
        """Of PLACES, if the pack was used or charged."""
        spread = min(noises.DETAIL_SOC + noises.UNSEEN_LOAD_C * hours, noises.WIDEST_GAP_SOC)
        depth = before.mean[:, DEPTH, None]
        # The further below half a pack was, the likelier it is to have been charged.
        deeper = _EITHER_WAY - depth + min(noises.UNSEEN_LOAD_C * hours, 1) * np.maximum(2 * depth - 1, 0)
        reached = before.weight @ np.exp(-0.5 * (deeper / spread) ** 2)
        past_full, chances = np.split(reached + 1e-30, [len(PLACES) - 1])
        chances[0] += past_full.sum() / 2
        return chances * np.where(deepest + PLACES[1] < PLACES, noises.UNUSUAL_ODDS, 1.0)
