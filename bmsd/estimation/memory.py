"""What the engine's parts have learned, as named arrays that can be stored and put back.

The names are part of the state store's format: add to them, but never rename one or change its meaning.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from bmsd.arrays import Floats, Mask


@dataclass
class Snapshot:
    cell: dict[str, Floats] = field(default_factory=dict)
    """The first axis of each is the cell."""
    pack: dict[str, Floats] = field(default_factory=dict)


class Remembering:
    """Lists its attributes that outlive a restart: numbers, flags or arrays of them."""

    KEPT_PER_CELL: ClassVar[tuple[str, ...]] = ()
    KEPT: ClassVar[tuple[str, ...]] = ()


Parts = Mapping[str, Remembering]


def _entries(parts: Parts, per_cell: bool) -> Iterator[tuple[str, Remembering, str]]:
    for part_name, part in parts.items():
        for attribute in part.KEPT_PER_CELL if per_cell else part.KEPT:
            yield f"{part_name}.{attribute.lstrip('_')}", part, attribute


def remember(parts: Parts) -> Snapshot:
    def copies(per_cell: bool) -> dict[str, Floats]:
        return {
            name: np.array(getattr(part, attribute), dtype=float)
            for name, part, attribute in _entries(parts, per_cell)
        }

    return Snapshot(copies(per_cell=True), copies(per_cell=False))


def recall_cells(parts: Parts, saved: Mapping[str, Floats], cells: Mask) -> None:
    """Put back the chosen cells. What was not saved, or has another shape, stays as it is."""
    for name, part, attribute in _entries(parts, per_cell=True):
        values = getattr(part, attribute).copy()
        if name in saved and saved[name].shape[1:] == values.shape[1:]:
            chosen = np.flatnonzero(cells[: len(saved[name])])
            values[chosen] = saved[name][chosen]
            setattr(part, attribute, values)


def recall_pack(parts: Parts, saved: Mapping[str, Floats]) -> None:
    for name, part, attribute in _entries(parts, per_cell=False):
        now = getattr(part, attribute)
        if name in saved and saved[name].shape == np.shape(now):
            value = saved[name].astype(now.dtype) if isinstance(now, np.ndarray) else type(now)(saved[name])
            setattr(part, attribute, value)
