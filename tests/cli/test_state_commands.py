"""`bmsd state`, and replays that resume."""

import json
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner

from bmsd.cell.profile import load_profile
from bmsd.cli.state import state
from bmsd.error_bar import with_error_bar
from bmsd.errors import InputError
from bmsd.estimation.engine import Engine
from bmsd.service.clocks import this_moment
from bmsd.service.resume import resumed
from bmsd.simulators import frames
from bmsd.simulators.pack import VirtualPack
from bmsd.simulators.schedules import daily_cycles, hold
from bmsd.store.store import Store, peek
from tests.helpers.stored import SCENARIO, aged, gauge_at, save
from tests.helpers.support import bmsd, read_csv
from tests.helpers.virtual import sample_of, spec_of

PACK = frames.config_toml(SCENARIO, "virtual", "silent")


@pytest.fixture(scope="module")
def record():
    return aged()[0].record(this_moment())


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch, record):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("STATE_DIRECTORY", raising=False)
    Path("a.toml").write_text(PACK)
    save(Path("a.state.db"), record)


def command(*words, config="a.toml"):
    done = CliRunner().invoke(state, [*map(str, words), "--config", config], catch_exceptions=False)
    assert done.exit_code == 0, done.output
    return done.stdout


def stored(path="a.state.db", name="virtual"):
    record = peek(Path(path))[name]
    return gauge_at(record.notes.saved, record).state


def test_show_works_beside_a_daemon_and_changes_do_not():
    with closing(Store(Path("a.state.db"))) as store:
        store.load()
        shown = bmsd("state", "show", "--config", "a.toml").stdout
        with pytest.raises(InputError, match="in use by another bmsd; stop"):
            command("set-soc", 0.5)
    pack = stored()
    for figure in (f"{100 * pack.soc:.1f} % at 2026-01-03", f"{pack.totals.charged_ah:.3f} Ah", "history"):
        assert figure in shown
    assert with_error_bar(pack.cells.capacity_ah[1], pack.cells.capacity_std_ah[1]) in shown
    assert "nan" not in shown


def test_export_and_import_move_a_pack_and_can_rename_it():
    command("export", "--out", "saved.json")
    Path("b.toml").write_text(PACK.replace('name = "virtual"', 'name = "van"') + '[state]\nfile = "new/b.db"')
    with pytest.raises(InputError, match=r"holds virtual, and not van; .* --pack"):
        command("import", "saved.json", config="b.toml")
    command("import", "saved.json", "--pack", "van", config="b.toml")
    moved = json.loads(command("export", config="b.toml"))
    assert moved["packs"]["van"] == json.loads(Path("saved.json").read_text())["packs"]["virtual"]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"version": 1', '"version": 2', "newer bmsd"),
        ('"bmsd-state"', '"other"', "not an exported state"),
        ('"packs": {', '"packs": ', "not valid JSON"),
        ('"gauge.soc": [', '"gauge.soc": ["x", ', "gauge.soc: not a number"),
        ('"gauge.soc": ', '"gauge.soc": [], "x": ', "gauge.soc"),
        ('"soc": 0.', '"soc": 40.', r"last_soc\.soc"),
        ('"packs": {', '"packs": ' + "[" * 100_000, "nested too deeply"),
    ],
    ids=lambda text: text[:20],
)
def test_a_bad_import_changes_nothing(old, new, message):
    exported = command("export")
    Path("bad.json").write_text(exported.replace(old, new))
    with pytest.raises(InputError, match=f"bad.json: .*{message}"):
        command("import", "bad.json")
    assert command("export") == exported


def test_export_profile():
    command("export-profile", "--out", "learned.json")
    assert load_profile("learned.json").from_service
    Path("a.toml").write_text(PACK.replace('"virtual"\ncell', '"new"\ncell'))
    with pytest.raises(InputError, match="new has no learned profile"):
        command("export-profile", "--out", "learned.json")


def test_show_gives_the_soc_at_which_a_replay_ended():
    Path("rows.csv").write_text("time_s,current_a,voltage_v_1,voltage_v_2\n0,0,3.3,3.3\n60,-1,3.3,3.3\n")
    Path("a.state.db").unlink()
    done = bmsd("replay", "rows.csv", "--config", "a.toml", "--state", "a.state.db", "--json")
    soc = json.loads(done.stdout)["soc_last"]
    assert f"last known SOC  {100 * soc:.1f} % at the end of the replayed file" in command("show")


