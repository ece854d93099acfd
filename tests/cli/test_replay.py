"""What `bmsd replay` prints and writes."""

import gzip
import json
import math
import subprocess
import sys
from dataclasses import replace

import pytest

from bmsd.estimation.engine import Engine
from bmsd.estimation.spec import PackSpec
from bmsd.estimation.state import Alert, Energy, Event, Findings, PowerLimits
from bmsd.reports.states_csv import COLUMNS, StatesCsv
from bmsd.reports.summary import Summary
from bmsd.reports.wording import as_text
from tests.helpers.support import DATA, ROOT, bmsd, read_csv, replay_json, sample, shared

CLEAN = (DATA / "cycler.csv").read_text()
CELL = ("--cell", "nmc", "--capacity-ah", 3)


def test_replay_gives_a_row_for_each_row_and_keeps_unknown_empty(tmp_path):
    (tmp_path / "in.csv").write_text(CLEAN.replace("3.801", "").replace("0.75", ""))
    figures = replay_json(tmp_path / "in.csv", *CELL, "--estimator", "aukf", "--out", tmp_path / "out.csv")
    assert figures["discharged_ah"] == pytest.approx(1.5 * 1200.5 / 3600)
    assert (figures["charged_ah"], figures["cell_v_min"], figures["last_cell_v"]) == (0, 3.722, [3.785])
    rows = read_csv(tmp_path / "out.csv")
    assert [row["time_s"] for row in rows] == ["0", "600", "1200", "1800.5", "2400", "3000"]
    assert {(row["cell"], row["soh"], row["estimator"]) for row in rows} == {("1", "", "aukf")}
    assert (rows[2]["voltage_v"], rows[4]["current_a"]) == ("", "")
    assert float(rows[4]["soc_std"]) > 0.15  # ten minutes of unknown current
    assert float(rows[0]["capacity_ah"]) == pytest.approx(3, rel=0.01)  # the label, until it is measured


def test_a_failed_replay_keeps_the_earlier_output(tmp_path):
    (tmp_path / "in.csv").write_text(CLEAN + "oops\n")
    (tmp_path / "out.csv").write_text("earlier")
    bmsd("replay", tmp_path / "in.csv", *CELL, "--out", tmp_path / "out.csv", status=2)
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {
        "in.csv": CLEAN + "oops\n",
        "out.csv": "earlier",
    }


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ([], "which cell is this?"),
        (["--cell", "nmc"], "--capacity-ah"),
        ([*CELL, "--initial-soc", 80], "--initial-soc"),
        ([*CELL, "--initial-soc", "nan"], "not in the range 0 to 1"),
        (["--cell", "nmc", "--capacity-ah", "nan"], "not a finite number"),
        ([*CELL, "--estimator", "ekff"], "did you mean 'ekf'?"),
        ([*CELL, "--out", "in.csv"], "uses that file already"),
        ([*CELL, "--out", "nowhere/out.csv"], "cannot write it"),
        ([*CELL, "--out", "x", "--report", "x"], "uses that file already"),
        ([*CELL, "--unit", "current=mAh"], "did you mean 'mA'?"),
        ([*CELL, "--dbc", "car.dbc"], "is a table, not a CAN log"),
        ([*CELL, "--column", "amps"], "is not ROLE=TITLE"),
    ],
)
def test_bad_flags(words, message, tmp_path):
    (tmp_path / "in.csv").write_text(CLEAN)
    assert message in bmsd("replay", "in.csv", *words, status=2, cwd=tmp_path).stderr


def test_flags_reach_the_reader_and_guesses_reach_stderr(tmp_path):
    (tmp_path / "in.csv").write_text("when;flow;Spannung\n0;0;3,9\n0,5;1500;3,7\n")
    flags = ["--column", "time=when", "--column", "current=flow", "--unit", "time=h", "--unit", "current=ma"]
    done = bmsd("replay", tmp_path / "in.csv", *CELL, *flags, "--json")
    assert json.loads(done.stdout)["discharged_ah"] == 0.75
    assert "'flow' is positive when discharging" in done.stderr


