"""How little and how much a cell's voltage can move: wide enough for any cell of the profile's kind."""

import math

import numpy as np

from bmsd.arrays import Floats
from bmsd.cell import tables
from bmsd.estimation.soc.model import ASSUMED_TEMPERATURE_C

LONGEST_STEP_S = 900.0
"""Across a longer one, such as a pause in a test, one reading says nothing about the next."""
SUDDEN_C = 4.0
"""Every cell's voltage shows such a step in its current."""
LEAST_LOAD_C = 0.05
"""Less may be the sensor's offset."""

_LEAST_OF_PROMPT = 0.15
_TELLING_V = 0.06
_TELLING_SPANS = (0.1, 0.6)
_TEMPERATURES_C = np.arange(-40.0, 61.0, 10.0)


class Bounds:
    def __init__(self, table: tables.CellTables) -> None:
        by_temperature = table.at(np.array(0.5), _TEMPERATURES_C)
        self._settled_v_per_c = by_temperature[:, tables.OHMIC :].sum(axis=1)
        curves = table.at(np.linspace(0, 1, 101), np.array(ASSUMED_TEMPERATURE_C))
        ocv_v, middle = curves[:, tables.OCV], curves[50]

        self.prompt_v_per_c = float(middle[tables.OHMIC] + middle[tables.TRANSFER])
        self.least_v_per_c = _LEAST_OF_PROMPT * self.prompt_v_per_c
        self.dead_band_v = 2 * float(middle[tables.HYSTERESIS] + LEAST_LOAD_C * middle[tables.OHMIC :].sum())
        """How far the voltage may swing when a current that is too small to read turns round."""
        self.empty_v, self.full_v = float(ocv_v[0]), float(ocv_v[-1])
        self.body_v = float(ocv_v[10]), float(ocv_v[90] + curves[90, tables.HYSTERESIS])
        """Between the curve's knees."""
        flat_points = sum((ocv_v[points:] - ocv_v[:-points]).min() < _TELLING_V for points in range(1, 100))
        self.telling_span = float(np.clip(flat_points / 100, *_TELLING_SPANS))
        """A change in SOC that shows in the voltage, even on the flattest part of the curve."""

    def settled_v_per_c(self, temperature_c: Floats) -> float:
        """Of the coldest cell, when new."""
        coldest_c = float(np.fmin.reduce(temperature_c))
        coldest_c = 10.0 if math.isnan(coldest_c) else min(coldest_c, ASSUMED_TEMPERATURE_C)
        return float(np.interp(coldest_c, _TEMPERATURES_C, self._settled_v_per_c))
