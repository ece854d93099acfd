"""Try the power advice on copies of the virtual pack's cells, which share nothing with the estimator."""

from itertools import islice

import numpy as np

from bmsd.estimation.engine import Engine
from bmsd.estimation.spec import Limits
from bmsd.estimation.state import PULSES_S
from bmsd.simulators.chemistry import CHEMISTRIES
from bmsd.simulators.loads import LOADS
from bmsd.simulators.pack import VirtualPack
from tests.virtual import sample_of, spec_of


def pulse_trials(scenario, profile, seconds, limit_c=(3.0, 2.0), step_s=1, every=7, voltages="cells"):
    """By direction and pulse, how far short of its limit the worst cell ended, where the voltage bound.

    It binds where the advice is above nothing, and below a current limit that the cells could not bear.
    A pulse that passes the voltage limit counts in any case.
    """
    chemistry, rated_ah = CHEMISTRIES[scenario.chemistry], scenario.capacity_ah
    limits = Limits(
        discharge_current_a=limit_c[0] * rated_ah,
        charge_current_a=limit_c[1] * rated_ah,
        min_cell_v=chemistry.empty_v,
        max_cell_v=chemistry.full_v,
    )
    pack, engine = VirtualPack(scenario), Engine(spec_of(scenario, profile, limits=limits, voltages=voltages))
    spare_v = {(way, pulse_s): [] for way in ("discharge", "charge") for pulse_s in PULSES_S}

    def spare_after(pulse_s, current_a):
        end_v = pack.cells.voltage_after_v(pulse_s, current_a)
        return end_v.min() - chemistry.empty_v if current_a < 0 else chemistry.full_v - end_v.max()

    rates_c = LOADS[scenario.load](pack.cells, rated_ah, pack.chance)
    for count, rate_c in enumerate(islice(rates_c, 0, seconds, step_s), 1):
        advice = engine.step(sample_of(pack.step(step_s, rate_c * rated_ah), voltages)).power_limits
        if count % every:
            continue
        for (way, pulse_s), found_v in spare_v.items():
            sign, most_a = (
                (1, limits.charge_current_a) if way == "charge" else (-1, limits.discharge_current_a)
            )
            advised_a = getattr(advice, f"{way}_a")[PULSES_S.index(pulse_s)]
            if advised_a > 0 and spare_after(pulse_s, sign * most_a) < 0:
                found_v.append(spare_after(pulse_s, sign * advised_a))
    return {key: np.array(found_v) for key, found_v in spare_v.items()}
