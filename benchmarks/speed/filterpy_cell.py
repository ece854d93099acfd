"""The baseline for the filters: one cell, gauged by filterpy on bmsd's own cell model."""

import numpy as np
from filterpy.kalman import ExtendedKalmanFilter, MerweScaledSigmaPoints, UnscentedKalmanFilter

from bmsd.cell.tables import CURVES
from bmsd.estimation.kalman import SIGMA_SPREAD
from bmsd.estimation.soc.model import AROUND, SHAPES, SOC, CellModel, Readings, Secant

_NOISE_VARIANCE = 0.05**2
_SOC_STD = 0.05


class FilterpyCell:
    """A textbook filter: no start-up search, no adaptive noise, no outlier or contradiction test."""

    def __init__(self, profile, soc, unscented):
        self._model, self._unscented = CellModel(profile, 1), unscented
        size = self._model.size
        if unscented:
            points = MerweScaledSigmaPoints(size, alpha=np.sqrt(SIGMA_SPREAD / size), beta=2, kappa=0)
            self._filter = UnscentedKalmanFilter(size, 1, dt=1, hx=None, fx=None, points=points)
        else:
            self._filter = ExtendedKalmanFilter(size, 1)
            self._filter.B = 1
        self._filter.x = self._model.usual_mean[0].copy()
        self._filter.P = self._model.prior_covariance(np.zeros(1))[0]
        self._filter.x[SOC], self._filter.P[SOC, SOC] = soc, _SOC_STD**2

    @property
    def soc(self):
        return self._filter.x[SOC]

    def step(self, duration_s, rate_c, voltage_v, temperature_c):
        self.predict(*self.transition(duration_s, rate_c))
        self.update(voltage_v, *self.observation(rate_c, voltage_v, temperature_c))

    def transition(self, duration_s, rate_c):
        transition = self._model.advance(duration_s, rate_c, self._filter.x[None])
        return transition.matrix, transition.shift[0], np.diag(transition.noise_variance[0])

    def observation(self, rate_c, voltage_v, temperature_c):
        """The voltage as a function of the state, and for the EKF its slopes."""
        readings = Readings(np.ones(1, bool), *np.array([[voltage_v], [rate_c], [temperature_c]]))
        mean = self._filter.x[None]
        width = np.sqrt(self._filter.P[SOC, SOC])
        observation, curve_v = self._model.observe_around(mean, AROUND * width, readings)
        if self._unscented:
            mix = np.array([1, self._model.hysteresis()[0][0], *mean[0, SHAPES]])
            linear_v = observation.rest_v - curve_v[0]

            def measure(state):
                curves_v = self._model.tables.at(state[SOC : SOC + 1], readings.temperature_c, CURVES)
                return curves_v @ mix + linear_v + observation.weights @ state

            return measure, None
        jacobian = observation.weights.copy()
        jacobian[:, SOC] = Secant.through(curve_v, width).slope_v
        return lambda state: observation.rest_v + observation.weights @ state, jacobian

    def predict(self, matrix, shift, noise):
        self._filter.Q = noise
        if self._unscented:
            self._filter.predict(fx=lambda state, _: matrix @ state + shift)
        else:
            self._filter.F = matrix
            self._filter.predict(u=shift)

    def update(self, voltage_v, measure, jacobian):
        if self._unscented:
            self._filter.update(np.array([voltage_v]), R=_NOISE_VARIANCE, hx=measure)
        else:
            self._filter.update(np.array([voltage_v]), lambda _: jacobian, measure, R=_NOISE_VARIANCE)
