"""A small part of the score, so that accuracy cannot slip unseen."""

import json
import shlex
import subprocess
import sys

import numpy as np
import pytest

from tests.helpers.support import BMSD, ROOT, bmsd, read_csv, shared


def hg2_records(role):
    return [
        row for row in read_csv(shared("cells/index.csv")) if (row["set"], row["role"]) == ("lg_hg2", role)
    ]


@pytest.fixture(scope="module")
def hg2_profile(tmp_path_factory):
    profile = tmp_path_factory.mktemp("hg2") / "cell.json"
    files = [shared("cells") / record["file"] for record in hg2_records("fit")]
    bmsd("fit", *files, "--chemistry", "nmc", "--out", profile)
    return profile


def test_score(tmp_path):
    cell, limits = "lg_hg2", {"reboot": 0.9, "nameplate": 4.0}
    command = [sys.executable, ROOT / "benchmarks/score.py", "soc", "--cells", shared("cells"), "--set", cell]
    command += ["--bmsd", shlex.join(BMSD), "--json", tmp_path / "score.json"]
    subprocess.run([*command, *(f"--scenario={name}" for name in limits)], check=True)
    results = json.loads((tmp_path / "score.json").read_text())
    for scenario, limit in limits.items():
        group = [result for result in results if (result["group"], result["scenario"]) == (cell, scenario)]
        rmse, covered, std = (
            np.mean([result[key] for result in group]) for key in ("rmse", "covered", "std")
        )
        assert rmse <= limit
        assert covered >= 0.85
        assert std <= 2 * limit + 1


def test_cells_that_were_left_out_of_their_built_in_profile(tmp_path):
    library, results = shared("library"), tmp_path / "score.json"
    limits = {("eve_lf280", "nameplate"): 2.8, ("eve_lf280", "learned"): 1.1, ("lg_m50t", "nameplate"): 3.2}
    build = [sys.executable, "-m", "tools.build_profiles", shared("cells"), library, "--left-out", tmp_path]
    subprocess.run(build, cwd=ROOT, check=True)
    command = [sys.executable, ROOT / "benchmarks/score.py", "label", "--cells", library, "--json", results]
    command += ["--left-out", tmp_path, "--bmsd", shlex.join(BMSD), "--set=eve_lf280", "--set=lg_m50t"]
    subprocess.run(command, check=True)
    for key, limit in limits.items():
        group = [each for each in json.loads(results.read_text()) if (each["group"], each["scenario"]) == key]
        assert np.mean([each["rmse"] for each in group]) <= limit
        assert np.mean([each["covered"] for each in group]) >= 0.85


def test_a_real_cells_fade_is_followed_from_its_label_alone(tmp_path):
    folder, states = shared("cells/nasa_b0006"), tmp_path / "states.csv"
    ends_s, true_ah = np.loadtxt(folder / "nasa_b0006.capacity.csv", delimiter=",", skiprows=1)[3:40].T
    rows = np.genfromtxt(folder / "nasa_b0006.csv.gz", delimiter=",", skip_header=1, usecols=range(4))
    header = "time_s,current_a,voltage_v,temperature_c"
    np.savetxt(
        tmp_path / "life.csv", rows[rows[:, 0] <= ends_s[-1]], "%.10g", ",", header=header, comments=""
    )
    bmsd("replay", tmp_path / "life.csv", "--cell", "lco", "--capacity-ah", 2, "--step", 60, "--out", states)
    time_s, found_ah = np.array([(row["time_s"], row["capacity_ah"]) for row in read_csv(states)], float).T
    assert true_ah[-1] < 0.9 * true_ah[0]
    assert np.abs(np.interp(ends_s, time_s, found_ah) - true_ah).mean() / true_ah[0] <= 0.04


def test_the_error_bar_holds_with_a_profile_from_a_slow_run_and_pulses_alone(tmp_path):
    folder, profile, states = shared("cells/lg_hg2"), tmp_path / "cell.json", tmp_path / "states.csv"
    records = folder / "ocv_25c.csv.gz", folder / "hppc_25c.csv.gz"
    assert "holds a load for long" in bmsd("fit", *records, "--chemistry", "nmc", "--out", profile).stdout
    bmsd("replay", folder / "us06_25c.csv.gz", "--cell", profile, "--out", states)
    truth = np.loadtxt(folder / "us06_25c.csv.gz", delimiter=",", skiprows=1, usecols=4)
    soc, std = np.array([(row["soc"], row["soc_std"]) for row in read_csv(states)], dtype=float).T
    assert np.mean(np.abs(soc - truth) <= 2 * std) >= 0.85


