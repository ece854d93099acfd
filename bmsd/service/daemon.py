"""The daemon: its packs, store and outputs, from start to a clean stop."""

import asyncio
import logging
import math
import signal
from collections.abc import AsyncIterator, Callable, Coroutine, Iterator
from contextlib import AsyncExitStack, asynccontextmanager
from pathlib import Path
from typing import Any

from bmsd.outputs.feed import Feed
from bmsd.outputs.mqtt.publisher import Mqtt
from bmsd.outputs.web import server
from bmsd.service import systemd
from bmsd.service.autosave import Autosave
from bmsd.service.bank import Bank
from bmsd.service.clocks import MonotonicClock, this_moment
from bmsd.service.config import Config
from bmsd.service.live_pack import LivePack
from bmsd.service.sources.links import Links
from bmsd.store.database import beside

log = logging.getLogger(__name__)


class Daemon:
    """Building one checks every file that the config names; nothing is opened before `running`."""

    def __init__(
        self,
        config: Config,
        source: str,
        clock: Callable[[], MonotonicClock] = MonotonicClock,
        store: Path | None = None,
    ) -> None:
        self._http = config.http
        self._links = Links(config)
        self.packs = [LivePack(pack, place, clock(), self._links) for pack, place in config.placed(source)]
        gauges = {pack.gauge.name: pack.gauge for pack in self.packs}
        self._autosave = Autosave(store, list(gauges.values())) if store else None
        self._banks = [Bank(bank.name, [gauges[name] for name in bank.packs]) for bank in config.bank]
        self._feeds = [pack.feed for pack in self.packs] + [bank.feed for bank in self._banks]
        retained = beside(store, ".mqtt.json") if store else None
        self._mqtt = Mqtt(config.mqtt, self._feeds, retained, config.venus) if config.mqtt else None
        self._signalk = None
        if config.signalk:
            from bmsd.outputs.signalk import SignalK  # aiohttp takes 8 MiB

            access = beside(store, ".signalk.json") if store else None
            self._signalk = SignalK(config.signalk, self._feeds, access)

    @asynccontextmanager
    async def running(self) -> AsyncIterator[str]:
        """Yields the HTTP server's URL. A task that fails ends the daemon, so that its supervisor knows."""
        async with AsyncExitStack() as stack:
            if self._autosave:
                stack.push_async_callback(self._autosave.close)
                self._autosave.load()
            else:
                for pack in self.packs:
                    pack.gauge.resume(None, this_moment())
            url = await stack.enter_async_context(server.serving(self._http, self._feeds))
            log.info("serving %s/ and %s/metrics", url, url)
            async with asyncio.TaskGroup() as group:
                tasks = [group.create_task(job) for job in self._jobs()]
                systemd.notify("READY=1")
                yield url
                systemd.notify("STOPPING=1")
                for task in tasks:
                    task.cancel()
                # Not after a failure, which may have left an engine in the middle of a step.
                if self._autosave:
                    await self._autosave.save()
        log.info("stopped")

    def _jobs(self) -> Iterator[Coroutine[Any, Any, None]]:
        if self._autosave:
            yield self._autosave.run()
        yield from (pack.run(self._autosave) for pack in self.packs)
        yield from self._links.jobs()
        yield from (bank.run() for bank in self._banks)
        if self._mqtt:
            yield self._mqtt.run()
        if self._signalk:
            yield self._signalk.run()
        yield systemd.feed_watchdog(self.packs)
        yield systemd.report_status(lambda: "; ".join(map(_status, self._feeds)))


def _status(feed: Feed) -> str:
    view = feed.view()
    words = [f"{view.name}: {'online' if view.online else 'offline'}"]
    if view.state and view.online and math.isfinite(view.state.soc):
        words.append(f"SOC {view.state.soc:.0%}")
    return ", ".join(words + list(dict.fromkeys(alert.kind for alert in view.alerts)))


def stop_on_signal() -> asyncio.Event:
    stop = asyncio.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        asyncio.get_running_loop().add_signal_handler(number, stop.set)
    return stop
