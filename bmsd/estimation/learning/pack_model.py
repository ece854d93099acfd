"""The mean cell's voltage, as a linear function of all that is learned about it.

The curve is a table over depth: the charge below full, in rated capacities. Counting gives that whatever the
true capacity is, so the curve can be learned first, and the capacity read from it afterwards.
"""

import math
from typing import NamedTuple

import numpy as np

from bmsd.arrays import Floats, Mask, clamp
from bmsd.cell import tables
from bmsd.estimation import noises
from bmsd.estimation.learning import windows
from bmsd.estimation.soc.model import ASSUMED_TEMPERATURE_C
from bmsd.estimation.soc.start import SOC_GRID
from bmsd.estimation.thresholds import (
    IDLE_C,
    KNEE_SOC,
    NEARLY_FULL_DEPTH,
    OUTLIER_SIGMAS,
    RELAXATION_HOURS,
    SHOULDER_SOC,
)

KNOTS = np.array([-0.14, -0.06, 0, 0.012, 0.03, 0.06, *np.linspace(0.1, 1.08, 29), 1.18, 1.35])
HYSTERESIS_KNOTS = np.array([0, 0.06, 0.2, 0.35, 0.5, 0.7, 1.0])
_RESISTANCE_KNOTS = np.array([0, 0.1, 0.5, 0.75, 1.0])

DEPTH, OFFSET, ERROR, HISTORY_ERROR, HYSTERESIS_ERROR = range(5)
FAST_SCALE, SLOW_SCALE, PER_K, SCALE_PER_K = range(5, 9)
LIGHT_LOADS = slice(9, 13)
RESISTANCE_SHAPE = slice(LIGHT_LOADS.stop, LIGHT_LOADS.stop + len(_RESISTANCE_KNOTS))
HYSTERESIS = slice(RESISTANCE_SHAPE.stop, RESISTANCE_SHAPE.stop + len(HYSTERESIS_KNOTS))
CURVE = slice(HYSTERESIS.stop, HYSTERESIS.stop + len(KNOTS))
SIZE = CURVE.stop

# Each learned state multiplies one term. The knots of a table share theirs.
_FAST, _SLOW, _WARMER, _WARMER_LOAD, *_LIGHT, _LOAD, _BRANCH, _ONE = range(TERMS := 11)
_TERM_OF_STATE = np.full(SIZE, _ONE)
_TERM_OF_STATE[FAST_SCALE : LIGHT_LOADS.stop] = range(_LOAD)
_TERM_OF_STATE[RESISTANCE_SHAPE], _TERM_OF_STATE[HYSTERESIS] = _LOAD, _BRANCH

CAPACITIES = np.exp(np.linspace(np.log(0.4), np.log(1.4), 126))
"""The ratios of true to rated capacity that are considered."""
WALL_DEPTH, WALL_V = 0.02, 0.1
"""Within about this depth of full, an LFP cell stands anywhere up to this much above its plateau."""

_STEP = 0.001
_ROOM_C = np.array(ASSUMED_TEMPERATURE_C)


def _basis() -> Floats:
    depths = np.arange(KNOTS[0], KNOTS[-1], _STEP)
    basis = np.ones((len(depths), SIZE))
    basis[:, :FAST_SCALE] = 0
    tabled = (RESISTANCE_SHAPE, _RESISTANCE_KNOTS), (HYSTERESIS, HYSTERESIS_KNOTS), (CURVE, KNOTS)
    for states, knots in tabled:
        basis[:, states] = np.transpose([np.interp(depths, knots, hat) for hat in np.eye(len(knots))])
    return basis


_BASIS = _basis()


def basis_at(depth: Floats) -> Floats:
    """How much each state counts at those depths, along a new last axis."""
    basis: Floats = _BASIS.take(((depth - KNOTS[0]) / _STEP + 0.5).astype(np.intp), axis=0, mode="clip")
    return basis


def design(depth: Floats, terms: Floats) -> Floats:
    """The voltage per unit of each state, along a new last axis."""
    return basis_at(depth) * terms[..., _TERM_OF_STATE]


def per_term(depth: float, mean: Floats) -> Floats:
    """The voltage per unit of each term."""
    return np.bincount(_TERM_OF_STATE, basis_at(np.array(depth)) * mean).astype(float, copy=False)


def polarisation_v(terms: Floats) -> Floats:
    """Its size by the built-in profile, which the model's error goes with."""
    return np.abs(terms[..., _FAST]) + np.abs(terms[..., _SLOW])


def readings_worth(moved: float, hours: float) -> float:
    """In independent readings: the model's error is a new one after some charge, or some hours."""
    return moved / noises.ERROR_SPAN + hours / RELAXATION_HOURS