def test_capacity_follows_a_real_cell_through_a_stretch_of_its_life(tmp_path):
    folder, profile, states = shared("cells/cs2_36"), tmp_path / "cell.json", tmp_path / "states.csv"
    bmsd("fit", folder / "cs2_36.new.csv.gz", "--chemistry", "lco", "--out", profile)
    rows = np.loadtxt(
        folder / "cs2_36.csv.gz", delimiter=",", skiprows=120_000, max_rows=3000, usecols=range(4)
    )
    header = "time_s,current_a,voltage_v,temperature_c"
    np.savetxt(tmp_path / "worn.csv", rows, "%.10g", ",", header=header, comments="")
    bmsd("replay", tmp_path / "worn.csv", "--cell", profile, "--out", states)
    found_ah = np.array([float(row["capacity_ah"]) for row in read_csv(states)])
    ends_s, true_ah = np.loadtxt(folder / "cs2_36.capacity.csv", delimiter=",", skiprows=1).T
    seen = np.flatnonzero((ends_s > rows[0, 0]) & (ends_s < rows[-1, 0]))[2:]
    assert len(seen) >= 5
    assert true_ah[seen].max() < 0.9 * true_ah[0]
    at = np.searchsorted(rows[:, 0], ends_s[seen], side="right") - 1
    assert np.abs(found_ah[at] - true_ah[seen]).mean() / true_ah[0] <= 0.0029


def test_a_full_cells_surplus_voltage_is_not_learned_as_an_offset(hg2_profile, tmp_path):
    """Three hours at rest, 30 mV high, before a drive at -20 °C; the current reads 0.02 C low."""
    folder, profile, states = shared("cells/lg_hg2"), hg2_profile, tmp_path / "states.csv"
    drive = np.loadtxt(folder / "us06_m20c.csv.gz", delimiter=",", skiprows=1, usecols=range(5))
    rest = drive[0] * (1, 0, 1, 1, 1) + (0, 0, 0.03, 0, 0) + np.outer(np.arange(-1080, 0), (10, 0, 0, 0, 0))
    rows = np.vstack([rest, drive]) + np.array([10800, -0.02 * 2.8, 0, 0, 0])
    header = "time_s,current_a,voltage_v,temperature_c"
    np.savetxt(tmp_path / "cold.csv", rows[:, :4], "%.10g", ",", header=header, comments="")
    bmsd("replay", tmp_path / "cold.csv", "--cell", profile, "--positive", "charge", "--out", states)
    soc = np.array([float(row["soc"]) for row in read_csv(states)])
    assert np.abs(soc - rows[:, 4]).max() < 0.03


def test_a_fitted_profile_holds_on_drives_averaged_over_a_minute(hg2_profile, tmp_path):
    drive, states, found = tmp_path / "drive.csv", tmp_path / "states.csv", []
    for record in hg2_records("test"):
        if float(record["temperature_c"]) >= 0:
            rows = np.loadtxt(shared("cells") / record["file"], delimiter=",", skiprows=1, usecols=range(5))
            rows = rows[rows[:, 0] >= float(record["drive_start_s"])]
            header = "time_s,current_a,voltage_v,temperature_c"
            np.savetxt(drive, rows[:, :4], "%.10g", ",", header=header, comments="")
            bmsd("replay", drive, "--cell", hg2_profile, "--step", 60, "--out", states)
            figures = [(row["time_s"], row["soc"], row["soc_std"]) for row in read_csv(states)]
            time_s, soc, std = np.array(figures, float).T
            found.append([soc - np.interp(time_s, rows[:, 0], rows[:, 4]), std])
    error, std = np.hstack(found)
    assert np.sqrt(np.mean(error**2)) <= 0.0058
    assert np.mean(np.abs(error) <= 2 * std) >= 0.95
