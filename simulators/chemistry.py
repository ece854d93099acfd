"""Electrode potentials and kinetics of the virtual cells.

The potentials are published fits: graphite and NMC532 from Mohtat et al. 2020, graphite-SiOx and NMC811
from Chen et al. 2020, LFP from Afshar et al. 2017. The kinetics are round figures for a large cell.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bmsd.arrays import Floats


def _steps(filling: Floats, heights_v: list[float], centres: list[float], widths: list[float]) -> Floats:
    total_v: Floats = np.tanh((filling[:, None] - centres) / widths) @ np.array(heights_v)
    return total_v


def graphite_v(filling: Floats) -> Floats:
    stages_v = _steps(
        filling,
        heights_v=[0.012, 0.0118, 0.0095, 0.0035, 0.0145, 0.08],
        centres=[0.127, 0.155, 0.19, 0.22, 0.49, 1.03],
        widths=[0.016, 0.016, 0.013, 0.02, 0.02, 0.055],
    )
    return 0.063 + 0.8 * np.exp(-75 * (filling + 0.001)) - stages_v


def silicon_graphite_v(filling: Floats) -> Floats:
    widths = [1 / 29.8538, 1 / 14.9159, 1 / 30.4444]
    stages_v = _steps(filling, [0.0909, 0.04478, 0.0205], [0.1234, 0.2769, 0.6103], widths)
    return 0.2482 + 1.9793 * np.exp(-39.3631 * filling) - stages_v


def nmc532_v(filling: Floats) -> Floats:
    sloping_v: Floats = np.vander(filling, 6) @ np.array([-2.2166, 3.5146, -2.0843, 1.6225, -1.6518, 4.3452])
    return sloping_v - 0.5623e-4 * np.exp(109.451 * filling - 100.006)


def nmc811_v(filling: Floats) -> Floats:
    widths = [1 / 18.5138, 1 / 15.789, 1 / 15.9308]
    return (
        4.4875
        - 0.809 * filling
        - _steps(filling, [0.0428, 17.7326, -17.5842], [0.5542, 0.3117, 0.312], widths)
    )


def lfp_v(filling: Floats) -> Floats:
    """Raised by 25 mV, so that the cell's plateau stands at the 3.3 V of commercial ones."""
    return (
        0.025 + 3.4077 - 0.020269 * filling + 0.5 * np.exp(-150 * filling) - 0.9 * np.exp(-30 * (1 - filling))
    )


@dataclass(frozen=True)
class Electrode:
    potential_v: Callable[[Floats], Floats]
    empty_filling: float
    """Its share of lithium when the cell is empty."""
    full_filling: float
    diffusion_time_s: float
    """Its particles' radius squared over their diffusivity."""

    def voltage_v(self, surface_soc: Floats) -> Floats:
        filling = self.empty_filling + (self.full_filling - self.empty_filling) * surface_soc
        return self.potential_v(filling.clip(0, 1))


@dataclass(frozen=True)
class Chemistry:
    family: str
    """What its owner would tell bmsd."""
    cathode: Electrode
    anode: Electrode
    hysteresis_v: float
    empty_v: float
    full_v: float
    ohmic_v_per_c: float = 0.045
    exchange_current_c: float = 1.5
    balance_above_v: float = 3.9
    """Where its BMS starts to balance."""


CHEMISTRIES = {
    "nmc532": Chemistry(
        "nmc",
        Electrode(nmc532_v, 0.891, 0.0335, 2500),
        Electrode(graphite_v, 0.0015, 0.833, 1000),
        0.004,
        3,
        4.2,
    ),
    "nmc": Chemistry(
        "nmc",
        Electrode(nmc811_v, 0.854, 0.2638, 2500),
        Electrode(silicon_graphite_v, 0.0263, 0.9106, 1000),
        hysteresis_v=0.006,
        empty_v=3.0,
        full_v=4.2,
    ),
    "lfp": Chemistry(
        "lfp",
        Electrode(lfp_v, 0.96, 0.0038, 400),
        Electrode(graphite_v, 0.003, 0.81, 2000),
        hysteresis_v=0.018,
        empty_v=2.7,
        full_v=3.62,
        ohmic_v_per_c=0.035,
        exchange_current_c=2.0,
        balance_above_v=3.42,
    ),
}
