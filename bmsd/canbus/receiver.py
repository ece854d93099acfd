"""Listen to a live bus, and reopen it after any error. Never sends a frame."""

import errno
import logging
import threading
from collections import deque
from collections.abc import Callable
from typing import Any

import can

from bmsd.canbus.settings import BusSettings

log = logging.getLogger(__name__)

MAX_WAITING_FRAMES = 50_000
_POLL_S = 0.2
_FIRST_RETRY_S, _LONGEST_RETRY_S = 0.5, 10.0
_STOP_S = 3.0


class Receiver:
    """A thread, since most of python-can's interfaces can only be read by blocking."""

    def __init__(
        self,
        settings: BusSettings,
        wants: Callable[[can.Message], bool],
        stamp: Callable[[can.Message], float],
    ) -> None:
        self._settings, self._wants, self._stamp = settings, wants, stamp
        self._waiting: deque[tuple[float, can.Message]] = deque(maxlen=MAX_WAITING_FRAMES)
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._run, name=f"can {settings.channel}", daemon=True)
        self.opened = threading.Event()

    def start(self) -> None:
        self._thread.start()

    def stop(self) -> None:
        self._stopping.set()
        self._thread.join(_STOP_S)

    def take(self) -> list[tuple[float, can.Message]]:
        """The wanted frames since the last call, each with its time. In a flood the oldest are lost."""
        return [self._waiting.popleft() for _ in range(len(self._waiting))]

    def _open(self) -> can.BusABC:
        settings = self._settings
        options: dict[str, Any] = {"bitrate": settings.bitrate} if settings.bitrate else {}
        if settings.interface == "socketcan":
            options["fd"] = True  # adds CAN FD frames to the classic ones
        channel = int(settings.channel) if settings.channel.isdecimal() else settings.channel
        return can.Bus(channel, settings.interface, ignore_config=True, **(options | settings.options))

    def _run(self) -> None:
        name = f"{self._settings.interface} {self._settings.channel}"
        retry_s, last_failure = _FIRST_RETRY_S, ""
        while not self._stopping.is_set():
            try:
                with self._open() as bus:
                    frame = bus.recv(0)  # an interface that is down opens, and fails only here
                    log.info("listening on %s", name)
                    self.opened.set()
                    retry_s, last_failure = _FIRST_RETRY_S, ""
                    while not self._stopping.is_set():
                        if frame is not None and self._wants(frame):
                            self._waiting.append((self._stamp(frame), frame))
                        frame = bus.recv(_POLL_S)
            except Exception as error:  # drivers raise anything from OSError to ImportError
                no_can = getattr(error, "errno", None) == errno.EAFNOSUPPORT
                way_out = "this kernel has no CAN support" if no_can else "check that it exists and is up"
                if str(error) != last_failure:
                    log.warning("cannot read %s (%s); %s. Retrying", name, error, way_out)
                last_failure = str(error)
                self._stopping.wait(retry_s)
                retry_s = min(2 * retry_s, _LONGEST_RETRY_S)
