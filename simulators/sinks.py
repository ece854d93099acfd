"""Where the virtual pack's frames and its truth go."""

import signal
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, TextIO

import can

from bmsd.errors import InputError
from bmsd.simulators.pack import Step

LOG_CHANNEL = "vcan0"

Sink = Callable[[can.Message], None]


def is_virtual_bus(interface: str, channel: str) -> bool:
    """A serial adapter is a virtual device to the kernel too, so the name has to agree."""
    if interface == "socketcan":
        return channel.startswith("vcan") and Path("/sys/devices/virtual/net", channel).is_dir()
    return interface == "virtual"


def candump(file: TextIO) -> Sink:
    return can.CanutilsLogWriter(file, channel=LOG_CHANNEL).on_message_received


@contextmanager
def real_time_bus(interface: str, channel: str, bitrate: int | None) -> Iterator[Sink]:
    options: dict[str, Any] = {"bitrate": bitrate} if bitrate else {}
    try:
        with can.Bus(channel, interface, ignore_config=True, **options) as bus:
            started_s = time.monotonic()

            def send(frame: can.Message) -> None:
                time.sleep(max(started_s + frame.timestamp - time.monotonic(), 0))
                bus.send(frame, timeout=1)

            yield send
    except (can.CanError, OSError, ValueError, ImportError) as error:
        raise InputError(
            f"cannot send on {interface} {channel} ({error}); check that it exists and is up"
        ) from None


def truth_csv(file: TextIO) -> Callable[[Step], None]:
    file.write("time_s,cell,voltage_v,current_a,temperature_c,soc,capacity_ah\n")

    def write(second: Step) -> None:
        cells = zip(second.voltage_v, second.temperature_c, second.soc, second.capacity_ah, strict=True)
        for cell, (voltage_v, temperature_c, soc, capacity_ah) in enumerate(cells, 1):
            file.write(
                f"{second.time_s},{cell},{voltage_v:.5f},{second.current_a:.4f},{temperature_c:.2f},"
                f"{soc:.5f},{capacity_ah:.4f}\n"
            )

    return write


@contextmanager
def until_interrupted() -> Iterator[None]:
    """Ctrl-C or SIGTERM is how an endless simulation ends, so what it wrote is kept."""
    earlier = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with suppress(KeyboardInterrupt):
            yield
    finally:
        signal.signal(signal.SIGTERM, earlier)
