"""The published names are a promise: these tests spell them out."""

import json
import math
from datetime import UTC, datetime

import numpy as np
from prometheus_client import CollectorRegistry, generate_latest

from bmsd import __version__
from bmsd.estimation.state import CellStates, Event, PackState
from bmsd.outputs import payloads
from bmsd.outputs.feed import Feed
from bmsd.outputs.prometheus import PackCollector
from tests.support import DATA, check_with_promtool

TIME = datetime(2026, 1, 2, 3, 4, 5, tzinfo=UTC)
STAMP = {"time": "2026-01-02T03:04:05.000+00:00"}
CELLS = CellStates(
    resistance_ohm=np.full(2, np.nan),
    resistance_soh=np.full(2, np.nan),
    *np.array([[3.7, math.nan], [20, 21], [0.5, 0.625], [0.02, 0.03], [90, 95], [2, 9], [0.9, math.nan]]),
)
STATE = PackState(0, "ekf", True, 7.4, -12.5, 20.5, 0.55, 0.025, 0.56, 80.5, 9, 0.9, CELLS, ())


def test_payloads():
    assert json.loads(payloads.state_payload(TIME, STATE)) == STAMP | {
        "soc_percent": 55,
        "soc_std_percent": 2.5,
        "display_soc_percent": 56,
        "soh_percent": 90,
        "capacity_ah": 80.5,
        "capacity_std_ah": 9,
        "voltage_v": 7.4,
        "current_a": -12.5,
        "temperature_c": 20.5,
        "estimator": "ekf",
    }
    assert json.loads(payloads.cells_payload(TIME, STATE)) == STAMP | {
        "soc_percent": [50, 62.5],
        "soc_std_percent": [2, 3],
        "soh_percent": [90, None],
        "capacity_ah": [90, 95],
        "capacity_std_ah": [2, 9],
        "voltage_v": [3.7, None],
        "temperature_c": [20, 21],
    }
    assert json.loads(payloads.event_payload(TIME, Event("rest", (2,), (-0.0123,)))) == STAMP | {
        "kind": "recalibration",
        "reason": "rest",
        "cells": [2],
        "soc_change_percent": [-1.23],
    }


def test_metrics_equal_the_golden_file():
    feed, registry = Feed("boat"), CollectorRegistry()
    feed.put(TIME, STATE)
    registry.register(PackCollector([feed, Feed("unheard")]))
    text = generate_latest(registry).decode()
    assert text.replace(__version__, "VERSION") == (DATA / "metrics.txt").read_text()
    check_with_promtool(text)
