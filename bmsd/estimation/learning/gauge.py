"""The learning gauge: each step is counted, and each window of a few minutes is weighed and learned from."""

import math

import numpy as np

from bmsd.arrays import Floats, Mask, clamp, mean, median
from bmsd.cell import tables
from bmsd.cell.equations import SECONDS_PER_HOUR
from bmsd.cell.profile import Profile
from bmsd.estimation import noises
from bmsd.estimation.learning.cell_filter import RESISTANCE, SWING
from bmsd.estimation.learning.export import as_profile
from bmsd.estimation.learning.learner import Learner
from bmsd.estimation.learning.wall import WallWatch
from bmsd.estimation.learning.windows import Windows
from bmsd.estimation.soc.estimator import Gauge, Step
from bmsd.estimation.soc.model import Readings
from bmsd.estimation.spec import PackSpec
from bmsd.estimation.state import Event, Learning, Reason
from bmsd.estimation.stored import Parts, stored_as
from bmsd.estimation.thresholds import (
    ADRIFT_SOC,
    FAR_V,
    KNOWN_CAPACITY_STD,
    MEANINGLESS_STD,
    NEARLY_FULL_DEPTH,
    SECANT_SOC,
    TRANSIENT_S,
)

_ALARM_V_PER_C, _ALARM_SHARE = 0.25, 0.25


