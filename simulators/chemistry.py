"""Electrode potentials and kinetics of the virtual cells.

The potentials are published fits: graphite-SiOx and NMC811 from Chen et al. 2020 (J. Electrochem. Soc.
167, 080534), LFP from Afshar et al. 2017. The kinetics are round figures for a large-format cell.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bmsd.arrays import Floats


def _steps(filling: Floats, *steps: tuple[float, float, float]) -> Floats:
    total_v: Floats = np.sum(
        [height * np.tanh(steepness * (filling - at)) for height, steepness, at in steps], 0
    )
    return total_v


def graphite_v(filling: Floats) -> Floats:
    stages_v = _steps(
        filling, (0.0909, 29.8538, 0.1234), (0.04478, 14.9159, 0.2769), (0.0205, 30.4444, 0.6103)
    )
    return 0.2482 + 1.9793 * np.exp(-39.3631 * filling) - stages_v


def nmc_v(filling: Floats) -> Floats:
    phases_v = _steps(
        filling, (0.0428, 18.5138, 0.5542), (17.7326, 15.789, 0.3117), (-17.5842, 15.9308, 0.312)
    )
    return 4.4875 - 0.809 * filling - phases_v


def lfp_v(filling: Floats) -> Floats:
    """Raised by 35 mV, so that against this anode the plateau stands at the 3.3 V of commercial cells."""
    return (
        0.035 + 3.4077 - 0.020269 * filling + 0.5 * np.exp(-150 * filling) - 0.9 * np.exp(-30 * (1 - filling))
    )


@dataclass(frozen=True)
class Chemistry:
    cathode_v: Callable[[Floats], Floats]
    cathode_filling: tuple[float, float]
    """When the cell is empty, and when it is full."""
    anode_filling: tuple[float, float]
    hysteresis_v: float
    empty_v: float
    full_v: float
    ohmic_v_per_c: float
    exchange_current_c: float
    diffusion_time_s: tuple[float, float]
    """Radius squared over diffusivity, for the cathode's particles and the anode's."""


CHEMISTRIES = {
    "nmc": Chemistry(nmc_v, (0.854, 0.2638), (0.0263, 0.9106), 0.006, 3.0, 4.2, 0.045, 1.5, (2500, 1000)),
    "lfp": Chemistry(lfp_v, (0.7035, 0.0038), (0.0176, 0.81), 0.018, 2.7, 3.63, 0.035, 2.0, (400, 2000)),
}
