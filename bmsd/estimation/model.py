"""The state-space model that both filters share. docs/estimation.md explains it.

Given the SOC, voltage is linear in every other state. What follows from the measured current alone
(the RC pairs' currents, the bounds on hysteresis) is tracked exactly; the state holds its error.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bmsd.arrays import Floats, Mask
from bmsd.cell import tables
from bmsd.cell.equations import SECONDS_PER_HOUR, relax, shift_hysteresis, transfer_shape
from bmsd.cell.profile import Profile
from bmsd.estimation.kalman import Transition, diagonal
from bmsd.estimation.tuning import Tuning

SOC = 0
SOC_PER_CHARGE = 1  # rated capacity over true capacity
SENSOR_OFFSET = 2  # in C
FAST_SCALE = 3  # of the voltage that follows the current at once
SLOW_SCALE = 4  # of the voltage over the RC pairs
HYSTERESIS = 5  # position between its bounds, -1 to 1
MODEL_ERROR = 6  # in local standard deviations
BRANCH_ERRORS = slice(7, None)  # of each RC pair's current, in C
LASTING = slice(SOC_PER_CHARGE, HYSTERESIS)  # what survives a gap

ASSUMED_TEMPERATURE_C = 25.0
_TREND_TIME_S = 300.0
_UNIFORM_VARIANCE = 1 / 3  # of a position anywhere in -1 to 1
_LEAST_VARIANCE = 1e-12


class Readings(NamedTuple):
    """Per cell. Where `usable` is false the others hold finite filler."""

    usable: Mask
    voltage_v: Floats
    rate_c: Floats
    temperature_c: Floats


@dataclass(frozen=True, slots=True)
class Observation:
    """voltage = curve(soc) + weights . state, with the circuit's parameters taken at one SOC.

    Only the OCV curve tells SOC: how resistance changes with it differs too much from cell to cell.
    """

    cell_tables: tables.CellTables
    temperature_c: Floats
    hysteresis: Floats
    weights: Floats
    noise_v: Floats
    """Measurement noise at 1 Hz."""
    residual_v: Floats
    polarisation_v: Floats

    def curve_v(self, soc: Floats) -> Floats:
        """The voltage at rest, for (cells, points) of SOC."""
        values = self.cell_tables.at(soc, self.temperature_c[:, None], slice(2))
        return values[..., tables.OCV] + values[..., tables.HYSTERESIS] * self.hysteresis[:, None]

    def voltage_v(self, states: Floats) -> Floats:
        """The terminal voltage, for (cells, points, n) states."""
        voltage_v: Floats = self.curve_v(states[..., SOC]) + np.vecdot(states, self.weights[:, None])
        return voltage_v

    def secant(self, soc: Floats, half_width: Floats | float) -> tuple[Floats, Floats]:
        """The curve's voltage at `soc`, and its mean slope around there."""
        low_v, middle_v, high_v = self.curve_v(np.array([soc - half_width, soc, soc + half_width]).T).T
        return middle_v, (high_v - low_v) / (2 * half_width)


