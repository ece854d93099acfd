"""For the tests of the outputs: a state with every field known, and the outputs running on it."""

import asyncio
import gc
import math
import subprocess
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace
from datetime import UTC, datetime

import numpy as np

from bmsd.estimation.state import (
    Alert,
    CellStates,
    Energy,
    Findings,
    Learning,
    Life,
    PackState,
    PowerLimits,
    Totals,
)
from bmsd.outputs.feed import Feed
from bmsd.outputs.mqtt.publisher import Mqtt
from bmsd.outputs.mqtt.settings import MqttSettings
from bmsd.outputs.view import Health
from bmsd.outputs.web import server as http
from bmsd.outputs.web.settings import HttpSettings
from tests.helpers.support import program

TIME = datetime(2026, 1, 2, 3, 4, 5, tzinfo=UTC)
SECRET = "hunter2-ß"
ALERT = Alert("cell_low_capacity", 2, "warning", "Cell 2 holds 15 % less than its neighbours.")
CELLS = {
    "voltage_v": [3.7, math.nan],
    "temperature_c": [20, 21],
    "soc": [0.5, 0.625],
    "soc_std": [0.02, 0.03],
    "capacity_ah": [90, 95],
    "capacity_std_ah": [2, 9],
    "soh": [0.9, math.nan],
    "resistance_ohm": [0.0012, 0.00025],
    "resistance_soh": [0.8, 0.75],
}
HEALTH = Health(True, 5000, 3, 2, 1, 0.25, 60, 0.125, True, 4)


def cells(count):
    return CellStates(
        **{key: np.resize(np.array(values, dtype=float), count) for key, values in CELLS.items()}
    )


STATE = PackState(
    *(0, "ekf", True, 7.4, -12.5, 20.5, 0.55, 0.025, 0.56, 80.5, 9, 0.9, cells(2), ()),
    bms_soc=0.6,
    temperature_min_c=19.5,
    temperature_max_c=23,
    learning=Learning("starting", "Charge to full once."),
    resistance_ohm=0.00145,
    resistance_soh=0.75,
    energy=Energy(320, 270, 12400.4, 9000),
    power_limits=PowerLimits((53, 52, 51), (203, 202, 201), (430, 420, 410), (1300, 1200, 1100)),
    life=Life(800, 1500, 900, 2000),
    totals=Totals(1000, 990, 7500, 7200, 11),
    findings=Findings(2, 1.5, 0.012, (ALERT,)),
)


def feed_of(name="boat", **changes):
    feed = Feed(name)
    feed.health = HEALTH
    feed.put(TIME, replace(STATE, **changes))
    return feed


def guard(folder):
    """Mosquitto's settings for TLS and the user `gauge`."""
    request = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout key.pem -out cert.pem"
    request += " -subj /CN=test -addext subjectAltName=IP:127.0.0.1"
    for command in (
        [program("openssl", "openssl"), *request.split()],
        [program("mosquitto_passwd", "mosquitto"), "-c", "-b", "users", "gauge", SECRET],
    ):
        subprocess.run(command, cwd=folder, check=True, capture_output=True)
    return f"certfile {folder}/cert.pem\nkeyfile {folder}/key.pem\npassword_file {folder}/users"


class Outputs:
    """The real outputs on a loop of their own, fed by the test instead of an engine."""

    def __init__(self, feeds, mqtt_port=None, retained_file=None, **mqtt):
        self._feeds, self._mqtt = feeds, None
        if mqtt_port:
            settings = MqttSettings.model_validate({"host": "127.0.0.1", "port": mqtt_port} | mqtt)
            self._mqtt = Mqtt(settings, feeds, retained_file)
        self._pool, self._serving = ThreadPoolExecutor(1), Future()

    def __enter__(self):
        self._ended = self._pool.submit(asyncio.run, self._run())
        self._loop, self._stop, self.url = self._serving.result(60)
        self.port = int(self.url.rpartition(":")[2])
        return self

    def __exit__(self, *_):
        if not self._ended.done():
            self._loop.call_soon_threadsafe(self._stop.set)
        self._ended.result(60)
        self._pool.shutdown()

    async def _run(self):
        stop, loop, errors = asyncio.Event(), asyncio.get_running_loop(), []
        loop.set_exception_handler(lambda _, context: errors.append(context))
        async with (
            http.serving(HttpSettings(listen="127.0.0.1:0"), self._feeds) as url,
            asyncio.TaskGroup() as group,
        ):
            task = group.create_task(self._mqtt.run() if self._mqtt else stop.wait())
            self._serving.set_result((loop, stop, url))
            await stop.wait()
            task.cancel()
        gc.collect()  # asyncio reports a forgotten error only now
        assert not errors

    def call(self, function, *arguments):
        async def on_the_loop():
            return function(*arguments)

        return asyncio.run_coroutine_threadsafe(on_the_loop(), self._loop).result(60)

    def put(self, feed, **changes):
        self.call(feed.put, TIME, replace(STATE, **changes))
