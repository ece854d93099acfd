"""The gauge for a laboratory's profile: a filter a cell, and the capacity that feeds it."""

import math

import numpy as np

from bmsd.arrays import Floats, Mask
from bmsd.estimation import kalman
from bmsd.estimation.capacity.estimator import CapacityEstimator
from bmsd.estimation.soc.estimator import Gauge, Step
from bmsd.estimation.soc.filters import FILTERS
from bmsd.estimation.soc.model import (
    BRANCH_ERRORS,
    FAST_SCALE,
    SHAPES,
    SLOW_SCALE,
    SOC,
    SOC_PER_CHARGE,
    Readings,
)
from bmsd.estimation.spec import PackSpec
from bmsd.estimation.state import Event, Reason
from bmsd.estimation.stored import Parts
from bmsd.estimation.thresholds import LAG_S, MEANINGLESS_STD


class FittedGauge(Gauge):
    def __init__(self, spec: PackSpec, filter_name: str) -> None:
        guess = np.full(spec.channels, math.nan if spec.initial_soc is None else spec.initial_soc)
        self.filter = FILTERS[filter_name](spec.profile, guess, spec.strings)
        self.capacity = CapacityEstimator(spec.profile, self.filter.model, spec.channels)
        self.tables = self.filter.model.tables
        self.contradicted = np.zeros(spec.channels, dtype=bool)
        self.resume()

    def parts(self) -> Parts:
        return {"filter": self.filter, "model": self.filter.model, **self.capacity.parts()}

    def resume(self) -> None:
        self.ratio, self.ratio_std, self.known = (
            self.capacity.ratio,
            self.capacity.ratio_std,
            self.capacity.known,
        )
        self.residual_v, self.resistance_misfit = self.filter.residual_v, self.filter.model.resistance_misfit

    @property
    def lost(self) -> Mask:
        return self.filter.lost

    def estimate(self) -> tuple[Floats, Floats]:
        return self.filter.estimate()

    def step(self, step: Step) -> tuple[Event, ...]:
        events: list[Event] = []
        # A reading is a mean over its step, so in a long one it shows the cell as it was halfway.
        after_reading_s = step.duration_s / 2 if step.duration_s > LAG_S else 0.0
        self.filter.predict(step.duration_s - after_reading_s, step.rate_c, step.balancing)
        before = self.filter.soc
        self._note(events, "restart", self.filter.restart_broken(), before)
        self.contradicted = self.filter.correct(step.readings)
        self._note(events, "contradiction", self.contradicted, before)
        if np.count_nonzero(step.settled):
            before = self.filter.soc
            refuted = self.filter.recalibrate(step.held, step.settled, step.settled_noise_v)
            self._note(events, "full_charge" if step.finished else "rest", step.settled & ~refuted, before)
            self._note(events, "contradiction", refuted, before)
        if after_reading_s:
            self.filter.predict(after_reading_s, step.rate_c, step.balancing)
        rate_c = math.nan if step.doubted else step.rate_c
        if self.capacity.step(step.duration_s, rate_c, step.held, step.settled, step.finished):
            self._feed_capacity_back()
        self.resume()
        return tuple(events)

    def _note(self, events: list[Event], reason: Reason, cells: Mask, before: Floats) -> None:
        if not np.count_nonzero(cells):
            return
        change = self.filter.soc - before
        events.append(
            Event(reason, tuple((np.flatnonzero(cells) + 1).tolist()), tuple(change[cells].tolist()))
        )
        if reason == "contradiction":
            # A smaller surprise is what a wrong capacity looks like, and just the evidence that mends it.
            self.capacity.lose_track(cells & (np.abs(change) > MEANINGLESS_STD))

    def _feed_capacity_back(self) -> tuple[Floats, Floats]:
        soc_per_charge = 1 / self.capacity.ratio
        std = self.capacity.ratio_std * soc_per_charge**2
        self.filter.model.set_capacity(self.capacity.known, soc_per_charge, std)
        return soc_per_charge, std

    def assume_capacity(self, cells: Mask, ratio: Floats, std: Floats) -> None:
        self.capacity.assume(cells, ratio, std)
        soc_per_charge, std = self._feed_capacity_back()
        states = self.filter.mean, self.filter.covariance
        kalman.free_state(*states, cells, SOC_PER_CHARGE, soc_per_charge[cells], std[cells])
        self.resume()

    def set_soc(self, cells: Mask, soc: Floats, std: Floats) -> None:
        self.filter.set_soc(cells, soc, std)

    def weigh_soc(self, cells: Mask, soc: Floats, variance: Floats) -> None:
        self.filter.weigh_soc(cells, soc, variance)

    def open_string(self) -> None:
        self.filter.model.unload()
        self.resume()

    def voltage_evidence(self, readings: Readings) -> tuple[Floats, Floats]:
        return self.filter.voltage_evidence(readings)

    def voltage_doubt_v(self, readings: Readings) -> Floats:
        observation = self.filter.model.observe(self.filter.mean[:, SOC], readings)
        doubt_v: Floats = np.linalg.norm(observation.weights[:, : BRANCH_ERRORS.start], axis=1)
        return doubt_v

    def circuit_scales(self) -> tuple[Floats, Floats, Floats]:
        mean = self.filter.mean
        return mean[:, SHAPES], mean[:, FAST_SCALE], mean[:, SLOW_SCALE]
