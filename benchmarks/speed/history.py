"""`bmsd replay --out` of one cell's history, by the row and with `--step 60`, beside the first release."""

import csv

import numpy as np

from benchmarks.speed import solar_bank
from benchmarks.speed.released import COMMIT, TODAY, released, run
from benchmarks.speed.rows import Row
from benchmarks.speed.solar_bank import DAY_ROWS

_HOURS_ROWS, _MONTH_ROWS = DAY_ROWS // 10, 30 * DAY_ROWS
_STEP = ("--step", 60)


def _socs(path):
    with path.open() as file:
        return {row["time_s"]: float(row["soc"] or "nan") for row in csv.DictReader(file)}


def _speed(measurement, rows, ours, their_rate, target):
    ratio = rows / ours.cpu_s / their_rate
    return Row(
        measurement,
        f"{ours.cpu_s:.1f} s, {round(rows / ours.cpu_s, -1):,.0f} rows/s",
        f"{target:g} times faster",
        ratio >= target,
        f"{round(their_rate, -1):,.0f} rows/s: {COMMIT}, by the row",
        f"{ratio:.1f} times faster",
    )


def _growth(measurement, tenth, whole, start):
    """The start is taken off both times, or it would flatter the longer run."""
    ratio = (whole.cpu_s - start.cpu_s) / (tenth.cpu_s - start.cpu_s)
    return Row(
        measurement,
        f"{whole.cpu_s:.1f} s, {whole.peak_mib:.0f} MiB",
        "at most 12 times the time, and 3 MiB more",
        ratio <= 12 and whole.peak_mib <= tenth.peak_mib + 3,
        f"{tenth.cpu_s:.1f} s, {tenth.peak_mib:.0f} MiB: a tenth of the rows",
        f"{ratio:.1f} times the time",
    )


def measure(folder):
    def replay(rows, *flags, bmsd=TODAY):
        table = folder / f"{rows}.csv"
        if not table.exists():
            solar_bank.write(table, rows)
        return run(bmsd, "replay", table, *solar_bank.FLAGS, "--out", folder / "out.csv", *flags)

    def typical(rows, *flags):
        """The middle one of three, as a short run may fall wholly in a quick or a slow spell."""
        return sorted(replay(rows, *flags) for _ in range(3))[1]

    old = released(folder)
    theirs, their_start, start = replay(_HOURS_ROWS, bmsd=old), replay(2, bmsd=old), typical(2)
    their_rate = _HOURS_ROWS / theirs.cpu_s
    their_steady_rate = _HOURS_ROWS / (theirs.cpu_s - their_start.cpu_s)

    hours = replay(_HOURS_ROWS)
    yield _speed("2.4 hours at 1 Hz, by the row", _HOURS_ROWS, hours, their_rate, 1.5)
    yield _speed("The same, `--step 60`", _HOURS_ROWS, typical(_HOURS_ROWS, *_STEP), their_rate, 12)

    day, by_row = replay(DAY_ROWS), _socs(folder / "out.csv")
    yield _growth("A day, by the row", hours, day, start)
    replay(DAY_ROWS, *_STEP)
    by_step, full_s = _socs(folder / "out.csv"), solar_bank.first_full_s()
    apart = 100 * np.abs([soc - by_row[time_s] for time_s, soc in by_step.items()])
    anchored = np.array(list(map(float, by_step))) >= full_s
    for when, points in (("from the first full charge on", apart[anchored]), ("before it", apart[~anchored])):
        figure = f"{points.max():.2f} points from that by the row at the most; {points.mean():.2f} on average"
        yield Row(f"Its SOC with `--step 60`, {when}", figure, "within 0.5 points", bool(points.max() <= 0.5))

    month = replay(_MONTH_ROWS, *_STEP)
    yield _speed("A month, `--step 60`", _MONTH_ROWS, month, their_steady_rate, 40)
    yield _growth("The same", typical(_MONTH_ROWS // 10, *_STEP), month, start)
