"""One pack in the daemon: the loop from its sources to its gauge."""

import asyncio
import logging
import math
import time
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime

from bmsd.estimation.sample import Sample
from bmsd.inputs.sampler import VOLTAGE_TIMEOUTS
from bmsd.outputs.view import Health
from bmsd.service.assembly import pack_spec
from bmsd.service.autosave import Autosave
from bmsd.service.clocks import MonotonicClock
from bmsd.service.pack_config import PackConfig
from bmsd.service.pack_gauge import PackGauge
from bmsd.service.sources.links import Links

log = logging.getLogger(__name__)

_DRAIN_INTERVAL_S, _SLOW_DRAIN_INTERVAL_S = 0.25, 0.5
_SLOW_CHECK_S = 75.0


class LivePack:
    def __init__(self, config: PackConfig, place: str, clock: MonotonicClock, links: Links) -> None:
        spec = pack_spec(config, place)
        self._input = links.pack_input(config, spec, place, clock)
        self._clock = clock
        self._drain_interval_s = _DRAIN_INTERVAL_S if config.buses else _SLOW_DRAIN_INTERVAL_S
        self._until_check_s = _SLOW_CHECK_S if config.is_slow else VOLTAGE_TIMEOUTS * config.timeout_s
        self._steps, self._step_time_s, self._data_age_s = 0, 0.0, math.nan
        self.gauge = PackGauge(config.name, spec)
        self.feed = self.gauge.feed
        self.turns = 0

    def wait_open(self, timeout_s: float) -> bool:
        return self._input.wait_open(timeout_s)

    async def run(self, autosave: Autosave | None) -> None:
        """Until cancelled."""
        self._input.start()
        # Its own, as a large pack's step would hold up the event loop, and a name look-up the shared pool.
        thread = ThreadPoolExecutor(1, f"estimate-{self.feed.name}")
        try:
            while True:
                self.turns += 1
                for sample in self._input.take(self._clock.now_s()):
                    await self._step(sample, thread)
                self.feed.health = self._health(autosave)
                wait_s = min(self._clock.wait_s(self._input.step_end_s), self._drain_interval_s)
                await asyncio.sleep(0 if self._input.behind else wait_s)
        finally:
            thread.shutdown(wait=False)
            await asyncio.to_thread(self._input.stop)

    async def _step(self, sample: Sample, thread: ThreadPoolExecutor) -> None:
        started_s = time.perf_counter()
        state = await asyncio.wrap_future(thread.submit(self.gauge.estimate, sample))
        self.gauge.accept(state, sample.duration_s, datetime.now(UTC))
        self._steps += 1
        self._step_time_s += time.perf_counter() - started_s
        heard = sample.fresh.any() or sample.charged_ah + sample.discharged_ah > 0
        self._data_age_s = 0.0 if heard else self._data_age_s + sample.duration_s

        self._until_check_s -= sample.duration_s
        if self._until_check_s <= 0:  # by now a healthy pack has sent everything once
            self._until_check_s = math.inf
            for trouble in self._input.faults():
                log.warning("%s: %s", self.feed.name, trouble)

    def _health(self, autosave: Autosave | None) -> Health:
        counters = self._input.counters
        return Health(
            bus_open=all(self._input.buses.values()),
            frames=counters.frames,
            decode_errors=counters.decode_errors,
            error_frames=counters.error_frames,
            dropped_frames=counters.dropped_frames,
            data_age_s=self._data_age_s,
            steps=self._steps,
            step_time_s=self._step_time_s,
            store_ok=autosave.ok if autosave else None,
            store_saves=autosave.saves if autosave else None,
        )
