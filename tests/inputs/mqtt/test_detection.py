"""Packs that are found by discovery, in company, or in other units; and the logs that they come in."""

import json
import subprocess

import pytest

from bmsd.cli.support.mqtt_packs import Search
from bmsd.errors import InputError
from bmsd.inputs.mqtt.heard import Heard
from bmsd.inputs.mqtt.logs import read_messages
from bmsd.inputs.mqtt.sniffing import is_mqtt_log
from bmsd.inputs.slow.sizing import Told
from tests.helpers import live
from tests.helpers.bridged import as_message, publisher
from tests.helpers.support import free_port, program

LOADS_A = [-5, -50, -50, 0, 20, -40, 0, 30]


def packs_in(messages, topics=()):
    heard = Heard(sorted((as_message(*each) for each in messages), key=lambda each: each.time_s))
    return Search([], topics, Told()).packs(heard, "log")


def batmon(alias, share=1.0):
    for n, current_a in enumerate(LOADS_A):
        yield 5 * n, f"{alias}/soc/current", share * current_a
        yield 5 * n, f"{alias}/soc/total_voltage", 13.2 + 0.004 * current_a
        yield from ((5 * n, f"{alias}/cell_voltages/{cell}", 3.3 + 0.001 * current_a) for cell in range(1, 5))


def smartshunt(share=1.0):
    for n, current_a in enumerate(LOADS_A):
        yield 5 * n, "N/gx/battery/279/Dc/0/Current", {"value": share * current_a}
        yield 5 * n, "N/gx/battery/279/Dc/0/Voltage", {"value": 13.2 + 0.004 * current_a}


def test_a_bms_that_only_discovery_describes():
    entities = {
        "Balance current": ("A", "bal"),
        "Charge current limit": ("A", "ccl"),
        "Battery current": ("mA", "out"),
        "Min cell voltage": ("mV", "low"),
        "Cell 1 resistance": ("mΩ", "r"),
        "Cell overvoltage protection 1": ("mV", "ovp"),
        "MOS temperature": ("°F", "mos"),
        "Temperature": ("°F", "t"),
    } | {f"Cell {n + 1} voltage": ("mV", f"cells[{n}]") for n in reversed(range(12))}
    messages = []
    for number, (name, (unit, path)) in enumerate(entities.items()):
        config = {"~": "shed", "name": name, "stat_t": "~/data", "avty_t": "~/lwt", "unit_of_meas": unit}
        config |= {
            "val_tpl": f"{{{{ value_json.{path} | default(none) }}}}",
            "dev": {"ids": "7", "name": "Shed"},
        }
        messages.append((0, f"ha2/sensor/shed/{number}/config", config, True))
    messages += [
        (0, f"ha2/sensor/junk/{n}/config", junk) for n, junk in enumerate(["", [1], {"dev": 1}, "{"])
    ]
    for n, current_a in enumerate(LOADS_A):
        state = {"out": -1000 * current_a, "bal": 1, "t": 70, "low": 3000, "cells": [3300 + current_a] * 12}
        messages.append((60 * n, "shed/data", state))
    (pack,) = packs_in(messages)
    assert (pack.name, pack.findings.cells, pack.findings.chemistry) == ("Shed", 12, "lfp")
    (table,) = pack.tables
    assert table["current"] == {"topic": "shed/data", "path": "out", "unit": "mA", "positive": "discharge"}
    assert table["cell_voltages"] == {
        "topic": "shed/data",
        "path": "cells[{n}]",
        "unit": "mV",
        "first_index": 0,
    }
    assert table["temperatures"] == [{"topic": "shed/data", "path": "t", "unit": "F"}]
    assert (table["offline"]["topic"], table["timeout_s"]) == ("shed/lwt", 150)


def test_a_shunt_joins_the_only_bms_whose_current_it_carries():
    (pack,) = packs_in([*batmon("bms"), *smartshunt()])
    assert [table["device"] for table in pack.tables] == ["batmon", "venus-smartshunt"]

    (pack,) = packs_in([*batmon("bms"), *smartshunt(share=3)])
    assert len(pack.tables) == 1 and "left out" in pack.findings.doubts[-1]


def test_several_packs_and_the_choice_of_one():
    messages = [*batmon("port", 0.5), *batmon("star board", 0.5), *smartshunt()]
    assert [(pack.name, len(pack.tables)) for pack in packs_in(messages)] == [("port", 1), ("star_board", 1)]
    assert [pack.label for pack in packs_in(messages, ["port"])] == ["port"]
    with pytest.raises(InputError, match="did you mean 'port'"):
        packs_in(messages, ["prot"])


def test_a_bridge_that_has_left_only_retained_values():
    gone = [(*each, True) for each in batmon("gone") if each[0] == 0]
    for messages, label in ((gone, "gone"), ([*gone, *batmon("here")], "here")):
        (pack,) = packs_in(messages)
        assert pack.label == label and "gone sent nothing but retained" in pack.findings.doubts[0]


def test_a_guessed_sign_is_said_and_not_written_down():
    (pack,) = packs_in([each for each in batmon("bms") if each[0] == 0])
    assert "current" not in pack.tables[0] and "sign" in pack.findings.doubts[0]


