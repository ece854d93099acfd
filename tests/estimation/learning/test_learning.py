"""The learning gauge on a virtual pack whose cells it has never met. Each test stands on one mechanism."""

import copy
import math
from dataclasses import replace
from itertools import chain

import numpy as np
import pytest

from bmsd.cell.profile import Profile, dump_profile
from bmsd.estimation.engine import Engine
from bmsd.estimation.learning.pack_model import FAST_SCALE
from bmsd.estimation.spec import PackSpec
from bmsd.simulators.faults import Faults
from bmsd.simulators.pack import DAY_S, Scenario, VirtualPack
from bmsd.simulators.schedules import charge_fully, daily_cycles, float_at, hold, move_to
from tests.helpers import support
from tests.helpers.virtual import sample_of, spec_of

CELL = Scenario("lfp", 1, 100, soc=0.6, health=(0.85, 0.85), current_offset_c=0)


class Rig:
    def __init__(self, scenario=CELL, **settings):
        self.spec = spec_of(scenario, **settings)
        self.pack, self.engine = VirtualPack(scenario), Engine(self.spec)

    def run(self, *schedules, reads_a=0.0, gain=1.0):
        """Returns each step's error, in points. The sensor reads `reads_a` too much."""
        self.states, errors = [], []
        for step in chain(*schedules):
            step = replace(step, sensed_current_a=gain * step.sensed_current_a + reads_a)
            self.states.append(state := self.engine.step(sample_of(step)))
            errors.append(100 * np.mean(state.cells.soc - step.soc))
        self.state = self.states[-1]
        return np.array(errors)

    def cycle(self, low, **sensor):
        pack = self.pack
        down, rest = move_to(pack, low, 0.15, 300), hold(pack, 0, 8 * 3600, 1800)
        return self.run(down, rest, charge_fully(pack, 0.15, 300), **sensor)

    def unseen(self, *schedules):
        since_s = self.pack.time_s
        list(chain(*schedules))
        self.engine.pass_time(self.pack.time_s - since_s)


def filled(scenario=CELL, **settings):
    rig = Rig(scenario, **settings)
    rig.run(charge_fully(rig.pack, 0.15, 300))
    return rig


@pytest.fixture(scope="module")
def _taught():
    rig = filled()
    for low in (0.3, 0.02, 0.4, 0.3):
        rig.cycle(low)
    return rig


@pytest.fixture
def taught(_taught):
    return copy.deepcopy(_taught)


def test_it_says_what_would_help(taught):
    rig = Rig()
    rig.run(hold(rig.pack, -10, 600, 60))
    assert (rig.state.learning.stage, rig.state.learning.advice[:19]) == ("starting", "Charge to full once")
    rig.run(charge_fully(rig.pack, 0.15, 300))
    rig.cycle(0.55), rig.cycle(0.55)
    assert rig.state.learning.stage == "learning"
    assert "deeper discharge" in rig.state.learning.advice
    assert math.isnan(rig.state.soh)
    curve = rig.state.learning.curve
    assert np.isnan(np.interp([0.2, 0.8], curve.soc, curve.learned_v)).tolist() == [True, False]
    assert taught.state.learning.stage == "learned"


def test_a_deep_discharge_shows_the_capacity(taught):
    assert taught.state.soh == pytest.approx(0.85, abs=0.025)
    assert np.abs(taught.cycle(0.2)).max() < 2.5


def test_the_learned_curve_predicts_the_voltage(taught):
    taught.run(move_to(taught.pack, 0.9, 0.1, 300))
    taught.run(move_to(taught.pack, 0.35, 0.1, 300))
    assert np.median([abs(state.cells.residual_v[0]) for state in taught.states]) < 0.003


@pytest.mark.parametrize("ending", ["taper", "stop", "float"])
def test_every_way_of_ending_a_charge_counts(ending):
    rig = Rig()
    pack = rig.pack
    endings = {
        "taper": charge_fully(pack, 0.15, 60),
        "stop": move_to(pack, 0.998, 0.3, 20),
        "float": chain(charge_fully(pack, 0.15, 60, 3.44), float_at(pack, 3.375, 7200, 300)),
    }
    rig.run(endings[ending], hold(pack, -10, 1800, 300))
    assert abs(rig.state.soc - pack.cells.soc[0]) < 0.025
    assert rig.state.soc_std < 0.015


