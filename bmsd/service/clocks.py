"""Where time comes from. A gateway's wall clock can step by years, so it only ever labels things."""

import ctypes
import math
import sys
import time
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING

from bmsd.store.record import Moment

if TYPE_CHECKING:
    import can

# Unlike time.monotonic, Linux's boot time goes on while the machine is suspended.
_UPTIME = getattr(time, "CLOCK_BOOTTIME", time.CLOCK_MONOTONIC)
_BOOT_ID = Path("/proc/sys/kernel/random/boot_id")
_TIMESYNCD_FLAG = Path("/run/systemd/timesync/synchronized")
_TIMER_RESOLUTION_S = 0.001
_FRAME_CLOCK_LOOK_S = 0.1
_TIME_ERROR = 5  # of adjtimex(2)


def uptime_s() -> float:
    return time.clock_gettime(_UPTIME)


class MonotonicClock:
    """A frame's own timestamp follows the wall clock, and may repeat or run backwards."""

    def stamp(self, frame: "can.Message") -> float:
        return uptime_s()

    def now_s(self) -> float:
        return uptime_s()

    def wait_s(self, until_s: float) -> float:
        """How long to sleep so as to wake just after that time."""
        return max(until_s - uptime_s(), 0.0) + _TIMER_RESOLUTION_S


class FrameClock(MonotonicClock):
    """For a simulation that runs faster than real time, and stamps its own frames."""

    def __init__(self) -> None:
        self._now_s = -math.inf

    def stamp(self, frame: "can.Message") -> float:
        self._now_s = frame.timestamp
        return frame.timestamp

    def now_s(self) -> float:
        return self._now_s

    def wait_s(self, until_s: float) -> float:
        return _FRAME_CLOCK_LOOK_S  # only a frame moves it


def _is_synchronised() -> bool:
    # With its modes at zero, adjtimex only reads. A sandbox may forbid even that.
    status = ctypes.CDLL(None).adjtimex(ctypes.create_string_buffer(512)) if sys.platform == "linux" else -1
    return _TIMESYNCD_FLAG.exists() if status < 0 else status != _TIME_ERROR


def _boot_id() -> str | None:
    try:
        return _BOOT_ID.read_text().strip()
    except OSError:
        return None


def this_moment() -> Moment:
    return Moment(
        time=datetime.now(UTC), synchronised=_is_synchronised(), boot_id=_boot_id(), uptime_s=uptime_s()
    )


def seconds_between(then: Moment, now: Moment) -> float | None:
    """None where no clock can be trusted to tell."""
    if now.boot_id and now.boot_id == then.boot_id:
        elapsed_s = now.uptime_s - then.uptime_s
    elif now.synchronised and then.synchronised:
        elapsed_s = (now.time - then.time).total_seconds()
    else:
        return None
    return elapsed_s if elapsed_s >= 0 else None
