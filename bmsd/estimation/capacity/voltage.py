"""The voltage that a cell would show at each SOC, and the ways in which it may differ from its profile."""

import math
from typing import NamedTuple

import numpy as np

from bmsd.arrays import Floats, Mask, clamp
from bmsd.cell import tables
from bmsd.estimation import noises
from bmsd.estimation.capacity.window import Operation
from bmsd.estimation.soc.model import UNIFORM_VARIANCE
from bmsd.estimation.thresholds import KNEE_SLOPE_V, KNEE_SOC, NEARLY_FULL_DEPTH, SECANT_SOC

SOC, SOC_PER_CHARGE, OFFSET = range(3)
RESISTANCES = slice(3, 6)  # fast and slow, added alike at any SOC; and the share that varies with SOC
HYSTERESIS = 6
SHAPES = slice(7, 9)
OCV_ERRORS = slice(9, 12)  # a constant and two cosines over SOC
DISTORTIONS = slice(12, 15)  # of SOC: lost at the empty end, at the full end, and bent in between
FULL_END = DISTORTIONS.start + 1
CURVE_ERRORS = slice(SHAPES.start, DISTORTIONS.stop)
SIZE = DISTORTIONS.stop

_KNEE_BEND = 5.0  # the root by which the resistances' last rise is crowded toward empty
_PAST_FULL_SLOPE_V = 10.0  # gentler than past empty, as a charger may hold a cell well above its curve
_LOST_TOP_FADES_SOC = 0.8  # from where that shift dies away, since the knee at full stays at full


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
    bent = KNEE_SOC * (inside / KNEE_SOC) ** (1 / _KNEE_BEND)
    resistances = cell_tables.at(np.maximum(inside, np.minimum(bent, KNEE_SOC)), temperature_c)
    resistances = resistances[..., tables.OHMIC :]
    polarisation_v = np.vecdot(resistances, operation.loads)
    middle_v = cell_tables.at(np.array(0.5), temperature_c)[:, tables.OHMIC :] * operation.loads
    around = clamp(np.array([inside - SECANT_SOC, inside + SECANT_SOC]), 0.0, 1.0)
    low_v, high_v = cell_tables.at(around, temperature_c, tables.CURVES)[..., tables.OCV]
    slope_v = (high_v - low_v) / (around[1] - around[0])
    past_empty, short_of_full = (
        -np.expm1(-inside / KNEE_SOC),
        -np.expm1((inside - 1) / NEARLY_FULL_DEPTH),
    )
    hysteresis_v, ocv_std_v = values[..., tables.HYSTERESIS], values[..., tables.OCV_STD]

    weights = np.zeros((*soc.shape, SIZE))
    fast_v, slow_v = middle_v[:, :2].sum(axis=1), middle_v[:, 2:].sum(axis=1)
    for state, weight_v in enumerate((fast_v, slow_v, polarisation_v - fast_v - slow_v), RESISTANCES.start):
        weights[..., state] = weight_v
    weights[..., HYSTERESIS] = hysteresis_v * operation.hysteresis
    weights[..., SHAPES] = values[..., tables.SHAPES]
    # A charger, not the curve, says what full is.
    error_v = ocv_std_v * np.minimum(1, 5.2 - 5 * inside) / math.sqrt(3)
    weights[..., OCV_ERRORS] = error_v[..., None] * np.cos(np.pi * inside[..., None] * np.arange(3))
    below_top = np.interp(inside, (_LOST_TOP_FADES_SOC, 1 - NEARLY_FULL_DEPTH), (1, 0))
    distortions = (
        (1 - inside) * past_empty,
        inside * (below_top if loses_top else short_of_full),
        4 * inside * (1 - inside),
    )
    for state, distortion in enumerate(distortions, DISTORTIONS.start):
        weights[..., state] = distortion * slope_v

    soc_variance = noises.ERROR_SOC**2 + (soc_noise * past_empty * short_of_full) ** 2
    soc_variance += knee * (noises.LOCAL_RESISTANCE_SHARE * np.minimum(inside, 0.1)) ** 2
    noise_variance = (
        (values[..., tables.RESIDUAL] * operation.residual_share) ** 2
        + (noises.ERROR_PER_POLARISATION * polarisation_v) ** 2
        + (noises.ERROR_PER_HYSTERESIS**2 + UNIFORM_VARIANCE * operation.hysteresis_doubt**2)
        * hysteresis_v**2
        + noises.ERROR_V**2
        + slope_v**2 * soc_variance
    )
    history_variance = UNIFORM_VARIANCE * np.vecdot(resistances, operation.unknown_history) ** 2
    beyond_v = np.where(soc > 1, _PAST_FULL_SLOPE_V, KNEE_SLOPE_V) * (soc - inside)
    profile_v = _rest_v(values, operation) + polarisation_v + beyond_v
    return Expectation(profile_v, weights, noise_variance, history_variance, slope_v)
