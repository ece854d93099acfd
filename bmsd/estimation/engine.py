"""The engine: a Sample in, a PackState out. The daemon and replay both run it."""

import math
from dataclasses import replace

import numpy as np

from bmsd.arrays import Floats, Mask
from bmsd.estimation.ability import Ability
from bmsd.estimation.baselines import BASELINES
from bmsd.estimation.capacity import CapacityEstimator
from bmsd.estimation.diagnosis import Diagnosis
from bmsd.estimation.display import DisplaySoc
from bmsd.estimation.filters import FILTERS
from bmsd.estimation.full_charge import DEFAULT_TAIL_C, FullChargeWatch
from bmsd.estimation.memory import Parts, Snapshot, recall_cells, recall_pack, remember
from bmsd.estimation.mismatch import MismatchWatch
from bmsd.estimation.model import ASSUMED_TEMPERATURE_C, Readings
from bmsd.estimation.pack import pack_charge
from bmsd.estimation.rest import RestWatch
from bmsd.estimation.sample import Sample
from bmsd.estimation.sensors import SensorScreen
from bmsd.estimation.spec import DEFAULT_ESTIMATOR, PackSpec
from bmsd.estimation.state import CellStates, Event, PackState, Reason

ESTIMATORS = (*FILTERS, *BASELINES)

_FULL_CHARGE_NOISE_V = 0.01
_EVIDENCE_INTERVAL_S = 20.0