def test_set_soc():
    before = stored()
    command("set-soc", "80%")
    assert stored().cells.soc == pytest.approx([0.8, 0.8], abs=0.0005)
    assert "last known SOC  80.0 %" in command("show")
    assert stored("a.state.db.previous").soc == before.soc
    command("set-soc", 0.5, "--cell", 2)
    assert stored().cells.soc == pytest.approx([0.8, 0.5], abs=0.01)
    assert (stored().totals, stored().soh) == (before.totals, pytest.approx(before.soh))


def test_reset_cell():
    before = stored()
    command("reset-cell", 2)
    after = stored()
    assert after.cells.soh == pytest.approx([before.cells.soh[0], np.nan], nan_ok=True)
    assert after.cells.capacity_std_ah[1] > before.cells.capacity_std_ah[1]
    assert after.totals == before.totals


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("reset-cell 3", "no cell 3; give one from 1 to 2"),
        ("set-soc 1 --pack virtul", "did you mean 'virtual'"),
        ("show --pack virtul", "did you mean 'virtual'"),
        ("export-profile --out a.state.db", "uses that file already"),
        ("export --out a.state.db", "uses that file already"),
    ],
)
def test_mistakes(words, message):
    with pytest.raises(InputError, match=message):
        command(*words.split())


def test_without_a_store_nothing_is_shown_or_made():
    Path("b.toml").write_text(PACK)
    with pytest.raises(InputError, match=r"b\.state\.db: no state is stored yet"):
        command("show", config="b.toml")
    assert not list(Path().glob("b.state*"))


def replay_part(samples, store="parts.db"):
    engine = Engine(spec_of(SCENARIO))
    with resumed(Path(store), "replay", engine, samples) as following:
        last = [engine.step(sample) for sample in following][-1]
    return engine, last


def test_a_replay_in_parts_ends_exactly_where_an_unbroken_one_does():
    samples = [sample_of(step) for step in daily_cycles(VirtualPack(SCENARIO), 2, 0.1, 1, 600)]
    unbroken, _ = replay_part(samples, "whole.db")
    for first in range(0, len(samples), 37):
        in_parts, last = replay_part(samples[first : first + 37])
    assert last.soh < 0.95
    np.testing.assert_equal(vars(in_parts.snapshot()), vars(unbroken.snapshot()))


def test_a_long_break_between_recordings_counts_no_charge():
    samples = [sample_of(step) for step in hold(VirtualPack(SCENARIO), -36, 3600, 10)]
    replay_part(samples[:10])
    assert replay_part(samples[-10:])[1].totals.discharged_ah == pytest.approx(2, rel=0.02)


def test_a_replay_that_fails_or_meets_a_strange_file_changes_nothing():
    def interrupted():
        yield sample_of(VirtualPack(SCENARIO).step(1, 10))
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        replay_part(interrupted(), "a.state.db")
    assert list(peek(Path("a.state.db"))) == ["virtual"]
    with pytest.raises(InputError, match="not a state store"):
        replay_part([], "a.toml")
    assert Path("a.toml").read_text() == PACK


def test_a_cycler_file_replays_in_two_parts():
    steps = list(daily_cycles(VirtualPack(SCENARIO), 1, 0.1, 1, 300))
    rows = [f"{step.time_s},{step.current_a},{step.voltage_v[0]:.4f},25\n" for step in steps]
    cut = next(n for n, step in enumerate(steps) if step.current_a < 0) + 5
    for name, part, store in (
        ("all", rows, "one.db"),
        ("a", rows[:cut], "two.db"),
        ("b", rows[cut:], "two.db"),
    ):
        Path(f"{name}.csv").write_text("time_s,current_a,voltage_v,temperature_c\n" + "".join(part))
        flags = f"--cell nmc --capacity-ah 100 --state {store} --out {name}-out.csv"
        bmsd("replay", f"{name}.csv", *flags.split())
    assert read_csv(Path("b-out.csv"))[-1] == read_csv(Path("all-out.csv"))[-1]
