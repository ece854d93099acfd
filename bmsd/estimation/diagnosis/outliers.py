"""Cells whose capacity, resistance or self-discharge stands out from their neighbours'."""

import numpy as np

from bmsd.arrays import Floats, Mask
from bmsd.estimation.diagnosis.alerts import Board, CellAlert
from bmsd.estimation.diagnosis.drift import DRIFT, SWING, CellDrift
from bmsd.estimation.diagnosis.strings import string_median
from bmsd.estimation.spec import PackSpec

_SWING, _SWING_HYSTERESIS = 0.1, 0.03
_RESISTANCE, _RESISTANCE_HYSTERESIS = 0.4, 0.15
_LEAK_PER_DAY, _LEAK_HYSTERESIS = 0.004, 0.002
_BEHIND, _BEHIND_UNSEEN_BALANCER = 0.015, 0.03
_SWING_STDS, _LEAK_STDS = 2.0, 3.0
_SCATTERS = 3.0
_STD_PER_MEDIAN_DEVIATION = 1.48
_MOST_UNSOUND = 0.25
_DELAY_S = 600.0


class Outliers:
    def __init__(self, board: Board, spec: PackSpec) -> None:
        self._strings = spec.strings
        self.capacity = CellAlert(board, spec, "cell_low_capacity", "warning", _DELAY_S, _DELAY_S)
        self.resistance = CellAlert(board, spec, "cell_high_resistance", "warning", _DELAY_S, _DELAY_S)
        self._leak = CellAlert(board, spec, "cell_self_discharge", "warning", _DELAY_S, _DELAY_S)

    def step(self, drift: CellDrift, resistance_ohm: Floats, unsound: Mask) -> None:
        """`unsound` cells are not judged. Where many are, the other channels are not trusted either."""
        if unsound.mean() > _MOST_UNSOUND:
            return
        known = np.where(unsound, np.nan, 1.0)
        std, swing, leak = drift.std, known * drift.mean[:, SWING], -known * drift.mean[:, DRIFT]
        resistance_ohm = known * resistance_ohm
        self.capacity.judge(
            swing - np.maximum(_SWING + _SWING_STDS * std[:, SWING], self._scatter(swing)),
            lambda n: f"holds about {swing[n] / (1 + swing[n]):.0%} less charge than its neighbours.",
            _SWING_HYSTERESIS,
        )
        above = resistance_ohm / string_median(resistance_ohm, self._strings) - 1
        self.resistance.judge(
            above - np.maximum(_RESISTANCE, self._scatter(above)),
            lambda n: (
                f"has {1 + above[n]:.1f} times its neighbours' resistance, "
                f"{1000 * resistance_ohm[n]:.3g} mΩ; check its terminals first."
            ),
            _RESISTANCE_HYSTERESIS,
        )
        # A balancer drains the cells that are ahead, and none that is behind.
        behind = drift.lag > (_BEHIND if drift.knows_balancing else _BEHIND_UNSEEN_BALANCER)
        excess = leak - np.maximum(_LEAK_PER_DAY, _LEAK_STDS * std[:, DRIFT])
        self._leak.judge(
            np.where(behind, excess, np.minimum(excess, 0)),
            lambda n: (
                f"loses about {leak[n]:.1%} of its charge a day more than its neighbours. "
                "An internal short does that, and so does a balancer that is stuck on."
            ),
            _LEAK_HYSTERESIS,
        )

    def _scatter(self, deviation: Floats) -> Floats:
        """What is ordinary in this string: second-life cells differ widely."""
        return _SCATTERS * _STD_PER_MEDIAN_DEVIATION * string_median(np.abs(deviation), self._strings)
