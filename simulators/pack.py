"""The virtual pack: cells under a load, their imperfect sensors, and the truth."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import count

import numpy as np

from bmsd.arrays import Floats
from bmsd.simulators.cells import CellString
from bmsd.simulators.chemistry import CHEMISTRIES
from bmsd.simulators.loads import LOADS

CURRENT_READINGS_PER_S = 10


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


@dataclass(frozen=True)
class Second:
    """The second that ends at `time_s`: what was so, and what the sensors made of it."""

    time_s: int
    current_a: float
    voltage_v: Floats
    temperature_c: Floats
    soc: Floats
    capacity_ah: Floats
    sensed_current_a: Floats
    """CURRENT_READINGS_PER_S readings."""
    sensed_voltage_v: Floats
    sensed_temperature_c: Floats


def simulate(scenario: Scenario) -> Iterator[Second]:
    """Runs for ever, and the same for the same seed. Quantisation is left to the CAN signals."""
    chance = np.random.default_rng(scenario.seed)
    size, rated_ah = scenario.cells, scenario.capacity_ah
    cells = CellString(
        CHEMISTRIES[scenario.chemistry],
        rated_ah,
        health=chance.uniform(*scenario.health, size),
        soc=np.clip(scenario.soc + chance.normal(0, 0.015, size), 0.01, 1),
        ambient_c=scenario.ambient_c + chance.normal(0, 1.5, size),
        resistance_scale=chance.lognormal(0, 0.1, size),
    )
    voltage_offset_v = chance.normal(0, 0.001, size)
    temperature_offset_k = chance.normal(0, 0.5, size)
    for time_s, rate_c in zip(count(1), LOADS[scenario.load](cells, rated_ah, chance)):
        current_a = rate_c * rated_ah
        cells.step(1.0, current_a)
        voltage_v = cells.voltage_v(current_a)
        sensor_error_c = chance.normal(scenario.current_offset_c, 0.002, CURRENT_READINGS_PER_S)
        yield Second(
            time_s,
            current_a,
            voltage_v,
            cells.temperature_c,
            cells.soc,
            cells.capacity_ah,
            sensed_current_a=current_a + rated_ah * sensor_error_c,
            sensed_voltage_v=voltage_v + chance.normal(voltage_offset_v, 0.0008),
            sensed_temperature_c=cells.temperature_c + chance.normal(temperature_offset_k, 0.1),
        )