def test_a_hard_charge_in_the_cold_is_no_finished_one():
    rig = Rig(replace(CELL, soc=0.2, ambient_c=5))
    rig.run(hold(rig.pack, 0, 60, 10), move_to(rig.pack, 0.7, 1.0, 20))
    assert max(state.voltage_v for state in rig.states) > 3.47
    assert "full_charge" not in {event.reason for state in rig.states for event in state.events}


def test_the_count_stands_through_a_restart_and_a_parked_night():
    rig = filled(replace(CELL, health=(1, 1)))
    before = rig.run(move_to(rig.pack, 0.75, 0.15, 300))[-1]
    for away_s in (120, 10 * 3600):
        rig.unseen(hold(rig.pack, 0, away_s, away_s))
        assert np.abs(rig.run(hold(rig.pack, -5, 3600, 300)) - before).max() < 1


def test_after_an_outage_the_learned_curve_finds_the_pack(taught):
    taught.run(move_to(taught.pack, 0.9, 0.15, 300))
    taught.unseen(move_to(taught.pack, 0.5, 0.1, 300))
    errors = taught.run(move_to(taught.pack, 0.8, 0.1, 300))
    assert abs(errors[-1]) < 2.5
    assert abs(errors[0]) < 200 * taught.states[0].soc_std


def test_a_long_rest_after_a_gap_is_no_evidence_against_the_count(taught):
    before = taught.run(move_to(taught.pack, 0.55, 0.15, 300), hold(taught.pack, 0, 3600, 1800))[-1]
    taught.unseen(hold(taught.pack, 0, 5 * 3600, 3600))
    assert np.abs(taught.run(hold(taught.pack, 0, 2 * DAY_S, 1800)) - before).max() < 0.25


@pytest.mark.parametrize(
    ("chemistry", "load_a", "limit"), [("nmc", 0.14, 3), ("lfp", 0.14, 30), ("lfp", 0.0, 2)]
)
def test_a_week_in_the_sensors_dead_band_may_hide_a_load(chemistry, load_a, limit):
    rig = filled(replace(CELL, chemistry=chemistry, health=(1, 1), faults=Faults(dead_band_a=0.18)))
    rig.cycle(0.25), rig.cycle(0.25)
    rig.run(move_to(rig.pack, 0.8, 0.15, 300))
    error = rig.run(hold(rig.pack, -load_a, 7 * DAY_S, 1800))[-1]
    assert abs(error) < min(limit, 250 * rig.state.soc_std)
    soc = rig.state.soc
    rig.run(hold(rig.pack, -load_a, 7 * DAY_S, 1800))
    assert rig.state.soc < soc + 0.01
    assert [alert.kind for alert in rig.state.findings.alerts] == ["hidden_load"] * bool(load_a)


def test_a_pack_that_was_left_nearly_empty_has_probably_been_charged(taught):
    taught.run(move_to(taught.pack, 0.1, 0.15, 300))
    taught.unseen(move_to(taught.pack, 0.95, 0.15, 300), hold(taught.pack, 0, 3600, 1800))
    assert np.abs(taught.run(hold(taught.pack, -10, 900, 300))).mean() < 16


def test_cells_are_not_told_apart_while_the_string_is_adrift():
    rig = filled(replace(CELL, cells=5, health=(0.9, 1.0)))
    rig.cycle(0.25), rig.cycle(0.3)
    rig.run(move_to(rig.pack, 0.85, 0.15, 300))
    before_ah = rig.state.capacity_ah
    rig.unseen(move_to(rig.pack, 0.6, 0.05, 300))
    rig.run(hold(rig.pack, 0, 12 * 3600, 900))
    assert rig.state.capacity_ah == pytest.approx(before_ah, abs=0.1)


def test_gaps_that_proved_empty_are_trusted_more():
    def doubt_after(parked_nights):
        rig = filled()
        for night in range(4):
            rig.run(move_to(rig.pack, 0.8, 0.15, 600))
            parked = hold(rig.pack, 0, 3 * 3600, 3600)
            rig.unseen(parked) if night >= 4 - parked_nights else rig.run(parked)
            rig.run(hold(rig.pack, -10, 1200, 600), charge_fully(rig.pack, 0.15, 600))
        rig.run(move_to(rig.pack, 0.85, 0.15, 600))
        rig.unseen(hold(rig.pack, 0, 3 * 3600, 3600))
        rig.run(hold(rig.pack, 0, 60, 60))
        return rig.state.soc_std

    assert doubt_after(4) < 0.9 * doubt_after(0)


