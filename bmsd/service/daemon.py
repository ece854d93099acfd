"""The daemon: its packs and outputs, from start to a clean stop."""

import asyncio
import logging
import signal
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager

from bmsd.outputs import http
from bmsd.outputs.mqtt import MqttPublisher
from bmsd.service import systemd
from bmsd.service.clocks import MonotonicClock
from bmsd.service.config import Config
from bmsd.service.live_pack import LivePack

log = logging.getLogger(__name__)


class Daemon:
    """Building one checks every file that the config names; nothing is opened before `running`."""

    def __init__(
        self, config: Config, source: str, clock: Callable[[], MonotonicClock] = MonotonicClock
    ) -> None:
        self._http = config.http
        self.packs = [
            LivePack(pack, f"{source}: pack[{n}]", clock()) for n, pack in enumerate(config.pack, 1)
        ]
        self._publishers = (
            [MqttPublisher(config.mqtt, pack.feed) for pack in self.packs] if config.mqtt else []
        )

    @asynccontextmanager
    async def running(self) -> AsyncIterator[str]:
        """Yields the HTTP server's URL. A task that fails ends the daemon, so that its supervisor knows."""
        async with (
            http.serving(self._http, [pack.feed for pack in self.packs]) as url,
            asyncio.TaskGroup() as group,
        ):
            log.info("serving %s/metrics", url)
            tasks = [group.create_task(pack.run()) for pack in self.packs]
            tasks += [group.create_task(publisher.run()) for publisher in self._publishers]
            tasks.append(group.create_task(systemd.feed_watchdog(self.packs)))
            tasks.append(group.create_task(systemd.report_status(self._status)))
            systemd.notify("READY=1")
            yield url
            systemd.notify("STOPPING=1")
            for task in tasks:
                task.cancel()
        log.info("stopped")

    def _status(self) -> str:
        return ", ".join(
            f"{pack.feed.name}: {'online' if pack.feed.online else 'offline'}" for pack in self.packs
        )


def stop_on_signal() -> asyncio.Event:
    stop = asyncio.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        asyncio.get_running_loop().add_signal_handler(number, stop.set)
    return stop
