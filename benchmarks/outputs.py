"""What the outputs cost.

python -m benchmarks.outputs render
unshare -rn python -m benchmarks.outputs traffic    # 16 minutes; counts all of its own loopback
"""

import asyncio
import subprocess
import sys
import tempfile
import time
from itertools import islice
from pathlib import Path

import numpy as np

from bmsd.estimation.state import CellStates
from bmsd.outputs import payloads
from bmsd.simulators import frames
from bmsd.simulators.pack import Scenario, simulate
from tests import live
from tests.published import CELLS, SECRET, Outputs, feed_of, guard
from tests.support import get, program

_SETTLING_S, _WINDOW_S = 45, 900
_REQUESTS = 20


async def _longest_pause_s(done):
    longest_s = 0.0
    while not done:
        before_s = time.monotonic()
        await asyncio.sleep(0.001)
        longest_s = max(longest_s, time.monotonic() - before_s)
    return longest_s


def render():
    feed = feed_of(
        cells=CellStates(**{key: np.full(1000, values[0] / 0.99) for key, values in CELLS.items()})
    )
    with Outputs([feed]) as outputs:
        for route in ("/metrics", "/api/state"):
            get(outputs.port, route)
            done, started_s = [], time.process_time()
            watch = outputs.call(asyncio.ensure_future, _longest_pause_s(done))
            for _ in range(_REQUESTS):
                get(outputs.port, route)
            cpu_ms = 1000 * (time.process_time() - started_s) / _REQUESTS
            done.append(True)
            time.sleep(0.5)
            print(
                f"{route}, 1,000 cells: {cpu_ms:.0f} ms of CPU; longest pause {1000 * watch.result():.0f} ms"
            )
    started_s = time.process_time()
    for _ in range(_REQUESTS):
        payloads.cells_payload(feed.view()).model_dump_json()
    print(f"MQTT cells, 1,000 cells: {1000 * (time.process_time() - started_s) / _REQUESTS:.1f} ms of CPU")


def _loopback_bytes():
    (line,) = (line for line in Path("/proc/net/dev").read_text().splitlines() if "lo:" in line)
    return int(line.partition(":")[2].split()[0])


def _play(adapter, steps, seconds):
    adapter.play(frame for step in islice(steps, seconds) for frame in frames.encode(step))


def traffic():
    if "UP" in subprocess.check_output([program("ip", "iproute2"), "link", "show", "lo"], text=True):
        sys.exit("run this in a new network namespace: unshare -rn")
    subprocess.run([program("ip", "iproute2"), "link", "set", "lo", "mtu", "1400", "up"], check=True)
    scenario = Scenario(cells=16)
    steps = simulate(scenario)
    with tempfile.TemporaryDirectory() as name, live.SerialAdapter() as adapter:
        config = Path(name, "bmsd.toml")
        mqtt = 'host = "127.0.0.1"\ntls = true\nca_file = "cert.pem"\nlow_bandwidth = true\n'
        mqtt += f'username = "gauge"\npassword = "{SECRET}"\n'
        config.write_text(f"{frames.config_toml(scenario, 'slcan', adapter.channel)}[mqtt]\n{mqtt}")
        with live.mosquitto(Path(name), 8883, guard(Path(name))), live.daemon(config):
            _play(adapter, steps, _SETTLING_S)
            start_bytes = _loopback_bytes()
            _play(adapter, steps, _WINDOW_S)
            day_bytes = (_loopback_bytes() - start_bytes) * 86_400 / _WINDOW_S
            assert '"online":true' in get(9470, "/api/state")
    print(f"16 cells, low bandwidth, TLS, both ways with IP headers: {day_bytes / 1e6:.2f} MB a day")
    print(f"connecting, with discovery: {start_bytes / 1e3:.0f} kB")


if __name__ == "__main__":
    {"render": render, "traffic": traffic}[sys.argv[1]]()
