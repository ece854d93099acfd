"""/metrics, built anew for each scrape so that an unknown value is absent rather than stale."""

import math
from collections.abc import Iterator, Sequence

from prometheus_client.core import GaugeMetricFamily
from prometheus_client.registry import Collector

from bmsd import __version__
from bmsd.outputs.feed import Feed
from bmsd.outputs.quantities import QUANTITIES


class PackCollector(Collector):
    def __init__(self, feeds: Sequence[Feed]) -> None:
        self._feeds = feeds

    def collect(self) -> Iterator[GaugeMetricFamily]:
        build = GaugeMetricFamily("bmsd_build_info", "The running version.", labels=["version"])
        build.add_metric([__version__], 1)
        yield build
        online = GaugeMetricFamily(
            "bmsd_pack_online", "Whether the pack's data is arriving.", labels=["pack"]
        )
        for feed in self._feeds:
            online.add_metric([feed.name], feed.online)
        yield online

        states = {feed.name: feed.newest[1] for feed in self._feeds if feed.newest}
        for quantity in QUANTITIES:
            description = f"{quantity.description}."
            packs = GaugeMetricFamily(f"bmsd_pack_{quantity.metric}", description, labels=["pack"])
            cells = GaugeMetricFamily(f"bmsd_cell_{quantity.metric}", description, labels=["pack", "cell"])
            for name, state in states.items():
                if math.isfinite(value := getattr(state, quantity.field)):
                    packs.add_metric([name], value)
                values = getattr(state.cells, quantity.field).tolist() if quantity.per_cell else []
                for cell, value in enumerate(values, 1):
                    if math.isfinite(value):
                        cells.add_metric([name, str(cell)], value)
            yield from (family for family in (packs, cells) if family.samples)
