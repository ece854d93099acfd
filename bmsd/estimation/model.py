"""The state-space model that both filters share. docs/estimation.md explains it.

Given the SOC, voltage is linear in every other state. What follows from the measured current alone
(the RC pairs' currents, the bounds on hysteresis) is tracked exactly; the state holds its error.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bmsd.arrays import Floats, Mask, clamp
from bmsd.cell import tables
from bmsd.cell.equations import SECONDS_PER_HOUR, relax, shift_hysteresis, transfer_shape
from bmsd.cell.profile import Profile
from bmsd.estimation.kalman import Transition, diagonal
from bmsd.estimation.memory import Remembering
from bmsd.estimation.tuning import Tuning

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
_TREND_TIME_S = 300.0
_CLEAR_TREND_C = 0.03
_SAME_WHEN_FULL = 0.3  # the span below full over which different cells' curves come together
_ABOVE_THE_KNEE = 0.3  # below it even the cell's own resistance strays
_UNIFORM_VARIANCE = 1 / 3  # of a position anywhere in -1 to 1
_LEAST_VARIANCE = 1e-12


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


@dataclass(frozen=True, slots=True)
class Observation:
    """voltage = curve(soc) + weights . state, with the circuit's parameters taken at one SOC.

    Only the OCV curve tells SOC: how resistance changes with it differs too much from cell to cell.
    """

    cell_tables: tables.CellTables
    soc: Floats
    temperature_c: Floats
    curve_mix: Floats
    """How much of each of the tables.CURVES the cell's curve has."""
    rest_v: Floats
    """The curve at `soc`."""
    weights: Floats
    residual_v: Floats
    polarisation_v: Floats

    def curve_v(self, soc: Floats) -> Floats:
        """For (cells, points) of SOC. The shapes' share at `self.soc` is left to the weights."""
        curves_v = self.cell_tables.at(soc, self.temperature_c[:, None], tables.CURVES)
        shapes_v = np.vecdot(self.weights[:, SHAPES], self.curve_mix[:, tables.SHAPES])
        curve_v: Floats = np.vecdot(curves_v, self.curve_mix[:, None]) - shapes_v[:, None]
        return curve_v

    def voltage_v(self, states: Floats) -> Floats:
        """The terminal voltage, for (cells, points, n) states."""
        voltage_v: Floats = self.curve_v(states[..., SOC]) + np.vecdot(states, self.weights[:, None])
        return voltage_v

    def secant(self, half_width: Floats | float) -> Secant:
        low_v, high_v = self.curve_v(np.array([self.soc - half_width, self.soc + half_width]).T).T
        return Secant((high_v - low_v) / (2 * half_width), low_v + high_v - 2 * self.rest_v)


