"""A pack's state with every field known, for the tests of the outputs."""

import math
from dataclasses import replace
from datetime import UTC, datetime

import numpy as np

from bmsd.estimation.state import Alert, CellStates, Energy, Findings, Life, PackState, PowerLimits, Totals
from bmsd.outputs.feed import Feed
from bmsd.outputs.view import Health

TIME = datetime(2026, 1, 2, 3, 4, 5, tzinfo=UTC)
ALERT = Alert("low_capacity", 2, "warning", "Cell 2 holds 15 % less than its neighbours.")
CELLS = {
    "voltage_v": [3.7, math.nan],
    "temperature_c": [20, 21],
    "soc": [0.5, 0.625],
    "soc_std": [0.02, 0.03],
    "capacity_ah": [90, 95],
    "capacity_std_ah": [2, 9],
    "soh": [0.9, math.nan],
    "resistance_ohm": [0.0012, 0.00025],
    "resistance_soh": [0.8, 0.75],
}
HEALTH = Health(True, 5000, 3, 2, 1, 0.25, 60, 0.125, True, 4)


def cells(count):
    return CellStates(
        **{key: np.resize(np.array(values, dtype=float), count) for key, values in CELLS.items()}
    )


STATE = PackState(
    *(0, "ekf", True, 7.4, -12.5, 20.5, 0.55, 0.025, 0.56, 80.5, 9, 0.9, cells(2), ()),
    bms_soc=0.6,
    resistance_ohm=0.00145,
    resistance_soh=0.75,
    energy=Energy(320, 270, 12400.4, 9000),
    power_limits=PowerLimits((53, 52, 51), (203, 202, 201), (430, 420, 410), (1300, 1200, 1100)),
    life=Life(800, 1500, 900, 2000),
    totals=Totals(1000, 990, 7500, 7200, 11),
    findings=Findings(2, 1.5, 0.012, (ALERT,)),
)


def feed_of(name="boat", **changes):
    feed = Feed(name)
    feed.health = HEALTH
    feed.put(TIME, replace(STATE, **changes))
    return feed
