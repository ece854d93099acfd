"""`bmsd run` as a process, with a real Mosquitto."""

import re
import signal
import socket
import subprocess
from functools import partial

import pytest

from bmsd.simulators import bridges
from bmsd.simulators.pack import Scenario
from tests.helpers import live
from tests.helpers.live import pack, traffic, write_config
from tests.helpers.support import bmsd, eventually, free_port, get, parse_metrics, program

AVAILABILITY = "bmsd/virtual/availability"


@pytest.mark.parametrize(
    ("stop", "status"), [(signal.SIGTERM, 0), (signal.SIGKILL, -9)], ids=["sigterm", "will"]
)
def test_every_pack_goes_offline_when_the_daemon_ends(stop, status, tmp_path):
    port, http_port = free_port(), free_port()
    boat = Scenario("lfp", cells=2)
    with (
        live.SerialAdapter() as first,
        live.SerialAdapter() as second,
        live.mosquitto(tmp_path, port),
        live.Subscriber(port) as heard,
    ):
        packs = pack(first, "car", timeout_s=300) + pack(second, "boat", boat, timeout_s=300)
        packs += '[[bank]]\nname = "both"\npacks = ["car", "boat"]\n'
        with live.daemon(write_config(tmp_path, packs, port, http_port)) as daemon:
            first.play(traffic(2))
            second.play(traffic(2, boat))
            for name, cells in (("car", 4), ("boat", 2)):
                heard.wait_for(f"bmsd/{name}/availability", "online")
                assert len(eventually(partial(heard.last_json, f"bmsd/{name}/cells"))["soc_percent"]) == cells
            heard.wait_for("bmsd/both/availability", "online")
            metrics = parse_metrics(get(http_port, "/metrics"))
            assert (
                metrics["bmsd_cell_voltage_volts", "car", "1"]
                > 3.6
                > metrics["bmsd_cell_voltage_volts", "boat", "1"]
            )
            members_ah = [metrics["bmsd_pack_capacity_ah", name, None] for name in ("car", "boat")]
            assert metrics["bmsd_pack_capacity_ah", "both", None] == pytest.approx(sum(members_ah), rel=0.2)
            daemon.send_signal(stop)
            assert daemon.wait(30) == status
        for name in ("car", "boat", "both"):
            heard.wait_for(f"bmsd/{name}/availability", "offline")
        with live.Subscriber(port) as latecomer:
            for name in ("car", "boat", "both"):
                latecomer.wait_for(f"bmsd/{name}/availability", "offline")
            assert not latecomer.texts("bmsd/car/state")


def test_a_silent_bus_leaves_nothing_stale(tmp_path):
    port, http_port = free_port(), free_port()
    with (
        live.SerialAdapter() as adapter,
        live.mosquitto(tmp_path, port),
        live.Subscriber(port) as heard,
        live.daemon(write_config(tmp_path, pack(adapter), port, http_port)),
    ):
        adapter.play(traffic(3))
        eventually(lambda: heard.texts(AVAILABILITY)[-2:] == ["online", "offline"])
        state = heard.last_json("bmsd/virtual/state")
        assert [state[key] for key in ("soc_percent", "display_soc_percent", "voltage_v", "current_a")] == [
            None
        ] * 4
        metrics = parse_metrics(get(http_port, "/metrics"))
        assert metrics["bmsd_pack_online", "virtual", None] == 0
        assert not [name for name, _, _ in metrics if re.search("(?<!last_known_)soc|volt|current", name)]
        assert metrics["bmsd_pack_last_known_soc_ratio", "virtual", None] == pytest.approx(0.7, abs=0.1)
        assert get(http_port, "/healthz") == "ok\n"
        adapter.play(traffic(3))
        heard.wait_for(AVAILABILITY, "online")


def test_waits_for_the_broker_and_reconnects(tmp_path):
    port, http_port = free_port(), free_port()
    config = write_config(tmp_path, pack(), port, http_port)
    with live.daemon(config) as daemon:
        eventually(lambda: "no MQTT" in config.with_suffix(".log").read_text())
        assert get(http_port, "/healthz") == "ok\n"
        for _ in range(2):  # each broker starts without retained messages
            with live.mosquitto(tmp_path, port), live.Subscriber(port) as heard:
                heard.wait_for(AVAILABILITY, "offline")
        daemon.terminate()
        assert daemon.wait(30) == 0


def test_stops_while_the_broker_hangs(tmp_path):
    port = free_port()
    with (
        live.mosquitto(tmp_path, port) as broker,
        live.Subscriber(port) as heard,
        live.daemon(write_config(tmp_path, pack(), port)) as daemon,
    ):
        heard.wait_for(AVAILABILITY, "offline")
        broker.send_signal(signal.SIGSTOP)
        daemon.terminate()
        assert daemon.wait(30) == 0


@pytest.mark.parametrize(
    ("password", "trust", "refusal"),
    [
        ("s3cret", 'ca_file = "cert.pem"', None),
        ("wrong", 'ca_file = "cert.pem"', "authorized"),
        ("s3cret", "", "certificate"),
    ],
    ids=["accepted", "wrong password", "unknown authority"],
)
def test_tls_and_password(password, trust, refusal, tmp_path):
    request = "req -x509 -newkey rsa:2048 -nodes -keyout key.pem -out cert.pem -subj /CN=test"
    request += " -addext subjectAltName=IP:127.0.0.1"
    subprocess.run(
        [program("openssl", "openssl"), *request.split()], cwd=tmp_path, check=True, capture_output=True
    )
    subprocess.run(
        [program("mosquitto_passwd", "mosquitto"), "-c", "-b", tmp_path / "users", "gauge", "s3cret"],
        check=True,
    )
    (tmp_path / "password").write_text(password + "\n")
    port = free_port()
    settings = f"certfile {tmp_path}/cert.pem\nkeyfile {tmp_path}/key.pem\npassword_file {tmp_path}/users"
    mqtt = f'tls = true\n{trust}\nusername = "gauge"\npassword_file = "password"\nprefix = "site/a"'
    config = write_config(tmp_path, pack(), port, mqtt=mqtt)

    def log_in(client):
        client.tls_set(str(tmp_path / "cert.pem"))
        client.username_pw_set("gauge", "s3cret")

    with (
        live.mosquitto(tmp_path, port, settings),
        live.Subscriber(port, log_in) as heard,
        live.daemon(config),
    ):
        if refusal:
            eventually(lambda: refusal in config.with_suffix(".log").read_text())
            assert not heard.messages
        else:
            heard.wait_for("site/a/virtual/availability", "offline")


def test_an_http_port_in_use_is_explained(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        config = write_config(tmp_path, pack(), free_port(), taken.getsockname()[1])
        error = bmsd("run", "--config", config, status=2).stderr
    assert "http.listen: cannot listen on 127.0.0.1:" in error
    assert "in use" in error


def test_a_pack_on_mqtt_needs_neither_aiohttp_nor_the_can_libraries(tmp_path):
    port, http_port = free_port(), free_port()
    config = write_config(
        tmp_path, bridges.config_toml(Scenario(), bridges.Esphome("node"), None), port, http_port
    )
    with live.mosquitto(tmp_path, port), live.daemon(config, ["PYTHONPROFILEIMPORTTIME=1"]):
        eventually(
            lambda: parse_metrics(get(http_port, "/metrics")).get(("bmsd_mqtt_connected", "virtual", None))
        )
    imported = {
        line.rpartition("|")[2].strip() for line in config.with_suffix(".log").read_text().splitlines()
    }
    assert "numpy" in imported
    assert not imported & {"aiohttp", "can", "cantools", "rich"}
