from itertools import islice

import numpy as np
import pytest

from bmsd.simulators.chemistry import CHEMISTRIES
from bmsd.simulators.pack import Scenario, simulate
from tests.live import SerialAdapter
from tests.support import bmsd, read_csv, replay_json


def test_its_log_replays_to_its_truth(virtual):
    figures = replay_json(virtual / "pack.log", "--config", virtual / "pack.toml")
    truth = read_csv(virtual / "truth.csv")
    assert figures["last_cell_v"] == pytest.approx([float(row["voltage_v"]) for row in truth[-4:]], abs=0.005)
    true_ah = sum(float(row["current_a"]) for row in truth[::4]) / 3600
    assert figures["charged_ah"] - figures["discharged_ah"] == pytest.approx(true_ah, rel=0.02)
    assert len({row["capacity_ah"] for row in truth}) == len({row["soc"] for row in truth[:4]}) == 4


def test_a_seed_repeats_itself(virtual, tmp_path):
    for seed, same in ((0, True), (1, False)):
        bmsd("simulate", "--cells", 4, "--duration", 120, "--seed", seed, "--out", tmp_path / "again.log")
        assert ((tmp_path / "again.log").read_text() == (virtual / "pack.log").read_text()) == same


def test_the_largest_pack(tmp_path):
    bmsd(
        "simulate", "--cells", 192, "--duration", 3, "--out", "p.log", "--config-out", "p.toml", cwd=tmp_path
    )
    assert None not in replay_json(tmp_path / "p.log", "--config", tmp_path / "p.toml")["last_cell_v"]


def test_sends_to_a_possibly_physical_bus_only_when_allowed():
    with SerialAdapter() as adapter:
        words = ["simulate", "--interface", "slcan", "--channel", adapter.channel, "--duration", 1]
        assert "--allow-physical-bus" in bmsd(*words, status=2).stderr
        assert adapter.commands() == []
        bmsd(*words, "--allow-physical-bus")
        assert sum(command.startswith(b"t680") for command in adapter.commands()) == 10


@pytest.mark.parametrize("name", CHEMISTRIES)
def test_a_cc_cv_cycle_reaches_both_limits_and_passes_neither(name):
    seconds = list(islice(simulate(Scenario(name, cells=3, load="cccv", soc=0.2)), 13000))
    voltage_v, chemistry = np.array([second.voltage_v for second in seconds]), CHEMISTRIES[name]
    assert voltage_v.min() == pytest.approx(chemistry.empty_v, abs=0.02)
    assert voltage_v.max() == pytest.approx(chemistry.full_v, abs=0.02)
    assert 0.97 < max(second.soc.max() for second in seconds) < 1.01
