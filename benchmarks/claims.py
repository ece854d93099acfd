"""Measure what score.py does not: recovery time, plain counting, a stranger's profile, and no soc_ref.

Run it after score.py, with the same --work, which holds the fitted profiles.
"""

import argparse
import csv
import gzip
import json
from pathlib import Path

import numpy as np
import score

NMC_SETS = ("lg_hg2", "calce_20r")


def error_points(options, rows, *flags, scale=1.0):
    (soc,) = score.replay(options, score.Case(rows, list(map(str, flags))), "soc")
    return 100 * (1 - (1 - soc) * scale - rows["soc_ref"])


def rmse(error):
    return float(np.sqrt(np.mean(error**2)))


def recovery(options, record, rows):
    """Seconds until the error stays under 2 points for the rest of the first ten minutes."""
    rows = rows[rows["time_s"] >= float(record["drive_start_s"])][:600]
    times_s = []
    for wrong in (0.05, 0.1, 0.15, 0.2):
        worst_s = 0.0
        for guess in (rows["soc_ref"][0] - wrong, rows["soc_ref"][0] + wrong):
            if guess <= 1:
                flags = ["--cell", options.work / f"{record['set']}.json", "--initial-soc", guess]
                off = np.abs(error_points(options, rows, *flags, "--estimator", "aukf")) >= 2
                worst_s = max([worst_s, *(rows["time_s"][off] - rows["time_s"][0])])
        times_s.append(round(worst_s))
    return times_s


def fit_without_reference(options, records):
    folder = options.work / "no-reference"
    folder.mkdir(exist_ok=True)
    files = []
    for record in records:
        files.append(folder / record["file"].replace("/", "-").removesuffix(".gz"))
        with gzip.open(options.cells / record["file"], "rt") as source:
            files[-1].write_text("".join(line.rpartition(",")[0] + "\n" for line in source))
    profile = folder / f"{records[0]['set']}.json"
    score.bmsd(options, "fit", *files, "--chemistry", records[0]["chemistry"], "--out", profile)
    return profile


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--bmsd", default="bmsd")
    parser.add_argument("--cells", type=Path, required=True)
    parser.add_argument("--work", type=Path, required=True)
    parser.set_defaults(estimator=None)
    options = parser.parse_args()
    with (options.cells / "index.csv").open(newline="") as file:
        index = list(csv.DictReader(file))

    for name in (*NMC_SETS, "a123_plett"):
        own = options.work / f"{name}.json"
        unaided = fit_without_reference(options, [r for r in index if (r["set"], r["role"]) == (name, "fit")])
        counted, with_reference, without = [], [], []
        for record in (r for r in index if (r["set"], r["role"]) == (name, "test")):
            rows, capacity_ah = score.load(options.cells / record["file"]), float(record["capacity_ah"])
            right = ["--initial-soc", rows["soc_ref"][0]]
            counted.append(rmse(error_points(options, rows, "--cell", own, *right, "--estimator", "coulomb")))
            drive = rows[rows["time_s"] >= float(record["drive_start_s"])]
            scale = json.loads(unaided.read_text())["capacity_ah"] / capacity_ah
            with_reference.append(rmse(error_points(options, drive, "--cell", own)[60:]))
            without.append(rmse(error_points(options, drive, "--cell", unaided, scale=scale)[60:]))
            if name in NMC_SETS and record["temperature_c"] == "25":
                other = options.work / f"{NMC_SETS[1 - NMC_SETS.index(name)]}.json"
                crossed = rmse(error_points(options, rows, "--cell", other, "--capacity-ah", capacity_ah))
                print(f"{record['file']}: with the other cell's profile {crossed:.2f}")
                print(f"{record['file']}: aukf recovers in {recovery(options, record, rows)} s")
        print(f"{name}: coulomb {np.mean(counted):.2f}, each {np.round(counted, 2)}")
        print(f"{name}: fitted with soc_ref {np.mean(with_reference):.2f}, without {np.mean(without):.2f}")
        print(f"{name}: capacity found without soc_ref {scale:.3f} of the reference", flush=True)


if __name__ == "__main__":
    main()
