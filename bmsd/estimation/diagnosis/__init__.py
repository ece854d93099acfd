"""Which cell holds the pack back, and what the owner should be told."""

from collections.abc import Mapping

from bmsd.arrays import Floats
from bmsd.estimation.memory import Parts
from bmsd.estimation.sample import Sample
from bmsd.estimation.sensors import SensorScreen
from bmsd.estimation.spec import PackSpec
from bmsd.estimation.state import Findings, PackState


class Diagnosis:
    def __init__(self, spec: PackSpec) -> None:
        self._spec = spec

    def parts(self) -> Parts:
        return {}

    def step(
        self,
        sample: Sample,
        state: PackState,
        evidence: tuple[Floats, Floats] | None,
        screen: SensorScreen,
        troubles: Mapping[str, str],
    ) -> Findings:
        """`evidence` is the SOC by voltage alone and its precision; `troubles` are messages by alert kind."""
        return Findings()
