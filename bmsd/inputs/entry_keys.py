"""The keys that say how to read a value, and are the same on CAN and on MQTT."""

from typing import Annotated

from pydantic import AfterValidator, Field

from bmsd.validation import Section, one_of


def _not_zero(scale: float) -> float:
    if scale == 0:
        raise ValueError("0 would make every reading the same; give what one count is worth")
    return scale


Scale = Annotated[float, AfterValidator(_not_zero)]
Unit = Annotated[str, one_of("A", "mA", "V", "mV", "C", "K", "F", "%")]


class CurrentKeys(Section):
    positive: Annotated[str, one_of("charge", "discharge")] | None = None
    """No default: a wrong sign would count every discharge as a charge."""
    gain: float = Field(default=1.0, ge=0.5, le=2)
    offset_a: float = 0.0
