"""Where a live pack's time comes from."""

import math
import time

import can


class MonotonicClock:
    """A frame's own timestamp follows the wall clock, which NTP can step by years."""

    def stamp(self, frame: can.Message) -> float:
        return time.monotonic()

    def now_s(self) -> float:
        return time.monotonic()


class FrameClock(MonotonicClock):
    """For a simulation that runs faster than real time, and stamps its own frames."""

    def __init__(self) -> None:
        self._now_s = -math.inf

    def stamp(self, frame: can.Message) -> float:
        self._now_s = frame.timestamp
        return frame.timestamp

    def now_s(self) -> float:
        return self._now_s
