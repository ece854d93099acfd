"""What can be wrong with the virtual pack. Cells count from 1."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

from bmsd.errors import InputError, suggest


@dataclass(frozen=True)
class Faults:
    capacity: Mapping[int, float] = field(default_factory=dict)
    """By cell, the share of its capacity that it keeps."""
    resistance: Mapping[int, float] = field(default_factory=dict)
    """By cell, the factor on its resistance."""
    leak_per_day: Mapping[int, float] = field(default_factory=dict)
    """By cell, the share of its capacity that it loses, beyond the usual."""

    after_s: float = 0.0
    """When the sensors' faults, all below, begin. The cells have theirs from the start."""
    current_gain: float = 1.0
    dead_band_a: float = 0.0
    """Smaller currents read as exactly zero."""
    stuck_current_a: float | None = None
    frozen_cells: tuple[int, ...] = ()
    """Their voltage repeats its last reading."""
    dead_cells: tuple[int, ...] = ()
    """Their voltage reads 0 V."""
    spike_chance: float = 0.0
    """For each step: that its current, or one cell's voltage or temperature, is far out."""


def named(names: Iterable[str], cells: int, capacity_ah: float, after_s: float) -> Faults:
    """Faults of a set size, from words such as `leak:3` and `spikes`."""
    of_a_cell = {
        "low-capacity": ("capacity", 0.85),
        "high-resistance": ("resistance", 2.0),
        "leak": ("leak_per_day", 0.01),
    }
    of_a_channel = {"frozen": "frozen_cells", "dead": "dead_cells"}
    of_the_pack = {
        "stuck-current": ("stuck_current_a", -3 * capacity_ah),
        "dead-band": ("dead_band_a", 0.05 * capacity_ah),
        "gain": ("current_gain", 1.02),
        "spikes": ("spike_chance", 0.01),
    }
    settings: dict[str, Any] = {}
    for word in names:
        name, colon, number = word.strip().lower().partition(":")
        if name in of_the_pack:
            if colon:
                raise InputError(f"--fault: {name} is a fault of the whole pack; give it without a cell")
            settings.update([of_the_pack[name]])
        elif name not in of_a_cell and name not in of_a_channel:
            known = [*of_a_cell, *of_a_channel, *of_the_pack]
            raise InputError(f"--fault: {name!r} is not valid; {suggest(name, known)}")
        elif number not in map(str, range(1, cells + 1)):
            raise InputError(f"--fault: {word!r} needs a cell from 1 to {cells}, as in {name}:1")
        elif name in of_a_cell:
            key, size = of_a_cell[name]
            settings.setdefault(key, {})[int(number)] = size
        else:
            settings[of_a_channel[name]] = (*settings.get(of_a_channel[name], ()), int(number))
    return Faults(after_s=after_s, **settings)
