"""How each cell differs from the mean one: the delta filters of Plett's bar-delta filtering.

A cell stands at  depth * (1 + swing) + lag  on the string's curve. A weak cell has a positive swing.
"""

import numpy as np

from bmsd.arrays import Floats, Mask, clamp, mean, median
from bmsd.estimation import kalman, noises
from bmsd.estimation.learning.pack_model import KNOTS, WALL_DEPTH, PackModel, readings_worth
from bmsd.estimation.learning.windows import Window
from bmsd.estimation.soc.model import AROUND
from bmsd.estimation.stored import Stored, stored_as
from bmsd.estimation.thresholds import (
    ADRIFT_SOC,
    CLEAR_MOVE_V,
    FAR_V,
    LEAST_SLOPE_V,
    OUTLIER_SIGMAS,
    SECANT_SOC,
)

LAG, SWING, SENSOR, RESISTANCE = range(4)

_DEPTHS = np.linspace(KNOTS[0], KNOTS[-1], 300)[:, None]
_LOW, _HIGH = np.array([-1.0, -0.4, -0.05, -0.9]), np.array([1.0, 1.5, 0.05, 9.0])
_WALL_DEPTH_PER_E = 0.006


class CellFilter(Stored):
    """The EKF."""

    STORED_PER_CELL = stored_as(
        mean="mean", covariance="_covariance", balanced_hours="balanced_hours", unplaced="unplaced"
    )

    def __init__(self, model: PackModel, cells: int, strings: int) -> None:
        self._model = model
        std = noises.CELL_SOC, noises.CELL_CAPACITY, noises.SENSOR_V, noises.LOCAL_RESISTANCE_SHARE
        self._prior_variance = np.square(std) * (cells > 1)
        self._walk_per_charge = np.square(self._walks(strings)) * (cells > 1)
        self.mean = np.zeros((cells, 4))
        self._covariance = np.tile(np.diag(self._prior_variance), (cells, 1, 1))
        self.balanced_hours = np.zeros(cells)
        """Since the last window."""
        self.unplaced: Mask = np.full(cells, cells > 1)
        """Whose place on the curve has to be found from the next voltage."""

    @staticmethod
    def _walks(strings: int) -> tuple[float, ...]:
        resistance = noises.RESISTANCE_WALK_PER_CHARGE
        lag = noises.STRING_WALK_PER_CHARGE * (strings > 1)
        return lag, noises.FADE_WALK_PER_CHARGE, resistance * noises.SENSOR_V, resistance

    @property
    def swing_std(self) -> Floats:
        std: Floats = np.sqrt(self._covariance[:, SWING, SWING])
        return std

    def depths(self, depth: float) -> tuple[Floats, Floats]:
        """Each cell's, and its variance given the string's."""
        along = np.array([1.0, depth, 0.0, 0.0])
        return depth + self.mean.dot(along), np.maximum(self._covariance.dot(along).dot(along), 0)

    def set(self, cells: Mask, state: int, value: Floats, std: Floats | float) -> None:
        if len(cells) > 1:
            kalman.free_state(self.mean, self._covariance, cells, state, value[cells], std)
            self.unplaced = self.unplaced & ~(cells & (state == LAG))

    def unplace(self, cells: Mask) -> None:
        self.unplaced = self.unplaced | (cells & (len(cells) > 1))

    def predict(self, window: Window) -> None:
        variance = kalman.diagonal(self._covariance)
        added = np.tile(self._walk_per_charge * window.moved, (len(variance), 1))
        added[:, LAG] += noises.COUNT_WALK_PER_HOUR**2 * window.hours + self._learned_walk(window)
        added[:, LAG] += noises.BALANCER_WALK_PER_HOUR**2 * self.balanced_hours
        variance += clamp(self._prior_variance - variance, 0.0, added)
        self.balanced_hours = np.zeros(len(variance))

    def correct(
        self,
        curve_v: Floats,
        depth: tuple[float, float],
        read: Mask,
        excess_v: Floats,
        polarisation_v: Floats,
        terms: Floats,
        share: float,
        alarmed: bool,
    ) -> tuple[float, Floats, Floats]:
        """`excess_v` is each cell's voltage over the mean cell's model.

        Returns the part of it that is common to the cells; and what is left of each, with the curve's slope.
        """
        centre, centre_std = depth
        depths, variance = self.depths(centre)
        width = np.sqrt(variance + centre_std**2 + SECANT_SOC**2)
        at_v, above_v, below_v = np.interp(depths + AROUND * width, KNOTS, curve_v)
        slope_v = (below_v - above_v) / (2 * width)
        bend_v = (below_v + above_v - 2 * at_v) * variance / width**2 / 2
        apart_v = at_v - np.interp(centre, KNOTS, curve_v) + self._bias(bend_v)
        left_v = excess_v - apart_v - self.mean[:, SENSOR] - self.mean[:, RESISTANCE] * polarisation_v
        # Cells that are far from what was expected speak for the string only if most are.
        near = read & ~self.unplaced & (np.abs(left_v) < FAR_V)
        common_v = median(left_v[near if 2 * np.count_nonzero(near) >= np.count_nonzero(read) else read])
        self.unplaced |= read & alarmed & (np.abs(left_v - common_v) > FAR_V)
        read = read & ~self.unplaced
        innovation_v = (left_v - common_v) * read
        jacobian = np.transpose([slope_v, slope_v * centre, np.ones(len(read)), polarisation_v])
        projection = kalman.project_linear(self._covariance, apart_v, jacobian)

        noise: Floats = self._model.error_variance(slope_v, terms) * noises.CELL_ERROR_SHARE**2
        # While the string's own place on the curve is in doubt, so is what a difference means.
        noise += (
            bend_v**2
            + (apart_v * centre_std / width) ** 2 / 4
            + (innovation_v * centre_std / ADRIFT_SOC) ** 2
        )
        noise = self._adapt(np.divide(noise, share), np.where(read, share, 0.0), projection, innovation_v)
        outlier = np.maximum((innovation_v / OUTLIER_SIGMAS) ** 2 - projection.variance - noise, 0)
        noise = np.where(read & (np.count_nonzero(read) > 1), noise + outlier, np.inf)
        self._update(projection, innovation_v, noise)
        # A surprise that lasts, as after a cell was charged on its own, wears the lag's certainty down.
        leap = noises.LEAP_SHARE**2 * outlier / (slope_v**2 + LEAST_SLOPE_V**2)
        self._covariance[:, LAG, LAG] += np.minimum(leap, share * self._prior_variance[LAG])
        return common_v, innovation_v, np.maximum(-slope_v, LEAST_SLOPE_V)

    def place(
        self, cells: Mask, curve_v: Floats, depth: tuple[float, float], excess_v: Floats, error_v: Floats
    ) -> float:
        """Look for these cells all along the curve, since a Kalman update from afar goes wrong on its knees.

        Returns how much deeper that makes the mean cell.
        """
        centre, centre_std = depth
        apart = _DEPTHS - centre
        miss_v = excess_v[cells] - np.interp(_DEPTHS, KNOTS, curve_v) + np.interp(centre, KNOTS, curve_v)
        std_v = np.hypot(error_v, np.gradient(miss_v[:, :1], axis=0))
        if self._model.is_flat:  # a difference means little until the string's own place is known
            std_v = np.hypot(std_v, excess_v[cells] * min(centre_std / ADRIFT_SOC, 1))
        log_chance = -0.5 * (miss_v / std_v) ** 2 - 3 * np.log1p(apart**2 / self._prior_variance[LAG] / 3)
        chance = np.exp(log_chance - log_chance.max(axis=0))
        chance /= chance.sum(axis=0)
        found = self.mean[:, LAG].copy()
        found[cells] = apart[:, 0].dot(chance)
        std = np.sqrt(((apart - found[cells]) ** 2 * chance).sum(axis=0) + SECANT_SOC**2 / 4)
        self.set(cells, LAG, found - self.mean[:, SWING] * centre, std)
        # What is known is the cell's depth here, so that a swing turns it about this point.
        along = np.eye(4)
        along[LAG, SWING] = -centre
        self._covariance[cells] = along @ self._covariance[cells] @ along.T
        deeper = mean(self.mean[:, LAG])
        self.mean[:, LAG] -= deeper
        return deeper

    def restart_broken(self) -> Mask:
        broken: Mask = ~np.isfinite(self._covariance.sum(axis=(1, 2)) + self.mean.sum(axis=1))
        self.mean[broken], self._covariance[broken] = 0.0, np.diag(self._prior_variance)
        self.unplaced |= broken
        return broken

    def reach_wall(self, read: Mask, above_plateau_v: Floats) -> None:
        """At the end of an LFP charge, when the fullest cells have left the plateau."""
        risen_v = np.maximum(above_plateau_v, CLEAR_MOVE_V)
        behind = _WALL_DEPTH_PER_E * np.log(risen_v[read].max() / risen_v)
        on_plateau = above_plateau_v < CLEAR_MOVE_V
        lag = self.mean[:, LAG]
        # Those that are still on the plateau are behind by the wall's depth, give or take as much.
        fullest = median((lag - behind)[read & (~on_plateau | on_plateau[read].all())])
        innovation = fullest + behind + WALL_DEPTH * on_plateau - lag
        telling = read & ~(on_plateau & (innovation < WALL_DEPTH))
        noise = np.where(on_plateau, WALL_DEPTH, noises.ERROR_SOC / 2) ** 2
        projection = kalman.Projection(lag, self._covariance[:, LAG, LAG], self._covariance[:, LAG].copy())
        self.unplaced = self.unplaced & ~read
        self._update(projection, np.where(telling, innovation, 0.0), np.where(telling, noise, np.inf))

    def _update(self, projection: kalman.Projection, innovation: Floats, noise: Floats) -> None:
        updated, self._covariance = kalman.update(self.mean, self._covariance, projection, innovation, noise)
        if not self.unplaced.any():  # what the cells have in common is the string's
            updated -= updated.mean(axis=0)
        self.mean = clamp(updated, _LOW, _HIGH)

    def _bias(self, bend_v: Floats) -> Floats | float:
        return 0.0

    def _learned_walk(self, window: Window) -> Floats | float:
        return 0.0

    def _adapt(self, nominal: Floats, share: Floats, projection: kalman.Projection, miss_v: Floats) -> Floats:
        return nominal


