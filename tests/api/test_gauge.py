"""bmsd.Gauge, as its page describes it."""

import math
import re
import shutil
import subprocess
import sys
from dataclasses import asdict
from itertools import islice
from operator import attrgetter

import numpy as np
import pytest

import bmsd
from bmsd.simulators.pack import Scenario, simulate
from tests.helpers.python_page import EXAMPLE, PAGE, agrees_with_replay
from tests.helpers.support import DATA, ROOT

STEP = {"duration_s": 60, "current_a": -12.5, "cell_voltages_v": [3.7, 3.71], "temperatures_c": [21.5]}


def test_the_pages_example_runs_and_loads_no_input_or_output_library():
    code = f"{EXAMPLE}\nimport sys; print(*sys.modules)"
    done = subprocess.run([sys.executable, "-c", code], cwd=ROOT, capture_output=True, text=True, check=True)
    heavy = {"can", "cantools", "aiomqtt", "paho", "aiohttp", "prometheus_client", "click", "scipy", "torch"}
    assert "numpy" in done.stdout.split()
    assert not heavy & set(done.stdout.split())


def test_the_state_has_all_that_the_page_names():
    state = bmsd.Gauge("nmc", 100, 2).step(**STEP)
    rows = re.findall(r"^\| (`.*?) \|", PAGE.partition("## Read the state")[2], re.MULTILINE)
    names = re.findall(r"`(.*?)`", " ".join(rows))
    assert len(attrgetter(*names)(state)) >= 14
    assert isinstance(state, bmsd.PackState)
    assert 0.3 < state.soc < 0.7
    assert math.isnan(state.soh)


@pytest.mark.parametrize("sensors", [0, 3, 6])
def test_agrees_with_replay_on_the_same_rows(sensors, tmp_path):
    agrees_with_replay(sys.executable, tmp_path, sensors)


@pytest.mark.parametrize("cell", ["nmc", "cell.json"])
def test_a_loaded_gauge_continues_exactly_without_its_profiles_file(cell, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(DATA / "profile-v1.json", "cell.json")
    unbroken, gauge = (bmsd.Gauge(cell, 100, 2, initial_soc=0.7) for _ in range(2))
    (tmp_path / "cell.json").unlink()
    for number, step in enumerate(islice(simulate(Scenario(cells=2)), 200)):
        if number % 45 == 0:
            gauge = bmsd.Gauge.load(gauge.save())
        row = step.duration_s, step.current_a, step.voltage_v, step.temperature_c
        np.testing.assert_equal(asdict(gauge.step(*row)), asdict(unbroken.step(*row)))


def test_a_gauge_saved_in_the_first_format_loads(caplog):
    state = bmsd.Gauge.load((DATA / "gauge-v1.bin").read_bytes()).step(0, None, None)
    assert not caplog.records
    assert state.totals.discharged_ah == pytest.approx(20)
    assert state.cells.soc == pytest.approx([0.685, 0.676], abs=0.002)


def test_a_gauge_that_learned_its_pack_in_release_0_2_0_goes_on_from_there(caplog):
    state = bmsd.Gauge.load((DATA / "gauge-v1-learned.bin").read_bytes()).step(60, -15, [3.29, 3.29], [25])
    assert not caplog.records
    assert (state.soc, state.soh) == pytest.approx((0.6895, 0.86), abs=0.001)
    assert state.learning.stage == "learning"


def test_an_impossible_reading_is_unknown_and_so_is_the_soc_after_a_long_gap():
    gauge = bmsd.Gauge("nmc", np.float32(100), np.int64(2))
    gauge.step(**STEP)
    glitch = gauge.step(1, 1e9, np.array([3.7, 65.535]), [None, -273])
    assert np.isnan([glitch.current_a, glitch.cells.voltage_v[1], glitch.temperature_c]).all()
    assert math.isnan(gauge.step(86400, None, None, []).soc)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"cell": "lpf"}, "did you mean 'lfp'"),
        ({"cell": "missing.json"}, "missing.json"),
        ({"cell": None}, "cell must be"),
        ({"capacity_ah": None}, "Ah on the label"),
        *(({"capacity_ah": value}, "capacity_ah must be") for value in (0, math.nan, "280", True)),
        *(({"cells": value}, "cells must be") for value in (0, 2.5, 10**6)),
        ({"initial_soc": 80}, "initial_soc must be a number from 0 to 1"),
        ({"estimator": "ukf"}, "did you mean 'aukf'"),
    ],
)
def test_a_bad_setting_names_its_cause(change, cause):
    with pytest.raises(ValueError, match=cause):
        bmsd.Gauge(**{"cell": "lfp", "capacity_ah": 280} | change)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        *(({"duration_s": value}, "duration_s must be") for value in (-1, math.nan, math.inf, None)),
        *(({"current_a": value}, "current_a") for value in ("12", math.inf, [1, 2], {})),
        ({"cell_voltages_v": [3.7]}, "holds 1 voltages, but the gauge has cells=2"),
        ({"cell_voltages_v": [3700, None]}, "in V"),
        ({"cell_voltages_v": [[3.7, 3.7]]}, "takes finite numbers"),
        ({"temperatures_c": [295]}, "°C"),
    ],
)
def test_a_bad_step_names_its_cause_and_changes_nothing(change, cause):
    gauge = bmsd.Gauge("nmc", 100, 2)
    before = gauge.save()
    with pytest.raises(ValueError, match=cause):
        gauge.step(**STEP | change)
    assert gauge.save() == before


def test_bytes_that_are_no_whole_gauge_are_refused():
    data = bmsd.Gauge("nmc", 100).save()
    for bad, cause in [
        ("gauge.bin", "not a str"),
        (b"", "not a saved gauge"),
        (data.replace(b" 1\n", b" 2\n", 1), "upgrade bmsd"),
        *((data[:end], "damaged") for end in (20, len(data) // 2, -1)),
        *((data[:at] + bytes([data[at] ^ 1]) + data[at + 1 :], "damaged") for at in (30, 400)),
    ]:
        with pytest.raises(ValueError, match=cause):
            bmsd.Gauge.load(bad)
