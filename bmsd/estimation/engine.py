"""The engine: a Sample in, a PackState out. The daemon and replay both run it."""

import math
from dataclasses import replace

import numpy as np

from bmsd.arrays import Mask, mean, mean_of_known
from bmsd.cell.equations import SECONDS_PER_DAY
from bmsd.cell.profile import Profile
from bmsd.estimation import noises
from bmsd.estimation.diagnosis import Diagnosis
from bmsd.estimation.diagnosis.hidden_load import HiddenLoadWatch
from bmsd.estimation.forecast import Forecast
from bmsd.estimation.identity import Change, compare, describe, headlines
from bmsd.estimation.sample import Sample
from bmsd.estimation.screening.screen import SensorScreen
from bmsd.estimation.soc.baselines import BASELINES
from bmsd.estimation.soc.display import DisplaySoc
from bmsd.estimation.soc.filters import FILTERS
from bmsd.estimation.soc.pack import PackCharge
from bmsd.estimation.soc.tracking import Tracker
from bmsd.estimation.spec import PackSpec
from bmsd.estimation.state import CellStates, Estimate, Findings, PackState, Totals
from bmsd.estimation.stored import Parts, Snapshot, recall_cells, recall_pack, remember

ESTIMATORS = (*FILTERS, *BASELINES)
"""Those that need no trained model."""

_UNTOLD_ABSENCE_S = 7 * SECONDS_PER_DAY


