"""Capacity and SOH of virtual cells, with a profile fitted to a new one."""

import math
from itertools import chain

import numpy as np
import pytest

from bmsd.cell.equations import transfer_shape
from bmsd.cell.profile import load_profile
from bmsd.cell.tables import BRANCHES, HYSTERESIS, OCV, OHMIC, TRANSFER, CellTables
from bmsd.estimation.capacity.voltage import SOC_PER_CHARGE
from bmsd.estimation.engine import Engine
from bmsd.estimation.spec import PackSpec
from bmsd.simulators.pack import DAY_S, Scenario, VirtualPack
from bmsd.simulators.schedules import charge_fully, float_at, hold, move_to
from tests.helpers.support import ocv, sample
from tests.helpers.virtual import fitted_profile, gauge, spec_of


@pytest.fixture(scope="module")
def profile(tmp_path_factory):
    return fitted_profile(tmp_path_factory.mktemp("cell"), "nmc", 100)


def rig(profile, **settings):
    scenario = Scenario("nmc", 3, 100, **{"soc": 0.9, "health": (0.75, 0.95), "soc_spread": 0.002} | settings)
    return VirtualPack(scenario), Engine(spec_of(scenario, profile))


def last_cells(engine, *schedules):
    return [state for state, _ in gauge(engine, chain(*schedules))][-1].cells


def cycles(pack, count, low, high):
    for soc in (low, high) * count:
        yield from move_to(pack, soc, 0.3, 300)
        yield from hold(pack, 0, 1200, 300)


@pytest.mark.parametrize("offset_c", [0, 0.01])
def test_partial_cycles_give_each_cell_s_capacity_despite_a_sensor_offset(profile, offset_c):
    pack, engine = rig(profile, current_offset_c=offset_c)
    cells = last_cells(engine, cycles(pack, 4, 0.3, 0.8))
    assert 100 * cells.soh == pytest.approx(pack.cells.capacity_ah, abs=1.5)
    assert np.all(np.abs(cells.capacity_ah - pack.cells.capacity_ah) < 2 * cells.capacity_std_ah)


def test_one_span_from_full_to_empty_is_enough(profile):
    pack, engine = rig(profile, health=(0.8, 0.8), soc_spread=0, current_offset_c=0)
    assert np.isnan(last_cells(engine, hold(pack, 0, 3600, 300)).soh).all()
    cells = last_cells(engine, charge_fully(pack, 0.3, 120), move_to(pack, 0, 0.5, 60))
    assert cells.soh == pytest.approx([0.8] * 3, abs=0.015)


def test_follows_ageing(profile):
    pack, engine = rig(profile)
    last_cells(engine, cycles(pack, 3, 0.25, 0.85))
    for _ in range(8):
        pack.cells.capacity_ah = pack.cells.capacity_ah - 0.5
        cells = last_cells(engine, cycles(pack, 1, 0.25, 0.85))
    assert cells.capacity_ah == pytest.approx(pack.cells.capacity_ah, abs=2)


def test_spans_from_full_to_empty_follow_a_sudden_loss_at_once(profile):
    pack, engine = rig(profile, health=(0.9, 0.9), soc_spread=0, current_offset_c=0)
    for loss_ah in (0, 0, 3):
        pack.cells.capacity_ah = pack.cells.capacity_ah - loss_ah
        cells = last_cells(engine, charge_fully(pack, 0.3, 120), move_to(pack, 0, 0.5, 60))
    assert cells.capacity_ah == pytest.approx(pack.cells.capacity_ah, abs=1.1)


def test_the_capacity_of_a_store_with_two_regressions_is_kept(profile):
    pack, engine = rig(profile, health=(0.8, 0.8))
    last_cells(engine, cycles(pack, 3, 0.2, 0.9))
    old = engine.snapshot()
    del old.cell["capacity_curve.last_end"], old.cell["capacity_curve.span_seen"]
    old.cell["capacity_curve.mean"][:, SOC_PER_CHARGE] = 1 / 0.9
    _, engine = rig(profile)
    assert engine.restore(old) == []
    cells = last_cells(engine, move_to(pack, 0.75, 0.3, 300), hold(pack, 0, 3 * 3600, 300))
    assert cells.soh == pytest.approx([0.8] * 3, abs=0.005)


def test_shallow_cycles_leave_it_unknown_however_many(nmc):
    pack, engine = rig(nmc, soc=0.55)
    assert np.isnan(last_cells(engine, cycles(pack, 30, 0.5, 0.58)).soh).all()


def test_charge_that_moved_in_a_gap_is_not_taken_for_capacity(profile):
    pack, engine = rig(profile)
    for _ in range(4):
        cells = last_cells(engine, move_to(pack, 0.25, 0.3, 300))
        list(move_to(pack, 0.9, 0.3, 300))
        engine.pass_time(7200)
    assert cells.capacity_ah == pytest.approx(pack.cells.capacity_ah, abs=3)


