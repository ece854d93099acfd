"""bmsd init and bmsd check, as a new user meets them."""

import json
import os
import pty
import shutil
import subprocess
import tomllib
from types import SimpleNamespace

import can
import pytest

from bmsd.inputs.can.detection.verdicts import interface_verdicts
from bmsd.inputs.can.settings import BusSettings
from tests.helpers.live import SerialAdapter, mosquitto, pack, process
from tests.helpers.support import BMSD, DATA, bmsd, free_port, shared
from tests.inputs.can.detection.test_detection import JK, JK_CELLS

NO_INPUT = {"stdin": subprocess.DEVNULL}


@pytest.fixture(scope="module")
def race_car(tmp_path_factory):
    """Its folder, a log, and what init said."""
    folder = tmp_path_factory.mktemp("race_car")
    shutil.copy(shared("can/uwaterloo/2024CAR.dbc"), folder / "my car.dbc")
    log = shared("can/uwaterloo/pitt-regen.log.gz")
    done = bmsd("init", "--dbc", "my car.dbc", "--log", log, "--capacity-ah", 35.6, cwd=folder, **NO_INPUT)
    return folder, log, done.stdout


def test_init_writes_a_short_config_that_check_passes(race_car):
    folder, log, said = race_car
    text = (folder / "bmsd.toml").read_text()
    (pack,) = tomllib.loads(text)["pack"]
    assert (pack["cell"], pack["cells"], pack["can"]["dbc"]) == ("nmc", 140, "my car.dbc")
    assert pack["signals"]["current"] == {"signal": "IVT_I", "positive": "discharge"}
    assert pack["signals"]["cell_voltages"] == "VoltageCell{n}"
    assert "the voltage sags on discharge" in said
    assert said.endswith("wrote bmsd.toml. Next: bmsd check, then bmsd run\n")
    assert "a proposal" in text
    assert len(text.splitlines()) < 30
    checked = bmsd("check", "--config", folder / "bmsd.toml", "--log", log).stdout
    assert "140 of 140, 2.975 to 3.736 V" in checked
    assert "-154.7 to 54.07 A" in checked
    assert "ok    sign" in checked


def test_check_finds_a_reversed_sign_a_wrong_chemistry_and_a_missing_signal(race_car, tmp_path):
    folder, log, _ = race_car
    text = (folder / "bmsd.toml").read_text().replace("my car.dbc", str(folder / "my car.dbc"))
    (tmp_path / "x.toml").write_text(text.replace('"discharge"', '"charge"'))
    assert "FAIL  sign" in bmsd("check", "--config", tmp_path / "x.toml", "--log", log, status=2).stdout
    (tmp_path / "y.toml").write_text(text.replace('"nmc"', '"lto"'))
    assert (
        "check the chemistry" in bmsd("check", "--config", tmp_path / "y.toml", "--log", log, status=2).stdout
    )
    at_rest = shared("can/uwaterloo/toronto-rest.log.gz")
    said = bmsd("check", "--config", tmp_path / "x.toml", "--log", at_rest, status=2).stdout
    assert "no reading of IVT_Result_I.IVT_I" in said


def test_replay_needs_no_config_and_names_a_corrupt_measurement():
    log, dbc = (shared(f"can/uwaterloo/{name}") for name in ("april30-corrupt.log.gz", "2024CAR.dbc"))
    done = bmsd("replay", log, "--dbc", dbc, "--cell", "nmc", "--capacity-ah", 35.6, "--json")
    figures = json.loads(done.stdout)
    assert (figures["cells"], figures["discharged_ah"]) == (140, pytest.approx(0.55876, rel=0.02))
    assert abs(figures["soc_last"] - figures["soc_first"]) < 0.1
    assert "CurrentBusHV; positive is discharge" in done.stderr
    assert "corrupt" in done.stderr.replace(str(log), "")


def test_init_names_all_that_it_needs_and_replaces_nothing(tmp_path):
    words = ("init", "--device", "pylontech", "--seconds", 0, "--out", tmp_path / "x.toml")
    errors = bmsd(*words, status=2, **NO_INPUT).stderr
    assert all(f"needs {flag}:" in errors for flag in ("--cells", "--cell", "--capacity-ah"))
    assert not list(tmp_path.iterdir())
    (tmp_path / "x.toml").write_text("mine")
    assert "--force" in bmsd(*words, status=2, **NO_INPUT).stderr
    assert (tmp_path / "x.toml").read_text() == "mine"


