"""A real pack: the University of Waterloo's 140-cell Formula Student car."""

import json
import signal
import time
from datetime import datetime

import cantools
import numpy as np
import pytest

from bmsd.inputs.can.logs import read_frames
from tests.helpers import live
from tests.helpers.support import (
    RACE_CAR_CONFIG,
    bmsd,
    check_with_promtool,
    eventually,
    free_port,
    get,
    parse_metrics,
    read_csv,
    replay_json,
    shared,
)

MAPPED_IDS = {0x521, 0x18800401, 0x18C00401}


def write_config(folder, interface="socketcan", channel="can0", mqtt_port=1883, http_port=9470):
    dbc = shared("can/uwaterloo/2024CAR.dbc")
    (folder / "car.toml").write_text(RACE_CAR_CONFIG.format_map(locals()))
    return folder / "car.toml"


def test_cantools_alone_refuses_the_dbc():
    with pytest.raises(cantools.database.UnsupportedDatabaseFormatError):
        cantools.database.load_file(shared("can/uwaterloo/2024CAR.dbc"), strict=False)


@pytest.mark.parametrize("name", ["postregen-drive.log.gz", "pitt-regen.log.gz"])
def test_replay_gives_the_expected_values(name, tmp_path):
    expected = json.loads(shared("can/uwaterloo/expected.json").read_text())["captures"][name]
    out = tmp_path / "out.csv"
    figures = replay_json(shared(f"can/uwaterloo/{name}"), "--config", write_config(tmp_path), "--out", out)
    assert figures["charged_ah"] - figures["discharged_ah"] == pytest.approx(
        expected["net_charge_ah"], rel=0.02
    )
    for key in ("last_cell_v", "cell_v_min", "cell_v_max", "duration_s"):
        assert figures[key] == pytest.approx(expected[key], abs=0.001)
    *cells, pack = read_csv(out)[-141:]
    assert [row["cell"] for row in cells] == [str(cell) for cell in range(1, 141)]
    assert all(0 <= float(row["soc"]) <= 1 and 0 < float(row["soc_std"]) < 0.2 for row in cells)
    assert 20 < float(pack["temperature_c"]) < expected["temperature_c_max"]  # not the 0 °C placeholders


def test_a_stuck_current_is_named_and_moves_no_soc(tmp_path):
    config = write_config(tmp_path)
    config.write_text(config.read_text().replace("IVT_I", "CurrentBusHV"))
    done = bmsd("replay", shared("can/uwaterloo/michigan-stuck-current.log.gz"), "--config", config, "--json")
    figures = json.loads(done.stdout)
    assert "stuck" in done.stderr
    assert figures["soc_last"] == pytest.approx(figures["soc_first"], abs=0.05)
    for name in ("charged_ah", "discharged_ah"):
        assert figures[name] == pytest.approx(figures[f"total_{name}_last"], abs=1e-5)


def wait_for_a_steps_start(adapter, heard):
    """Replay's steps start with the capture. Steps that cut it elsewhere use other readings, which alone
    moves a cell's SOC by up to 0.01."""
    eventually(lambda: b"O" in adapter.commands() and len(heard.texts("bmsd/car/state")) > 3)
    stepped_s = datetime.fromisoformat(heard.last_json("bmsd/car/state")["time"]).timestamp()
    time.sleep((stepped_s - time.time()) % 1)


def test_live_on_a_bus_agrees_with_replay(tmp_path):
    capture = shared("can/uwaterloo/postregen-drive.log.gz")
    # slcan is read a byte at a time. A tenth of the other traffic keeps a busy machine from falling behind.
    frames = [
        frame
        for number, (_, frame) in enumerate(read_frames(capture, "can0"))
        if frame.arbitration_id in MAPPED_IDS or number % 10 == 0
    ]
    mqtt_port, http_port = free_port(), free_port()
    with (
        live.SerialAdapter() as adapter,
        live.mosquitto(tmp_path, mqtt_port),
        live.Subscriber(mqtt_port) as heard,
    ):
        config = write_config(tmp_path, "slcan", adapter.channel, mqtt_port, http_port)
        replayed = replay_json(capture, "--config", config)
        with live.daemon(config) as daemon:
            wait_for_a_steps_start(adapter, heard)
            adapter.play(frames)
            time.sleep(2.5)  # the last step closes, and the pack is not yet offline
            scrape = get(http_port, "/metrics")
            state, cells = heard.last_json("bmsd/car/state"), heard.last_json("bmsd/car/cells")
            heard.wait_for("bmsd/car/availability", "offline")
            daemon.send_signal(signal.SIGTERM)
            assert daemon.wait(30) == 0
        assert not [command for command in adapter.commands() if command[:1] in b"tTrRdDbB"], (
            "it sent a frame"
        )

    assert heard.texts("bmsd/car/availability") == ["offline", "online", "offline", "offline"]
    metrics = parse_metrics(scrape)
    for key, scale, metric, replayed_key, tolerance in [
        ("voltage_v", 1, "voltage_volts", "last_cell_v", 0.001),
        ("soc_percent", 100, "soc_ratio", "last_cell_soc", 0.01),
        ("soc_std_percent", 100, "soc_std_ratio", "last_cell_soc_std", 0.01),
    ]:
        scraped = [metrics[f"bmsd_cell_{metric}", "car", str(cell)] for cell in range(1, 141)]
        assert scraped == pytest.approx(replayed[replayed_key], abs=tolerance)
        assert np.divide(cells[key], scale) == pytest.approx(replayed[replayed_key], abs=tolerance)
    assert state["soc_percent"] / 100 == pytest.approx(replayed["soc_last"], abs=0.01)
    assert metrics["bmsd_pack_soc_ratio", "car", None] == pytest.approx(replayed["soc_last"], abs=0.01)
    assert state["soh_percent"] is None
    check_with_promtool(scrape)
