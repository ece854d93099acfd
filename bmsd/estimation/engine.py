"""The engine: a Sample in, a PackState out. The daemon and replay both run it."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from bmsd.arrays import Floats, Mask
from bmsd.cell.profile import Profile
from bmsd.estimation.capacity import CapacityEstimator
from bmsd.estimation.display import DisplaySoc
from bmsd.estimation.filters import DEFAULT_ESTIMATOR, ESTIMATORS
from bmsd.estimation.model import ASSUMED_TEMPERATURE_C, Readings
from bmsd.estimation.pack import pack_charge
from bmsd.estimation.rest import RestWatch
from bmsd.estimation.sample import MAX_RATE_C, Sample
from bmsd.estimation.state import CellStates, Event, PackState

DEFAULT_TAIL_C = 0.05
_FINISHED_CHARGE_S = 30.0


@dataclass(frozen=True)
class PackSpec:
    profile: Profile
    capacity_ah: float
    cells: int
    estimator: str = DEFAULT_ESTIMATOR
    initial_soc: float | None = None
    full_cell_v: float | None = None
    tail_current_a: float | None = None

    @property
    def max_current_a(self) -> float:
        """A reading beyond this is no current, but a sensor's fault or its "not available"."""
        return MAX_RATE_C * self.capacity_ah


class Engine:
    def __init__(self, spec: PackSpec) -> None:
        self._spec = spec
        guess = np.full(spec.cells, math.nan if spec.initial_soc is None else spec.initial_soc)
        self._filter = ESTIMATORS[spec.estimator](spec.profile, guess)
        self._rest = RestWatch(spec.cells)
        self._capacity = CapacityEstimator(spec.cells, spec.profile.soc_std_floor)
        self._display = DisplaySoc()
        self._last_temperature_c = np.full(spec.cells, ASSUMED_TEMPERATURE_C)
        self._tapered_s = 0.0

    def step(self, sample: Sample) -> PackState:
        cells, capacity = self._spec.cells, self._capacity
        rate_c = sample.current_a / self._spec.capacity_ah
        readings = self._readings(sample)
        events = []

        self._filter.predict(np.full(cells, sample.duration_s), np.full(cells, rate_c))
        before, _ = self._filter.estimate()
        restarted = self._filter.correct(readings)
        if restarted.any():
            capacity.lose_track(restarted)
            events.append(self._event("restart", restarted, before))

        rested, noise_v = self._rest.step(sample.duration_s, rate_c, readings)
        if rested.any():
            before, _ = self._filter.estimate()
            self._filter.recalibrate(readings, rested, noise_v)
            events.append(self._event("recalibration", rested, before))

        if capacity.step(sample.duration_s, rate_c, *self._filter.voltage_evidence(readings), rested):
            soc_per_charge = 1 / capacity.ratio
            self._filter.model.set_capacity(
                capacity.known, soc_per_charge, capacity.ratio_std * soc_per_charge**2
            )
        return self._state(sample, tuple(events))

    def _readings(self, sample: Sample) -> Readings:
        usable = sample.fresh & ~np.isnan(sample.voltage_v + sample.current_at_reading_a)
        unknown = np.isnan(sample.temperature_c)
        self._last_temperature_c = np.where(unknown, self._last_temperature_c, sample.temperature_c)
        return Readings(
            usable,
            np.where(usable, sample.voltage_v, 0.0),
            np.where(usable, sample.current_at_reading_a / self._spec.capacity_ah, 0.0),
            self._last_temperature_c,
        )

    def _event(self, kind: Literal["recalibration", "restart"], cells: Mask, before: Floats) -> Event:
        change = self._filter.estimate()[0] - before
        return Event(kind, tuple((np.flatnonzero(cells) + 1).tolist()), tuple(change[cells].tolist()))

    def _finished_charge(self, sample: Sample) -> bool:
        spec = self._spec
        if spec.full_cell_v is None:
            return False
        tail_a = spec.tail_current_a or DEFAULT_TAIL_C * spec.capacity_ah
        tapered = 0 <= sample.current_a <= tail_a and (sample.voltage_v >= spec.full_cell_v).any()
        self._tapered_s = self._tapered_s + sample.duration_s if tapered else 0.0
        return self._tapered_s >= _FINISHED_CHARGE_S

    def _state(self, sample: Sample, events: tuple[Event, ...]) -> PackState:
        capacity, rated_ah = self._capacity, self._spec.capacity_ah
        soc, soc_std = self._filter.estimate()
        cells = CellStates(
            voltage_v=sample.voltage_v.copy(),
            temperature_c=sample.temperature_c.copy(),
            soc=soc,
            soc_std=soc_std,
            capacity_ah=capacity.ratio * rated_ah,
            capacity_std_ah=capacity.ratio_std * rated_ah,
            soh=np.where(capacity.known, capacity.ratio, np.nan),
        )
        pack_soc, pack_soc_std, usable_ah = pack_charge(soc, soc_std, cells.capacity_ah)
        rate_c = sample.current_a / max(usable_ah, 0.01 * rated_ah)
        measured_c = sample.temperature_c[~np.isnan(sample.temperature_c)]
        return PackState(
            time_s=sample.time_s,
            estimator=self._filter.name,
            online=not (math.isnan(sample.current_a) or np.isnan(sample.voltage_v).all()),
            voltage_v=float(sample.voltage_v.sum()),
            current_a=sample.current_a,
            temperature_c=float(measured_c.sum()) / len(measured_c) if len(measured_c) else math.nan,
            soc=pack_soc,
            soc_std=pack_soc_std,
            display_soc=self._display.step(
                sample.duration_s, rate_c, pack_soc, self._finished_charge(sample)
            ),
            capacity_ah=usable_ah,
            capacity_std_ah=math.nan if math.isnan(usable_ah) else float(cells.capacity_std_ah.max()),
            soh=float(cells.soh.min()),
            cells=cells,
            events=events,
        )
