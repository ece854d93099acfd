"""The virtual pack's CAN frames, encoded with dbc/virtual_pack.dbc."""

import json
from collections.abc import Iterator
from functools import cache
from pathlib import Path

import can
import cantools
from cantools.database.can import Database

from bmsd import dbc
from bmsd.arrays import Floats, Mask
from bmsd.simulators.pack import Scenario, Step

DBC_PATH = Path(dbc.__file__).with_name("virtual_pack.dbc")
_NO_CELL_V, _NO_SENSOR_C = 0.0, 205.0
_TEMPERATURE_PERIOD_S = 5
_FLAGS_PER_FRAME = 32


@cache
def _database() -> Database:
    database = cantools.database.load_file(DBC_PATH)
    assert isinstance(database, Database)
    return database


def _frame(time_s: float, name: str, values: dict[str, float]) -> can.Message:
    message = _database().get_message_by_name(name)
    data = message.encode(values, strict=False)
    return can.Message(time_s, message.frame_id, message.is_extended_frame, data=data)


def _scan(time_s: float, name: str, values: Floats, per_frame: int, filler: float) -> Iterator[can.Message]:
    padded = [*values.tolist(), *[filler] * per_frame]
    for group, first in enumerate(range(0, len(values), per_frame)):
        signals = {f"{name}{cell + 1}": padded[cell] for cell in range(first, first + per_frame)}
        yield _frame(time_s + group * 0.001, f"{name}s", {f"{name}Group": group} | signals)


def _flags(time_s: float, balancing: Mask) -> Iterator[can.Message]:
    for group, first in enumerate(range(0, len(balancing), _FLAGS_PER_FRAME)):
        bits = sum(1 << bit for bit, on in enumerate(balancing[first : first + _FLAGS_PER_FRAME]) if on)
        yield _frame(
            time_s + group * 0.001, "Balancers", {"BalancerGroup": group, f"Balancing{group + 1}": bits}
        )


def encode(second: Step) -> list[can.Message]:
    """That second's frames, in time order."""
    start_s, readings = second.time_s - 1, second.sensed_current_a.tolist()
    frames = [
        _frame(start_s + (n + 0.5) / len(readings), "Shunt", {"PackCurrent": current_a})
        for n, current_a in enumerate(readings)
    ]
    frames += _scan(start_s + 0.86, "CellVoltage", second.sensed_voltage_v.clip(0, 6), 3, _NO_CELL_V)
    if start_s % _TEMPERATURE_PERIOD_S == 0:
        temperature_c = second.sensed_temperature_c.clip(-50, _NO_SENSOR_C)
        frames += _scan(start_s + 0.5, "CellTemperature", temperature_c, 6, _NO_SENSOR_C)
    if second.balancing is not None:
        frames += _flags(start_s + 0.6, second.balancing)
    return sorted(frames, key=lambda frame: frame.timestamp)


def config_toml(scenario: Scenario, interface: str, channel: str) -> str:
    """A config that reads these frames."""
    interface, channel, path = (
        json.dumps(text, ensure_ascii=False) for text in (interface, channel, str(DBC_PATH))
    )
    balancing = 'balancing = { signal = "Balancing{n}", bit_per_cell = true }\n' * scenario.balancer
    return f"""\
{scenario.label_toml()}
can = {{ interface = {interface}, channel = {channel}, dbc = {path} }}

[pack.signals]
current = {{ signal = "PackCurrent", positive = "charge" }}
cell_voltages = "CellVoltage{{n}}"
temperatures = "CellTemperature{{n}}"
{balancing}"""
