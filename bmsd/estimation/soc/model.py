"""The state-space model that both filters share. docs/explanation/estimation.md explains it.

Given the SOC, voltage is linear in every other state. What follows from the measured current alone
(the RC pairs' currents, the bounds on hysteresis) is tracked exactly; the state holds its error.
"""

import math
from typing import NamedTuple

import numpy as np

from bmsd.arrays import Floats, Mask, clamp
from bmsd.cell import tables
from bmsd.cell.equations import SECONDS_PER_DAY, SECONDS_PER_HOUR, relax, shift_hysteresis, transfer_shape
from bmsd.cell.profile import Profile
from bmsd.estimation import noises
from bmsd.estimation.kalman import Transition, diagonal
from bmsd.estimation.stored import Stored, stored_as
from bmsd.estimation.thresholds import (
    LASTING_CHARGE,
    LOOK_S,
    REST_RATE_C,
    SHOULDER_SOC,
    WINDOW_S,
)

SOC = 0
SOC_PER_CHARGE = 1  # rated capacity over true capacity
SENSOR_OFFSET = 2  # in C
FAST_SCALE = 3  # of the voltage that follows the current at once
SLOW_SCALE = 4  # of the voltage over the RC pairs
SHAPES = slice(5, 7)  # how much of each of the profile's OCV shapes this cell has
HYSTERESIS = 7  # position between its bounds, -1 to 1
LOAD_ERROR = 8  # in local standard deviations
OCV_ERROR = 9  # likewise
BRANCH_ERRORS = slice(10, None)  # of each RC pair's current, in C
LASTING = slice(SOC_PER_CHARGE, HYSTERESIS)  # what survives a gap
MODEL_ERRORS = slice(LOAD_ERROR, OCV_ERROR + 1)

ASSUMED_TEMPERATURE_C = 25.0
_FOREIGN_LOG_RESISTANCE = (0.65, 0.95)  # from where it begins to show another cell, to where it is plain
_SAME_WHEN_FULL = 0.3  # the span below full over which different cells' curves come together
UNIFORM_VARIANCE = 1 / 3  # of a position anywhere in -1 to 1
LEAST_VARIANCE = 1e-12
_ALL = slice(None)
AROUND = np.array([[0.0], [-1.0], [1.0]])
"""Times a half width, the three points of a secant."""
_DIFFERENCES = np.array([[0.0, -0.5, 0.5], [-2.0, 1.0, 1.0]])


class Readings(NamedTuple):
    """Per cell. Where `usable` is false the others hold finite filler."""

    usable: Mask
    voltage_v: Floats
    rate_c: Floats
    temperature_c: Floats


class Secant(NamedTuple):
    slope_v: Floats
    bend_v: Floats
    """The second difference: how far the curve is from the straight line."""

    @staticmethod
    def through(curve_v: Floats, half_width: Floats | float) -> "Secant":
        """`curve_v` is (3, cells): at the SOC, and `half_width` below and above it."""
        rise_v, bend_v = _DIFFERENCES.dot(curve_v)
        return Secant(rise_v / half_width, bend_v)


class Observation(NamedTuple):
    """voltage = curve(soc) + weights . state, with the circuit's parameters taken at one SOC.

    Only the OCV curve tells SOC: how resistance changes with it differs too much from cell to cell.
    """

    rest_v: Floats
    """The curve at that SOC, without its shapes, which are left to the weights."""
    weights: Floats
    residual_v: Floats
    polarisation_v: Floats


