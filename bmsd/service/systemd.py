"""Tell systemd how the daemon is doing, as sd_notify(3) lays down. Does nothing under any other parent."""

import asyncio
import logging
import os
import socket
from collections.abc import Callable, Sequence
from typing import Protocol

log = logging.getLogger(__name__)

_LOOK_S = 1.0
# Twice as often as systemd asks, so that one late ping is no cause for a restart.
_PINGS_PER_PERIOD = 4


class Looping(Protocol):
    turns: int
    """Grows for as long as its loop goes round, with or without data."""


def notify(message: str) -> None:
    address = os.environ.get("NOTIFY_SOCKET", "")
    if not address.startswith(("/", "@")):
        return
    try:
        with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as link:
            link.sendto(
                message.encode(), socket.MSG_DONTWAIT, "\0" + address[1:] if address[0] == "@" else address
            )
    except OSError as error:
        log.warning("cannot notify systemd at %s (%s)", address, error.strerror)


def _watchdog_period_s() -> float | None:
    period_us = os.environ.get("WATCHDOG_USEC", "")
    is_ours = os.environ.get("WATCHDOG_PID", str(os.getpid())) == str(os.getpid())
    return int(period_us) / 1e6 if is_ours and period_us.isdecimal() and int(period_us) else None


async def feed_watchdog(loops: Sequence[Looping]) -> None:
    """Until cancelled. A ping vouches that every one of the loops has gone round since the last."""
    if (period_s := _watchdog_period_s()) is None:
        return
    vouched = [loop.turns for loop in loops]
    while True:
        await asyncio.sleep(period_s / _PINGS_PER_PERIOD)
        if all(loop.turns > turns for loop, turns in zip(loops, vouched, strict=True)):
            vouched = [loop.turns for loop in loops]
            notify("WATCHDOG=1")


async def report_status(describe: Callable[[], str]) -> None:
    """Until cancelled. Keeps the line in `systemctl status` current."""
    shown = ""
    while True:
        if (status := describe()) != shown:
            notify(f"STATUS={status}")
            shown = status
        await asyncio.sleep(_LOOK_S)