class CellModel(Remembering):
    KEPT_PER_CELL = (
        "lagged_c",
        "_hysteresis_bounds",
        "_trend_c",
        "_activity_c",
        "strangeness",
        "usual_mean",
        "_usual_variance",
    )

    def __init__(self, profile: Profile, cells: int, tuning: Tuning, another_cell: bool = False) -> None:
        self._profile, self._tuning = profile, tuning
        self.tables = tables.CellTables(profile)
        self.time_constants_s = np.array([branch.time_constant_s for branch in profile.branches])
        self.size = BRANCH_ERRORS.start + len(profile.branches)
        self.lagged_c = np.zeros((cells, len(profile.branches)))
        self._hysteresis_bounds = np.tile([-1.0, 1.0], (cells, 1))
        self._trend_c = np.zeros(cells)
        self._activity_c = np.zeros(cells)
        self._another_cell = another_cell
        self.strangeness = np.zeros(cells)
        """From 0 to 1, as the resistance shows that a fitted profile is not this cell's."""
        self._branch_error = np.hypot(
            tuning.branch_error, tuning.branch_error_per_resistance_std * profile.resistance_std
        )

        # Every state but SOC drifts back to this mean and variance as its evidence ages.
        self.usual_mean = np.zeros((cells, self.size))
        self.usual_mean[:, [SOC_PER_CHARGE, FAST_SCALE, SLOW_SCALE]] = 1
        self._usual_variance = np.ones((cells, self.size))
        capacity_std = tuning.label_capacity_std if profile.is_generic else tuning.capacity_std
        self._usual_variance[:, SOC_PER_CHARGE] = capacity_std**2
        self._usual_variance[:, SENSOR_OFFSET] = tuning.offset_std_c**2
        self._usual_variance[:, HYSTERESIS] = _UNIFORM_VARIANCE
        self._shared_resistance_variance = (
            profile.resistance_std**2 + (tuning.resistance_per_fade * tuning.capacity_std) ** 2
        )
        own_std = np.array(
            [tuning.fast_resistance_std, tuning.slow_resistance_share * profile.resistance_std]
        )
        self._usual_variance[:, [FAST_SCALE, SLOW_SCALE]] = self._shared_resistance_variance + own_std**2

    def set_capacity(self, cells: Mask, soc_per_charge: Floats, std: Floats) -> None:
        self.usual_mean[cells, SOC_PER_CHARGE] = soc_per_charge[cells]
        self._usual_variance[cells, SOC_PER_CHARGE] = std[cells] ** 2
        self.usual_mean[cells, SLOW_SCALE] = 1 + self._tuning.resistance_per_fade * (
            soc_per_charge[cells] - 1
        )

    def prior_covariance(self, rate_c: Floats) -> Floats:
        """What is known of a cell whose past is not, and which now carries `rate_c`."""
        covariance = np.zeros((len(rate_c), self.size, self.size))
        # A cell that has lost capacity has gained resistance.
        fade_variance = np.minimum(self._usual_variance[:, SOC_PER_CHARGE], self._tuning.capacity_std**2)
        covariance[:, SOC_PER_CHARGE, [FAST_SCALE, SLOW_SCALE]] = (
            self._tuning.resistance_per_fade * fade_variance[:, None]
        )
        covariance[:, FAST_SCALE, SLOW_SCALE] = self._shared_resistance_variance
        covariance = covariance + covariance.mT
        variance = diagonal(covariance)
        variance[...] = self._usual_variance
        # The slower the pair, the less the present current says of its past.
        reach = np.minimum(1, (10 / self.time_constants_s) ** 0.25)
        variance[:, BRANCH_ERRORS] = self._tuning.history_std_c**2 + (rate_c[:, None] * reach) ** 2
        return covariance

    def forget_history(self, cells: Mask) -> None:
        self._hysteresis_bounds[cells] = [-1.0, 1.0]

    def forget_load(self, cells: Mask) -> None:
        self.forget_history(cells)
        self.lagged_c[cells] = self._trend_c[cells] = self._activity_c[cells] = self.strangeness[cells] = 0
        self._usual_variance[cells, BRANCH_ERRORS] = 0

    def note_resistance(self, mean: Floats, covariance: Floats) -> None:
        if self._profile.is_generic:  # it allows for strangers already
            return
        low, high = self._tuning.stranger_log_resistance
        scale, std = mean[:, FAST_SCALE], np.sqrt(covariance[:, FAST_SCALE, FAST_SCALE])
        surely_off = np.abs(np.log(scale / mean[:, SOC_PER_CHARGE])) - std / scale / 2
        surely_off *= mean[:, SOC] > _ABOVE_THE_KNEE
        self.strangeness = clamp((surely_off - low) / (high - low), self.strangeness, 1.0)

    def advance(self, duration_s: Floats, rate_c: Floats, mean: Floats) -> Transition:
        """Follow the measured current for one step, and return that step's transition."""
        tuning = self._tuning
        hours = duration_s / SECONDS_PER_HOUR
        charge = rate_c * hours
        moved = np.abs(charge)
        branch_age = duration_s[:, None] / self.time_constants_s
        self.lagged_c = relax(self.lagged_c, rate_c[:, None], np.exp(-branch_age))
        trend_decay = np.exp(-duration_s / _TREND_TIME_S)
        self._trend_c = relax(self._trend_c, rate_c, trend_decay)
        self._activity_c = relax(self._activity_c, np.abs(rate_c), trend_decay)
        self._hysteresis_bounds = shift_hysteresis(
            self._hysteresis_bounds,
            (charge - mean[:, SENSOR_OFFSET] * hours)[:, None],
            self._profile.hysteresis_span,
        )

        # Errors of the model age with charge, not time: a long rest is no new evidence.
        net_moved = np.abs(self._trend_c) * hours
        age = np.zeros(mean.shape)
        age[:, SOC_PER_CHARGE] = moved / tuning.capacity_span
        age[:, SENSOR_OFFSET] = duration_s / tuning.offset_time_s
        age[:, FAST_SCALE] = age[:, SLOW_SCALE] = moved / tuning.resistance_span
        age[:, SHAPES] = moved[:, None] / tuning.shape_span
        age[:, LOAD_ERROR] = net_moved / tuning.load_error_span
        age[:, OCV_ERROR] = net_moved / tuning.ocv_error_span
        age[:, BRANCH_ERRORS] = branch_age
        kept = np.exp(-age)
        # Not with time: a doubt that shrank at rest would pass for evidence.
        self.strangeness = self.strangeness * kept[:, OCV_ERROR]
        self._usual_variance[:, BRANCH_ERRORS] = (self._branch_error * self._activity_c[:, None]) ** 2

        matrix = np.zeros((*mean.shape, self.size))
        diagonal(matrix)[...] = kept
        matrix[:, SOC, SOC_PER_CHARGE] = charge
        matrix[:, SOC, SENSOR_OFFSET] = -hours
        noise_variance = self._usual_variance * (1 - kept**2) + _LEAST_VARIANCE
        noise_variance[:, SOC] += tuning.counting_noise**2 * moved + tuning.drift_per_hour**2 * hours
        return Transition(matrix, self.usual_mean * (1 - kept), noise_variance)

    def hysteresis(self, cells: Mask | slice = slice(None)) -> tuple[Floats, Floats]:
        """The likely position between the branches, and half the range that it may lie in."""
        low, high = self._hysteresis_bounds[cells].T
        half_range = (high - low) / 2
        lean = self._tuning.hysteresis_lean * np.tanh(self._trend_c[cells] / _CLEAR_TREND_C)
        return low + half_range * (1 + lean), half_range

    def residual_share(self, cells: Mask | slice = slice(None)) -> Floats:
        """The fit's residual was left under load; at rest the model is much better than that."""
        tuning = self._tuning
        return clamp(self._activity_c[cells] / tuning.full_residual_c, tuning.residual_share_at_rest, 1.0)

    def observe(
        self, soc: Floats, mean: Floats, readings: Readings, cells: Mask | slice = slice(None)
    ) -> Observation:
        """`soc` is (cells,) or (points, cells). It and `mean` are those of the chosen cells only."""
        tuning = self._tuning
        temperature_c, rate_c = readings.temperature_c[cells], readings.rate_c[cells]
        values = self.tables.at(soc, temperature_c)
        fast_v = values[..., tables.OHMIC] * rate_c + values[..., tables.TRANSFER] * transfer_shape(rate_c)
        slow_v = np.vecdot(values[..., tables.BRANCHES], self.lagged_c[cells])

        position, half_range = self.hysteresis(cells)
        hysteresis_v = values[..., tables.HYSTERESIS]
        curve_mix = np.ones((len(mean), tables.CURVES.stop))
        curve_mix[:, tables.HYSTERESIS], curve_mix[:, tables.SHAPES] = position, mean[:, SHAPES]

        residual_v = values[..., tables.RESIDUAL] * self.residual_share(cells)
        weights = np.zeros((*soc.shape, self.size))
        weights[..., FAST_SCALE] = fast_v
        weights[..., SLOW_SCALE] = slow_v
        weights[..., SHAPES] = values[..., tables.SHAPES]
        weights[..., HYSTERESIS] = hysteresis_v * half_range
        weights[..., LOAD_ERROR] = np.hypot(
            np.hypot(
                tuning.load_error_per_residual * residual_v, tuning.load_error_per_slow_voltage * slow_v
            ),
            tuning.load_error_per_hysteresis * hysteresis_v,
        )
        stranger_v = (
            np.minimum((1.02 - soc) / _SAME_WHEN_FULL, 1)
            * tuning.stranger_ocv_std_v
            * np.maximum(self.strangeness[cells], self._another_cell)
        )
        weights[..., OCV_ERROR] = np.hypot(values[..., tables.OCV_STD], stranger_v)
        weights[..., BRANCH_ERRORS] = values[..., tables.BRANCHES]
        rest_v = values[..., tables.OCV] + hysteresis_v * position
        return Observation(
            self.tables, soc, temperature_c, curve_mix, rest_v, weights, residual_v, np.hypot(fast_v, slow_v)
        )
