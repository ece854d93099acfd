"""The `signals` table of a pack's config, and of a shipped device."""

from typing import Annotated, Self

from pydantic import BeforeValidator, Field, field_validator, model_validator

from bmsd.inputs.entry_keys import CurrentKeys, Scale, Unit
from bmsd.validation import OneOrMore, Section, one_of, short_for

MAX_SIGNALS = 8000
"""Of one pack, all keys together."""
MAX_FRAME_BYTES = 4095
"""What ISO-TP can carry."""
_MAX_CONDITIONS = 16
_RAW_LIMIT = 1 << 64

Raw = Annotated[int, Field(gt=-_RAW_LIMIT, lt=_RAW_LIMIT)]
BusName = Annotated[str, BeforeValidator(lambda value: str(value) if type(value) is int else value)]


class RawValues(Section):
    min: Raw = -_RAW_LIMIT
    max: Raw = _RAW_LIMIT

    @model_validator(mode="before")
    @classmethod
    def _one_value(cls, value: object) -> object:
        if not isinstance(value, int | dict):
            raise ValueError(f"{value!r:.60} is no raw value; give a whole number, or {{ min = 1, max = 3 }}")
        return {"min": value, "max": value} if isinstance(value, int) else value

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        if self.min > self.max:
            raise ValueError("min is above max; swap them")
        return self


class Entry(Section):
    """Some signals, and how to read them where the DBC is silent or wrong."""

    signal: Annotated[list[Annotated[str, Field(min_length=1, max_length=256)]], OneOrMore] = Field(
        default_factory=list, max_length=MAX_SIGNALS
    )
    bus: BusName | None = None
    index: str | None = None
    first_index: int | None = Field(default=None, ge=0, lt=_RAW_LIMIT)
    count: int | None = Field(default=None, ge=1, le=MAX_SIGNALS)
    when: dict[str, RawValues] = Field(default_factory=dict, max_length=_MAX_CONDITIONS)
    scale: Scale | None = None
    offset: float | None = None
    unit: Unit | None = None
    signed: bool | None = None
    byte_order: Annotated[str, one_of("big", "little")] | None = None
    start_bit: int | None = Field(default=None, ge=0, lt=8 * MAX_FRAME_BYTES)
    length: int | None = Field(default=None, ge=1, le=64)
    invalid: Annotated[list[Raw], OneOrMore, Field(max_length=256)] | None = None
    placeholder: float | None = None


class CurrentEntry(CurrentKeys, Entry):
    pass


class TemperatureEntry(Entry):
    cells: list[int] | None = None

    @field_validator("cells")
    @classmethod
    def _is_a_span(cls, cells: list[int]) -> list[int]:
        if len(cells) != 2 or not 1 <= cells[0] <= cells[1]:
            raise ValueError("give the first and the last cell, counted from 1, such as [1, 12]")
        return cells


class BalancingEntry(Entry):
    bit_per_cell: bool = False


_Named = short_for("signal")
_Many = Annotated[list[Annotated[Entry, _Named]], OneOrMore, Field(max_length=MAX_SIGNALS)]
_One = Annotated[list[Annotated[Entry, _Named]], OneOrMore, Field(max_length=1)]


class SignalSettings(Section):
    """None leaves a key to the devices, and an empty list takes it from them."""

    current: Annotated[list[CurrentEntry], OneOrMore, Field(max_length=1)] | None = None
    cell_voltages: _Many | None = None
    lowest_cell_voltage: _One | None = None
    highest_cell_voltage: _One | None = None
    pack_voltage: _One | None = None
    temperatures: (
        Annotated[list[Annotated[TemperatureEntry, _Named]], OneOrMore, Field(max_length=MAX_SIGNALS)] | None
    ) = None
    balancing: (
        Annotated[list[Annotated[BalancingEntry, _Named]], OneOrMore, Field(max_length=MAX_SIGNALS)] | None
    ) = None
    bms_soc: _One | None = None
    bms_charge_current: _One | None = None
    bms_discharge_current: _One | None = None
    bms_charge_voltage: _One | None = None
    bms_discharge_voltage: _One | None = None

    @field_validator("current", mode="before")
    @classmethod
    def _needs_a_sign(cls, value: object) -> object:
        if isinstance(value, str):
            raise ValueError(
                f'give its sign too: {{ signal = "{value}", positive = "charge" }}, or "discharge"'
            )
        return value