@pytest.mark.parametrize("configured", [False, True])
def test_a_table_needs_none_of_the_heavy_libraries(configured, tmp_path):
    (tmp_path / "pack.toml").write_text((DATA / "small.toml").read_text().replace("virtual", "socketcan"))
    pack = ("--config", tmp_path / "pack.toml") if configured else CELL
    command = [
        sys.executable,
        "-X",
        "importtime",
        "-m",
        "bmsd",
        "replay",
        DATA / "cycler.csv",
        *map(str, pack),
    ]
    lines = subprocess.run(command, capture_output=True, text=True, check=True).stderr.splitlines()
    imported = {line.rpartition("|")[2].strip() for line in lines}
    assert "numpy" in imported
    assert not imported & {"aiohttp", "can", "cantools", "numpy.ma", "openpyxl", "scipy"}


def test_a_real_pack_replays_as_three_strings_of_twelve(tmp_path):
    with gzip.open(shared("cells/upc_pack/cycle03_wltp.csv.gz"), "rt") as file:
        (tmp_path / "full.csv").write_text("".join(next(file) for _ in range(30)))
    figures = replay_json(tmp_path / "full.csv", "--cell", "nmc", "--capacity-ah", 2.5, "--strings", 3)
    assert (figures["cells"], figures["strings"], len(figures["last_cell_v"])) == (36, 3, 36)
    assert figures["voltage_v_last"] == pytest.approx(50.3, abs=0.3)
    assert figures["soc_last"] > 0.95
    assert figures["capacity_ah_last"] == pytest.approx(7.5, rel=0.05)


def test_an_alert_is_warned_of_once(tmp_path):
    rows = (f"{10 * n},0,3.7,3.7,25,{80 if n // 100 % 2 else 25}\n" for n in range(500))
    (tmp_path / "hot.csv").write_text("time_s,current_a,v1,v2,t1,t2\n" + "".join(rows))
    done = bmsd("replay", tmp_path / "hot.csv", *CELL, "--json", "--out", tmp_path / "out.csv")
    (alert,) = json.loads(done.stdout)["alerts"]
    assert (done.stderr.count(alert["message"]), alert["active"]) == (1, False)
    flagged_s = [float(row["time_s"]) for row in read_csv(tmp_path / "out.csv") if row["alerts"]]
    assert flagged_s[0] == alert["time_s"] >= 1000
    assert flagged_s[-1] > 3000


def outputs(spec, voltage_v, tmp_path, **changes):
    step = replace(sample(voltage_v), lowest_v=min(voltage_v), highest_v=max(voltage_v))
    state, summary = replace(Engine(spec).step(step), **changes), Summary(spec)
    summary.add(step, state)
    with (tmp_path / "out.csv").open("w") as file:
        StatesCsv(file, spec.cells).write(state)
    return {row["cell"]: row for row in read_csv(tmp_path / "out.csv")}, summary.figures()


def test_each_figure_reaches_the_table_the_json_and_the_words(nmc, tmp_path):
    alerts = (Alert("weak", 2, "warning", "Cell 2 is weak."), Alert("hot", None, "critical", "It is hot."))
    rows, figures = outputs(
        PackSpec(nmc, 3, 2),
        [3.7, 3.8],
        tmp_path,
        bms_soc=0.25,
        energy=Energy(11, 12, 7200, math.nan),
        power_limits=PowerLimits((1, 2, 3), (4, 5, 6), (7, 8, 9), (10, 11, 12)),
        findings=Findings(2, 0.5, 0.1, alerts),
        events=(Event("rest", (1,), (0.01,)),),
    )
    want = {"bms_soc": 0.25, "acceptable_energy_wh": 12, "weakest_cell": 2, "balancing_gain_ah": 0.5}
    want |= {"charge_limit_2s_a": 1, "discharge_limit_30s_a": 6, "charge_limit_10s_w": 8}
    for name, value in want.items():
        assert (float(rows["pack"][name]), figures[f"{name}_last"], rows["1"][name]) == (value, value, "")
    assert (rows["pack"]["time_to_full_s"], figures["time_to_full_s_last"]) == ("", None)
    assert [(row["alerts"], row["events"]) for row in rows.values()] == [
        ("", "rest"),
        ("weak", ""),
        ("hot", ""),
    ]
    assert figures["events"] == [{"time_s": 0, "reason": "rest", "cells": [1], "soc_change": [0.01]}]
    for said in (
        "BMS's own SOC  25.0 %",
        "11.00 Wh left",
        "2.0 h to empty",
        "5.000 A (11.00 W) to dis",
        "is weak",
    ):
        assert said in as_text(figures)


