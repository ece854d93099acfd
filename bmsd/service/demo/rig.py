"""The demo's parts: the virtual pack on a virtual bus, the real daemon, and an embedded broker."""

import asyncio
import os
import socket
import time
import tomllib
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace

import can
from rich.console import Console
from rich.live import Live

from bmsd.errors import InputError, missing_extra
from bmsd.outputs.feed import Feed
from bmsd.outputs.view import Truth
from bmsd.outputs.web.server import CannotListenError
from bmsd.service.clocks import FrameClock
from bmsd.service.config import Config
from bmsd.service.daemon import Daemon, stop_on_signal
from bmsd.service.demo.view import render
from bmsd.simulators import frames
from bmsd.simulators.faults import Faults
from bmsd.simulators.pack import Scenario, Step, simulate

LOOPBACK = "127.0.0.1"
WEAK_CELL = 3
SCENARIO = Scenario(soc=0.9, health=(0.92, 0.96), faults=Faults(capacity={WEAK_CELL: 0.85}))
WRONG_GUESS = SCENARIO.soc - 0.2
_CHANNEL = "demo"
_MOST_AHEAD_S = 200
_PLAIN_INTERVAL_S, _LIVE_INTERVAL_S = 5.0, 0.25


class _Truths:
    """The simulation runs ahead of the daemon, so its last seconds are kept."""

    def __init__(self) -> None:
        self.steps: deque[Step] = deque(maxlen=2 * _MOST_AHEAD_S)

    def at(self, time_s: float) -> Step | None:
        if not self.steps or not self.steps[0].time_s - 1 < time_s < self.steps[-1].time_s + 1:
            return None
        return self.steps[min(max(round(time_s - self.steps[0].time_s), 0), len(self.steps) - 1)]

    def for_outputs(self, time_s: float) -> Truth | None:
        if (step := self.at(time_s)) is None:
            return None
        held_ah = step.soc * step.capacity_ah
        pack_soc = held_ah.min() / (held_ah.min() + (step.capacity_ah - held_ah).min())
        return Truth(float(pack_soc), step.soc, step.capacity_ah / SCENARIO.capacity_ah)


def run_demo(http_port: int, mqtt_port: int, speed: float, duration_s: float | None, cells: int) -> None:
    scenario = replace(SCENARIO, cells=cells)
    with _broker(mqtt_port) as mqtt_port:
        settings = tomllib.loads(frames.config_toml(scenario, "virtual", _CHANNEL))
        settings["pack"][0] |= {"name": "demo", "initial_soc": WRONG_GUESS}
        settings |= {
            "mqtt": {"host": LOOPBACK, "port": mqtt_port},
            "http": {"listen": f"{LOOPBACK}:{http_port}"},
        }
        try:
            asyncio.run(_run(Config.model_validate(settings), scenario, mqtt_port, speed, duration_s))
        except CannotListenError as error:
            raise InputError(f"{error}; {_another_port('--http-port')}") from None


def _another_port(flag: str) -> str:
    return f'choose another with {flag}, or 0 for any (with make: make demo ARGS="{flag} 0")'


@contextmanager
def _broker(port: int) -> Iterator[int]:
    try:
        from iotcore import Broker
    except ImportError:
        raise missing_extra("the demo needs its broker", "iotcore>=0.4,<0.5") from None
    try:
        with socket.create_server((LOOPBACK, port)) as probe:
            port = probe.getsockname()[1]
    except OSError as error:
        cause = os.strerror(error.errno or 0).lower()
        raise InputError(
            f"cannot listen on {LOOPBACK}:{port} ({cause}); {_another_port('--mqtt-port')}"
        ) from None
    with Broker(port, listen=LOOPBACK, max_payload_size=1 << 20):
        yield port


async def _run(
    config: Config, scenario: Scenario, mqtt_port: int, speed: float, duration_s: float | None
) -> None:
    stop = stop_on_signal()
    daemon = Daemon(config, "demo", FrameClock)
    (pack,) = daemon.packs
    truths = _Truths()
    pack.feed.truth_at = truths.for_outputs
    async with daemon.running() as url, asyncio.TaskGroup() as group:
        console = Console(highlight=False, markup=False)
        console.print(
            f"A virtual pack of {scenario.cells} worn NMC cells, at {speed:g} times real time. "
            f"Cell {WEAK_CELL} is weak.\n"
            f"bmsd is told they are new and {WRONG_GUESS:.0%} full, and sees only CAN. Ctrl-C stops.\n"
            f"  page     {url}/\n"
            f"  metrics  {url}/metrics\n"
            f"  MQTT     mosquitto_sub -h {LOOPBACK} -p {mqtt_port} -t 'bmsd/#' -v\n",
            soft_wrap=True,
        )
        await asyncio.to_thread(pack.wait_open, 10)
        tasks = [
            group.create_task(_play(scenario, pack.feed, truths, speed)),
            group.create_task(_show(console, pack.feed, truths)),
        ]
        with suppress(TimeoutError):
            await asyncio.wait_for(stop.wait(), duration_s)
        for task in tasks:
            task.cancel()


async def _play(scenario: Scenario, feed: Feed, truths: _Truths, speed: float) -> None:
    with can.Bus(_CHANNEL, "virtual", ignore_config=True, preserve_timestamps=True) as bus:
        started_s = time.monotonic()
        for second in simulate(scenario):
            truths.steps.append(second)
            for frame in frames.encode(second):
                bus.send(frame)
            await asyncio.sleep(max(started_s + second.time_s / speed - time.monotonic(), 0))
            # On a slow machine the simulation slows down rather than lose frames.
            if second.time_s - (feed.newest[1].time_s if feed.newest else 0) > _MOST_AHEAD_S:
                await asyncio.sleep(0.2)


async def _show(console: Console, feed: Feed, truths: _Truths) -> None:
    with Live(console=console, auto_refresh=False) as live:
        while True:
            state = feed.newest[1] if feed.newest else None
            truth = truths.at(state.time_s) if state and state.online else None
            if state is None or truth is None:
                await asyncio.sleep(_LIVE_INTERVAL_S)
                continue
            view = render(state, truth)
            if console.is_terminal:
                live.update(view, refresh=True)
            else:
                console.print(view)
            await asyncio.sleep(_LIVE_INTERVAL_S if console.is_terminal else _PLAIN_INTERVAL_S)
