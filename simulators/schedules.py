"""Ways to drive a virtual pack in steps of any length. Each runs as it is iterated, so they chain.

None takes a cell past its voltage limits: the current backs off, as a charger's or an inverter's does.
"""

import math
from collections.abc import Iterator

from bmsd.simulators.pack import DAY_S, Step, VirtualPack

_TOLERANCE_V = 0.0005
_MOST_TRIALS = 40
_TAIL_C = 0.03


def _regulated_a(
    pack: VirtualPack, step_s: float, wanted_a: float, mean_cell_v: float = math.inf, least_a: float = 0.0
) -> float:
    """The current, from `least_a` toward `wanted_a`, with which the step ends within the limits."""
    chemistry = pack.cells.chemistry

    def excess_v(current_a: float) -> float:
        voltage_v = pack.cells.voltage_after_v(step_s, pack.cell_currents_a(current_a))
        if wanted_a < 0:
            return float(chemistry.empty_v - voltage_v.min())
        return float(max(voltage_v.max() - chemistry.full_v, voltage_v.mean() - mean_cell_v))

    if wanted_a == 0 or (beyond_v := excess_v(wanted_a)) <= 0:
        return wanted_a
    if (within_v := excess_v(least_a)) >= 0:
        return least_a
    # False position, halving the far end's weight so that the knee of the curve cannot stall it.
    within_a, beyond_a = least_a, wanted_a
    for _ in range(_MOST_TRIALS):
        trial_a = within_a + (beyond_a - within_a) * within_v / (within_v - beyond_v)
        trial_v = excess_v(trial_a)
        if abs(trial_v) < _TOLERANCE_V:
            return trial_a
        if trial_v < 0:
            within_a, within_v, beyond_v = trial_a, trial_v, beyond_v / 2
        else:
            beyond_a, beyond_v, within_v = trial_a, trial_v, within_v / 2
    return within_a


def hold(pack: VirtualPack, current_a: float, duration_s: float, step_s: float = 60) -> Iterator[Step]:
    """A constant current, or a rest."""
    for _ in range(round(duration_s / step_s)):
        yield pack.step(step_s, _regulated_a(pack, step_s, current_a))


def move_to(pack: VirtualPack, soc: float, rate_c: float, step_s: float = 60) -> Iterator[Step]:
    """Charge or discharge until the mean SOC is there, or until a cell is at its limit."""
    direction = math.copysign(1, soc - pack.cells.soc.mean())
    wanted_a = direction * abs(rate_c) * pack.scenario.capacity_ah
    while direction * (soc - pack.cells.soc.mean()) > 0:
        current_a = _regulated_a(pack, step_s, wanted_a)
        yield pack.step(step_s, current_a)
        if current_a != wanted_a:
            return


def charge_fully(
    pack: VirtualPack, rate_c: float, step_s: float = 60, mean_cell_v: float = math.inf
) -> Iterator[Step]:
    """CC-CV, until the current has stayed below the tail for ten minutes."""
    rated_ah, tapered_s = pack.scenario.capacity_ah, 0.0
    while tapered_s < 600:
        current_a = _regulated_a(pack, step_s, rate_c * rated_ah, mean_cell_v)
        tapered_s += step_s * (current_a < min(_TAIL_C, rate_c / 2) * rated_ah)
        yield pack.step(step_s, current_a)


def float_at(
    pack: VirtualPack, mean_cell_v: float, duration_s: float, step_s: float = 60, house_c: float = 0.01
) -> Iterator[Step]:
    """A charger of 0.2 C holds the pack's voltage. While that is too high, the house draws on the pack."""
    rated_ah = pack.scenario.capacity_ah
    for _ in range(round(duration_s / step_s)):
        yield pack.step(step_s, _regulated_a(pack, step_s, 0.2 * rated_ah, mean_cell_v, -house_c * rated_ah))


def daily_cycles(
    pack: VirtualPack, days: int, low: float = 0.3, high: float = 0.8, step_s: float = 300
) -> Iterator[Step]:
    """Each day: an uneven charge to `high` (CC-CV if that is 1), a rest, an uneven load to `low`, a rest."""

    def unevenly(soc: float, direction: int, rate_c: float) -> Iterator[Step]:
        while direction * (soc - pack.cells.soc.mean()) > 0:
            wanted_a = direction * rate_c * pack.chance.uniform(0.2, 1.8) * pack.scenario.capacity_ah
            for step in hold(pack, wanted_a, max(step_s, 900), step_s):
                yield step
                if step.current_a != wanted_a or direction * (soc - step.soc.mean()) <= 0:
                    return

    for _ in range(days):
        ends_s = pack.time_s + DAY_S
        yield from unevenly(high, 1, 0.15)
        if high >= 1:
            yield from charge_fully(pack, 0.1, step_s)
        yield from hold(pack, 0, 7200, step_s)
        yield from unevenly(low, -1, 0.1)
        yield from hold(pack, 0, ends_s - pack.time_s, step_s)