@pytest.mark.parametrize("week", ["rest", "float", "cold"])
def test_a_week_that_wears_nothing_moves_nothing(profile, week):
    pack, engine = rig(profile, health=(0.9, 0.9))
    before = last_cells(
        engine, cycles(pack, 3, 0.2, 0.9), charge_fully(pack, 0.3, 300), hold(pack, 0, 600, 300)
    )
    assert not math.isnan(before.soh.sum())
    if week == "cold":
        pack.cells.ambient_c = pack.cells.ambient_c - 20
    schedule = {
        "rest": hold(pack, 0, 7 * DAY_S, 3600),
        "float": float_at(pack, 4.18, 7 * DAY_S, 3600),
        "cold": chain(hold(pack, 0, 7200, 600), cycles(pack, 4, 0.3, 0.8)),
    }[week]
    assert last_cells(engine, schedule).soh == pytest.approx(
        before.soh, abs=0.01 if week == "cold" else 0.002
    )


def test_a_restart_of_the_soc_filter_by_a_few_points_does_not_break_the_span(nmc):
    def span_survives(soc_after):
        engine = Engine(PackSpec(nmc.model_copy(update={"capacity_ah": 100, "ocv_std_v": tight}), 100, 1))
        for _ in range(30):
            engine.step(sample(ocv(nmc, 0.9), duration_s=60))
        for _ in range(40):
            if any(
                event.reason == "contradiction"
                for event in engine.step(sample(ocv(nmc, soc_after), -5.0, 10)).events
            ):
                return engine.snapshot().cell["capacity_curve.covariance"][0, 0, 0] < 0.1
        return None

    tight = [[0.002] * len(nmc.soc)] * len(nmc.temperature_c)
    assert [span_survives(0.7), span_survives(0.4)] == [True, False]


@pytest.mark.parametrize(
    ("soc", "current_a", "found"), [(1.0, 0.0, True), (1.0, 30.0, False), (0.7, 0.0, False)]
)
def test_a_pack_that_wakes_idle_and_full_begins_a_span_at_once(profile, soc, current_a, found):
    engine = Engine(PackSpec(profile, 100, 1))
    for _ in range(2):
        engine.step(sample(ocv(profile, soc), current_a))
        assert (engine.snapshot().cell["capacity_curve.covariance"][0, 0, 0] < 0.02**2) == found
        engine.pass_time(7200)


class CutOffLfp:
    """A cell that has lost lithium: below its knee at full, its voltage is the new cell's at the same Ah."""

    def __init__(self, capacity_ah, offset_a=0.0):
        self.profile = load_profile("lfp").model_copy(
            update={"capacity_ah": 100, "ocv_shapes_v": [], "resistance_std": 0.1, "soc_std_floor": 0.005}
        )
        self.engine, self.tables = Engine(PackSpec(self.profile, 100, 1)), CellTables(self.profile)
        self.capacity_ah = self.held_ah = capacity_ah
        self.offset_a, self.branch = offset_a, 1.0

    def run(self, current_a, hours):
        for _ in range(round(6 * hours)):
            self.held_ah += current_a / 6
            self.branch = np.clip(self.branch + current_a / 300 / self.profile.hysteresis_span, -1, 1)
            room_ah = self.capacity_ah - self.held_ah
            soc = 1 - room_ah / 100 if room_ah < 5 else self.held_ah / 100
            values = self.tables.at(np.array(soc), np.array(25.0))
            voltage_v = values[OCV] + values[HYSTERESIS] * self.branch
            voltage_v += (values[OHMIC] + values[BRANCHES].sum()) * current_a / 100
            voltage_v += values[TRANSFER] * transfer_shape(np.array(current_a / 100))
            cells = self.engine.step(sample(voltage_v, current_a + self.offset_a, 600)).cells
        return cells


def test_days_on_the_plateau_do_not_undo_what_a_span_showed_of_lost_lithium():
    cell = CutOffLfp(88)
    for current_a in (0, -20, 0, 20) * 2:
        before = cell.run(current_a, 4 if current_a else 1)
    cell.run(-20, 1)
    for current_a in (0, -25, 0, 25) * 12:
        after = cell.run(current_a, 2)
    assert before.soh == pytest.approx([0.88], abs=0.02)
    assert after.soh == pytest.approx([0.88], abs=0.02)


@pytest.mark.parametrize("offset_a", [-2.0, 2.0])
def test_one_slow_discharge_cannot_tell_an_offset_from_capacity_and_says_so(offset_a):
    cells = CutOffLfp(100, offset_a).run(-10, 9.5)
    assert np.isnan(cells.soh).all()
    assert abs(cells.capacity_ah - 100) < 2 * cells.capacity_std_ah