class LearningGauge(Gauge):
    STORED = stored_as(gap_s="_gap_s", alarmed_s="_alarmed_s", headroom="_headroom")
    STORED_PER_CELL = stored_as(
        soc="_soc",
        soc_std="_soc_std",
        soc_per_charge="_soc_per_charge",
        unseen_std="_unseen_std",
        volts_per_quantity="_volts_per_quantity",
        ratio="ratio",
        ratio_std="ratio_std",
        known="known",
    )

    def __init__(self, spec: PackSpec, adaptive: bool) -> None:
        self._spec, self._full_v, cells = spec, spec.profile.full_v, spec.channels
        self._windows = Windows(spec.profile, cells)
        self.learner = Learner(spec, adaptive, self._windows)
        self.tables = self.learner.profile.tables
        self._wall = WallWatch(self.learner.model, self._windows.now)
        self._gap_s = self._alarmed_s = 0.0
        self._unseen_std = np.full(cells, np.inf)
        """Of each cell's SOC, from the gaps since it was last read."""
        self._volts_per_quantity = np.zeros(self._windows.now.shape)
        self.residual_v, self.resistance_misfit = np.full(cells, np.nan), np.zeros(cells)
        self.known = self.contradicted = self._no_cell = np.zeros(cells, dtype=bool)
        if spec.initial_soc is not None:
            self.learner.tell(
                ~self._no_cell, np.full(cells, spec.initial_soc), noises.GUESS_SOC, noises.GUESS_CHANCE, 0.0
            )
            self.learner.cells.unplace(~self._no_cell)
            self._unseen_std[:] = 0
        self._publish()

    def parts(self) -> Parts:
        return {"gauge": self, "windows": self._windows, "wall": self._wall, **self.learner.parts()}

    def resume(self) -> None:
        self.learner.profile.show()

    @property
    def lost(self) -> Mask:
        return self._unseen_std > MEANINGLESS_STD

    @property
    def is_full(self) -> bool:
        return self._wall.is_full

    @property
    def learning(self) -> Learning:
        return self.learner.profile.progress

    def learned_profile(self) -> Profile | None:
        if self.learning.stage == "starting":
            return None
        return as_profile(self.learner.profile, self._spec.profile, self._spec.capacity_ah)

    def circuit_scales(self) -> tuple[Floats, Floats, Floats]:
        scale = self.learner.profile.resistance_scale * (1 + self.learner.cells.mean[:, RESISTANCE])
        return np.zeros((len(scale), 2)), scale, scale

    def estimate(self) -> tuple[Floats, Floats]:
        soc = self._counted_soc(self.is_full)
        if not np.count_nonzero(self._unseen_std):
            return soc, self._soc_std
        unknown = np.where(self.lost, np.nan, 0.0)
        return soc + unknown, np.minimum(np.hypot(self._soc_std, self._unseen_std), 0.5) + unknown

    def _counted_soc(self, at_full: bool) -> Floats:
        return clamp(self._soc + self._soc_per_charge * (0.0 if at_full else self._windows.charge), 0.0, 1.0)

    def step(self, step: Step) -> tuple[Event, ...]:
        learner, windows, faded = self.learner, self._windows, self.learner.fade.depth_per_charge
        # To a faded pack each current is as a larger one was, both for its count and for its resistances.
        readings = step.readings._replace(rate_c=step.readings.rate_c * faded)
        step = step._replace(rate_c=step.rate_c * faded, readings=readings)
        self.evidence, self.contradicted = None, self._no_cell
        if math.isnan(step.rate_c):
            self._pass_blind(step.duration_s)
            return ()
        if learner.doubted and not step.doubted:
            learner.start_again(step.rate_c)
            windows.start_short()
        learner.doubted = step.doubted
        if self._gap_s or (learner.is_new and windows.is_empty):
            if learner.pass_gap(self._gap_s / SECONDS_PER_HOUR, windows.trend_c, step.rate_c):
                windows.rest_through(self._gap_s)
                windows.start_short()
            self._gap_s = 0.0
        if step.balancing is not None:
            learner.cells.balanced_hours += step.balancing * (step.duration_s / SECONDS_PER_HOUR)

        due, was_full = windows.add(step.duration_s, step.rate_c, readings), self.is_full
        nearly_full = not learner.unweighed and self._headroom - windows.charge < NEARLY_FULL_DEPTH
        self._wall.step(step, windows.now, nearly_full, learner.profile.anchored)
        alarmed = self._watch_residuals(step)
        settled = bool(np.count_nonzero(step.settled))
        if np.count_nonzero(self._unseen_std):
            due |= bool(np.count_nonzero(self._unseen_std[readings.usable]))
        if due or alarmed or settled or was_full != self.is_full:
            return self._update(step, was_full, settled, alarmed)
        return ()

    def _watch_residuals(self, step: Step) -> bool:
        """Whether a voltage has stayed so far from the model's that the window's end is too late for it."""
        usable, voltage_v = step.readings[:2]
        residual_v = (voltage_v - np.vecdot(self._windows.now, self._volts_per_quantity)) * usable
        self.residual_v = np.where(usable & (not self.learner.unweighed), residual_v, np.nan)
        allowed_v = FAR_V + _ALARM_V_PER_C * (abs(step.rate_c) + abs(self._windows.trend_c))
        if np.count_nonzero(np.abs(residual_v) > allowed_v) and not self.is_full:
            self._alarmed_s += step.duration_s
        elif np.count_nonzero(usable):
            self._alarmed_s = 0.0
        return self._alarmed_s >= TRANSIENT_S

    def _update(self, step: Step, was_full: bool, settled: bool, alarmed: bool) -> tuple[Event, ...]:
        learner, before, everyone = self.learner, self._counted_soc(was_full), ~self._no_cell
        # The step that ends a stay at full may be minutes long, and belongs to the next span.
        left_by = min(step.rate_c, 0.0) * step.duration_s / SECONDS_PER_HOUR * (was_full and not self.is_full)
        learner.span.bridge(-left_by)
        restarted = self._close_window(was_full, 1.0 if settled else _ALARM_SHARE * alarmed, alarmed)
        learner.span.bridge(left_by)
        learner.string.shift(-left_by)
        learner.fade.advance(-left_by, 0.0, 0.0)
        reason: Reason | None = "rest" if settled and not self.is_full else None
        if self.is_full and not was_full:
            reason = None if learner.span.is_empty and learner.span.from_full else "full_charge"
            learner.reach_wall(step.readings.usable, self._wall.above_plateau_v)
        elif step.finished and not learner.model.is_flat:
            reason = "full_charge"
            # A charge that tapers at the chemistry's own top shows where full is.
            if np.count_nonzero(step.held.voltage_v[step.held.usable] >= self._full_v) and not step.doubted:
                fullest = learner.cells.depths(learner.string.depth()[0])[0].min()
                learner.profile.hint_soc(fullest, 1 - noises.ERROR_SOC, SECANT_SOC)
                learner.profile.rematch()
        self._publish()
        change = self._counted_soc(True) - before
        if learner.slipped and abs(median(change)) > ADRIFT_SOC and reason != "full_charge":
            self.contradicted = np.abs(change) > ADRIFT_SOC
        learner.slipped &= len(learner.string.mixture.weight) > 1
        happened: list[tuple[Reason | None, Mask]] = [
            ("restart", restarted),
            ("contradiction", self.contradicted),
            (reason, everyone & ~self.contradicted),
        ]
        return tuple(
            Event(why, tuple((np.flatnonzero(cells) + 1).tolist()), tuple(change[cells].tolist()))
            for why, cells in happened
            if why and cells.any()
        )

    def _pass_blind(self, duration_s: float) -> None:
        was_full = self.is_full
        self._gap_s += duration_s
        self._wall.lose_sight(self._gap_s)
        if not self._windows.is_empty or was_full != self.is_full:
            self._close_window(was_full)
            self._publish()
        self._unseen_std = self._unseen_std + noises.UNKNOWN_CURRENT_C * duration_s / SECONDS_PER_HOUR
        self.residual_v = np.full(len(self._soc), np.nan)

    def _close_window(self, at_full: bool, least_share: float = 0.0, alarmed: bool = False) -> Mask:
        """Returns the cells that started again, as their numbers had broken down."""
        learner, window = self.learner, self._windows.close()
        restarted = learner.cells.restart_broken()
        if not learner.string.is_sound():
            learner.start_again(self._windows.trend_c)
            restarted = ~self._no_cell
        learner.count(window)
        per_quantity = learner.model.terms_per_quantity(window.means, mean(self._soc))
        was_placed, found = ~learner.cells.unplaced, self._no_cell
        if at_full:
            learner.stay_full(window.hours, leaving=not self.is_full)
        elif window.read.any():
            found = learner.weigh(window, per_quantity, least_share, alarmed)
            self.evidence, learner.evidence = learner.evidence, None
        learner.string.reduce()
        if not learner.is_new and (learner.unweighed or not learner.doubted):
            settling = learner.unweighed or len(learner.string.mixture.weight) > 1
            learner.profile.advance(window.moved, settling and bool(window.read.any()))
        if found.any():
            learner.place_cells(found, window, per_quantity)
            self.contradicted = found & was_placed
        if window.read.any():
            learner.unweighed = False
            self._unseen_std = np.where(window.read, 0.0, self._unseen_std)
        self._volts_per_quantity, self._alarmed_s = learner.volts_per_quantity(per_quantity), 0.0
        self._wall.follow(learner.string.likeliest[0], per_quantity)
        return restarted

    def _publish(self) -> None:
        learner, profile = self.learner, self.learner.profile
        depth, depth_std = learner.string.depth()
        self._headroom = depth - 2 * depth_std
        self._soc, own_variance, per_depth = learner.socs(depth)
        self._soc_per_charge = per_depth * (1 + learner.cells.mean[:, SWING])
        self._soc_std = np.minimum(np.sqrt(profile.soc_variance(depth, depth_std) + own_variance), 0.5)
        ratio, faded = 1 / self._soc_per_charge, learner.fade.depth_per_charge
        self.ratio = ratio / faded
        self.ratio_std = (
            np.hypot(profile.capacity_std, ratio**2 * per_depth * learner.cells.swing_std) / faded
        )
        # A little slack, so that the SOH does not come and go at the limit.
        self.known = self.ratio_std <= KNOWN_CAPACITY_STD * np.where(self.known, 1.2, 1.0)
        self.known &= learner.cells.swing_std < 0.8 * noises.CELL_CAPACITY

    def set_soc(self, cells: Mask, soc: Floats, std: Floats) -> None:
        if not self._windows.is_empty:
            self._close_window(self.is_full)
        told = cells & (std <= MEANINGLESS_STD) & np.isfinite(soc)
        if 2 * np.count_nonzero(cells) > len(cells):
            self._gap_s = 0.0
            self._wall.lose_sight(math.inf)
            self._windows.start_short()
            if not told.any():
                self.learner.start_again(self._windows.trend_c)
                self.learner.is_new = True
        if told.any():
            self.learner.tell(told, soc, median(std[told]), noises.TOLD_CHANCE, self._windows.trend_c)
        self.learner.cells.unplace(cells & ~told)
        self._unseen_std = np.where(cells, np.where(told, 0.0, np.inf), self._unseen_std)
        self._publish()

    def weigh_soc(self, cells: Mask, soc: Floats, variance: Floats) -> None:
        depth = self.learner.string.depth()[0] - self._windows.charge
        change = mean((soc - self.learner.socs(depth)[0])[cells])
        self.learner.profile.weigh_soc(depth, change, mean(variance[cells]))
        self._publish()

    def assume_capacity(self, cells: Mask, ratio: Floats, std: Floats) -> None:
        if cells.any():
            self.learner.assume_capacity(cells, ratio, std)
            self.known = self.known | cells
            self._publish()

    def voltage_evidence(self, readings: Readings) -> tuple[Floats, Floats]:
        soc, std = self.estimate()
        return np.nan_to_num(soc), np.nan_to_num(std**-2) * readings.usable

    def voltage_doubt_v(self, readings: Readings) -> Floats:
        values = self.tables.at(self._counted_soc(self.is_full), readings.temperature_c)
        load_v = values[:, tables.OHMIC :].sum(axis=1) * self.circuit_scales()[1] * readings.rate_c
        doubt_v: Floats = np.linalg.norm(
            [values[:, tables.OCV_STD], load_v, *values[:, tables.SHAPES].T], axis=0
        )
        return doubt_v

    def open_string(self) -> None:
        self.learner.allow_for_new_cells()
        self._windows.rest_through(math.inf)
        self._windows.start_short()
        self._publish()
