"""Cells whose capacity, resistance or self-discharge stands out from their neighbours'."""

import numpy as np

from bmsd.arrays import Floats, Mask
from bmsd.estimation.diagnosis.alerts import Board, CellAlert
from bmsd.estimation.diagnosis.drift import DRIFT, SWING, CellDrift
from bmsd.estimation.diagnosis.strings import string_median
from bmsd.estimation.spec import PackSpec
from bmsd.estimation.thresholds import LASTING_S, MOST_MISSING_SHARE, OUTLIER_SIGMAS, UNLIKELY_SIGMAS

_SWING = 0.1
_RESISTANCE = 0.4
_LEAK_PER_DAY = 0.004
_HYSTERESIS = 0.4  # as a share of each of those
_BEHIND, _BEHIND_UNSEEN_BALANCER = 0.015, 0.03
_STD_PER_MEDIAN_DEVIATION = 1.48


class Outliers:
    def __init__(self, board: Board, spec: PackSpec) -> None:
        self._strings = spec.strings
        self.capacity = CellAlert(board, spec, "cell_low_capacity", "warning", LASTING_S, LASTING_S)
        self.resistance = CellAlert(board, spec, "cell_high_resistance", "warning", LASTING_S, LASTING_S)
        self._leak = CellAlert(board, spec, "cell_self_discharge", "warning", LASTING_S, LASTING_S)

    def step(self, drift: CellDrift, resistance_ohm: Floats, unsound: Mask) -> None:
        """`unsound` cells are not judged. Where many are, the other channels are not trusted either."""
        if unsound.mean() > MOST_MISSING_SHARE:
            return
        known = np.where(unsound, np.nan, 1.0)
        std, swing, leak = drift.std, known * drift.mean[:, SWING], -known * drift.mean[:, DRIFT]
        resistance_ohm = known * resistance_ohm
        self.capacity.judge(
            swing - np.maximum(_SWING + UNLIKELY_SIGMAS * std[:, SWING], self._scatter(swing)),
            lambda n: f"holds about {swing[n] / (1 + swing[n]):.0%} less charge than its neighbours.",
            _HYSTERESIS * _SWING,
        )
        above = resistance_ohm / string_median(resistance_ohm, self._strings) - 1
        self.resistance.judge(
            above - np.maximum(_RESISTANCE, self._scatter(above)),
            lambda n: (
                f"has {1 + above[n]:.1f} times its neighbours' resistance, "
                f"{1000 * resistance_ohm[n]:.3g} mΩ; check its terminals first."
            ),
            _HYSTERESIS * _RESISTANCE,
        )
        # A balancer drains the cells that are ahead, and none that is behind.
        behind = drift.lag > (_BEHIND if drift.knows_balancing else _BEHIND_UNSEEN_BALANCER)
        excess = leak - np.maximum(_LEAK_PER_DAY, OUTLIER_SIGMAS * std[:, DRIFT])
        self._leak.judge(
            np.where(behind, excess, np.minimum(excess, 0)),
            lambda n: (
                f"loses about {leak[n]:.1%} of its charge a day more than its neighbours. "
                "An internal short does that, and so does a balancer that is stuck on."
            ),
            _HYSTERESIS * _LEAK_PER_DAY,
        )

    def _scatter(self, deviation: Floats) -> Floats:
        """What is ordinary in this string: second-life cells differ widely."""
        return OUTLIER_SIGMAS * _STD_PER_MEDIAN_DEVIATION * string_median(np.abs(deviation), self._strings)
