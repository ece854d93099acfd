"""From the first half of each real ageing cell's life: the life that bmsd says is left, and the truth.

A life ends with the last discharge above 80 % of the first, and is halved by the charge drawn.
Run it after `score.py soh`, with the same --work, which holds the fitted profiles.
"""

import argparse
import csv
from pathlib import Path

import numpy as np
import score
from energy import samples

from bmsd.cell.equations import SECONDS_PER_HOUR
from bmsd.cell.profile import load_profile
from bmsd.estimation.engine import Engine
from bmsd.estimation.spec import Limits, PackSpec


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cells", type=Path, required=True)
    parser.add_argument("--work", type=Path, required=True)
    options = parser.parse_args()
    with (options.cells / "index.csv").open(newline="") as file:
        records = [row for row in csv.DictReader(file) if row["kind"] == "life"]
    for record in records:
        rows, new_ah = score.load(options.cells / record["file"]), float(record["capacity_ah"])
        checks = score.load(options.cells / record["file"].replace(".csv.gz", ".capacity.csv"))
        end_s = checks["time_s"][checks["capacity_ah"] > Limits().end_of_life_soh * new_ah][-1]
        rows = rows[rows["time_s"] <= end_s]
        drawn_as = np.maximum(-rows["current_a"], 0) * np.diff(rows["time_s"], prepend=0)
        cycles = np.nancumsum(drawn_as) / SECONDS_PER_HOUR / new_ah
        half = int(np.searchsorted(cycles, cycles[-1] / 2))

        engine = Engine(PackSpec(load_profile(str(options.work / f"{record['set']}.json")), new_ah, 1))
        for sample in samples(rows[:half]):
            state = engine.step(sample)
        life = state.life
        print(
            f"{record['set']:11} after {state.totals.equivalent_cycles:.0f} cycles, SOH {state.soh:.1%}, "
            f"by resistance {state.resistance_soh:.0%} ({state.resistance_ohm * 1000:.0f} mΩ): "
            f"{life.cycles_left_low:.0f} to {life.cycles_left_high:.0f} cycles left, "
            f"truly {cycles[-1] - cycles[half]:.0f}; "
            f"{life.days_left_low:.0f} to {life.days_left_high:.0f} days, "
            f"truly {(end_s - rows['time_s'][half]) / 86400:.0f}",
            flush=True,
        )


if __name__ == "__main__":
    main()
