"""The field scenarios of benchmarks/field.py, the month cut short."""

import functools
from dataclasses import replace

import pytest

from benchmarks import field
from bmsd.simulators.faults import Faults
from bmsd.simulators.schedules import daily_cycles, hold, move_to
from tests.helpers.virtual import fitted_profile


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    return functools.cache(
        lambda chemistry: fitted_profile(tmp_path_factory.mktemp(chemistry), chemistry, 280)
    )


def holds(figures, limit):
    return figures["rmse"] <= limit and figures["std"] <= limit and figures["covered"] >= 0.9


def test_a_sensor_offset_does_not_drift_on_the_plateau(fitted):
    results = field.month_on_the_plateau(fitted, days=8)
    assert holds(results["rest of the month"], 8), results
    assert holds(results["week after a full charge"], 3), results


def test_float_stays_full_and_a_discharge_shows_at_once(fitted):
    week, fall = field.week_on_float(fitted).values()
    assert min(week["lowest SOC"], week["lowest shown"]) >= 99
    assert week["soh moved"] < 0.2
    assert min(fall.values()) > 0.1


@pytest.mark.parametrize(("chemistry", "limit"), [("lfp", 15), ("nmc", 5)])
def test_a_load_inside_the_dead_band_is_followed_and_reported(fitted, chemistry, limit):
    figures = field.hidden_load(fitted, [chemistry])[chemistry]
    assert holds(figures, limit), figures
    assert figures["worst"] <= limit
    assert figures["soh moved"] < 0.2
    assert figures["alert on day"] < 7


def test_a_hidden_load_is_followed_after_weeks_in_which_the_sensor_was_right(fitted):
    scenario = replace(field.PACK, current_offset_c=0, faults=Faults(dead_band_a=0.5))
    rig = field.Rig(scenario, fitted("lfp"))
    for _ in range(16):
        rig.learn()
    rig.run(move_to(rig.pack, 0.9, 0.2, 120), hold(rig.pack, 0, 4 * 3600, 600))
    figures = rig.run(hold(rig.pack, -0.4, 14 * field.DAY_S, 900)).errors()
    assert holds(figures, 3), figures
    assert figures["worst"] <= 11
    assert figures["covered"] >= 0.97


def test_a_load_step_makes_no_jump(fitted):
    assert field.load_step(fitted)["1 C"]["largest jump"] < 0.1


def test_an_unseen_charge_is_found_within_a_minute(fitted):
    (figures,) = field.unseen_charge(fitted).values()
    assert figures["worst"] <= 3
    assert figures["soh moved"] < 0.2


def test_the_error_bar_of_a_built_in_profile_holds_through_days_without_a_full_charge(lfp):
    rig = field.Rig(replace(field.PACK, cells=4), lfp)
    rig.run(daily_cycles(rig.pack, 3, step_s=900))
    assert rig.run(daily_cycles(rig.pack, 2, step_s=900)).errors()["covered"] >= 0.9
