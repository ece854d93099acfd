"""Read a folder of laboratory records (docs/accuracy.md describes it)."""

import csv
from pathlib import Path

import numpy as np

from bmsd.arrays import Floats
from bmsd.cell.equations import SECONDS_PER_HOUR
from bmsd.cell.fitting import Record


def index(folder: Path, cell: str, role: str) -> list[dict[str, str]]:
    with (folder / "index.csv").open(newline="") as file:
        return [entry for entry in csv.DictReader(file) if (entry["set"], entry["role"]) == (cell, role)]


def load(folder: Path, entry: dict[str, str]) -> Record:
    time_s, current_a, voltage_v, temperature_c, soc = np.loadtxt(
        folder / entry["file"], delimiter=",", skiprows=1, unpack=True
    )
    rate_c = current_a / float(entry["capacity_ah"])
    if entry["kind"] == "ocv":
        soc = _rescale_charge_branch(time_s, rate_c, soc)
    return Record(time_s, rate_c, voltage_v, temperature_c, soc)


def _rescale_charge_branch(time_s: Floats, rate_c: Floats, soc: Floats) -> Floats:
    """A few mA of offset make a slow charge count past full; squeeze it to end there."""
    turn = int(np.flatnonzero(rate_c < 0)[-1])
    charged = np.cumsum(rate_c[turn + 1 :] * np.diff(time_s[turn:])) / SECONDS_PER_HOUR
    if soc[turn] + charged[-1] <= 1:
        return soc
    return np.concatenate([soc[: turn + 1], soc[turn] + (1 - soc[turn]) * charged / charged[-1]])
