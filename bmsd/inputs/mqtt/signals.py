"""The keys that say where a pack's readings are on MQTT, in the config and in a shipped bridge."""

import re
from typing import Annotated

from pydantic import AfterValidator, BeforeValidator, Field

from bmsd.bounds import MAX_CELLS
from bmsd.inputs.entry_keys import CurrentKeys, Scale, Unit
from bmsd.inputs.mqtt.topics import NUMBER
from bmsd.inputs.quantity import Quantity
from bmsd.validation import OneOrMore, Section, short_for

MANY = (Quantity.VOLTAGE, Quantity.TEMPERATURE, Quantity.BALANCING)
"""The quantities that have more than one value."""

_VOLTS = {"V": (1.0, 0.0), "mV": (1e-3, 0.0)}
_AMPS = {"A": (1.0, 0.0), "mA": (1e-3, 0.0)}
_DEGREES = {"C": (1.0, 0.0), "F": (5 / 9, -160 / 9), "K": (1.0, -273.15)}


def units_of(quantity: Quantity) -> dict[str, tuple[float, float]]:
    """The scale and the offset from each to A, V, °C or a ratio. The first is the default."""
    if quantity is Quantity.TEMPERATURE:
        return _DEGREES
    if quantity is Quantity.BMS_SOC:
        return {"%": (0.01, 0.0)}
    if quantity is Quantity.BALANCING:
        return {"": (1.0, 0.0)}
    return _AMPS if quantity.value.endswith("current") else _VOLTS


def _is_a_topic(topic: str) -> str:
    if not topic.isprintable() or re.search(r"[+#]", topic):
        raise ValueError(f"{topic!r:.60} has a wildcard or a control character; write {NUMBER} for a number")
    return topic


Topic = Annotated[str, Field(min_length=1, max_length=500), AfterValidator(_is_a_topic)]
JsonPath = Annotated[str, Field(min_length=1, max_length=200)]


class Entry(Section):
    """Without a topic, it changes what the device has, or reads the source's own `topic`."""

    topic: Topic | None = None
    path: JsonPath | None = None
    unit: Unit | None = None
    scale: Scale = 1.0
    first_index: int = Field(default=1, ge=0, le=9999)
    count: int | None = Field(default=None, ge=1, le=MAX_CELLS)
    invalid: Annotated[list[float], OneOrMore] = Field(default_factory=list, max_length=256)
    valid: JsonPath | None = None
    """The path of a flag in the same payload."""

    @property
    def is_numbered(self) -> bool:
        return NUMBER in f"{self.topic} {self.path}"


class CurrentEntry(CurrentKeys, Entry):
    pass


def _as_text(value: object) -> object:
    return str(value).lower() if isinstance(value, int) else value


class Signal(Section):
    """A message that means something by itself."""

    topic: Topic
    path: JsonPath | None = None
    payload: Annotated[str, BeforeValidator(_as_text)] = "offline"


_Named = short_for("topic")
_Many = Annotated[list[Annotated[Entry, _Named]], OneOrMore, Field(max_length=MAX_CELLS)]
_One = Annotated[list[Annotated[Entry, _Named]], OneOrMore, Field(max_length=1)]


class Signals(Section):
    """None leaves a key to the device, and an empty list takes it from the device."""

    current: Annotated[list[Annotated[CurrentEntry, _Named]], OneOrMore, Field(max_length=1)] | None = None
    cell_voltages: _Many | None = None
    lowest_cell_voltage: _One | None = None
    highest_cell_voltage: _One | None = None
    pack_voltage: _One | None = None
    temperatures: _Many | None = None
    balancing: _Many | None = None
    bms_soc: _One | None = None
    bms_charge_current: _One | None = None
    bms_discharge_current: _One | None = None
    bms_charge_voltage: _One | None = None
    bms_discharge_voltage: _One | None = None
    offline: Annotated[Signal, _Named] | None = None
    """The bridge's will."""
    changes_only: bool | None = None
    timeout_s: float | None = Field(default=None, ge=1, le=3600)

    def entries(self, quantity: Quantity) -> list[Entry] | None:
        given: list[Entry] | None = getattr(self, quantity.value)
        return given
