"""Recorded messages: JSON objects as `mosquitto_sub -F %j` writes them, or with `t` for `tst`."""

import json
import logging
import math
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from bmsd.errors import InputError
from bmsd.estimation.sample import Sample
from bmsd.inputs.mqtt.json_objects import json_objects
from bmsd.inputs.mqtt.reader import Message, Reader
from bmsd.inputs.mqtt.sniffing import LONGEST_LINE
from bmsd.inputs.sampler import is_a_time
from bmsd.inputs.slow.gatherer import Gatherer
from bmsd.textfiles import MEBIBYTE, LongLineError, Progress, read_lines

log = logging.getLogger(__name__)

_CLOCK_STEP_S = 5.0


def read_messages(path: Path, progress: Progress | None = None, warns: bool = True) -> Iterator[Message]:
    """Their times never run back, as they would where a clock was set."""
    skipped, first_skipped, read, last_s, shift_s = 0, 0, 0, -math.inf, 0.0
    for number, record in json_objects(_lines(path, progress)):
        try:
            time_s, topic, payload, retained = _parse(record)
        except (ValueError, LookupError, TypeError, AttributeError, OverflowError, RecursionError):
            skipped, first_skipped = skipped + 1, first_skipped or number
            continue
        if time_s + shift_s < last_s - _CLOCK_STEP_S:
            if warns and not shift_s:
                log.warning("%s, line %d: the time runs back, and is taken to go on", path, number)
            shift_s = last_s - time_s
        read, last_s = read + 1, max(last_s, time_s + shift_s)
        yield Message(last_s, topic, payload, retained)
    if not read:
        raise InputError(
            f"{path}, line {first_skipped or 1}: is no message with a time, a topic and a payload; "
            "record with: mosquitto_sub -t '#' -F %j"
        )
    if skipped and warns:
        log.warning(
            "%s: %d lines are no messages, and were skipped; the first is %d", path, skipped, first_skipped
        )


def _lines(path: Path, progress: Progress | None) -> Iterator[str]:
    try:
        yield from read_lines(path, progress, LONGEST_LINE)
    except LongLineError as error:
        raise InputError(
            f"{path}, line {error.number}: longer than the {LONGEST_LINE // MEBIBYTE} MiB that a line of an "
            "MQTT log may have; if it is an array, give each message a line with: jq -c '.[]'"
        ) from None


def _parse(record: Any) -> tuple[float, str, bytes, bool]:
    topic, payload = record["topic"], record.get("payload")
    time_s = _seconds(record["t"] if "t" in record else record["tst"])
    if not (isinstance(topic, str) and is_a_time(time_s)):
        raise ValueError
    text = payload if isinstance(payload, str) else "" if payload is None else json.dumps(payload)
    # Beside `t` the flag is the publisher's, which says nothing of a message's age.
    return time_s, topic, text.encode(errors="replace"), "t" not in record and bool(record.get("retain"))


def _seconds(time: str | float) -> float:
    with suppress(ValueError):
        return float(time)
    # Mosquitto 2.0 writes local time, with both a Z and the offset.
    moment = datetime.fromisoformat(re.sub(r"Z(?=[+-])", "", str(time)))
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()


def gathered(messages: Iterator[Message], gatherer: Gatherer, readers: Sequence[Reader]) -> Iterator[Sample]:
    for time_s, topic, payload, retained in messages:
        if samples := gatherer.advance(time_s):
            yield from samples
        for reader in readers:
            reader.feed(time_s, topic, payload, retained)
    yield from gatherer.finish()


def log_samples(
    path: Path, gatherer: Gatherer, readers: Sequence[Reader], progress: Progress | None = None
) -> Iterator[Sample]:
    """Logs the faults at the end."""
    yield from gathered(read_messages(path, progress), gatherer, readers)
    faults = [fault for reader in readers for fault in reader.faults()]
    if not any(values for reader in readers for values in reader.source.newest.values()):
        raise InputError(f"{path}: {'; '.join(faults)}")
    for fault in faults:
        log.warning("%s: %s", path, fault)
