"""Each guide is followed to its end."""

import json
import os
import re
import shutil
import socket
import subprocess
import termios
from datetime import UTC, datetime, timedelta
from pathlib import Path

import click
import pytest
import yaml

from bmsd.cell.profile import load_profile
from bmsd.simulators.frames import encode
from bmsd.simulators.laboratory import write_records
from bmsd.simulators.pack import Scenario, VirtualPack, simulate
from bmsd.simulators.schedules import daily_cycles
from tests.docs.reader import Reader, blocks
from tests.helpers import live
from tests.helpers.support import BMSD, ROOT, eventually, needs_torch, program

GUIDES = ROOT / "docs/guides"


@pytest.fixture
def reader(tmp_path):
    with Reader(tmp_path) as reader:
        yield reader


def state(reader):
    return json.loads(reader.get("/api/state"))["packs"][0]["state"]


def test_every_guide_has_its_test_and_hides_no_command():
    for page in GUIDES.glob("*.md"):
        if page.stem != "python":  # its examples are run with the tests of the Python API
            assert f"test_{page.stem.replace('-', '_')}" in globals()
            assert not re.search(r"(?m)^( +```|\n {4,}\S)", re.sub(r"(?ms)^```.*?^```", "", page.read_text()))


def test_install(tmp_path):
    ignored = shutil.ignore_patterns(".*", "__pycache__", "*.egg-info", "build", "dist")
    source = shutil.copytree(ROOT, tmp_path / "source", symlinks=True, ignore=ignored)
    ((_, script),) = blocks(GUIDES / "install.md")
    # The dependencies are lent to it, as test_install.py fetches them already.
    environment = os.environ | {"PYTHONPATH": str(Path(click.__file__).parents[1]), "PIP_COMPILE": "false"}
    command = ["bash", "-ec", f"{script}command -v bmsd"]
    done = subprocess.run(command, cwd=source, env=environment, capture_output=True, text=True, timeout=900)
    assert done.stdout.endswith(f"{source}/.venv/bin/bmsd\n"), done.stderr


def with_a_bus(reader, frames):
    adapter = reader.enter_context(live.SerialAdapter())
    far_end = os.open(adapter.channel, os.O_RDONLY | os.O_NOCTTY)
    reader.callback(os.close, far_end)
    reader.enter_context(adapter.playing(frames))
    reader.callback(termios.tcflush, far_end, termios.TCIFLUSH)  # or a player that nobody reads never ends
    return adapter


def test_car(reader):
    (reader.folder / "dbc").symlink_to(ROOT / "dbc")
    adapter = with_a_bus(reader, (frame for second in simulate(Scenario()) for frame in encode(second)))
    serial = f'interface = "slcan", channel = "{adapter.channel}", bitrate = 500000'
    reader.in_config[r'interface = "virtual", channel = "silent"'] = serial
    reader.follow("guides/car.md")
    assert eventually(lambda: state(reader)["discharge_limit_10s_a"]) <= 300


def with_a_bridge(reader, bridge, login="", settings="allow_anonymous true"):
    """A broker, and on it the virtual pack as that bridge publishes it."""
    reader.enter_context(live.mosquitto(reader.folder, reader.mqtt_port, settings))
    pack = f"--mqtt 127.0.0.1:{reader.mqtt_port} --bridge {bridge} --chemistry lfp --capacity-ah 280 {login}"
    reader.enter_context(live.process([*BMSD, "simulate", *pack.split()], cwd=reader.folder))


def test_home_assistant(reader):
    (reader.folder / "secret").write_text("your password")
    add_user = [program("mosquitto_passwd", "mosquitto"), "-c", "-b", "users", "bmsd", "your password"]
    subprocess.run(add_user, cwd=reader.folder, check=True)
    login = "--username bmsd --password-file secret"
    with_a_bridge(reader, "esphome", login, f"password_file {reader.folder}/users")
    reader.follow("guides/home-assistant.md")
    with live.Subscriber(reader.mqtt_port, lambda client: client.username_pw_set(*add_user[-2:])) as heard:
        entities = eventually(lambda: heard.last_json("homeassistant/device/bmsd_house/config"))["components"]
        assert {"Error bar", "Learning", "Energy in"} <= {entity["name"] for entity in entities.values()}
        assert eventually(lambda: heard.last_json("bmsd/house/state").get("display_soc_percent"))


