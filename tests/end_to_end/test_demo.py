import os
import signal
import socket
import subprocess

import pytest

from tests.helpers import live
from tests.helpers.support import BMSD, bmsd, check_with_promtool, eventually, free_port, get


def test_shows_estimates_and_serves_them():
    http_port, mqtt_port = free_port(), free_port()
    command = [*BMSD, "demo", "--http-port", http_port, "--mqtt-port", mqtt_port, "--speed", 200]
    with live.process(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as demo:
        with live.Subscriber(mqtt_port) as heard:
            heard.wait_for("bmsd/demo/availability", "online")
            # The wrong guess is 70 %, so only a lower SOC shows that the pack has been followed for a while.
            eventually(lambda: 0 < (heard.last_json("bmsd/demo/state").get("soc_percent") or 0) < 62)
            eventually(lambda: heard.texts("homeassistant/device/bmsd_demo/config"))
        scrape = get(http_port, "/metrics")
        demo.send_signal(signal.SIGINT)
        out, err = demo.communicate(timeout=30)
    assert (demo.returncode, err) == (0, "")
    assert f"http://127.0.0.1:{http_port}/metrics" in out
    errors = [float(words[6]) for words in map(str.split, out.splitlines()) if words[3:4] == ["±"]]
    assert (
        max(map(abs, errors[-8:])) < 8
    )  # it started 20 points wrong, on cells up to 20 % smaller than it was told
    with socket.create_server(("127.0.0.1", mqtt_port)):  # the broker has gone
        check_with_promtool(scrape)


@pytest.mark.parametrize(("flag", "other"), [("--http-port", "--mqtt-port"), ("--mqtt-port", "--http-port")])
def test_a_port_in_use_is_explained(flag, other):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        error = bmsd("demo", flag, taken.getsockname()[1], other, 0, status=2).stderr
    assert "already in use" in error
    assert f"choose another with {flag}" in error


def test_prints_in_an_ascii_locale():
    words = ["demo", "--http-port", 0, "--mqtt-port", 0, "--duration", 4]
    assert (
        "? is two standard deviations" in bmsd(*words, env=os.environ | {"PYTHONIOENCODING": "ascii"}).stdout
    )
