"""What "the present load" is, when the current jumps about."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bmsd.arrays import Floats
from bmsd.estimation.stored import Stored, stored_as
from bmsd.estimation.thresholds import IDLE_C, LOAD_MEMORY_S, TRANSIENT_S, WINDOW_S

_LEAST_NET_SHARE = 0.1


class Discharge(NamedTuple):
    """Magnitudes."""

    mean_c: float
    busy_c: float
    """The rate at which the average Ah flows."""
    gross_per_net: float
    """Above 1 when charge is put back on the way, and pays the losses twice more."""


def _direction(rate_c: float) -> int:
    return int(rate_c > IDLE_C) - int(rate_c < -IDLE_C)


class RecentLoad(Stored):
    """The mean of the last minutes. It starts anew when the pack turns to charging, discharging or rest."""

    STORED = stored_as(rate_c="rate_c", power_w="power_w", weight="_weight", against_s="_against_s")

    def __init__(self) -> None:
        self.rate_c = self.power_w = self._weight = self._against_s = 0.0

    def step(self, duration_s: float, rate_c: float, power_w: float) -> None:
        if math.isnan(rate_c + power_w):
            self._against_s += duration_s
            if self._against_s >= TRANSIENT_S:
                self.rate_c = self.power_w = self._weight = 0.0
            return
        turned = _direction(rate_c) != _direction(self.rate_c)
        self._against_s = (self._against_s + duration_s) * turned
        if self._against_s >= TRANSIENT_S:
            self._weight = self._against_s = 0.0
        share = -math.expm1(-duration_s / WINDOW_S)
        self._weight += share * (1 - self._weight)
        gain = share / self._weight if self._weight else 1.0
        self.rate_c += gain * (rate_c - self.rate_c)
        self.power_w += gain * (power_w - self.power_w)


class DischargeLoad(Stored):
    """The discharge that is under way, or else the last one."""

    STORED = stored_as(
        seconds="_seconds",
        net="_net",
        gross="_gross",
        squared="_squared",
        unfollowed="_unfollowed",
        open_s="_open_s",
        open_net="_open_net",
        open_gross="_open_gross",
        open_squared="_open_squared",
        open_unfollowed="_open_unfollowed",
    )

    def __init__(self, branches: int) -> None:
        # For each RC pair, the part of `_squared` that came and went too fast for it.
        self._unfollowed, self._open_unfollowed = [0.0] * branches, [0.0] * branches
        self._seconds = self._net = self._gross = self._squared = 0.0
        # The sums since current was last drawn. They count if it is soon drawn again.
        self._open_net = self._open_gross = self._open_squared = 0.0
        self._open_s = 2 * TRANSIENT_S

    def step(self, duration_s: float, rate_c: float, lagged_c: Sequence[float]) -> None:
        """`lagged_c` are the RC pairs' currents."""
        drawing = rate_c < -IDLE_C
        if drawing and self._open_s > TRANSIENT_S:
            # The last discharge fades over the pause, but enough stays that an inrush is not the new load.
            pause_s, least = self._open_s, TRANSIENT_S / max(self._seconds, TRANSIENT_S)
            self._reopen()
            self._close(max(math.exp(-pause_s / LOAD_MEMORY_S), least))
        self._open_s += duration_s
        if not math.isnan(rate_c):
            self._open_net -= rate_c * duration_s
            self._open_gross += abs(rate_c) * duration_s
            self._open_squared += rate_c**2 * duration_s
            self._open_unfollowed = [
                total + (rate_c - each_c) * rate_c * duration_s
                for total, each_c in zip(self._open_unfollowed, lagged_c, strict=True)
            ]
        if drawing:
            self._close(math.exp(-self._open_s / LOAD_MEMORY_S))

    def _close(self, kept: float) -> None:
        self._seconds = self._seconds * kept + self._open_s
        self._net = self._net * kept + self._open_net
        self._gross = self._gross * kept + self._open_gross
        self._squared = self._squared * kept + self._open_squared
        self._unfollowed = [
            old * kept + new for old, new in zip(self._unfollowed, self._open_unfollowed, strict=True)
        ]
        self._reopen()

    def _reopen(self) -> None:
        self._open_s = self._open_net = self._open_gross = self._open_squared = 0.0
        self._open_unfollowed = [0.0] * len(self._unfollowed)

    @property
    def ripple_c(self) -> Floats:
        """What each RC pair carries beyond the mean rate, as the average net Ah meets it."""
        if self._gross <= 0:
            return np.zeros(len(self._unfollowed))
        mean_c = self.discharge.mean_c
        ripple_c: Floats = np.maximum(
            (self._squared - np.array(self._unfollowed)) / (mean_c * self._seconds) - mean_c, 0.0
        )
        return ripple_c

    @property
    def discharge(self) -> Discharge:
        if self._gross <= 0:
            return Discharge(0.0, 0.0, 1.0)
        net = max(self._net, _LEAST_NET_SHARE * self._gross)
        return Discharge(net / self._seconds, self._squared / self._gross, self._gross / net)