@pytest.mark.parametrize(
    ("mode", "voltage_v", "labels", "lowest_v"),
    [("min_max", [3.7, 3.8], ["min", "max", "pack"], 3.7), ("pack_voltage", [3.7], ["mean", "pack"], None)],
)
def test_only_a_real_cell_has_a_number(mode, voltage_v, labels, lowest_v, nmc, tmp_path):
    rows, figures = outputs(PackSpec(nmc, 3, 4, voltages=mode), voltage_v, tmp_path)
    assert list(rows) == labels
    assert (rows["pack"]["mode"], figures["mode"], figures["cells"]) == (mode, mode, 4)
    assert (figures["cell_v_min"], figures["last_cell_v"]) == (lowest_v, [None] * 4)


def test_the_first_columns_keep_their_places():
    first = (
        "time_s,cell,voltage_v,current_a,temperature_c,soc,soc_std,capacity_ah,capacity_std_ah,soh,estimator"
    )
    assert ",".join(COLUMNS).startswith(first + ",")


def test_a_dated_file_replayed_in_two_parts_ends_where_the_whole_does(tmp_path):
    rows = [
        f"2025-03-04 10:{n:02}:00,{-1.5 * (n > 2)},{3.95 - 0.04 * (n > 2) - 0.005 * n:.3f}\n"
        for n in range(40)
    ]
    for name, part in (("whole", rows), ("one", rows[:20]), ("two", rows[20:])):
        (tmp_path / name).write_text("Time,current_a,voltage_v\n" + "".join(part))
    whole = replay_json(tmp_path / "whole", *CELL)
    for name in ("one", "two"):
        resumed = replay_json(tmp_path / name, *CELL, "--state", tmp_path / "state.db")
    for name in ("soc_last", "soc_std_last", "total_discharged_ah_last"):
        assert resumed[name] == pytest.approx(whole[name], abs=1e-4)


def test_a_config_gives_a_pack_table_its_strings(virtual, tmp_path):
    config = (virtual / "pack.toml").read_text().replace("cells = 4", "cells = 4\nstrings = 2")
    (tmp_path / "pack.toml").write_text(config)
    (tmp_path / "in.csv").write_text("time_s,current_a,v1,v2,v3,v4\n0,0,3.7,3.8,3.7,3.8\n")
    figures = replay_json(tmp_path / "in.csv", "--config", tmp_path / "pack.toml")
    assert (figures["strings"], figures["voltage_v_last"]) == (2, 7.5)


def test_a_log_replays_from_its_dbc_as_from_its_config(virtual):
    log, dbc = virtual / "pack.log", ROOT / "dbc" / "virtual_pack.dbc"
    found = replay_json(log, "--dbc", dbc, "--cell", "nmc", "--capacity-ah", 100, "--estimator", "aukf")
    told = replay_json(log, "--config", virtual / "pack.toml", "--estimator", "aukf")
    for name in ("cells", "discharged_ah", "last_cell_v", "soc_last"):
        assert found[name] == told[name]


def test_says_when_the_data_stops_before_the_file_does(tmp_path):
    rows = [f"{5000 + second},0.009,{3.8 if second < 100 else ''}\n" for second in range(140)]
    (tmp_path / "x.csv").write_text("time_s,current_a,voltage_v\n" + "".join(rows))
    assert (
        "missing for the last 40 s"
        in bmsd("replay", tmp_path / "x.csv", "--cell", "nmc", "--capacity-ah", 3).stderr
    )


def test_a_sensor_offset_at_rest_is_no_charge_with_a_time_to_full(nmc):
    engine = Engine(PackSpec(nmc, 100, 1))
    state = [engine.step(sample(3.8, 0.3, 10)) for _ in range(30)][-1]
    assert math.isnan(state.energy.time_to_full_s)