STATES = {"current": -2, "cell_voltage_1": 3300, "temperature_1": 70, "voltage": 13.2, "state_of_charge": 50}


def test_the_units_of_home_assistants_entities():
    messages = [(0, f"ha/sensor/van_{name}/state", value, True) for name, value in STATES.items()]
    (pack,) = packs_in([*messages, (0, "ha/sensor/van_temperature_1/unit_of_measurement", json.dumps("°F"))])
    assert pack.tables[0]["cell_voltages"] == {"unit": "mV"} and pack.tables[0]["temperatures"] == {
        "unit": "F"
    }


@pytest.mark.parametrize(
    ("messages", "trace"),
    [
        (
            [(0, f"ha/sensor/van_{name}/state", value) for name, value in STATES.items()],
            (0, "ha/sensor/van_last_known_state_of_charge/state", 50),
        ),
        (
            list(smartshunt()),
            (0, "N/gx/battery/279/Mgmt/ProcessName", {"value": "/data/etc/dbus-mqtt-battery/x.py"}),
        ),
    ],
)
def test_an_echo_of_bmsd_is_no_pack(messages, trace):
    assert packs_in(messages)
    with pytest.raises(InputError, match="no battery"):
        packs_in([*messages, trace])


@pytest.mark.parametrize("form", ["%j", "%J"])
def test_a_log_as_mosquitto_sub_writes_it(form, tmp_path):
    port, log = free_port(), tmp_path / "log"
    command = [
        program("mosquitto_sub", "mosquitto-clients"),
        "-h",
        "127.0.0.1",
        "-p",
        port,
        "-t",
        "#",
        "-C",
        2,
        "-F",
        form,
    ]
    with live.mosquitto(tmp_path, port), publisher(port) as publish:
        publish("old", "1.5", True)
        with live.process(["env", "TZ=IST-5:30", *command], stdout=subprocess.PIPE) as recorder:
            first = recorder.stdout.readline()
            publish("new", '{"value": 2}', True)
            log.write_bytes(first + recorder.stdout.read())
    old, new = read_messages(log)
    assert is_mqtt_log(log) and (old[1:], new.retained) == (("old", b"1.5", True), False)
    assert json.loads(new.payload) == {"value": 2}
    assert new.time_s == pytest.approx(log.stat().st_mtime, abs=600)


def test_a_log_that_is_cut_or_whose_clock_was_set_back(tmp_path, caplog):
    lines = [json.dumps({"tst": t, "topic": "a", "payload": None}) for t in (1000, 1010, 5, 15)]
    (log := tmp_path / "log").write_text("\n".join(["Connected", *lines, "", '{"tst": 25, "top']), "utf-16")
    assert is_mqtt_log(log) and [each.time_s for each in read_messages(log)] == [1000, 1010, 1010, 1020]
    assert "2 lines are no messages" in caplog.text and "line 4: the time runs back" in caplog.text


RECORDS = [{"tst": 1000 + t, "topic": "a/[b]", "payload": {"value": [t, {"x": "},"}]}} for t in range(3)]
LINES = list(map(json.dumps, RECORDS))


@pytest.mark.parametrize(
    "text",
    [
        json.dumps(RECORDS),
        json.dumps(RECORDS, indent=2),
        json.dumps(RECORDS, indent="\t"),
        "[" + ",\n".join(LINES) + "]",
        "[\n" + ",\n".join(LINES) + ",\n]\n",
        ",\n".join(LINES) + ",\n",
        "".join(LINES),
        "\n".join(json.dumps(record, indent=2) for record in RECORDS),
        "[" + ", ".join(json.dumps(record, indent=2) for record in RECORDS) + "]",
    ],
    ids=range(9),
)
def test_a_log_as_other_programs_save_it(text, tmp_path, caplog):
    (clean := tmp_path / "clean").write_text("\n".join(LINES))
    (log := tmp_path / "log").write_text(text)
    assert is_mqtt_log(log) and list(read_messages(log)) == list(read_messages(clean))
    assert not caplog.text


def test_a_damaged_array_gives_what_is_whole(tmp_path, caplog):
    first, second, third = (json.dumps(record, indent=2) for record in RECORDS)
    for text, times_s, line in (
        (json.dumps(RECORDS)[:-9], [1000, 1001], 1),
        (json.dumps([RECORDS[0], {"tst": 1001}, RECORDS[2]]), [1000, 1002], 1),
        (f"[\n{first},\n{second[:30]}\n{third},\n{third[:30]}", [1000, 1002], first.count("\n") + 3),
    ):
        (log := tmp_path / "log").write_text(text)
        assert [each.time_s for each in read_messages(log)] == times_s
        assert caplog.messages[-1].endswith(f"the first is {line}")


def test_an_array_that_is_too_long_for_one_line_is_explained(tmp_path):
    (log := tmp_path / "log").write_text("[" + f"{LINES[0]}," * 250_000)
    assert is_mqtt_log(log)
    with pytest.raises(InputError, match=r"line 1: .* MQTT log.* jq -c"):
        list(read_messages(log))
