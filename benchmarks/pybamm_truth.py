"""bmsd's capacity against PyBaMM's, through the command line. Needs `pip install pybamm`.

    python benchmarks/pybamm_truth.py WORK [CHEMISTRY...]

The records and profiles in WORK are reused, so empty it when they or the fitting change.
"""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np

SENSOR_OFFSET_C = 0.002
CELLS = {
    "slow": (0.3, 1.02, SENSOR_OFFSET_C),
    "small": (0.6, 0.95, SENSOR_OFFSET_C),
    "fast": (1.0, 1.0, SENSOR_OFFSET_C),
    "deeper": (0.9, 0.98, -0.003),
}
"""Each one's rate of wear, its size and its sensor's offset."""
INTERLUDES = ("rest", "float", "cold", "warm")
"""The last is the control for the cold week: the same use, at 25 °C."""
LEARNING_DAYS = 15


def bmsd(*words):
    subprocess.run([sys.executable, "-m", "bmsd", *map(str, words)], check=True, capture_output=True)


def write(path, rows, temperature_c=25.0):
    table = np.column_stack([*rows, np.broadcast_to(temperature_c, rows.shape[1])])
    np.savetxt(path, table, "%.9g", ",", header="time_s,current_a,voltage_v,temperature_c", comments="")


def generate(folder, chemistry):
    import pybamm_cells

    for name, rows in pybamm_cells.laboratory(chemistry).items():
        write(folder / f"new_{name}.csv", rows)
    bmsd("fit", *sorted(folder.glob("new_*.csv")), "--chemistry", chemistry, "--out", folder / "cell.json")
    new_ah = json.loads((folder / "cell.json").read_text())["capacity_ah"]
    chance, truth = np.random.default_rng(0), {}

    def sensed(rows, offset_c=SENSOR_OFFSET_C):
        noise = chance.normal(0, [[0], [0.0005 * new_ah], [0.0007]], rows.shape)
        time_s, current_a, voltage_v = rows + noise
        return np.array([time_s, current_a + offset_c * new_ah, voltage_v.round(3)])

    for name, (wear, size, offset_c) in CELLS.items():
        rows, capacities = pybamm_cells.life(chemistry, wear, size, deeper=name == "deeper")
        write(folder / f"{name}.csv", sensed(rows, offset_c))
        truth[name] = capacities.tolist()
    for kind in INTERLUDES:
        rows, truth[kind] = pybamm_cells.interlude(chemistry, kind)
        write(
            folder / f"{kind}.csv", sensed(rows), np.where((rows[0] > truth[kind]) & (kind == "cold"), 5, 25)
        )
    (folder / "truth.json").write_text(json.dumps(truth))


def replay(folder, name):
    out = folder / "states.csv"
    bmsd("replay", folder / f"{name}.csv", "--cell", folder / "cell.json", "--out", out)
    return np.genfromtxt(out, delimiter=",", names=True, usecols=("time_s", "capacity_ah", "capacity_std_ah"))


def main(work, chemistries):
    for chemistry in chemistries or ("nmc", "lfp"):
        folder = work / chemistry
        if not (folder / "truth.json").exists():
            folder.mkdir(parents=True, exist_ok=True)
            generate(folder, chemistry)
        truth = json.loads((folder / "truth.json").read_text())
        point_ah = json.loads((folder / "cell.json").read_text())["capacity_ah"] / 100
        for name in CELLS:
            states, (time_s, true_ah) = replay(folder, name), np.array(truth[name])[:, LEARNING_DAYS:]
            at = states[np.searchsorted(states["time_s"], time_s, side="right") - 1]
            error_ah = np.abs(at["capacity_ah"] - true_ah)
            print(
                f"{chemistry} {name:6} ends at {true_ah[-1] / point_ah:.0f} %: mean error "
                f"{error_ah.mean() / point_ah:.2f}, worst {error_ah.max() / point_ah:.2f}, "
                f"std {at['capacity_std_ah'].mean() / point_ah:.2f}, "
                f"covered {np.mean(error_ah <= 2 * at['capacity_std_ah']):.2f}"
            )
        for kind in INTERLUDES:
            states = replay(folder, kind)
            week_ah = states["capacity_ah"][np.searchsorted(states["time_s"], truth[kind]) - 1 :]
            print(f"{chemistry} {kind:6} moves it by {np.abs(week_ah - week_ah[0]).max() / point_ah:.2f}")


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2:])