def test_victron(reader):
    with_a_bridge(reader, "venus-serialbattery")
    reader.in_config[r"\[venus\]"] = "[venus]\nmax_error_bar_percent = 100"  # no time for a full charge
    reader.follow("guides/victron.md")
    with live.Subscriber(reader.mqtt_port) as heard:
        assert 0 < eventually(lambda: heard.last_json("bmsd/house/venus"))["Soc"] < 100


def test_history(reader):
    """Home Assistant's export has only the total voltage, while the config's bridge has every cell."""
    rows = ["entity_id,state,last_changed"]
    for step in daily_cycles(VirtualPack(Scenario("lfp", 1, 280)), 2, 0.2, 1.0):
        time = datetime(2025, 6, 1, tzinfo=UTC) + timedelta(seconds=step.time_s - step.duration_s)
        rows.append(f"sensor.jk_bms_current,{step.sensed_current_a.mean():.2f},{time.isoformat()}")
        rows.append(f"sensor.jk_bms_total_voltage,{16 * step.sensed_voltage_v[0]:.2f},{time.isoformat()}")
    (reader.folder / "history.csv").write_text("\n".join(rows))
    reader.follow("guides/history.md")
    assert load_profile(str(reader.folder / "house.json")).from_service


def test_laboratory_cell(reader):
    needs_torch()
    for record in write_records(reader.folder, "nmc", 3):
        record.rename(record.with_name(record.name.replace("_25c", "")))
    rows = (reader.folder / "cycle.csv").read_text().splitlines(keepends=True)
    (reader.folder / "drive.csv").write_text("".join(rows[:60]))
    reader.in_commands[r"^bmsd train"] = "bmsd train --effort 0.002"
    reader.follow("guides/laboratory-cell.md")
    assert "lstm-aukf" in (reader.folder / "compare.html").read_text()
    reader.type("bmsd check --seconds 0")


@pytest.fixture
def configured(reader, virtual):
    """A reader who comes from another guide."""
    shutil.copy(virtual / "pack.toml", reader.config)
    return reader


def test_status_page(configured):
    configured.follow("guides/status-page.md")


def test_inverters(configured):
    with configured.config.open("a") as config:
        config.write('[mqtt]\nhost = "broker"\n')
    configured.follow("guides/inverters.md")  # test_venus.py applies its recipes to a running daemon


def test_signal_k(configured):
    """Up to the server's door; test_signalk.py goes on from there."""
    configured.config.write_text(live.pack(with_a_bus(configured, live.steady_frames())))
    with socket.create_server(("127.0.0.1", configured.signalk_port)) as server:
        configured.follow("guides/signal-k.md")
        server.settimeout(60)
        with server.accept()[0] as client:
            assert client.recv(1024).startswith(b"GET /")


def test_service(configured, virtual):
    configured.type(f"bmsd replay {virtual / 'pack.log'} --state bmsd.state.db")
    (configured.folder / "etc/bmsd").mkdir(parents=True)
    shutil.copy(configured.config, configured.folder / "etc/bmsd")
    configured.follow("guides/service.md")
    assert (configured.folder / "etc/bmsd/bmsd.state.db").exists()
    assert (configured.folder / "etc/credstore/bmsd.mqtt-password").stat().st_mode & 0o777 == 0o600
    options = set(re.findall(r"(?<=[ `])--[a-z-]+", (GUIDES / "service.md").read_text())) - {"--out"}
    assert options <= set(re.findall(r"--[a-z-]+", (ROOT / "deploy/install.sh").read_text()))


def test_docker(configured):
    program("openssl", "openssl")
    configured.follow("guides/docker.md")
    chosen = re.findall(r"(?m)^(\w+)=\w{32}$", (configured.folder / ".env").read_text())
    assert set(chosen) == set(re.findall(r"\$\{(\w+):\?", (ROOT / "deploy/compose.yaml").read_text()))


def test_monitoring(configured):
    program("promtool", "prometheus")
    shutil.copy(ROOT / "deploy/prometheus/rules.yml", configured.folder)
    configured.follow("guides/monitoring.md")
    (job,) = yaml.safe_load((configured.folder / "prometheus.yml").read_text())["scrape_configs"]
    sources = yaml.safe_load((ROOT / "deploy/grafana/provisioning/datasources/bmsd.yml").read_text())
    # Grafana takes rates over four of these, and at Prometheus's default of a minute they would be empty.
    assert job.get("scrape_interval") == sources["datasources"][0]["jsonData"]["timeInterval"]


def test_the_examples_of_the_virtual_pack(reader):
    reader.in_commands["--duration 300"] = "--duration 120 --cells 4"
    reader.follow("reference/virtual-pack.md")
