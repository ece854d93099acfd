"""The equivalent circuit's equations, shared by fitting and estimation. Currents are C-rates.

voltage = ocv + hysteresis * h + ohmic * c + transfer * asinh(c / c0) + sum(resistance_k * lagged_k)
"""

import numpy as np

from bmsd.arrays import Floats, clamp

TRANSFER_SCALE_C = 0.25
SECONDS_PER_HOUR = 3600.0
HOURS_PER_DAY = 24.0
SECONDS_PER_DAY = 86400.0
KELVIN = 273.15
ACTIVATION_K = 3000.0  # 25 kJ/mol over the gas constant: typical of a whole cell's resistance


def arrhenius(temperature_c: Floats) -> Floats:
    """Resistance over that at 25 °C. Resistance tables are interpolated with this divided out."""
    return np.exp(ACTIVATION_K * (1 / (temperature_c + KELVIN) - 1 / (25 + KELVIN)))


def transfer_shape(rate_c: Floats) -> Floats:
    """Charge transfer (Butler-Volmer) grows ever more slowly with current."""
    return np.arcsinh(rate_c / TRANSFER_SCALE_C)


def relax(lagged_c: Floats, rate_c: Floats | float, decay: Floats) -> Floats:
    """The current through an RC pair's resistor, after a step with decay = exp(-duration / tau)."""
    return rate_c + (lagged_c - rate_c) * decay


def shift_hysteresis(position: Floats, soc_change: Floats, span: float) -> Floats:
    """Cross from the discharge branch (-1) to the charge branch (+1) over `span` of SOC.

    Only net charge counts, so that regenerative braking does not pull a discharge off its branch.
    """
    return clamp(position + soc_change * (2 / span), -1.0, 1.0)