@pytest.mark.parametrize("reads_a", [0.15, -0.8])
def test_the_sensors_offset_is_learned_from_full_to_full(reads_a):
    rig = filled(replace(CELL, health=(1, 1)))
    for _ in range(6):
        rig.cycle(0.75, reads_a=reads_a)
    before = rig.run(move_to(rig.pack, 0.8, 0.15, 300), reads_a=reads_a)[-1]
    after = rig.run(hold(rig.pack, 0, 2 * DAY_S, 1800), reads_a=reads_a)[-1]
    assert abs(after - before) < 0.25 * abs(reads_a) * 48


@pytest.mark.parametrize(("low", "gain"), [(0.3, 0.7), (0.15, 0.8)])
def test_a_span_with_a_faulty_sensor_teaches_nothing(taught, low, gain):
    def trusted():
        pack = taught.engine.snapshot().pack
        return np.append(pack["string.trusted_mean"][FAST_SCALE:], pack["fade_regression.depth_per_charge"])

    taught.run(hold(taught.pack, -10, 900, 300))
    before, soh = trusted(), taught.state.soh
    taught.run(move_to(taught.pack, low, 0.15, 300), gain=gain)
    taught.run(charge_fully(taught.pack, 0.15, 300), hold(taught.pack, -10, 900, 300))
    assert taught.state.soh == pytest.approx(soh, abs=0.01)
    assert trusted() == pytest.approx(before)


def test_one_run_from_full_to_the_knee_gives_an_soh():
    rig = filled(replace(CELL, chemistry="nmc", health=(0.8, 0.8)))
    rig.run(move_to(rig.pack, 0, 0.3, 150), move_to(rig.pack, 0.6, 0.3, 150))
    assert rig.state.soh == pytest.approx(0.8, abs=0.04)
    assert rig.state.capacity_std_ah < 3


def test_the_capacity_follows_ageing(taught):
    for _ in range(14):
        taught.pack.cells.capacity_ah = taught.pack.cells.capacity_ah * 0.995
        taught.cycle(0.03)
    assert taught.state.soh == pytest.approx(0.85 * 0.995**14, abs=0.03)


def test_fade_shows_on_the_lower_shoulder_too(taught):
    before = taught.state.soh
    for _ in range(14):
        taught.pack.cells.capacity_ah = taught.pack.cells.capacity_ah * 0.995
        taught.cycle(0.2)
    assert taught.state.soh / before == pytest.approx(0.995**14, abs=0.045)


def test_fade_is_followed_in_a_nickel_pack_that_is_never_full_or_empty():
    rig = Rig(replace(CELL, chemistry="nmc", health=(1, 1)))
    rig.run(daily_cycles(rig.pack, 3, 0.3, 0.85, 900))
    before_ah = rig.state.capacity_ah
    for _ in range(24):
        rig.pack.cells.capacity_ah = rig.pack.cells.capacity_ah * 0.995
        rig.run(daily_cycles(rig.pack, 1, 0.3, 0.85, 900))
    assert rig.state.capacity_ah / before_ah == pytest.approx(0.995**24, abs=0.01)


def test_the_capacity_grows_unsure_while_no_cycle_shows_it(taught):
    before_ah = taught.state.capacity_std_ah
    for _ in range(12):
        taught.cycle(0.5)
    assert taught.state.capacity_std_ah > 1.3 * before_ah


def test_after_years_without_a_deep_discharge_the_soh_is_unknown_until_the_next():
    rig = filled(replace(CELL, chemistry="nmc"))
    rig.run(daily_cycles(rig.pack, 2, 0.03, 1, 900), move_to(rig.pack, 0.8, 0.15, 900))
    aged = rig.engine.snapshot()
    aged.pack["learned.since_knee"] += 500
    rig.engine.restore(aged)
    rig.run(move_to(rig.pack, 0.3, 0.15, 900))
    assert math.isnan(rig.state.soh)
    assert "deeper discharge" in rig.state.learning.advice
    rig.run(move_to(rig.pack, 0.01, 0.15, 300))
    assert rig.state.soh == pytest.approx(0.85, abs=0.03)


def test_a_nickel_pack_that_is_never_full_is_learned_too():
    rig = Rig(replace(CELL, chemistry="nmc532", health=(0.8, 0.8), current_offset_c=0.002))
    rig.run(daily_cycles(rig.pack, 4, 0.03, 0.85, 600))
    errors = rig.run(daily_cycles(rig.pack, 1, 0.3, 0.85, 600))
    assert np.abs(errors).max() < 4
    assert rig.state.soh == pytest.approx(0.8, abs=0.04)


