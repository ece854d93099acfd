"""The `can` and `signals` tables of a pack's config."""

from typing import Annotated, Any

import can
from pydantic import BeforeValidator, Field, field_validator

from bmsd.validation import RelativePath, Section, one_of

MAX_SIGNALS = 4000


def _listed(names: object) -> object:
    return [names] if isinstance(names, str) else names


SignalNames = Annotated[list[Annotated[str, Field(min_length=1)]], BeforeValidator(_listed)]


class BusSettings(Section):
    interface: Annotated[str, one_of(*can.VALID_INTERFACES)] = "socketcan"
    channel: Annotated[str, BeforeValidator(lambda value: str(value) if type(value) is int else value)] = (
        "can0"
    )
    dbc: RelativePath
    bitrate: int | None = Field(None, gt=0)
    options: dict[str, Any] = Field(default_factory=dict)
    timeout_s: float = Field(5.0, ge=1, le=600)

    @field_validator("options")
    @classmethod
    def _no_second_place(cls, options: dict[str, Any]) -> dict[str, Any]:
        if repeated := sorted(options.keys() & {"interface", "channel", "bitrate"}):
            raise ValueError(f"move {repeated[0]} out of options, into the can table itself")
        return options


class CurrentSettings(Section):
    signal: str = Field(min_length=1)
    positive: Annotated[str, one_of("charge", "discharge")]
    """No default: a wrong sign would count every discharge as a charge."""


class SignalSettings(Section):
    current: CurrentSettings
    cell_voltages: SignalNames = Field(min_length=1, max_length=MAX_SIGNALS)
    temperatures: SignalNames = Field(default_factory=list, max_length=MAX_SIGNALS)

    @field_validator("current", mode="before")
    @classmethod
    def _needs_a_sign(cls, value: object) -> object:
        if isinstance(value, str):
            raise ValueError(
                f'give its sign too: {{ signal = "{value}", positive = "charge" }}, or "discharge"'
            )
        return value
