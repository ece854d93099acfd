"""Combine the config's `signals` with those of its devices, and tell the pack's mode. Needs no DBC."""

from collections.abc import Sequence
from typing import NamedTuple

from bmsd.errors import InputError
from bmsd.inputs.can.mapping.channels import Quantity
from bmsd.inputs.can.mapping.devices import DeviceChoice
from bmsd.inputs.can.mapping.signal_settings import CurrentEntry, Entry, SignalSettings
from bmsd.inputs.can.settings import BusSettings
from bmsd.inputs.supply import EXTREMES, Supply


class Origin(NamedTuple):
    """The device whose map an entry is from."""

    bus: int
    choice: DeviceChoice


class QuantitySignals(NamedTuple):
    entries: list[Entry]
    origin: Origin | None


class SignalSelection(Supply[QuantitySignals]):
    doubt: str | None = None
    """About the current's sign, in words."""


def select_signals(buses: Sequence[BusSettings], signals: SignalSettings, place: str) -> SignalSelection:
    """`place` is the file and key of `signals`, for errors."""
    origins = [Origin(number, choice) for number, bus in enumerate(buses) for choice in bus.devices]
    # A current sensor is fitted because it is better than the BMS's own.
    origins.sort(key=lambda origin: origin.choice.device.kind != "sensor")
    found = {quantity: _combine(quantity, signals, origins, place) for quantity in Quantity}
    wanted = {quantity: named for quantity, named in found.items() if named.entries}

    selection = SignalSelection(wanted)
    if selection.voltages == "pack_voltage" and any(getattr(signals, each.value) for each in EXTREMES):
        raise InputError(f"{place}: give both lowest_cell_voltage and highest_cell_voltage, or neither")
    if selection.voltages != "cells" and signals.balancing:
        raise InputError(f"{place}.balancing: is of use only with cell_voltages; remove it")
    selection.doubt = _check_sign(wanted.get(Quantity.CURRENT), signals, place)
    return selection


def _combine(
    quantity: Quantity, signals: SignalSettings, origins: list[Origin], place: str
) -> QuantitySignals:
    key = quantity.value
    given: list[Entry] | None = getattr(signals, key)
    if given is not None and all(entry.signal for entry in given):
        return QuantitySignals(given, None)
    origin = next((origin for origin in origins if getattr(origin.choice.device.signals, key)), None)
    shipped: list[Entry] = getattr(origin.choice.device.signals, key) if origin else []
    if given is None:
        return QuantitySignals(shipped, origin)
    if len(given) > 1 or origin is None:
        raise InputError(f"{place}.{key}.signal: missing; add this key")
    changes = {name: getattr(given[0], name) for name in given[0].model_fields_set - {"signal"}}
    return QuantitySignals([entry.model_copy(update=changes) for entry in shipped], origin)


def _check_sign(current: QuantitySignals | None, signals: SignalSettings, place: str) -> str | None:
    if current is None:
        return None
    (entry,) = current.entries
    assert isinstance(entry, CurrentEntry)
    if entry.positive is None:
        raise InputError(
            f'{place}.current.positive: missing; add "charge" or "discharge", whichever positive values mean'
        )
    stated = signals.current and signals.current[0].positive
    if stated or current.origin is None or current.origin.choice.device.sign_is_certain:
        return None
    return (
        f"the sign of the current from {current.origin.choice.name} differs between installations, and is "
        f'taken as current = {{ positive = "{entry.positive}" }}; check that under load, and state it there'
    )