class Engine:
    def __init__(self, spec: PackSpec) -> None:
        self._spec = spec
        guess = np.full(spec.channels, math.nan if spec.initial_soc is None else spec.initial_soc)
        self._filter = FILTERS.get(spec.estimator, FILTERS[DEFAULT_ESTIMATOR])(spec.profile, guess)
        self._filter.model.declared_stranger = spec.is_another_cell
        self._baseline = (
            BASELINES[spec.estimator](self._filter, guess) if spec.estimator in BASELINES else None
        )
        self._mismatch = MismatchWatch(spec.profile, spec.channels)
        self._rest = RestWatch(spec.channels)
        self._full_charge = FullChargeWatch(
            spec.full_cell_v or spec.profile.full_v,
            spec.tail_current_a / spec.capacity_ah if spec.tail_current_a else DEFAULT_TAIL_C,
        )
        self._capacity = CapacityEstimator(spec.channels, spec.profile.soc_std_floor)
        self._display = DisplaySoc()
        self._last_temperature_c = np.full(spec.channels, ASSUMED_TEMPERATURE_C)
        self._voltage_precision = np.full(spec.channels, np.inf)
        self._unasked_s = np.full(spec.channels, np.inf)

        self._screen = SensorScreen(spec)
        self._ability = Ability(spec, self._filter)
        self._diagnosis = Diagnosis(spec)
        self._evidence: tuple[Floats, Floats] | None = None

    def _parts(self) -> Parts:
        return {**self._screen.parts(), **self._ability.parts(), **self._diagnosis.parts()}

    def snapshot(self) -> Snapshot:
        return remember(self._parts())

    def restore(self, snapshot: Snapshot) -> list[str]:
        """Resume exactly where the snapshot was taken. Returns, in words, what no longer applied."""
        recall_cells(self._parts(), snapshot.cell, np.ones(self._spec.channels, dtype=bool))
        recall_pack(self._parts(), snapshot.pack)
        return []

    def pass_time(self, away_s: float | None) -> None:
        """Nothing was seen for this long; None if the clock cannot tell."""

    def set_soc(self, soc: float, cell: int | None = None) -> None:
        """The owner's word, for all cells or for one, counted from 1."""

    def reset_cell(self, cell: int) -> None:
        """Forget all about a replaced cell, counted from 1."""

    def step(self, sample: Sample) -> PackState:
        sample = self._screen.step(sample)
        cells, capacity = self._spec.channels, self._capacity
        rate_c = sample.current_a / self._spec.capacity_ah
        readings = self._readings(sample)
        events: list[Event] = []

        self._filter.predict(np.full(cells, sample.duration_s), np.full(cells, rate_c))
        before = self._filter.soc
        contradicted = self._filter.correct(readings)
        self._note(events, "contradiction", contradicted, before)
        self._mismatch.check_readings(sample.duration_s, readings)
        self._mismatch.check_filter(
            sample.duration_s, self._filter.model.strangeness, contradicted.sum() / cells
        )

        settled, noise_v = self._rest.step(sample.duration_s, rate_c, readings)
        reason: Reason = "rest"
        if self._full_charge.step(sample.duration_s, rate_c, sample.voltage_v):
            # Cells that were not read in this very step are held at a steady voltage too.
            readings = self._readings(sample, held=True)
            reason, settled, noise_v = "full_charge", readings.usable, np.full(cells, _FULL_CHARGE_NOISE_V)
        if settled.any():
            before = self._filter.soc
            refuted = self._filter.recalibrate(readings, settled, noise_v)
            self._note(events, reason, settled & ~refuted, before)
            self._note(events, "contradiction", refuted, before)

        # Neighbouring seconds say the same about capacity, and asking is dear.
        self._unasked_s += sample.duration_s
        evidence = None
        if settled.any() or np.any(readings.usable & (self._unasked_s >= _EVIDENCE_INTERVAL_S)):
            evidence = self._filter.voltage_evidence(readings)
            np.copyto(self._voltage_precision, evidence[1], where=readings.usable)
            self._unasked_s[readings.usable] = 0
        self._evidence = evidence
        if capacity.step(sample.duration_s, rate_c, evidence, settled):
            soc_per_charge = 1 / capacity.ratio
            std = capacity.ratio_std * soc_per_charge**2
            self._filter.model.set_capacity(capacity.known, soc_per_charge, std)
        soc, soc_std = self._estimate()
        self._mismatch.check_count(sample.duration_s, rate_c, soc.sum() / cells, soc_std.sum() / cells)
        if self._baseline is None:
            return self._state(sample, soc, soc_std, tuple(events))
        health = np.where(capacity.known, capacity.ratio, 1.0)
        # The events were the filter's, whose SOC is not the one published.
        return self._state(
            sample, *self._baseline.step(sample.duration_s, rate_c, readings, settled, health), ()
        )

    def _readings(self, sample: Sample, held: bool = False) -> Readings:
        usable = (sample.fresh | held) & ~np.isnan(sample.voltage_v + sample.current_at_reading_a)
        unknown = np.isnan(sample.temperature_c)
        self._last_temperature_c = np.where(unknown, self._last_temperature_c, sample.temperature_c)
        return Readings(
            usable,
            np.where(usable, sample.voltage_v, 0.0),
            np.where(usable, sample.current_at_reading_a / self._spec.capacity_ah, 0.0),
            self._last_temperature_c,
        )

    def _note(self, events: list[Event], reason: Reason, cells: Mask, before: Floats) -> None:
        if not cells.any():
            return
        change = self._filter.soc - before
        events.append(
            Event(reason, tuple((np.flatnonzero(cells) + 1).tolist()), tuple(change[cells].tolist()))
        )
        if reason == "contradiction":
            self._capacity.lose_track(cells)

    def _estimate(self) -> tuple[Floats, Floats]:
        soc, soc_std = self._filter.estimate()
        if not self._spec.profile.is_generic:
            return soc, soc_std
        # A stranger's curve misleads alike in every cycle, which the filter takes for growing evidence.
        # Its SOC is no surer than one voltage, and a count down from full with the capacity's doubt.
        counted_variance = ((1 - soc) * self._capacity.ratio_std / self._capacity.ratio) ** 2
        return soc, np.maximum(soc_std, (self._voltage_precision + 1 / (counted_variance + 1e-12)) ** -0.5)

    def _state(self, sample: Sample, soc: Floats, soc_std: Floats, events: tuple[Event, ...]) -> PackState:
        capacity, rated_ah = self._capacity, self._spec.capacity_ah
        resistance_ohm, resistance_soh = self._ability.track_resistance(sample, soc)
        cells = CellStates(
            voltage_v=sample.voltage_v.copy(),
            temperature_c=sample.temperature_c.copy(),
            soc=soc,
            soc_std=soc_std,
            capacity_ah=capacity.ratio * rated_ah,
            capacity_std_ah=capacity.ratio_std * rated_ah,
            soh=np.where(capacity.known, capacity.ratio, np.nan),
            resistance_ohm=resistance_ohm,
            resistance_soh=resistance_soh,
        )
        pack_soc, pack_soc_std, usable_ah = pack_charge(soc, soc_std, cells.capacity_ah)
        rate_c = sample.current_a / max(usable_ah, 0.01 * rated_ah)
        measured_c = sample.temperature_c[~np.isnan(sample.temperature_c)]
        state = PackState(
            time_s=sample.time_s,
            estimator=self._spec.estimator,
            online=not (math.isnan(sample.current_a) or np.isnan(sample.voltage_v).all()),
            voltage_v=float(sample.voltage_v.sum()),
            current_a=sample.current_a,
            temperature_c=float(measured_c.sum()) / len(measured_c) if len(measured_c) else math.nan,
            soc=pack_soc,
            soc_std=pack_soc_std,
            display_soc=self._display.step(sample.duration_s, rate_c, pack_soc, self._full_charge.full),
            capacity_ah=usable_ah,
            capacity_std_ah=math.nan if math.isnan(usable_ah) else float(cells.capacity_std_ah.max()),
            soh=float(cells.soh.min()),
            cells=cells,
            events=events,
            mismatch=self._mismatch.finding,
            mode=self._spec.mode,
            bms_soc=sample.bms.soc,
        )
        troubles = {"profile_mismatch": self._mismatch.finding} if self._mismatch.finding else {}
        findings = self._diagnosis.step(sample, state, self._evidence, self._screen, troubles)
        return replace(state, findings=findings, **self._ability.step(sample, state))
