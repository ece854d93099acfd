"""The voltage that a cell would show at each SOC, and the ways in which it may differ from its profile."""

from typing import NamedTuple

import numpy as np

from bmsd.arrays import Floats, Mask, clamp
from bmsd.cell import tables
from bmsd.estimation.capacity import tuning
from bmsd.estimation.capacity.window import Operation

SOC, SOC_PER_CHARGE, OFFSET = range(3)
RESISTANCES = slice(3, 6)  # fast and slow, added alike at any SOC; and the share that varies with SOC
HYSTERESIS = 6
SHAPES = slice(7, 9)
OCV_ERRORS = slice(9, 12)  # a constant and two cosines over SOC
DISTORTIONS = slice(12, 15)  # of SOC: lost at the empty end, at the full end, and bent in between
FULL_END = DISTORTIONS.start + 1
CURVE_ERRORS = slice(SHAPES.start, DISTORTIONS.stop)
SIZE = DISTORTIONS.stop

_RESISTANCE_KNOT = 0.04
_SECANT = 0.04
_BEYOND_EMPTY_V, _BEYOND_FULL_V = 30.0, 10.0  # per unit of SOC: nothing lies far past either end


class Expectation(NamedTuple):
    """voltage = profile_v + weights . state. Each is over (points of SOC, cells)."""

    profile_v: Floats
    weights: Floats
    noise_variance: Floats
    history_variance: Floats
    slope_v: Floats


def profile_voltage(cell_tables: tables.CellTables, soc: Floats, operation: Operation) -> Floats:
    values = cell_tables.at(soc, operation.temperature_c)
    voltage_v: Floats = _rest_v(values, operation) + np.vecdot(values[..., tables.OHMIC :], operation.loads)
    return voltage_v


def _rest_v(values: Floats, operation: Operation) -> Floats:
    return values[..., tables.OCV] + values[..., tables.HYSTERESIS] * operation.hysteresis


def expect(
    cell_tables: tables.CellTables,
    soc: Floats,
    operation: Operation,
    soc_noise: Floats,
    knee: Mask,
    loses_top: bool,
) -> Expectation:
    """`soc_noise` holds between the ends; `knee` marks the cells that are falling off the empty end."""
    temperature_c, inside = operation.temperature_c, clamp(soc, 0.0, 1.0)
    values = cell_tables.at(soc, temperature_c)
    # A real knee steepens to the very end, where the tables' last stretch is a straight line.
    bent = _RESISTANCE_KNOT * (inside / _RESISTANCE_KNOT) ** (1 / tuning.KNEE_BEND)
    resistances = cell_tables.at(np.maximum(inside, np.minimum(bent, _RESISTANCE_KNOT)), temperature_c)
    resistances = resistances[..., tables.OHMIC :]
    polarisation_v = np.vecdot(resistances, operation.loads)
    middle_v = cell_tables.at(np.array(0.5), temperature_c)[:, tables.OHMIC :] * operation.loads
    around = clamp(np.array([inside - _SECANT, inside + _SECANT]), 0.0, 1.0)
    low_v, high_v = cell_tables.at(around, temperature_c, tables.CURVES)[..., tables.OCV]
    slope_v = (high_v - low_v) / (around[1] - around[0])
    past_empty, short_of_full = (
        -np.expm1(-inside / tuning.EMPTY_END),
        -np.expm1((inside - 1) / tuning.FULL_END),
    )
    hysteresis_v, ocv_std_v = values[..., tables.HYSTERESIS], values[..., tables.OCV_STD]

    weights = np.zeros((*soc.shape, SIZE))
    fast_v, slow_v = middle_v[:, :2].sum(axis=1), middle_v[:, 2:].sum(axis=1)
    for state, weight_v in enumerate((fast_v, slow_v, polarisation_v - fast_v - slow_v), RESISTANCES.start):
        weights[..., state] = weight_v
    weights[..., HYSTERESIS] = hysteresis_v * operation.hysteresis
    weights[..., SHAPES] = values[..., tables.SHAPES]
    # A charger, not the curve, says what full is.
    error_v = np.hypot(tuning.OCV_ERROR_SHARE * ocv_std_v, tuning.LEAST_OCV_ERROR_V) * np.minimum(
        1, 5.2 - 5 * inside
    )
    weights[..., OCV_ERRORS] = 0.7 * error_v[..., None] * np.cos(np.pi * inside[..., None] * np.arange(3))
    distortions = (
        (1 - inside) * past_empty,
        inside * (np.interp(inside, tuning.LOST_TOP_FADES, (1, 0)) if loses_top else short_of_full),
        tuning.MIDDLE_DISTORTION * 4 * inside * (1 - inside),
    )
    for state, distortion in enumerate(distortions, DISTORTIONS.start):
        weights[..., state] = distortion * slope_v

    soc_variance = tuning.SOC_NOISE**2 + (soc_noise * past_empty * short_of_full) ** 2
    soc_variance += knee * (tuning.SOC_NOISE_IN_KNEE * np.minimum(inside, 0.1)) ** 2
    noise_variance = (
        (tuning.NOISE_PER_RESIDUAL * values[..., tables.RESIDUAL] * operation.residual_share) ** 2
        + (tuning.NOISE_PER_POLARISATION * polarisation_v) ** 2
        + (tuning.NOISE_PER_HYSTERESIS**2 + operation.hysteresis_doubt**2 / 3) * hysteresis_v**2
        + (tuning.NOISE_PER_OCV_STD * ocv_std_v) ** 2
        + tuning.LEAST_NOISE_V**2
        + slope_v**2 * soc_variance
    )
    history_v = tuning.NOISE_PER_HISTORY * np.vecdot(resistances, operation.unknown_history)
    beyond_v = _BEYOND_EMPTY_V * np.minimum(soc, 0) + _BEYOND_FULL_V * np.maximum(soc - 1, 0)
    profile_v = _rest_v(values, operation) + polarisation_v + beyond_v
    return Expectation(profile_v, weights, noise_variance, history_v**2, slope_v)
