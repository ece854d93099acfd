"""The hand-over from a pack's engine to the outputs."""

import asyncio
import math
from collections import deque
from collections.abc import Callable
from dataclasses import replace
from datetime import datetime
from time import monotonic

from bmsd.estimation.state import Alert, AlertChange, Event, PackState, Severity
from bmsd.outputs.history import History
from bmsd.outputs.view import BrokerHealth, Health, KnownSoc, Truth, View

MAX_WAITING_RECALIBRATIONS = 100
MAX_WAITING_ALERT_CHANGES = 1000

Waiting = deque[tuple[datetime, Event | AlertChange]]


class Feed:
    """Holds only the newest state, so that a slow output skips states and never queues them."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.newest: tuple[datetime, PackState] | None = None
        self.last_known: KnownSoc | None = None
        self.health: Health | None = None
        """None for a bank, which has no bus and no engine."""
        self.broker: BrokerHealth | None = None
        # Apart, so that routine recalibrations cannot push out an alert while the broker is away.
        self.recalibrations: Waiting = deque(maxlen=MAX_WAITING_RECALIBRATIONS)
        self.alert_changes: Waiting = deque(maxlen=MAX_WAITING_ALERT_CHANGES)
        self.changed = asyncio.Event()
        self.history = History()
        self.truth_at: Callable[[float], Truth | None] = lambda time_s: None
        self._truth: Truth | None = None
        self._put_s = -math.inf
        self._daemon_alerts: dict[str, Alert] = {}

    @property
    def online(self) -> bool:
        return self.newest is not None and self.newest[1].online

    def put(self, time: datetime, state: PackState) -> None:
        self.newest, self._put_s = (time, state), monotonic()
        self._truth = self.truth_at(state.time_s)
        self.history.add(state, self._truth.soc if self._truth else math.nan)
        if state.online and math.isfinite(state.soc):
            self.last_known = KnownSoc(time, state.soc)
        for event in state.events:
            self._queue(self.recalibrations, time, event)
        for change in state.findings.alert_changes:
            self._queue(self.alert_changes, time, change)
        self.changed.set()

    def set_alert(
        self, time: datetime, kind: str, message: str | None, severity: Severity = "warning"
    ) -> None:
        """An alert of the daemon's own, which None clears. Only a change makes an event."""
        before = self._daemon_alerts.pop(kind, None)
        if message is not None:
            alert = self._daemon_alerts[kind] = Alert(kind, None, severity, message)
            if before is None or before.severity != severity:
                self._queue(self.alert_changes, time, AlertChange(alert, True))
        elif before is not None:
            self._queue(self.alert_changes, time, AlertChange(before, False))

    def view(self) -> View:
        time, state = self.newest or (None, None)
        alerts = (*self._daemon_alerts.values(), *(state.findings.alerts if state else ()))
        gravest_first = tuple(sorted(alerts, key=lambda alert: alert.severity != "critical"))
        return View(
            self.name,
            time,
            state,
            self.last_known,
            gravest_first,
            self.health,
            self.broker,
            self._truth,
            monotonic() - self._put_s,
        )

    def _queue(self, waiting: Waiting, time: datetime, event: Event | AlertChange) -> None:
        if self.broker and len(waiting) == waiting.maxlen:
            self.broker = replace(self.broker, lost_events=self.broker.lost_events + 1)
        waiting.append((time, event))
        self.changed.set()
