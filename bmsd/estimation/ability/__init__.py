"""What the pack can still do: resistance, energy, power, life, and the totals."""

from typing import Any

import numpy as np

from bmsd.arrays import Floats
from bmsd.estimation.filters import SocFilter
from bmsd.estimation.memory import Parts
from bmsd.estimation.sample import Sample
from bmsd.estimation.spec import PackSpec
from bmsd.estimation.state import PackState


class Ability:
    def __init__(self, spec: PackSpec, soc_filter: SocFilter) -> None:
        self._spec, self._filter = spec, soc_filter

    def parts(self) -> Parts:
        return {}

    def track_resistance(self, sample: Sample, soc: Floats) -> tuple[Floats, Floats]:
        """Each cell's resistance at 25 °C, and its SOH by resistance."""
        return np.full_like(soc, np.nan), np.full_like(soc, np.nan)

    def step(self, sample: Sample, state: PackState) -> dict[str, Any]:
        """The fields of PackState that this fills in."""
        return {}