@pytest.mark.parametrize("estimator", ["ekf", "aukf"])
def test_the_weak_cell_of_a_string_is_found(estimator):
    rig = filled(
        replace(CELL, cells=5, health=(1, 1), faults=Faults(capacity={4: 0.88})), estimator=estimator
    )
    rig.cycle(0.2), rig.cycle(0.2)
    capacity_ah = rig.state.cells.capacity_ah
    assert capacity_ah / np.median(capacity_ah) == pytest.approx([1, 1, 1, 0.88, 1], abs=0.03)
    assert rig.state.findings.weakest_cell == 4


def test_the_aukf_learns_which_cells_sensor_is_noisy():
    rig = Rig(replace(CELL, chemistry="nmc", cells=5), estimator="aukf")
    noise = np.random.default_rng(0)
    rig.run(
        replace(step, sensed_voltage_v=step.sensed_voltage_v + noise.normal(0, [0, 0, 0.008, 0, 0]))
        for step in daily_cycles(rig.pack, 2, step_s=900)
    )
    scale = rig.engine.snapshot().cell["cell_filter.noise_scale"]
    assert scale[2] > 1.5 > 1 > np.delete(scale, 2).max()


def test_the_steps_length_does_not_matter(taught):
    def averaged(steps, count):
        steps = list(steps)
        for first in range(0, len(steps), count):
            mean_v = np.mean([step.sensed_voltage_v for step in steps[first : first + count]], axis=0)
            yield replace(steps[first + count - 1], duration_s=10 * count, sensed_voltage_v=mean_v)

    def after(count):
        rig = copy.deepcopy(taught)
        rig.run(averaged(hold(rig.pack, -12, 18000, 10), count))
        return rig.state.soc, rig.state.soc_std

    assert after(1) == pytest.approx(after(30), abs=0.003)


def test_energy_uses_the_learned_curve_and_capacity(taught):
    taught.run(move_to(taught.pack, 0.8, 0.1, 300))
    delivered_wh = sum(-step.current_a * step.voltage_v[0] / 12 for step in move_to(taught.pack, 0, 0.1, 300))
    assert taught.state.energy.available_wh == pytest.approx(delivered_wh, rel=0.03)


def test_a_corrected_scale_resets_what_was_learned(taught):
    engine = Engine(replace(taught.spec, current_scale="[{'gain': 1.1}]"))
    assert "current's scale changed" in engine.restore(taught.engine.snapshot())[0]
    state = engine.pass_time(0.0)
    assert (math.isnan(state.soh), state.learning.stage) == (True, "starting")
    assert state.soc == pytest.approx(taught.state.soc, abs=0.01)


def test_a_wrong_capacity_from_the_first_release_is_corrected():
    fitted = Engine(replace(Rig().spec, profile=Rig().spec.profile.model_copy(update={"capacity_ah": 100})))
    support.hold(fitted, 5, 3.3)
    old = fitted.snapshot()
    del old.pack["spec.learns"]
    old.pack["spec.generic"] = np.array(1.0)
    old.cell |= {
        f"capacity.{key}": np.array([value])
        for key, value in {"ratio": 1.3, "ratio_std": 0.04, "known": 1.0}.items()
    }
    rig = Rig()
    assert rig.engine.restore(old) == []
    assert rig.engine.pass_time(0.0).soh == pytest.approx(1.3)
    rig.run(charge_fully(rig.pack, 0.15, 300))
    rig.cycle(0.1), rig.cycle(0.1)
    assert rig.state.soh == pytest.approx(0.85, abs=0.06)


def test_no_capacity_is_learned_while_the_sign_is_reversed():
    rig = Rig(replace(CELL, chemistry="nmc"))
    rig.run(daily_cycles(rig.pack, 3, 0.03, 0.9, 300), gain=-1)
    assert "reversed" in rig.state.mismatch
    accused = [state.capacity_ah for state in rig.states if state.mismatch]
    assert np.ptp(accused[1:]) < 0.5


def test_the_exported_profile_starts_another_pack_nearer(taught):
    assert Rig().engine.learned_profile() is None
    profile = Profile.model_validate_json(dump_profile(taught.engine.learned_profile()))
    assert PackSpec(profile, 100, 1).learns

    def curve_error_v(profile):
        rig, errors_v = Rig(replace(CELL, soc=0.95)), []
        for step in move_to(rig.pack, 0.25, 0.01, 3600):
            errors_v.append(step.voltage_v[0] - support.ocv(profile, step.soc[0])[0])
        return np.std(errors_v[10:])

    assert curve_error_v(profile) < 0.7 * curve_error_v(taught.spec.profile)
