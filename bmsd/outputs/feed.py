"""The hand-over from a pack's engine to the outputs."""

import asyncio
from collections import deque
from dataclasses import replace
from datetime import datetime

import numpy as np

from bmsd.estimation.state import Event, PackState

MAX_WAITING_EVENTS = 100


class Feed:
    """Holds only the newest state, so that a slow output skips states and never queues them."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.newest: tuple[datetime, PackState] | None = None
        self.events: deque[tuple[datetime, Event]] = deque(maxlen=MAX_WAITING_EVENTS)
        self.changed = asyncio.Event()

    @property
    def online(self) -> bool:
        return self.newest is not None and self.newest[1].online

    def put(self, time: datetime, state: PackState) -> None:
        self.newest = time, state if state.online else _without_soc(state)
        self.events.extend((time, event) for event in state.events)
        self.changed.set()


def _without_soc(state: PackState) -> PackState:
    """Without data the engine's SOC is only a memory, and must not pass for the present one."""
    unknown = np.full_like(state.cells.soc, np.nan)
    cells = replace(state.cells, soc=unknown, soc_std=unknown)
    return replace(state, soc=np.nan, soc_std=np.nan, display_soc=np.nan, cells=cells)
