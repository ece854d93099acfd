"""How far a pack has faded since its curve was learned, by recursive least squares with forgetting (FFRLS):

    depth = origin - depth_per_charge * charge

Each window's depth is read off the pack's own curve, from its voltage alone. The string filter's depth would
only hand back the capacity that it counted with.
"""

import math

import numpy as np

from bmsd.estimation import kalman, noises
from bmsd.estimation.stored import Stored, stored_as
from bmsd.estimation.thresholds import SOC_PER_CHARGE_RANGE

_DEPTH, _PER_CHARGE = range(2)


class FadeRegression(Stored):
    STORED = stored_as(
        mean="_mean", covariance="_covariance", depth_per_charge="depth_per_charge", variance="_variance"
    )

    def __init__(self) -> None:
        self.depth_per_charge, self._variance = 1.0, noises.FADE_WALK_PER_CHARGE**2
        """As last confirmed. It is the capacity when the curve was learned, over the capacity now."""
        self.discard()

    @property
    def std(self) -> float:
        """As a share of the capacity."""
        return math.sqrt(self._variance) / self.depth_per_charge

    def confirm(self) -> None:
        per_charge, variance = self._mean[_PER_CHARGE], self._covariance[_PER_CHARGE, _PER_CHARGE]
        if SOC_PER_CHARGE_RANGE[0] < per_charge < SOC_PER_CHARGE_RANGE[1] and variance > 0:
            self.depth_per_charge, self._variance = float(per_charge), float(variance)
        else:
            self.discard()

    def discard(self) -> None:
        """All that was weighed since the last confirmation."""
        self._mean, self._covariance = np.array([0.5, self.depth_per_charge]), np.diag([1.0, self._variance])

    def place(self, depth: float = 0.5, std: float = 1.0) -> None:
        """By default anywhere, as after a gap."""
        kalman.free_state(self._mean[None], self._covariance[None], np.ones(1, bool), _DEPTH, depth, std)

    def advance(self, deeper: float, moved: float, count_variance: float) -> None:
        """`deeper` is what the string has counted, with the confirmed `depth_per_charge`."""
        matrix = np.array([[1.0, deeper / self.depth_per_charge], [0.0, 1.0]])
        self._mean, self._covariance = matrix.dot(self._mean), matrix @ self._covariance @ matrix.T
        variances = np.array([self._covariance[_PER_CHARGE, _PER_CHARGE], self._variance])
        added = kalman.forgotten(variances, noises.FORGETTING, moved, noises.FADE_WALK_PER_CHARGE)
        added *= variances < noises.CAPACITY_BELOW**2
        kalman.diagonal(self._covariance)[:] += count_variance, added[0]
        self._variance += float(added[1])

    def weigh(self, depth: float, variance: float, share: float) -> None:
        """`share` is how much of an independent reading this is."""
        cross, miss = self._covariance[_DEPTH], depth - self._mean[_DEPTH]
        variance *= max(miss**2 / (cross[_DEPTH] + variance) / noises.TAILS, 1)
        gain = cross * share / (cross[_DEPTH] * share + variance)
        self._mean, self._covariance = self._mean + gain * miss, self._covariance - np.outer(gain, cross)
