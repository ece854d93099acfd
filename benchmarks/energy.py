"""The Wh that bmsd says are left at half charge, against what real cells then delivered.

Run it after score.py, with the same --work, which holds the fitted profiles.
"""

import argparse
import csv
from pathlib import Path

import numpy as np
import score

from bmsd.cell.equations import SECONDS_PER_HOUR
from bmsd.cell.profile import load_profile
from bmsd.estimation.engine import Engine
from bmsd.estimation.sample import Sample
from bmsd.estimation.spec import Limits, PackSpec

DRIVES = ("us06", "fuds", "dyn")
LEAD_IN_S = 600


def samples(rows):
    """Of one cell. The reference SOC stays behind."""
    durations_s = np.diff(rows["time_s"], prepend=rows["time_s"][0]).tolist()
    for duration_s, (time_s, current_a, voltage_v, temperature_c) in zip(
        durations_s, rows[list(score.INPUTS)].tolist(), strict=True
    ):
        charge_ah = current_a * duration_s / SECONDS_PER_HOUR
        yield Sample(
            time_s=time_s,
            duration_s=duration_s,
            current_a=current_a,
            charged_ah=max(charge_ah, 0.0),
            discharged_ah=max(-charge_ah, 0.0),
            voltage_v=np.array([voltage_v]),
            fresh=np.array([not np.isnan(voltage_v)]),
            current_at_reading_a=np.array([current_a]),
            temperature_c=np.array([temperature_c]),
            lowest_v=voltage_v,
            highest_v=voltage_v,
        )


def predicted_and_delivered_wh(record, rows, spec):
    """At half charge, or ten minutes into a drive that starts there."""
    driving = rows["time_s"] >= float(record["drive_start_s"]) + LEAD_IN_S
    half = int(np.argmax(driving & (rows["soc_ref"] <= 0.5)))
    engine = Engine(spec)
    for sample in samples(rows[: half + 1]):
        state = engine.step(sample)
    power_w = -(rows["current_a"] * rows["voltage_v"])[half + 1 :]
    return state.energy.available_wh, power_w @ np.diff(rows["time_s"][half:]) / SECONDS_PER_HOUR


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cells", type=Path, required=True)
    parser.add_argument("--work", type=Path, required=True)
    options = parser.parse_args()
    with (options.cells / "index.csv").open(newline="") as file:
        records = [row for row in csv.DictReader(file) if row["role"] == "test" and row["kind"] in DRIVES]
    for record in records:
        profile = load_profile(str(options.work / f"{record['set']}.json"))
        spec = PackSpec(profile, profile.capacity_ah, 1, limits=Limits(min_cell_v=float(record["v_min"])))
        predicted, delivered = predicted_and_delivered_wh(
            record, score.load(options.cells / record["file"]), spec
        )
        print(
            f"{record['file']:42} {predicted:.2f} Wh of {delivered:.2f}: {predicted / delivered - 1:+.1%}",
            flush=True,
        )


if __name__ == "__main__":
    main()