def is_charging(terms: Floats) -> Mask:
    return np.greater(terms[..., _LOAD], -noises.SENSOR_V)


def alike(std: Floats, span: float, knots: Floats = KNOTS) -> Floats:
    """The covariance of an error that is much the same within `span` (Matérn 3/2)."""
    apart = np.abs(knots[:, None] - knots) / span
    covariance: Floats = (1 + apart) * np.exp(-apart) * std[:, None] * std
    return covariance


class Load(NamedTuple):
    """Over one window, of the mean cell."""

    voltage_v: float
    terms: Floats
    later_charge: float
    """What has flowed since the middle of the readings."""
    share: float
    """How much of an independent reading it is."""
    new_ground: float
    """The part of that which comes of moving along the curve, and not of waiting."""


class PackModel:
    def __init__(self, built_in: tables.CellTables, least_ocv_std_v: float) -> None:
        self._tables = built_in
        self.is_flat = built_in.is_flat
        """Whether the curve is a plateau that ends in a wall, so that a finished charge is a fixed point."""
        self._room = built_in.at(np.minimum(SOC_GRID, 1 - NEARLY_FULL_DEPTH if self.is_flat else 1), _ROOM_C)
        self._room[:, tables.OCV_STD] = np.maximum(self._room[:, tables.OCV_STD], least_ocv_std_v)
        self.plateau_v = float(self._room[-1, tables.OCV])
        self.history_v_per_c = float(self._room[100, tables.BRANCHES].sum()) + 2 * noises.LASTING_LOAD_V_PER_C
        apart = CAPACITIES - 1 - noises.CAPACITY_ABOVE
        apart /= np.where(apart < 0, noises.CAPACITY_BELOW, noises.CAPACITY_ABOVE)
        chance = CAPACITIES * (1 + apart**2 / 5) ** -3
        self.capacity_chance: Floats = chance / chance.sum()
        """Of each of CAPACITIES. It leans low, as second-life packs are far below their label."""
        self.prior_mean, self.prior_covariance = self._prior(CAPACITIES, self.capacity_chance)
        self.label_covariance = (
            self._prior(np.ones(1), np.ones(1))[1] if self.is_flat else self.prior_covariance
        )
        self.knee_v = float(self.built_in_v(np.array(SHOULDER_SOC if self.is_flat else KNEE_SOC)))
        self.ageing = np.zeros((SIZE, SIZE))
        """The covariance that one capacity of charge adds."""
        walk_v = np.full(len(KNOTS), noises.CURVE_WALK_PER_CHARGE_V)
        self.ageing[CURVE, CURVE] = alike(walk_v, noises.DETAIL_SPAN)
        loads = slice(FAST_SCALE, CURVE.start)
        self.ageing[loads, loads] = self.prior_covariance[loads, loads] * noises.RESISTANCE_WALK_PER_CHARGE**2

    def built_in_v(self, soc: Floats) -> Floats:
        """Without the wall. A sloping curve goes on past full, as some chargers do."""
        curve_v: Floats = np.interp(soc, SOC_GRID, self._room[:, tables.OCV])
        return curve_v if self.is_flat else curve_v + np.maximum(soc - 1, 0.0)

    def left_in_knee(self, load: Load, volts_per_term: Floats) -> tuple[float, float] | None:
        """The SOC and its deviation, if the voltage is on the last fall, which is much alike in all cells."""
        rest_v = load.voltage_v - volts_per_term[:_ONE].dot(load.terms[:_ONE])
        if rest_v >= self.knee_v:
            return None
        error_v = math.sqrt(
            OUTLIER_SIGMAS**2 * self.error_variance(np.array(0.0), load.terms) + noises.LEVEL_V**2
        )
        low, soc, high = np.interp(
            rest_v + np.array([-error_v, 0, error_v]), self._room[:, tables.OCV], SOC_GRID
        )
        return soc, math.hypot(  # as the measured cells' knees differ
            noises.DETAIL_SOC + soc / 5, (high - low) / 2, error_v / OUTLIER_SIGMAS
        )

    def depths_by_voltage(self, load: Load, state: Floats, variance: float) -> Floats:
        """Where that curve shows this voltage, between where it shows it two deviations higher and lower."""
        falling_v = np.minimum.accumulate(design(KNOTS, load.terms).dot(state))
        depths: Floats = np.interp(
            np.array([-2, 0, 2]) * math.sqrt(variance) - load.voltage_v, -falling_v, KNOTS
        )
        return depths

    def built_in_hysteresis_v(self, soc: Floats) -> Floats:
        return np.interp(clamp(soc, 0.1, 1 - NEARLY_FULL_DEPTH), SOC_GRID, self._room[:, tables.HYSTERESIS])

    def between_cells(self, soc: Floats) -> Floats:
        """The covariance of how the cells behind the profile differ, given each knot's SOC."""
        values = self._room[np.searchsorted(SOC_GRID[:-1], soc)]
        shapes_v = values[:, tables.SHAPES]
        return shapes_v @ shapes_v.T + alike(values[:, tables.OCV_STD], noises.CURVE_SPAN)

    def _prior(self, capacities: Floats, chance: Floats) -> tuple[Floats, Floats]:
        mean, std = np.zeros(SIZE), np.zeros(SIZE)
        mean[[FAST_SCALE, SLOW_SCALE]] = 1
        # A sloping curve shows the offset soon enough to start from a cheap sensor's.
        std[[DEPTH, OFFSET, ERROR]] = 1, noises.GOOD_OFFSET_C if self.is_flat else IDLE_C, 1
        std[[FAST_SCALE, SLOW_SCALE]] = noises.FAST_RESISTANCE_SHARE, noises.POLARISATION_SHARE
        std[[PER_K, SCALE_PER_K]] = noises.CURVE_V_PER_K, noises.RESISTANCE_SHARE_PER_K
        std[LIGHT_LOADS] = np.repeat([noises.LASTING_LOAD_V_PER_C, noises.LIGHT_LOAD_V_PER_C], 2)
        std[RESISTANCE_SHAPE] = noises.LOCAL_RESISTANCE_SHARE
        covariance = np.diag(std**2)

        mean[HYSTERESIS] = self.built_in_hysteresis_v(1 - HYSTERESIS_KNOTS)
        hysteresis_std_v = noises.POLARISATION_SHARE * mean[HYSTERESIS] + noises.ERROR_V
        covariance[HYSTERESIS, HYSTERESIS] = alike(hysteresis_std_v, noises.CURVE_SPAN, HYSTERESIS_KNOTS)

        soc = 1 - KNOTS
        mean[CURVE] = self.built_in_v(soc)
        shift = noises.DETAIL_SOC * clamp(np.abs(KNOTS) / 0.1, 0.2, 1.0)
        detail_v = np.hypot((self.built_in_v(soc + shift) - self.built_in_v(soc - shift)) / 2, noises.ERROR_V)
        covariance[CURVE, CURVE] = self.between_cells(soc) + alike(detail_v, noises.DETAIL_SPAN)
        rises = noises.STEP_RISE_LIKELIEST + noises.STEP_RISE * np.array([-1.2, 0, 1.2])
        for stretch in 1 + self.is_flat * rises:
            apart_v = self.built_in_v((1 - KNOTS / capacities[:, None]) / stretch) - mean[CURVE]
            covariance[CURVE, CURVE] += apart_v.T * chance @ apart_v / 3
        return mean, covariance

    def terms_per_quantity(self, quantities: Floats, soc: float) -> Floats:
        """(cells, terms, quantities). The profile says how resistance changes with temperature and SOC."""
        temperature_c = quantities[:, windows.TEMPERATURE].copy()
        values = self._tables.at(np.full(len(quantities), min(max(soc, 0.08), 0.9)), temperature_c)
        warmer_k = temperature_c - ASSUMED_TEMPERATURE_C
        matrix = np.zeros((len(quantities), TERMS, quantities.shape[1]))
        matrix[:, _FAST, windows.RATE : windows.TRANSFER + 1] = values[:, tables.OHMIC : tables.TRANSFER + 1]
        matrix[:, _SLOW, windows.BRANCHES] = values[:, tables.BRANCHES]
        matrix[:, _LOAD] = matrix[:, _FAST] + matrix[:, _SLOW]
        matrix[:, _WARMER, windows.ONE] = warmer_k
        matrix[:, _WARMER_LOAD] = matrix[:, _LOAD] * warmer_k[:, None]
        light = windows.SLOW, windows.SLOWEST, windows.LIGHT_LOAD, windows.SLOW_LIGHT_LOAD
        matrix[:, [*_LIGHT, _BRANCH, _ONE], [*light, windows.HYSTERESIS, windows.ONE]] = 1
        return matrix

    def error_variance(self, slope_v: Floats, terms: Floats) -> Floats:
        """Of what no state explains."""
        variance = noises.ERROR_V**2 + (noises.ERROR_PER_POLARISATION * polarisation_v(terms)) ** 2
        variance += (noises.ERROR_AT_FREEZING_V * np.minimum((terms[..., _WARMER] + 10) / 15, 0) ** 2) ** 2
        return variance + (noises.ERROR_SOC * slope_v) ** 2
