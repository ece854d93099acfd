"""What the pack can still do: resistance, energy, power, life, and the totals."""

from typing import Any

import numpy as np

from bmsd.arrays import Floats
from bmsd.estimation.ability.readings import LatestReadings
from bmsd.estimation.ability.resistance import Resistance
from bmsd.estimation.ability.totals import UNCOUNTED, Counter
from bmsd.estimation.filters import SocFilter
from bmsd.estimation.memory import Parts
from bmsd.estimation.sample import Sample
from bmsd.estimation.spec import PackSpec
from bmsd.estimation.state import PackState


class Ability:
    def __init__(self, spec: PackSpec, soc_filter: SocFilter) -> None:
        self._spec = spec
        self._counter = Counter(spec)
        self._latest = LatestReadings(spec)
        self._resistance = Resistance(spec, soc_filter.model.tables, self._latest)

    def parts(self) -> Parts:
        return {
            "totals": self._counter,
            "latest": self._latest,
            "resistance": self._resistance,
            "response": self._resistance.response,
        }

    def track_resistance(self, sample: Sample, soc: Floats) -> tuple[Floats, Floats]:
        """Each cell's resistance at 25 °C, and its SOH by resistance."""
        self._latest.step(sample)
        self._resistance.step(sample, soc)
        ohm = self._resistance.ohm
        return ohm, self._resistance.soh(ohm)

    def step(self, sample: Sample, state: PackState) -> dict[str, Any]:
        """The fields of PackState that this fills in."""
        spec, cells = self._spec, state.cells
        if not spec.measures_current:
            return {"totals": UNCOUNTED}
        self._resistance.note_new(cells)
        mean_ohm = float(cells.resistance_ohm.sum()) / spec.channels
        return {
            "resistance_ohm": mean_ohm * spec.cells_in_series / spec.strings,
            "resistance_soh": float(np.min(cells.resistance_soh)),
            "totals": self._counter.step(sample, state.voltage_v),
        }
