"""One pack in the daemon: its bus, decoder and engine."""

import asyncio
import logging
import math
from datetime import UTC, datetime

from bmsd.canbus.receiver import Receiver
from bmsd.canbus.sampler import VOLTAGE_TIMEOUTS
from bmsd.estimation.engine import Engine
from bmsd.estimation.sample import Sample
from bmsd.outputs.feed import Feed
from bmsd.service.assembly import pack_decoder, pack_spec
from bmsd.service.clocks import MonotonicClock
from bmsd.service.pack_config import PackConfig

log = logging.getLogger(__name__)

_DRAIN_INTERVAL_S = 0.1


class LivePack:
    def __init__(self, config: PackConfig, place: str, clock: MonotonicClock) -> None:
        spec = pack_spec(config, place)
        self._decoder = pack_decoder(config, spec, place)
        self._engine = Engine(spec)
        self._clock = clock
        self._until_check_s = VOLTAGE_TIMEOUTS * config.can.timeout_s
        self.receiver = Receiver(config.can, self._decoder.wants, clock.stamp)
        self.feed = Feed(config.name)
        self.turns = 0

    def wait_open(self, timeout_s: float) -> bool:
        return self.receiver.opened.wait(timeout_s)

    async def run(self) -> None:
        """Until cancelled."""
        self.receiver.start()
        try:
            while True:
                self.turns += 1
                now_s = self._clock.now_s()
                for time_s, frame in self.receiver.take():
                    await self._step(self._decoder.feed(time_s, frame))
                if math.isfinite(now_s):
                    await self._step(self._decoder.sampler.advance(now_s))
                await asyncio.sleep(_DRAIN_INTERVAL_S)
        finally:
            await asyncio.to_thread(self.receiver.stop)

    async def _step(self, samples: list[Sample]) -> None:
        for sample in samples:
            state = self._engine.step(sample)
            if state.online and not self.feed.online:
                log.info("%s: online", self.feed.name)
            elif self.feed.online and not state.online:
                log.warning(
                    "%s: offline, as its current or all its cell voltages have stopped", self.feed.name
                )
            if state.mismatch and not (self.feed.newest and self.feed.newest[1].mismatch):
                log.warning("%s: do not trust this estimate: %s", self.feed.name, state.mismatch)
            self.feed.put(datetime.now(UTC), state)

            self._until_check_s -= sample.duration_s
            if self._until_check_s <= 0:  # by now a healthy pack has sent everything once
                self._until_check_s = math.inf
                for trouble in self._decoder.troubles():
                    log.warning("%s: %s", self.feed.name, trouble)
            await asyncio.sleep(0)  # a backlog must not starve the outputs
