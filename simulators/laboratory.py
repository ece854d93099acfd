"""A cycler's test of one new virtual cell, as CSV files for `bmsd fit`."""

from collections.abc import Callable, Iterator
from pathlib import Path

from bmsd.simulators.pack import Scenario, Step, VirtualPack
from bmsd.simulators.schedules import charge_fully, hold, move_to


def _slow_cycle(cell: VirtualPack) -> Iterator[Step]:
    yield from move_to(cell, 0, 0.04, 120)
    yield from hold(cell, 0, 3600, 120)
    yield from charge_fully(cell, 0.04, 120)


def _pulses(cell: VirtualPack) -> Iterator[Step]:
    """At each tenth of the SOC, down and up again: a move, a rest, and pulses both ways."""
    rated_ah = cell.scenario.capacity_ah
    for tenth in (*range(9, 0, -1), *range(2, 10)):
        yield from move_to(cell, tenth / 10, 0.5, 15)
        yield from hold(cell, 0, 120, 10)
        yield from hold(cell, 0, 1800, 120)
        for rate_c in (-1.0, 0.5):
            yield from hold(cell, rate_c * rated_ah, 10, 2)
            yield from hold(cell, 0, 40, 5)


def _plain_cycle(cell: VirtualPack) -> Iterator[Step]:
    yield from move_to(cell, 0.1, 0.5, 60)
    yield from hold(cell, 0, 1800, 120)
    yield from move_to(cell, 0.9, 0.3, 60)


_TESTS: dict[str, Callable[[VirtualPack], Iterator[Step]]] = {
    "slow": _slow_cycle,
    "pulses": _pulses,
    "cycle": _plain_cycle,
}


def write_records(
    folder: Path, chemistry: str, capacity_ah: float, temperatures_c: tuple[float, ...] = (25.0,)
) -> list[Path]:
    """A slow cycle, pulses and a plain cycle at each temperature, from full, with soc_ref."""
    paths = []
    for ambient_c in temperatures_c:
        for name, test in _TESTS.items():
            cell = VirtualPack(
                Scenario(chemistry, 1, capacity_ah, soc=1, health=(1, 1), ambient_c=ambient_c, soc_spread=0)
            )
            rows = [
                f"{step.time_s},{step.current_a:.5f},{step.sensed_voltage_v[0]:.4f},"
                f"{step.sensed_temperature_c[0]:.1f},{step.soc[0]:.5f}\n"
                for step in (*hold(cell, 0, 60, 30), *test(cell))
            ]
            paths.append(folder / f"{name}_{ambient_c:g}c.csv")
            paths[-1].write_text("time_s,current_a,voltage_v,temperature_c,soc_ref\n" + "".join(rows))
    return paths
