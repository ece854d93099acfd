"""Each cell's SOC and capacity: the gauge that suits the profile, and the moments that recalibrate it."""

import math
from dataclasses import replace

import numpy as np

from bmsd.arrays import Floats, Mask
from bmsd.estimation import noises
from bmsd.estimation.diagnosis.mismatch import MismatchWatch
from bmsd.estimation.learning.gauge import LearningGauge
from bmsd.estimation.sample import Sample
from bmsd.estimation.soc.baselines import BASELINES, OcvLookup
from bmsd.estimation.soc.estimator import Estimate, Estimator, Gauge, Step
from bmsd.estimation.soc.filters import FILTERS
from bmsd.estimation.soc.fitted import FittedGauge
from bmsd.estimation.soc.full_charge import DEFAULT_TAIL_C, FullChargeWatch
from bmsd.estimation.soc.model import ASSUMED_TEMPERATURE_C, Readings
from bmsd.estimation.soc.rest import RestWatch
from bmsd.estimation.spec import DEFAULT_ESTIMATOR, PackSpec
from bmsd.estimation.state import Event, Fallback
from bmsd.estimation.stored import Parts, Stored, stored_as
from bmsd.estimation.thresholds import SCAN_S, TYPICAL_LOAD_C


class Tracker(Stored):
    STORED_PER_CELL = stored_as(last_temperature_c="_last_temperature_c", unasked_s="_unasked_s")

    def __init__(self, spec: PackSpec) -> None:
        self._spec, cells = spec, spec.channels
        guess = np.full(cells, math.nan if spec.initial_soc is None else spec.initial_soc)
        self._filter_name = spec.model.filter_name if spec.model else DEFAULT_ESTIMATOR
        name = spec.estimator if spec.estimator in FILTERS else self._filter_name
        self.gauge: Gauge = LearningGauge(spec, name == "aukf") if spec.learns else FittedGauge(spec, name)
        self._compares_cells = cells > 1 and not spec.learns  # the learning gauge does so by itself
        self._beside: Estimator | None = None
        if spec.model:
            self._beside = spec.model.estimator(self.gauge, cells)
        elif spec.estimator not in FILTERS:
            self._beside = BASELINES[spec.estimator](self.gauge, guess)
        self.fallback: Fallback | None = None
        self._by_voltage = OcvLookup(self.gauge, guess, TYPICAL_LOAD_C)
        self.mismatch = MismatchWatch(spec.profile, cells)
        self._rest = RestWatch(cells)
        self._full_charge = FullChargeWatch(
            spec.full_cell_v or spec.profile.full_v,
            spec.tail_current_a / spec.pack_capacity_ah if spec.tail_current_a else DEFAULT_TAIL_C,
        )
        self._last_temperature_c = np.full(cells, ASSUMED_TEMPERATURE_C)
        self._unasked_s = np.full(cells, np.inf)

    @property
    def is_full(self) -> bool:
        return self._full_charge.full or self.gauge.is_full

    def parts(self) -> Parts:
        parts = {"tracker": self, **self.gauge.parts(), "rest": self._rest, "full_charge": self._full_charge}
        return parts | ({self._spec.estimator: self._beside} if self._beside else {})

    def step(self, sample: Sample, counted: bool) -> tuple[Floats, Floats, tuple[Event, ...]]:
        """SOC, its standard deviation, and the recalibrations. `counted`: the current is trusted."""
        if counted:
            return self._count(sample)
        if self._spec.measures_current:
            self._count(sample)  # to the filter this is a gap
        readings = self._readings(replace(sample, current_at_reading_a=np.zeros_like(sample.voltage_v)))
        self.mismatch.check_readings(sample.duration_s, readings)
        return *self._by_voltage.look_up(sample.duration_s, readings), ()

    def _count(self, sample: Sample) -> tuple[Floats, Floats, tuple[Event, ...]]:
        gauge, step = self.gauge, self._step(sample)
        duration_s, rate_c = step.duration_s, step.rate_c
        events = gauge.step(step)
        self.mismatch.check_filter(duration_s, gauge.resistance_misfit, gauge.contradicted)
        if self._compares_cells:
            self._ask_voltage(duration_s, step.held, step.settled)
        other = self._step_beside(duration_s, rate_c, step.held, step.settled)
        soc, soc_std = gauge.estimate()
        self.mismatch.check_count(duration_s, rate_c, soc, soc_std)
        if other is None:
            return soc, soc_std, events
        # The events were the gauge's, whose SOC is not the one published.
        if other.declined is None:
            return other.soc, other.std, ()
        return np.where(other.declined, soc, other.soc), np.where(other.declined, soc_std, other.std), ()

    def _step(self, sample: Sample) -> Step:
        held = readings = self._readings(sample)
        duration_s, rate_c = sample.duration_s, sample.current_a / self._spec.pack_capacity_ah
        self.mismatch.check_readings(duration_s, readings)
        finished = self._full_charge.step(duration_s, rate_c, sample.voltage_v)
        settled, noise_v = self._rest.step(duration_s, rate_c, readings)
        if finished:
            # Cells that were not read in this very step are held at a steady voltage too.
            held = self._readings(sample, held=True)
            settled, noise_v = held.usable, np.full(len(settled), noises.LEVEL_V)
        doubted = self.mismatch.spoils_learning
        return Step(duration_s, rate_c, readings, sample.balancing, held, settled, noise_v, finished, doubted)

    def _step_beside(
        self, duration_s: float, rate_c: float, readings: Readings, settled: Mask
    ) -> Estimate | None:
        """The other estimator's figures, unless all that are published are the gauge's."""
        if self._beside is None:
            return None
        health = np.where(self.gauge.known, self.gauge.ratio, 1.0)
        other = self._beside.step(duration_s, rate_c, readings, settled, health)
        self.fallback = None
        if other.declined is not None:
            self.fallback = Fallback(other.declined, self._spec.estimator, self._filter_name, other.reason)
            if other.declined.all():
                return None
        return None if self._beside.STEERS_FILTER else other

    def set_soc(self, cells: Mask, soc: Floats, std: Floats) -> None:
        self.gauge.set_soc(cells, soc, std)
        if self._beside:
            self._beside.set_soc(cells, soc, std)

    def _ask_voltage(self, duration_s: float, readings: Readings, settled: Mask) -> None:
        # Neighbouring seconds say the same, and asking is dear.
        self._unasked_s += duration_s
        self.gauge.evidence = None
        if np.count_nonzero(settled | (readings.usable & (self._unasked_s >= SCAN_S))):
            self.gauge.evidence = self.gauge.voltage_evidence(readings)
            self._unasked_s[readings.usable] = 0

    def _readings(self, sample: Sample, held: bool = False) -> Readings:
        voltage_v, rate_c = sample.voltage_v.copy(), sample.current_at_reading_a / self._spec.pack_capacity_ah
        usable = np.isfinite(voltage_v + rate_c)
        if not held:
            usable &= sample.fresh
        if np.count_nonzero(usable) < len(usable):
            voltage_v[~usable] = rate_c[~usable] = 0
        measured = np.isfinite(sample.temperature_c)
        self._last_temperature_c = np.where(measured, sample.temperature_c, self._last_temperature_c)
        return Readings(usable, voltage_v, rate_c, self._last_temperature_c)
