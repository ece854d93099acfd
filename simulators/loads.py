"""What the virtual pack is asked to do. A load yields a C-rate for each second, for ever."""

import math
from collections.abc import Callable, Generator, Iterator
from itertools import count, repeat

import numpy as np

from bmsd.simulators.cells import CellString

Load = Callable[[CellString, float, np.random.Generator], Iterator[float]]

_TAIL_C = 0.04
_REST_S = 1800


def _within_limits(cells: CellString, rated_ah: float, rate_c: float) -> float:
    """Back off as a charger or an inverter does, so that no cell passes its voltage limit."""
    chemistry = cells.chemistry
    loaded_v = cells.voltage_v(rate_c * rated_ah)
    limit_v = chemistry.full_v if rate_c > 0 else chemistry.empty_v
    beyond = (loaded_v - limit_v) * rate_c > 0
    if not beyond.any():
        return rate_c
    unloaded_v = cells.voltage_v(0)[beyond]
    return rate_c * max(float(np.min((limit_v - unloaded_v) / (loaded_v[beyond] - unloaded_v))), 0.0)


def _until_tapered(cells: CellString, rated_ah: float, rate_c: float, tail_c: float) -> Generator[float]:
    while abs(allowed_c := _within_limits(cells, rated_ah, rate_c)) > tail_c:
        yield allowed_c


def cccv(cells: CellString, rated_ah: float, chance: np.random.Generator) -> Iterator[float]:
    """Discharge at C/2 to the cut-off, rest, charge at C/2 and then at constant voltage, rest."""
    while True:
        yield from _until_tapered(cells, rated_ah, -0.5, 0.49)
        yield from repeat(0.0, _REST_S)
        yield from _until_tapered(cells, rated_ah, 0.5, _TAIL_C)
        yield from repeat(0.0, _REST_S)


def drive(cells: CellString, rated_ah: float, chance: np.random.Generator) -> Iterator[float]:
    """Accelerate, cruise, brake and wait until a cell is low; then park, charge and park."""
    while True:
        while cells.soc.min() > 0.12:
            for low_c, high_c, shortest_s, longest_s in (
                (-2.2, -1.0, 4, 15),
                (-0.9, -0.4, 15, 90),
                (0.3, 1.0, 3, 9),
                (-0.04, -0.02, 2, 25),
            ):
                rate_c = chance.uniform(low_c, high_c)
                for _ in range(chance.integers(shortest_s, longest_s)):
                    yield _within_limits(cells, rated_ah, rate_c * chance.normal(1, 0.08))
        yield from repeat(0.0, _REST_S)
        yield from _until_tapered(cells, rated_ah, 0.7, _TAIL_C)
        yield from repeat(0.0, _REST_S)


def solar(cells: CellString, rated_ah: float, chance: np.random.Generator) -> Iterator[float]:
    """A house from 6:00 on: sun through clouds, a base load, a fridge and an evening peak."""
    clear_sky = 0.8
    for second in count():
        hour = (6 + second / 3600) % 24
        if second % 300 == 0:
            clear_sky = float(np.clip(clear_sky + chance.normal(0, 0.15), 0.25, 1))
        sun_c = 0.2 * clear_sky * max(math.sin(math.pi * (hour - 6) / 12), 0)
        house_c = 0.015 + 0.015 * (second % 2700 < 900) + 0.08 * (18 <= hour < 22)
        yield _within_limits(cells, rated_ah, sun_c - house_c)


LOADS: dict[str, Load] = {"drive": drive, "solar": solar, "cccv": cccv}
