"""Says when a learned estimator leaves cells to the filter."""

import logging
import math
from collections import Counter

from bmsd.estimation.state import PackState

log = logging.getLogger(__name__)

_SETTLED_S = 120.0
_REPEAT_S = 3600.0


class FallbackTally:
    """For a replay: how often, and why."""

    def __init__(self) -> None:
        self._steps, self._causes = 0, Counter[tuple[str, str, str]]()

    def add(self, state: PackState) -> None:
        self._steps += 1
        if fallback := state.fallback:
            self._causes[fallback.learned, fallback.filter_name, fallback.reason] += 1

    @property
    def notes(self) -> list[str]:
        return [
            f"{learned} falls back on {filter_name} in {steps} of {self._steps} steps, as {reason}"
            for (learned, filter_name, reason), steps in self._causes.most_common()
        ]


class FallbackLog:
    """For the daemon, without a line for every flicker."""

    def __init__(self, name: str) -> None:
        self._name = name
        self._told: str | None = None
        """The estimator of which the last line said that it falls back."""
        self._since_warning_s, self._since_fallback_s = math.inf, 0.0
        self._warned_of: set[str] = set()

    def step(self, duration_s: float, state: PackState) -> None:
        self._since_warning_s += duration_s
        if not state.online:
            return
        if fallback := state.fallback:
            self._since_fallback_s = 0.0
            if self._since_warning_s >= _REPEAT_S and not self._told:
                self._warned_of.clear()
            if fallback.reason not in self._warned_of:
                self._warned_of.add(fallback.reason)
                self._told, self._since_warning_s = fallback.learned, 0.0
                log.warning(
                    "%s: %s falls back on %s for %d of %d cells, as %s",
                    self._name,
                    fallback.learned,
                    fallback.filter_name,
                    fallback.cells.sum(),
                    len(fallback.cells),
                    fallback.reason,
                )
        elif self._told == state.estimator:
            self._since_fallback_s += duration_s
            if self._since_fallback_s >= _SETTLED_S:
                log.info("%s: %s gives every cell's SOC again", self._name, self._told)
                self._told = None
