"""Records of PyBaMM's cells, which age by growing SEI and losing graphite. Needs `pip install pybamm`."""

import os

import numpy as np

os.environ["PYBAMM_DISABLE_TELEMETRY"] = "true"

import pybamm

DAYS = 56
FULL_EVERY_DAYS = 14
CELLS = {"nmc": ("Chen2020", 2.5, 4.2), "lfp": ("Prada2013", 2.5, 3.6)}
SIGNALS = ("Time [s]", "Current [A]", "Voltage [V]")


def _parameters(chemistry, wear=0.0, size=1.0, celsius=25.0):
    name, empty_v, full_v = CELLS[chemistry]
    values, donor = pybamm.ParameterValues(name), pybamm.ParameterValues("OKane2022")
    # The LFP set has no figures for ageing.
    values.update({key: value for key, value in donor.items() if key not in values.keys()})  # noqa: SIM118
    values.update(
        {
            "Lower voltage cut-off [V]": empty_v - 0.3,
            "Upper voltage cut-off [V]": full_v + 0.3,
            "Open-circuit voltage at 0% SOC [V]": empty_v,
            "Open-circuit voltage at 100% SOC [V]": full_v,
            "Ambient temperature [K]": 273.15 + celsius,
            "Electrode width [m]": size * values["Electrode width [m]"],
            "SEI solvent diffusivity [m2.s-1]": wear * 1e-19 + 1e-30,
            "Negative electrode reaction-driven LAM factor [m3.mol-1]": 1.5e-5,
        },
    )
    return values


def _solve(values, cycles):
    """Time, current (positive when charging) and voltage, and the solution."""
    model = pybamm.lithium_ion.SPMe(
        {"SEI": "solvent-diffusion limited", "loss of active material": ("reaction-driven", "none")}
    )
    experiment = pybamm.Experiment(cycles)
    simulation = pybamm.Simulation(model, parameter_values=values, experiment=experiment)
    solution = simulation.solve(initial_soc=1)
    time_s, current_a, voltage_v = (solution[name].entries for name in SIGNALS)
    # Each row's current is that of the interval before it, so a step's first row is dropped.
    later = np.diff(time_s, prepend=-1) > 0.01
    mean_a = np.concatenate([[0], (current_a[1:] + current_a[:-1]) / 2])
    return np.array([time_s, -mean_a, voltage_v])[:, later], solution


def _step(text, period_s, celsius=None):
    return pybamm.step.string(text, period=period_s, temperature=celsius and f"{celsius} oC")


def _full_charge(chemistry, period_s, celsius=None):
    full_v = CELLS[chemistry][2]
    texts = f"Charge at 0.2C until {full_v} V", f"Hold at {full_v} V until C/100", "Rest for 30 minutes"
    return [_step(text, period_s, celsius) for text in texts]


def laboratory(chemistry):
    """A slow cycle and a pulse test of the new cell, by name."""
    _, empty_v, full_v = CELLS[chemistry]
    slow = [f"Discharge at 0.03C until {empty_v} V", "Rest for 1 hour", f"Charge at 0.03C until {full_v} V"]
    pulses = [_step("Discharge at 0.5C for 10 minutes", 10), _step("Rest for 40 minutes", 20)]
    tests = {
        "slow": [_step("Rest for 10 minutes", 120), *(_step(text, 120) for text in slow)],
        "pulses": [_step("Rest for 10 minutes", 60), *pulses * 11, *_full_charge(chemistry, 60)],
    }
    return {name: _solve(_parameters(chemistry), [tuple(steps)])[0] for name, steps in tests.items()}


def _days(chemistry, days, celsius=None):
    def step(text):
        return _step(text, 300, celsius)

    for day in range(days):
        if day % FULL_EVERY_DAYS == 0:
            charge = [*_full_charge(chemistry, 150, celsius), step("Discharge at 0.1C for 2 hours")]
        else:
            charge = [step("Charge at 0.1C for 90 minutes"), step("Charge at 0.2C for 90 minutes")]
        use = ["Rest for 5 hours", "Discharge at 0.2C for 1 hour", "Discharge at 0.05C for 5 hours"]
        yield (*charge, *map(step, use), step("Rest for 10 hours"))


def _deeper_days(chemistry):
    """Seven weeks of another habit: 55 % of the label from higher up, and full every ten days."""
    for day in range(50):
        full = _full_charge(chemistry, 150) if day % 10 == 0 else []
        texts = ["Discharge at 0.1C for 1 hour" if full else "Charge at 0.25C for 132 minutes"]
        texts += ["Rest for 3 hours", "Discharge at 0.3C for 1 hour", "Discharge at 0.05C for 5 hours"]
        yield (*full, *(_step(text, 300) for text in (*texts, "Rest for 12 hours")))


def life(chemistry, wear, size, deeper):
    """Daily cycles through 45 % of the label, or `deeper`; and the true capacity in Ah at each day's end."""
    days = _deeper_days(chemistry) if deeper else _days(chemistry, DAYS + 1)
    rows, solution = _solve(_parameters(chemistry, wear, size), list(days))
    ends_s = [cycle.t[-1] for cycle in solution.cycles]
    return rows, np.array([ends_s, solution.summary_variables["Capacity [A.h]"]])


def interlude(chemistry, kind):
    """A cell that does not age: two weeks of use, then a week of `kind`. Also returns when that begins."""
    full_v = CELLS[chemistry][2]
    week = {
        "rest": [(_step("Rest for 168 hours", 600),)],
        "float": [(*_full_charge(chemistry, 150), _step(f"Hold at {full_v} V for 168 hours", 600))],
        "cold": list(_days(chemistry, 7, celsius=5)),
        "warm": list(_days(chemistry, 7)),
    }[kind]
    use = list(_days(chemistry, FULL_EVERY_DAYS + 2))
    rows, solution = _solve(_parameters(chemistry, size=0.92), use + week)
    last = solution.cycles[len(use)]
    return rows, last.steps[-1].t[0] if kind == "float" else last.t[0]