class Engine:
    def __init__(self, spec: PackSpec) -> None:
        self._spec = spec
        self._tracker = Tracker(spec)
        self._screen = SensorScreen(spec, self._tracker.gauge.tables)
        self._pack_charge = PackCharge(spec)
        self._display = DisplaySoc()
        self._hidden_load = HiddenLoadWatch(spec.pack_capacity_ah)
        self._forecast = Forecast(spec, self._tracker.gauge)
        self._diagnosis = Diagnosis(spec)

    def step(self, sample: Sample) -> PackState:
        sample = self._screen.step(sample)
        if (junk := self._screen.false_start) is not None:
            self._tracker.set_soc(junk, np.full(len(junk), 0.5), np.ones(len(junk)))
        estimate = self._estimate(sample)
        outlook = self._forecast.step(sample, estimate, self._screen.worst_case)
        findings = self._diagnose(sample, estimate)
        return PackState.of(estimate, outlook, findings)

    @property
    def totals(self) -> Totals:
        return self._forecast.counter.totals

    def learned_profile(self) -> Profile | None:
        """None until enough has been learned, and with a profile that was fitted to the cell."""
        return self._tracker.gauge.learned_profile()

    def snapshot(self) -> Snapshot:
        snapshot = remember(self._parts(), self._spec.channels)
        snapshot.pack |= describe(self._spec)
        return snapshot

    def restore(self, snapshot: Snapshot) -> list[str]:
        """Resume exactly where the snapshot was taken. Returns, in words, what no longer applied."""
        change = compare(snapshot.pack, self._spec)
        kept_cells = np.arange(self._spec.channels) < change.kept_cells
        parts = self._parts()
        if change.notes:  # all else was learned for another model or other cells, and would mislead
            forecast = self._forecast.parts()
            parts = (
                forecast if change.kept_cells and change.capacity_scale else {"totals": forecast["totals"]}
            )
            if change.same_string:
                parts = {**parts, **self._tracker.gauge.parts()}
        elif change.other_gauge:
            parts = {name: part for name, part in parts.items() if name not in self._tracker.parts()}
        misfits = recall_pack(parts, snapshot.pack) + recall_cells(parts, snapshot.cell, kept_cells)
        self._diagnosis.resume()
        self._tracker.gauge.resume()
        if change.same_string:
            self._tracker.gauge.open_string()
        if change.kept_cells and (change.notes or change.other_gauge):
            self._carry_over(snapshot, kept_cells, change)
        if misfits:
            return [*change.notes, f"the stored {', '.join(misfits)} did not fit, and will be learned anew"]
        return change.notes

    def pass_time(self, away_s: float | None) -> PackState:
        """Nothing was seen for this long; None if the clock cannot tell."""
        unknown = np.full(self._spec.channels, np.nan)
        nothing = Sample(
            time_s=0.0,
            duration_s=_UNTOLD_ABSENCE_S if away_s is None else away_s,
            current_a=math.nan,
            charged_ah=0.0,
            discharged_ah=0.0,
            voltage_v=unknown,
            fresh=np.zeros(len(unknown), dtype=bool),
            current_at_reading_a=unknown,
            temperature_c=unknown,
            lowest_v=math.nan,
            highest_v=math.nan,
        )
        return self.step(nothing)

    def set_soc(self, soc: float, cell: int | None = None) -> None:
        """The owner's word, for all cells or for one, counted from 1."""
        ones = np.ones(self._spec.channels)
        self._tracker.set_soc(self._chosen(cell), soc * ones, noises.TOLD_SOC * ones)
        self._display = DisplaySoc()

    def reset_cell(self, cell: int) -> None:
        """Forget all about a replaced cell, counted from 1."""
        new = Engine(replace(self._spec, initial_soc=None)).snapshot()
        recall_cells(self._parts(), new.cell, self._chosen(cell))
        self._diagnosis.resume()
        self._tracker.gauge.open_string()

    def _chosen(self, cell: int | None) -> Mask:
        chosen: Mask = (np.arange(1, self._spec.channels + 1) == cell) | (cell is None)
        return chosen

    def _parts(self) -> Parts:
        return {
            **self._screen.parts(),
            **self._tracker.parts(),
            **self._tracker.mismatch.parts(),
            "pack_charge": self._pack_charge,
            "hidden_load": self._hidden_load,
            "display": self._display,
            **self._forecast.parts(),
            **self._diagnosis.parts(),
        }

    def _carry_over(self, snapshot: Snapshot, cells: Mask, change: Change) -> None:
        """Start from the SOC and the capacity, in Ah, that were known."""

        soc, soc_std, known, ratio, ratio_std = (np.resize(each, len(cells)) for each in headlines(snapshot))
        scale = change.capacity_scale
        self._tracker.gauge.assume_capacity(
            cells & (known > 0) & (scale > 0), ratio * scale, ratio_std * scale
        )
        self._tracker.set_soc(cells, soc, np.hypot(soc_std, noises.UNSEEN_SOC * bool(change.notes)))

    def _estimate(self, sample: Sample) -> Estimate:
        """Each cell's SOC and capacity, and from them the pack's."""
        spec, tracker, gauge = self._spec, self._tracker, self._tracker.gauge
        counted = spec.measures_current and not self._screen.current_distrusted
        soc, soc_std, events = tracker.step(sample, counted)
        resistance_ohm, resistance_soh = self._forecast.track_resistance(sample, soc)
        cells = CellStates(
            voltage_v=sample.voltage_v.copy(),
            temperature_c=sample.temperature_c.copy(),
            soc=soc,
            soc_std=soc_std,
            capacity_ah=gauge.ratio * spec.capacity_ah,
            capacity_std_ah=gauge.ratio_std * spec.capacity_ah,
            soh=np.where(gauge.known, gauge.ratio, np.nan),
            resistance_ohm=resistance_ohm,
            resistance_soh=resistance_soh,
            residual_v=gauge.residual_v.copy(),
        )
        pack = self._pack_charge.step(sample.duration_s, cells)
        counted_a = sample.current_a if counted else 0.0
        rate_c = counted_a / max(pack.capacity_ah, 0.01 * spec.pack_capacity_ah)
        mean_v = mean(sample.voltage_v)
        unread = math.isnan(mean_v) and np.isnan(sample.voltage_v).all()
        fallback = tracker.fallback if counted else None
        return Estimate(
            time_s=sample.time_s,
            estimator=(fallback or spec).estimator if counted else "ocv",
            online=not (math.isnan(counted_a) or unread),
            voltage_v=self._voltage_v(sample, mean_v),
            current_a=sample.current_a,
            temperature_c=mean_of_known(sample.temperature_c),
            soc=pack.soc,
            soc_std=pack.soc_std,
            display_soc=self._display.step(sample.duration_s, rate_c, pack.soc, tracker.is_full)
            if counted
            else pack.soc,
            capacity_ah=pack.capacity_ah,
            capacity_std_ah=pack.capacity_std_ah,
            soh=pack.soh,
            cells=cells,
            events=events,
            mismatch=tracker.mismatch.finding,
            mode=spec.mode,
            bms_soc=sample.bms.soc,
            fallback=fallback,
            learning=gauge.learning,
            temperature_min_c=self._screen.temperature_range_c[0],
            temperature_max_c=self._screen.temperature_range_c[1],
        )

    def _diagnose(self, sample: Sample, estimate: Estimate) -> Findings:
        faults = {"profile_mismatch": estimate.mismatch} if estimate.mismatch else {}
        load = self._hidden_load.step(sample.duration_s, sample.current_a, estimate.soc, estimate.soc_std)
        if load:
            faults["hidden_load"] = load
        return self._diagnosis.step(sample, estimate, self._tracker.gauge.evidence, self._screen, faults)

    def _voltage_v(self, sample: Sample, mean_v: float) -> float:
        spec = self._spec
        voltage_v = mean_v * spec.cells_in_series
        return sample.pack_voltage_v if spec.voltages == "min_max" or math.isnan(voltage_v) else voltage_v