class AdaptiveCellFilter(CellFilter):
    """The AUKF: the sigma points' mean follows the curve's bend, and Sage-Husa estimates both noises."""

    STORED_PER_CELL = stored_as(
        **CellFilter.STORED_PER_CELL, noise_scale="noise_scale", lag_variance="lag_variance"
    )
    _MEMORY = 10.0

    def __init__(self, model: PackModel, cells: int, strings: int) -> None:
        super().__init__(model, cells, strings)
        self.noise_scale = np.ones(cells)
        self.lag_variance = np.zeros(cells)
        """The process noise, over one independent reading."""

    def _bias(self, bend_v: Floats) -> Floats:
        return bend_v

    def _learned_walk(self, window: Window) -> Floats:
        return self.lag_variance * min(readings_worth(window.moved, window.hours), 1)

    def _adapt(self, nominal: Floats, share: Floats, projection: kalman.Projection, miss_v: Floats) -> Floats:
        noise = self.noise_scale * nominal
        total = projection.variance + noise
        # The innovations of one reading's windows are much alike, so each stands for the whole reading.
        expected = projection.variance + noise * share
        surplus = share / self._MEMORY * (np.minimum(miss_v**2, OUTLIER_SIGMAS**2 * expected) - expected)
        own = np.where(share > 0, noise * share / (expected + 1e-30) ** 2, 0.0)
        self.noise_scale = clamp(self.noise_scale * (1 + surplus * own), *noises.NOISE_SCALES)
        gain = projection.cross_covariance[:, LAG] / (expected + total * (share == 0))
        most = noises.BALANCER_WALK_PER_HOUR**2
        self.lag_variance = clamp(self.lag_variance + gain**2 * surplus, 0.0, most)
        return noise
