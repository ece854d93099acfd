"""Fade laws, capacity = start - rate * cycles ** exponent, fitted to a history."""

from typing import NamedTuple

import numpy as np

from bmsd.arrays import Floats
from bmsd.estimation.thresholds import UNLIKELY_SIGMAS

# From the slowing growth of the anode's film to the knee that ends most cells' lives.
_EXPONENTS = np.array([0.5, 0.75, 1.0, 1.5, 2.0])
_PLAUSIBLE_MISFIT = 1.5  # times the best law's variance
# Neighbouring points err alike: capacity recovers for weeks after a rest, and follows the seasons.
INDEPENDENT_POINTS = 8


class Law(NamedTuple):
    exponent: float
    rate: float

    def cycles_to_lose(self, loss: float, cycles: float) -> float:
        """From now, when `cycles` have passed."""
        return float((cycles**self.exponent + max(loss, 0.0) / self.rate) ** (1 / self.exponent)) - cycles


class Fade(NamedTuple):
    fast: tuple[Law, ...]
    """Every law, at the top of its rate's range: no history rules a knee out."""
    slow: tuple[Law, ...]
    """Those that fit, and the straight line, at the bottom of it."""
    loss: float
    """Over the whole history."""


def fit_fade(cycles: Floats, capacity: Floats) -> Fade | None:
    """None while no fade stands out from the scatter."""
    ages = cycles ** _EXPONENTS[:, None]
    spans = ages - ages.mean(axis=1, keepdims=True)
    fall = capacity.mean() - capacity
    spread = np.vecdot(spans, spans)
    rates = spans @ fall / spread
    misfit = ((fall - rates[:, None] * spans) ** 2).mean(axis=1)
    independent = min(len(cycles), INDEPENDENT_POINTS)
    stds = np.sqrt(misfit * len(cycles) / spread / (independent - 2))
    plausible = (misfit <= _PLAUSIBLE_MISFIT * misfit.min()) | (_EXPONENTS == 1)
    if (rates <= UNLIKELY_SIGMAS * stds)[plausible].any():
        return None
    best = int(misfit.argmin())
    # The range reaches further toward a shorter life.
    fast, slow = (np.array([_EXPONENTS, rates + sigmas * stds]).T for sigmas in (UNLIKELY_SIGMAS, -1))
    return Fade(
        tuple(Law(*law) for law in fast[rates > 0].tolist()),
        tuple(Law(*law) for law in slow[plausible].tolist()),
        float(rates[best] * np.ptp(ages[best])),
    )
