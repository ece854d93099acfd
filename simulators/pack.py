"""The virtual pack: cells under a load, a balancer, imperfect sensors, and the truth."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from bmsd.arrays import Floats, Mask
from bmsd.simulators.cells import CellString
from bmsd.simulators.chemistry import CHEMISTRIES
from bmsd.simulators.faults import Faults
from bmsd.simulators.loads import LOADS
from bmsd.simulators.sensors import Sensors

DAY_S = 86400
_NO_FAULTS = Faults()
_BLEED_C = 0.001
_BLEED_ABOVE_LOWEST_V = 0.015


@dataclass(frozen=True)
class Scenario:
    chemistry: str = "nmc"
    cells: int = 16
    capacity_ah: float = 100.0
    load: str = "drive"
    soc: float = 0.7
    health: tuple[float, float] = (0.96, 1.0)
    """Capacities are drawn between these shares of the rated one."""
    ambient_c: float = 25.0
    current_offset_c: float = 0.003
    seed: int = 0
    soc_spread: float = 0.015
    """The standard deviation of the cells' SOC at the start."""
    balancer: bool = False
    faults: Faults = _NO_FAULTS

    def label_toml(self) -> str:
        """The start of a config for this pack, with what its owner would know."""
        return f"""\
[[pack]]
name = "virtual"
cell = "{CHEMISTRIES[self.chemistry].family}"
capacity_ah = {self.capacity_ah}
cells = {self.cells}"""


@dataclass(frozen=True)
class Step:
    """The step that ends at `time_s`: what was so, and what the sensors made of it."""

    time_s: float
    duration_s: float
    current_a: float
    voltage_v: Floats
    temperature_c: Floats
    soc: Floats
    capacity_ah: Floats
    balancing: Mask | None
    """Which cells were bled in it; None without a balancer."""
    sensed_current_a: Floats
    """Several readings, evenly spaced."""
    sensed_voltage_v: Floats
    sensed_temperature_c: Floats


class VirtualPack:
    """The same for the same seed. `faults` may be replaced between steps, to change the sensors'."""

    def __init__(self, scenario: Scenario) -> None:
        self.scenario, self.faults = scenario, scenario.faults
        self.chance = chance = np.random.default_rng(scenario.seed)
        self.time_s: float = 0
        size = scenario.cells

        def by_cell(values: Mapping[int, float], others: float) -> Floats:
            return np.array([values.get(cell, others) for cell in range(1, size + 1)])

        self.cells = CellString(
            CHEMISTRIES[scenario.chemistry],
            scenario.capacity_ah,
            health=chance.uniform(*scenario.health, size) * by_cell(self.faults.capacity, 1.0),
            soc=np.clip(scenario.soc + chance.normal(0, scenario.soc_spread, size), 0.01, 1),
            ambient_c=scenario.ambient_c + chance.normal(0, 1.5, size),
            resistance_scale=chance.lognormal(0, 0.1, size) * by_cell(self.faults.resistance, 1.0),
            extra_leak_per_s=by_cell(self.faults.leak_per_day, 0.0) / DAY_S,
        )
        self._sensors = Sensors(size, scenario.capacity_ah, scenario.current_offset_c, chance)
        self._balancing = np.zeros(size, dtype=bool) if scenario.balancer else None

    def cell_currents_a(self, current_a: float) -> Floats | float:
        """What the balancer will leave the cells of this current, in the next step."""
        if self._balancing is None:
            return current_a
        return np.where(self._balancing, current_a - _BLEED_C * self.scenario.capacity_ah, current_a)

    def step(self, duration_s: float, current_a: float) -> Step:
        cells, balancing, through_a = self.cells, self._balancing, self.cell_currents_a(current_a)
        cells.step(duration_s, through_a)
        voltage_v = cells.voltage_v(through_a)
        if balancing is not None:
            above_v = max(cells.chemistry.balance_above_v, voltage_v.min() + _BLEED_ABOVE_LOWEST_V)
            self._balancing = (voltage_v > above_v) & (current_a >= 0)
        faults = self.faults if self.time_s >= self.faults.after_s else _NO_FAULTS
        self.time_s += duration_s
        return Step(
            self.time_s,
            duration_s,
            current_a,
            voltage_v,
            cells.temperature_c,
            cells.soc,
            cells.capacity_ah,
            balancing,
            *self._sensors.read(faults, duration_s, current_a, voltage_v, cells.temperature_c),
        )


def simulate(scenario: Scenario) -> Iterator[Step]:
    """The scenario's own load, second by second, for ever."""
    pack = VirtualPack(scenario)
    for rate_c in LOADS[scenario.load](pack.cells, scenario.capacity_ah, pack.chance):
        yield pack.step(1, rate_c * scenario.capacity_ah)
