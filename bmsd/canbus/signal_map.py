"""Find the config's signal names in a DBC."""

import re
from collections import Counter
from dataclasses import dataclass
from enum import Enum, auto
from typing import NamedTuple

from cantools.database.can import Database, Message, Signal

from bmsd.canbus.settings import SignalSettings
from bmsd.errors import InputError, nearest

NUMBER = "{n}"


class Quantity(Enum):
    CURRENT = auto()
    VOLTAGE = auto()
    TEMPERATURE = auto()


# Scale and offset to A, V and °C. Any other unit, or none, is taken to be one of those already.
_UNITS = {
    (Quantity.CURRENT, "ma"): (1e-3, 0.0),
    (Quantity.VOLTAGE, "mv"): (1e-3, 0.0),
    (Quantity.TEMPERATURE, "k"): (1.0, -273.15),
    (Quantity.TEMPERATURE, "f"): (5 / 9, -160 / 9),
}


class Target(NamedTuple):
    """Where a signal's value goes."""

    quantity: Quantity
    position: int
    scale: float
    offset: float


class _Source(NamedTuple):
    message: Message
    signal: Signal

    def __str__(self) -> str:
        return f"{self.message.name}.{self.signal.name}"


@dataclass(frozen=True)
class SignalMap:
    messages: dict[tuple[int, bool], tuple[Message, dict[str, Target]]]
    """By frame id and whether it is extended."""
    current_name: str
    cells: int
    """Voltages at later positions are the DBC's spare slots."""
    temperature_sensors: int


def map_signals(database: Database, settings: SignalSettings, cells: int, place: str) -> SignalMap:
    """`place` is the file and key of the settings, for errors."""
    sources = [_Source(message, signal) for message in database.messages for signal in message.signals]
    current = _find(sources, [settings.current.signal], f"{place}.current.signal")
    voltages = _find(sources, settings.cell_voltages, f"{place}.cell_voltages")
    temperatures = _find(sources, settings.temperatures, f"{place}.temperatures")
    if len(current) > 1:
        raise InputError(f"{place}.current.signal: matches {len(current)} signals; name one")
    # A DBC often has slots for more cells than are fitted, but a longer list is a slip.
    has_spare_slots = len(settings.cell_voltages) == 1 and len(voltages) > cells
    if len(voltages) != cells and not has_spare_slots:
        raise InputError(
            f"{place}.cell_voltages: names {len(voltages)} signals, but cells = {cells}; make the two agree"
        )

    messages: dict[tuple[int, bool], tuple[Message, dict[str, Target]]] = {}
    for quantity, found in zip(Quantity, (current, voltages, temperatures), strict=True):
        sign = -1 if quantity is Quantity.CURRENT and settings.current.positive == "discharge" else 1
        for position, (message, signal) in enumerate(found):
            _, targets = messages.setdefault((message.frame_id, message.is_extended_frame), (message, {}))
            if signal.name in targets:
                raise InputError(f"{place}: {signal.name} is mapped twice; name each signal once")
            unit = re.sub(r"[^a-z]|deg", "", (signal.unit or "").lower())
            scale, offset = _UNITS.get((quantity, unit), (1.0, 0.0))
            targets[signal.name] = Target(quantity, position, sign * scale, offset)
    return SignalMap(messages, settings.current.signal, cells, len(temperatures))


def _find(sources: list[_Source], names: list[str], place: str) -> list[_Source]:
    plain = [source.signal.name for source in sources]
    qualified = [str(source) for source in sources]
    found = []
    for name in names:
        if name.count(NUMBER) > 2:
            raise InputError(f"{place}: {name!r} has {NUMBER} more than twice; list the signals instead")
        pattern = re.compile(r"(\d+)".join(map(re.escape, name.split(NUMBER))))
        labels = qualified if "." in name else plain
        numbered = [
            (tuple(map(int, match.groups())), source)
            for label, source in zip(labels, sources, strict=True)
            if (match := pattern.fullmatch(label))
        ]
        if not numbered and re.search(r"\{(?!n\})", name):
            raise InputError(f"{place}: {name!r} is no pattern; write the number as {NUMBER}")
        if not numbered:
            close = nearest(
                name, {re.sub(r"\d+", NUMBER, label) for label in labels} if NUMBER in name else labels
            )
            way_out = f"did you mean {close!r}?" if close else "`cantools list -a FILE.dbc` shows its signals"
            raise InputError(f"{place}: the DBC has no signal {name!r}; {way_out}")
        number, uses = Counter(number for number, _ in numbered).most_common(1)[0]
        if uses > 1:
            rivals = " and ".join([str(source) for other, source in numbered if other == number][:2])
            raise InputError(f"{place}: {name!r} fits both {rivals}; write it as Message.Signal")
        found += [source for _, source in sorted(numbered, key=lambda entry: entry[0])]
    return found