def test_init_asks_on_a_terminal():
    keyboard, terminal = pty.openpty()
    os.write(keyboard, b"15\nLFP\nmany\n100\n")
    try:
        done = bmsd("init", "--device", "pylontech", "--seconds", 0, "--out", "-", stdin=terminal)
    finally:
        os.close(keyboard)
        os.close(terminal)
    (pack,) = tomllib.loads(done.stdout)["pack"]
    assert (pack["cells"], pack["cell"], pack["capacity_ah"]) == (15, "lfp", 100)


def test_a_live_bus_is_recognised_without_a_frame_being_sent(tmp_path):
    frames = [
        can.Message(tenth / 10, int(text[:-17], 16), len(text) > 20, data=bytes.fromhex(text[-16:]))
        for tenth in range(20)
        for text in JK + JK_CELLS
    ]
    with SerialAdapter() as adapter:
        words = [
            "init",
            "--interface",
            "slcan",
            "--channel",
            adapter.channel,
            "--seconds",
            6,
            "--capacity-ah",
            280,
        ]
        with process([*BMSD, *words], cwd=tmp_path, **NO_INPUT) as init:
            adapter.play(frames)
            assert init.wait(120) == 0
        assert not [command for command in adapter.commands() if command[:1] in b"tTrR"]
        (pack,) = tomllib.loads((tmp_path / "bmsd.toml").read_text())["pack"]
        assert b"O" not in adapter.commands()
        assert (pack["can"]["bitrate"], pack["can"]["options"]) == (250000, {"listen_only": True})
        assert (pack["can"]["device"], pack["cells"], pack["cell"]) == ("jk", 8, "lfp")
        assert (
            "silent for"
            in bmsd("check", "--config", tmp_path / "bmsd.toml", "--seconds", 0.2, status=2).stdout
        )


def test_an_adapter_that_is_not_there(tmp_path):
    words = ("init", "--interface", "slcan", "--channel", tmp_path / "gone", "--out", "-")
    assert bmsd(*words, status=2, **NO_INPUT).stderr.count("cannot read slcan") == 1
    config = tmp_path / "x.toml"
    config.write_text(pack(SimpleNamespace(channel=str(tmp_path / "gone"))))
    done = bmsd("check", "--config", config, status=2)
    assert done.stdout.count("cannot read slcan") == 1
    assert "cannot read slcan" not in done.stderr


def test_check_tries_the_broker(tmp_path):
    port = free_port()
    shutil.copy(DATA / "small.dbc", tmp_path)
    (tmp_path / "x.toml").write_text(
        (DATA / "small.toml").read_text() + f'[mqtt]\nhost = "127.0.0.1"\nport = {port}'
    )
    words = ("check", "--config", tmp_path / "x.toml", "--log", DATA / "small.log")
    with mosquitto(tmp_path, port):
        assert "ok    mqtt" in bmsd(*words).stdout
    with mosquitto(tmp_path, port, "allow_anonymous false"):
        assert "FAIL  mqtt" in bmsd(*words, status=2).stdout


@pytest.mark.parametrize(
    ("bus", "modes", "grade", "advice"),
    [
        ({"device": "bmw-i3"}, [], "warn", "listen-only on"),
        ({"device": "bmw-i3"}, ["LISTEN-ONLY"], "ok", "on"),
        ({"device": "nissan-leaf", "poll": True}, ["FD", "LISTEN-ONLY"], "FAIL", "listen-only off"),
        ({"device": "nissan-leaf", "poll": True}, [], "ok", "off"),
        ({"device": "jk"}, ["LISTEN-ONLY"], "warn", "listen-only off"),
    ],
)
def test_listen_only_advice(bus, modes, grade, advice, tmp_path, monkeypatch):
    """No virtual interface has a controller's modes, so a script answers for iproute2."""
    data = {"bittiming": {"bitrate": 500000}} | ({"ctrlmode": modes} if modes else {})
    answer = json.dumps([{"linkinfo": {"info_kind": "can", "info_data": data}}])
    (tmp_path / "ip").write_text(f"#!/bin/sh\necho '{answer}'\n")
    (tmp_path / "ip").chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path))
    *others, verdict = interface_verdicts(BusSettings.model_validate(bus))
    assert (verdict.grade, advice in verdict.text) == (grade, True)
    assert [other.subject for other in others] == ["bit rate"] * (bus["device"] == "jk")