class CellModel(Stored):
    """The cells are in series: one step and one current serve them all."""

    STORED_PER_CELL = stored_as(
        hysteresis_bounds="_hysteresis_bounds",
        strangeness="resistance_misfit",
        usual_mean="usual_mean",
        usual_variance="_usual_variance",
    )
    STORED_AS_EACH_CELLS = stored_as(lagged_c="lagged_c", trend_c="_trend_c", activity_c="_activity_c")

    def __init__(self, profile: Profile, cells: int, strings: int = 1) -> None:
        self._profile = profile
        self._count_walk = noises.STRING_WALK_PER_CHARGE if strings > 1 else noises.COUNT_WALK_PER_CHARGE
        self.tables = tables.CellTables(profile)
        self.time_constants_s = np.array([branch.time_constant_s for branch in profile.branches])
        self.size = BRANCH_ERRORS.start + len(profile.branches)
        self.lagged_c = np.zeros(len(profile.branches))
        self._hysteresis_bounds = np.tile([-1.0, 1.0], (cells, 1))
        self._trend_c = self._activity_c = 0.0
        self.resistance_misfit = np.zeros(cells)
        """From 0 to 1, as the resistance shows that a fitted profile is not this cell's."""
        self._ageing = self._ageing_rates()

        # Every state but SOC drifts back to this mean and variance as its evidence ages.
        self.usual_mean = np.zeros((cells, self.size))
        self.usual_mean[:, [SOC_PER_CHARGE, FAST_SCALE, SLOW_SCALE]] = 1
        self._usual_variance = np.ones((cells, self.size))
        self._usual_variance[:, SOC_PER_CHARGE] = noises.CELL_CAPACITY**2
        self._usual_variance[:, SENSOR_OFFSET] = noises.ROGUE_OFFSET_C**2
        self._usual_variance[:, HYSTERESIS] = UNIFORM_VARIANCE
        self._shared_resistance_variance = (
            profile.resistance_std**2 + (noises.RESISTANCE_PER_FADE * noises.CELL_CAPACITY) ** 2
        )
        own_std = np.array([noises.FAST_RESISTANCE_SHARE, noises.POLARISATION_SHARE * profile.resistance_std])
        self._usual_variance[:, [FAST_SCALE, SLOW_SCALE]] = self._shared_resistance_variance + own_std**2

    def _ageing_rates(self) -> Floats:
        """(states, 3): how fast the evidence on each ages with time, charge moved and net charge."""
        by_time, by_moved, by_net = rates = np.zeros((3, self.size))
        by_time[BRANCH_ERRORS] = 1 / self.time_constants_s
        by_time[SENSOR_OFFSET] = 1 / (noises.LEAK_DAYS * SECONDS_PER_DAY)
        by_moved[[SOC_PER_CHARGE, FAST_SCALE, SLOW_SCALE]] = by_moved[SHAPES] = 1 / LASTING_CHARGE
        # Errors of the model age with charge, not time: a long rest is no new evidence.
        by_net[MODEL_ERRORS] = 1 / noises.LOAD_ERROR_SPAN, 1 / noises.OCV_ERROR_SPAN
        return rates.T

    def set_capacity(self, cells: Mask, soc_per_charge: Floats, std: Floats) -> None:
        self.usual_mean[cells, SOC_PER_CHARGE] = soc_per_charge[cells]
        self._usual_variance[cells, SOC_PER_CHARGE] = std[cells] ** 2
        self.usual_mean[cells, SLOW_SCALE] = 1 + noises.RESISTANCE_PER_FADE * (soc_per_charge[cells] - 1)

    def prior_covariance(self, rate_c: Floats) -> Floats:
        """What is known of a cell whose past is not, and which now carries `rate_c`."""
        covariance = np.zeros((len(rate_c), self.size, self.size))
        # A cell that has lost capacity has gained resistance.
        fade_variance = np.minimum(self._usual_variance[:, SOC_PER_CHARGE], noises.CELL_CAPACITY**2)
        covariance[:, SOC_PER_CHARGE, [FAST_SCALE, SLOW_SCALE]] = (
            noises.RESISTANCE_PER_FADE * fade_variance[:, None]
        )
        covariance[:, FAST_SCALE, SLOW_SCALE] = self._shared_resistance_variance
        covariance = covariance + covariance.mT
        variance = diagonal(covariance)
        variance[...] = self._usual_variance
        # The slower the pair, the less the present current says of its past.
        reach = np.minimum(1, np.sqrt(LOOK_S / self.time_constants_s))
        variance[:, BRANCH_ERRORS] = noises.UNSEEN_LOAD_C**2 + (rate_c[:, None] * reach) ** 2
        return covariance

    def forget_history(self, cells: Mask | slice = _ALL) -> None:
        self._hysteresis_bounds[cells] = [-1.0, 1.0]

    def forget_load(self, cells: Mask) -> None:
        self.forget_history(cells)
        self.resistance_misfit[cells] = self._usual_variance[cells, BRANCH_ERRORS] = 0
        if cells.all():
            self.unload()

    def unload(self) -> None:
        self.lagged_c, self._trend_c, self._activity_c = np.zeros_like(self.lagged_c), 0.0, 0.0

    def note_resistance(self, mean: Floats, covariance: Floats) -> None:
        low, high = _FOREIGN_LOG_RESISTANCE
        scale = mean[:, FAST_SCALE]
        off = np.abs(np.log(scale / mean[:, SOC_PER_CHARGE]))
        if np.count_nonzero(off > low):
            off -= np.sqrt(covariance[:, FAST_SCALE, FAST_SCALE]) / scale / 2
            off *= mean[:, SOC] > SHOULDER_SOC  # below it even the cell's own resistance strays
            self.resistance_misfit = clamp((off - low) / (high - low), self.resistance_misfit, 1.0)

    def advance(self, duration_s: float, rate_c: float, mean: Floats) -> Transition:
        """Follow the measured current for one step, and return that step's transition."""
        hours = duration_s / SECONDS_PER_HOUR
        charge = rate_c * hours
        moved = abs(charge)
        trend_share = -math.expm1(-duration_s / WINDOW_S)
        self._trend_c += (rate_c - self._trend_c) * trend_share
        self._activity_c += (abs(rate_c) - self._activity_c) * trend_share
        kept = np.exp(self._ageing.dot((-duration_s, -moved, -abs(self._trend_c) * hours)))
        self.lagged_c = relax(self.lagged_c, rate_c, kept[BRANCH_ERRORS])
        self._hysteresis_bounds = shift_hysteresis(
            self._hysteresis_bounds,
            charge - mean[:, SENSOR_OFFSET, None] * hours,
            self._profile.hysteresis_span,
        )
        # Not with time: a doubt that shrank at rest would pass for evidence.
        self.resistance_misfit = self.resistance_misfit * math.exp(-abs(self._trend_c) * hours)
        # When in the step the current flowed is unknown, which matters to a pair that is quick beside it.
        unknown_share = np.hypot(noises.MOMENTARY_ERROR_PER_POLARISATION, 1 - kept[BRANCH_ERRORS])
        self._usual_variance[:, BRANCH_ERRORS] = (unknown_share * self._activity_c) ** 2

        matrix = np.zeros((self.size, self.size))
        diagonal(matrix)[:] = kept
        matrix[SOC, SOC_PER_CHARGE], matrix[SOC, SENSOR_OFFSET] = charge, -hours
        noise_variance = self._usual_variance * (1 - kept * kept) + LEAST_VARIANCE
        wander = self._count_walk**2 * moved + noises.COUNT_WALK_PER_HOUR**2 * hours
        noise_variance[:, SOC] = wander + LEAST_VARIANCE
        return Transition(matrix, self.usual_mean * (1 - kept), noise_variance)

    def hysteresis(self, cells: Mask | slice = _ALL) -> tuple[Floats, Floats]:
        """The likely position between the branches, and half the range that it may lie in."""
        lean = noises.LEAN_SHARE * math.tanh(self._trend_c / REST_RATE_C)
        shares = np.array([[(1 - lean) / 2, (1 + lean) / 2], [-0.5, 0.5]])
        position, half_range = shares.dot(self._hysteresis_bounds[cells].T)
        return position, half_range

    def residual_share(self) -> float:
        """The fit's residual was left under load; at rest the model is much better than that."""
        return min(self._activity_c / noises.FULL_RESIDUAL_C, 1.0)

    def observe(self, soc: Floats, readings: Readings, cells: Mask | slice = _ALL) -> Observation:
        """`soc` is (cells,) or (points, cells), of the chosen cells only."""
        values = self.tables.at(soc, readings.temperature_c[cells])
        position, half_range = self.hysteresis(cells)
        rest_v = values[..., tables.OCV] + values[..., tables.HYSTERESIS] * position
        return self._observation(soc, values, rest_v, half_range, readings.rate_c[cells], cells)

    def observe_around(self, mean: Floats, offsets: Floats, readings: Readings) -> tuple[Observation, Floats]:
        """At the mean's SOC, and the curve at (points, cells) `offsets` from it, of which the first are 0."""
        soc = mean[:, SOC]
        values = self.tables.at(soc + offsets, readings.temperature_c)
        position, half_range = self.hysteresis()
        rest_v = values[..., tables.OCV] + values[..., tables.HYSTERESIS] * position
        curve_v = rest_v + np.vecdot(values[..., tables.SHAPES], mean[:, SHAPES])
        return self._observation(soc, values[0], rest_v[0], half_range, readings.rate_c, _ALL), curve_v

    def _observation(
        self,
        soc: Floats,
        values: Floats,
        rest_v: Floats,
        half_range: Floats,
        rate_c: Floats,
        cells: Mask | slice,
    ) -> Observation:
        hysteresis_v, branches_v = values[..., tables.HYSTERESIS], values[..., tables.BRANCHES]
        fast_v = values[..., tables.OHMIC] * rate_c + values[..., tables.TRANSFER] * transfer_shape(rate_c)
        slow_v = branches_v.dot(self.lagged_c)
        residual_v = values[..., tables.RESIDUAL] * self.residual_share()
        ocv_std_v = values[..., tables.OCV_STD]
        if np.count_nonzero(self.resistance_misfit):
            foreign_v = np.minimum((1 + noises.DETAIL_SOC - soc) / _SAME_WHEN_FULL, 1) * noises.FOREIGN_CELL_V
            ocv_std_v = np.hypot(ocv_std_v, foreign_v * self.resistance_misfit[cells])

        weights = np.zeros((*soc.shape, self.size))
        weights[..., FAST_SCALE] = fast_v
        weights[..., SLOW_SCALE] = slow_v
        weights[..., SHAPES] = values[..., tables.SHAPES]
        weights[..., HYSTERESIS] = hysteresis_v * half_range
        weights[..., LOAD_ERROR] = noises.LOAD_ERROR_PER_RESIDUAL * residual_v
        weights[..., OCV_ERROR] = ocv_std_v
        weights[..., BRANCH_ERRORS] = branches_v
        return Observation(rest_v, weights, residual_v, np.hypot(fast_v, slow_v))