class CellModel:
    def __init__(self, profile: Profile, cells: int, tuning: Tuning) -> None:
        self._profile, self._tuning = profile, tuning
        self._tables = tables.CellTables(profile)
        self._time_constants_s = np.array([branch.time_constant_s for branch in profile.branches])
        self.size = BRANCH_ERRORS.start + len(profile.branches)
        self._lagged_c = np.zeros((cells, len(profile.branches)))
        self._hysteresis_bounds = np.tile([[-1.0], [1.0]], cells)
        self._trend_c = np.zeros(cells)
        self._activity_c = np.zeros(cells)

        # Every state but SOC drifts back to this mean and variance as its evidence ages.
        self.usual_mean = np.zeros((cells, self.size))
        self.usual_mean[:, [SOC_PER_CHARGE, FAST_SCALE, SLOW_SCALE]] = 1
        self._usual_variance = np.zeros((cells, self.size))
        self._usual_variance[:, SOC_PER_CHARGE] = tuning.capacity_std**2
        self._usual_variance[:, SENSOR_OFFSET] = tuning.offset_std_c**2
        self._usual_variance[:, [FAST_SCALE, SLOW_SCALE]] = profile.resistance_std**2
        self._usual_variance[:, HYSTERESIS] = _UNIFORM_VARIANCE
        self._usual_variance[:, MODEL_ERROR] = 1

    def set_capacity(self, cells: Mask, soc_per_charge: Floats, std: Floats) -> None:
        self.usual_mean[cells, SOC_PER_CHARGE] = soc_per_charge[cells]
        self._usual_variance[cells, SOC_PER_CHARGE] = std[cells] ** 2

    def prior_covariance(self, rate_c: Floats) -> Floats:
        """What is known of a cell whose past is not, and which now carries `rate_c`."""
        covariance = np.zeros((len(rate_c), self.size, self.size))
        variance = diagonal(covariance)
        variance[...] = self._usual_variance
        variance[:, SOC] = 1 / 12
        # The slower the pair, the less the present current says of its past.
        reach = np.minimum(1, (10 / self._time_constants_s) ** 0.25)
        variance[:, BRANCH_ERRORS] = self._tuning.history_std_c**2 + (rate_c[:, None] * reach) ** 2
        shared = self._tuning.resistance_correlation * self._profile.resistance_std**2
        covariance[:, FAST_SCALE, SLOW_SCALE] = covariance[:, SLOW_SCALE, FAST_SCALE] = shared
        return covariance

    def forget_history(self, cells: Mask) -> None:
        self._hysteresis_bounds[:, cells] = [[-1.0], [1.0]]

    def advance(self, duration_s: Floats, rate_c: Floats, mean: Floats) -> Transition:
        """Follow the measured current for one step, and return that step's transition."""
        tuning = self._tuning
        hours = duration_s / SECONDS_PER_HOUR
        charge = rate_c * hours
        moved = np.abs(charge)
        branch_age = duration_s[:, None] / self._time_constants_s
        self._lagged_c = relax(self._lagged_c, rate_c[:, None], np.exp(-branch_age))
        trend_decay = np.exp(-duration_s / _TREND_TIME_S)
        self._trend_c = relax(self._trend_c, rate_c, trend_decay)
        self._activity_c = relax(self._activity_c, np.abs(rate_c), trend_decay)
        self._hysteresis_bounds = shift_hysteresis(
            self._hysteresis_bounds, charge - mean[:, SENSOR_OFFSET] * hours, self._profile.hysteresis_span
        )

        # Errors of the model age with charge, not time: a long rest is no new evidence.
        age = np.zeros_like(mean)
        age[:, SOC_PER_CHARGE] = moved / tuning.capacity_span
        age[:, SENSOR_OFFSET] = duration_s / tuning.offset_time_s
        age[:, FAST_SCALE] = age[:, SLOW_SCALE] = moved / tuning.resistance_span
        age[:, MODEL_ERROR] = np.abs(self._trend_c) * hours / tuning.error_span
        age[:, BRANCH_ERRORS] = branch_age
        kept = np.exp(-age)
        self._usual_variance[:, BRANCH_ERRORS] = (tuning.branch_error * self._activity_c[:, None]) ** 2

        matrix = np.zeros((*mean.shape, self.size))
        diagonal(matrix)[...] = kept
        matrix[:, SOC, SOC_PER_CHARGE] = charge
        matrix[:, SOC, SENSOR_OFFSET] = -hours
        noise_variance = self._usual_variance * (1 - kept**2) + _LEAST_VARIANCE
        noise_variance[:, SOC] += tuning.counting_noise**2 * moved + tuning.drift_per_hour**2 * hours
        return Transition(matrix, self.usual_mean * (1 - kept), noise_variance)

    def observe(self, soc: Floats, readings: Readings, cells: Mask | slice = slice(None)) -> Observation:
        """`soc` is (cells,) or (points, cells), for the chosen cells only."""
        tuning = self._tuning
        temperature_c, rate_c = readings.temperature_c[cells], readings.rate_c[cells]
        values = self._tables.at(soc, temperature_c)
        low, high = self._hysteresis_bounds[:, cells]
        residual_v = values[..., tables.RESIDUAL]
        fast_v = values[..., tables.OHMIC] * rate_c + values[..., tables.TRANSFER] * transfer_shape(rate_c)
        slow_v = np.vecdot(values[..., tables.BRANCHES], self._lagged_c[cells])
        polarisation_v = np.hypot(fast_v, slow_v)

        weights = np.zeros((*soc.shape, self.size))
        weights[..., FAST_SCALE] = fast_v
        weights[..., SLOW_SCALE] = slow_v
        weights[..., HYSTERESIS] = values[..., tables.HYSTERESIS] * (high - low) / 2
        weights[..., MODEL_ERROR] = np.hypot(
            values[..., tables.OCV_STD], tuning.error_per_residual * residual_v
        )
        weights[..., BRANCH_ERRORS] = values[..., tables.BRANCHES]
        noise_v = np.hypot(
            tuning.noise_per_residual * residual_v, tuning.noise_per_polarisation * polarisation_v
        )
        return Observation(
            self._tables, temperature_c, (low + high) / 2, weights, noise_v, residual_v, polarisation_v
        )
