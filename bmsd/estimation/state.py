"""The engine's output."""

from dataclasses import dataclass
from typing import Literal

from bmsd.arrays import Floats

Reason = Literal["rest", "full_charge", "contradiction"]


@dataclass(frozen=True, slots=True)
class Event:
    """A recalibration of some cells' SOC."""

    reason: Reason
    cells: tuple[int, ...]
    """Counted from 1."""
    soc_change: tuple[float, ...]


@dataclass(frozen=True, slots=True)
class CellStates:
    """One entry per cell."""

    voltage_v: Floats
    temperature_c: Floats
    soc: Floats
    soc_std: Floats
    capacity_ah: Floats
    capacity_std_ah: Floats
    soh: Floats

    def __post_init__(self) -> None:
        for name in self.__dataclass_fields__:
            getattr(self, name).flags.writeable = False


@dataclass(frozen=True, slots=True)
class PackState:
    """Ratios run from 0 to 1, and NaN is unknown."""

    time_s: float
    estimator: str
    online: bool
    """Whether the current and at least one cell voltage are known."""
    voltage_v: float
    current_a: float
    temperature_c: float
    soc: float
    soc_std: float
    display_soc: float
    capacity_ah: float
    capacity_std_ah: float
    soh: float
    cells: CellStates
    events: tuple[Event, ...]
    mismatch: str | None = None
    """Why the pack does not seem to match its profile, once that is plain."""
