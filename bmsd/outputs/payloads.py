"""The JSON of each MQTT topic. Unknown is null, and no key is ever left out."""

import json
from datetime import datetime

from bmsd.arrays import known
from bmsd.estimation.state import Event, PackState
from bmsd.outputs.quantities import QUANTITIES


def _dump(time: datetime, content: dict[str, object]) -> str:
    stamp = time.isoformat(timespec="milliseconds")
    return json.dumps({"time": stamp} | content, separators=(",", ":"), allow_nan=False)


def state_payload(time: datetime, state: PackState) -> str:
    content: dict[str, object] = {
        quantity.key: known(getattr(state, quantity.field) * quantity.key_scale, quantity.digits)
        for quantity in QUANTITIES
    }
    return _dump(time, content | {"estimator": state.estimator})


def cells_payload(time: datetime, state: PackState) -> str:
    content: dict[str, object] = {}
    for quantity in QUANTITIES:
        if quantity.per_cell:
            values = getattr(state.cells, quantity.field) * quantity.key_scale
            content[quantity.key] = [known(value, quantity.digits) for value in values.tolist()]
    return _dump(time, content)


def event_payload(time: datetime, event: Event) -> str:
    change = [known(100 * value, 2) for value in event.soc_change]
    return _dump(
        time,
        {"kind": "recalibration", "reason": event.reason, "cells": event.cells, "soc_change_percent": change},
    )
