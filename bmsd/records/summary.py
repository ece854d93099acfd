"""What a replay amounts to."""

import math
from typing import Any

import numpy as np

from bmsd.arrays import known
from bmsd.estimation.sample import Sample
from bmsd.estimation.state import PackState


class Summary:
    def __init__(self, cells: int) -> None:
        self._duration_s = self._charged_ah = self._discharged_ah = 0.0
        self._lowest_v = self._highest_v = self._first_soc = math.nan
        self._last_v = np.full(cells, np.nan)
        self._last: PackState | None = None

    @property
    def empty(self) -> bool:
        return self._last is None

    def add(self, sample: Sample, state: PackState) -> None:
        self._duration_s += sample.duration_s
        self._charged_ah += sample.charged_ah
        self._discharged_ah += sample.discharged_ah
        self._lowest_v = float(np.fmin(self._lowest_v, sample.lowest_v))
        self._highest_v = float(np.fmax(self._highest_v, sample.highest_v))
        np.copyto(self._last_v, sample.voltage_v, where=sample.fresh)
        if math.isnan(self._first_soc):
            self._first_soc = state.soc
        self._last = state

    def figures(self) -> dict[str, Any]:
        """Ready for JSON, once at least one step has been added."""
        last = self._last
        assert last is not None
        return {
            "duration_s": known(self._duration_s, 3),
            "cells": len(self._last_v),
            "charged_ah": known(self._charged_ah, 6),
            "discharged_ah": known(self._discharged_ah, 6),
            "cell_v_min": known(self._lowest_v, 6),
            "cell_v_max": known(self._highest_v, 6),
            "last_cell_v": [known(value, 6) for value in self._last_v],
            "soc_first": known(self._first_soc, 5),
            "soc_last": known(last.soc, 5),
            "soc_std_last": known(last.soc_std, 5),
            "soh_last": known(last.soh, 5),
            "last_cell_soc": [known(value, 5) for value in last.cells.soc],
            "last_cell_soc_std": [known(value, 5) for value in last.cells.soc_std],
        }
