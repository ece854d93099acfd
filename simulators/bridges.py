"""The virtual pack on MQTT, as three of the programs that put a real BMS there would send it."""

import json
import math
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple, TextIO

import paho.mqtt.client as paho
from paho.mqtt.enums import CallbackAPIVersion

from bmsd.errors import InputError
from bmsd.simulators.pack import Scenario, Step

_PROBES = 2
_CONNECT_S = 10.0


class Readings(NamedTuple):
    time_s: float
    current_a: float
    cells_v: Sequence[float]
    probes_c: Sequence[float]

    @classmethod
    def of(cls, second: Step) -> "Readings":
        """A BMS of this kind has a probe or two, and reads the current once a poll."""
        probes_c = second.sensed_temperature_c[:_PROBES].tolist()
        return cls(
            second.time_s, float(second.sensed_current_a[-1]), second.sensed_voltage_v.tolist(), probes_c
        )


class Message(NamedTuple):
    topic: str
    payload: str
    retain: bool = False


Sink = Callable[[float, list[Message]], None]


class Bridge:
    """Each value is sent when it changes, and again after `REPEAT_S`."""

    NAME: str
    REPEAT_S: float
    PATHS: tuple[str, str, str, str]
    """Of the current, the pack voltage, a cell and a probe."""

    def __init__(self, topic: str) -> None:
        self.topic = topic
        self.birth: list[Message] = []
        self.will: Message | None = None
        self.keepalive_topic: str | None = None
        self._sent: dict[str, tuple[float, float]] = {}

    def messages(self, readings: Readings) -> list[Message]:
        current, voltage, cell, probe = self.PATHS
        values = {voltage: round(sum(readings.cells_v), 2), current: round(readings.current_a, 2)}
        values |= {cell.format(n): round(each, 3) for n, each in enumerate(readings.cells_v, 1)}
        values |= {probe.format(n): round(each, 1) for n, each in enumerate(readings.probes_c, 1)}
        due = []
        for path, value in values.items():
            last, sent_s = self._sent.get(path, (math.nan, -math.inf))
            if value != last or readings.time_s - sent_s >= self.REPEAT_S:
                self._sent[path] = value, readings.time_s
                due.append(self._message(f"{self.topic}/{path}", value))
        return due

    def resend(self) -> None:
        self._sent = {}

    def _message(self, topic: str, value: float) -> Message:
        return Message(topic, str(value))


class Batmon(Bridge):
    NAME, REPEAT_S = "batmon", 10.0
    PATHS = "soc/current", "soc/total_voltage", "cell_voltages/{}", "temperatures/{}"

    def __init__(self, topic: str = "virtual") -> None:
        super().__init__(topic)


class Esphome(Bridge):
    NAME, REPEAT_S = "esphome", 0.0
    PATHS = "sensor/current", "sensor/total_voltage", "sensor/cell_voltage_{}", "sensor/temperature_{}"
    _POLL_S = 5

    def __init__(self, topic: str = "virtual") -> None:
        super().__init__(topic)
        self.birth = [Message(f"{topic}/status", "online", retain=True)]
        self.will = Message(f"{topic}/status", "offline", retain=True)
        self._polled_s = -math.inf

    def messages(self, readings: Readings) -> list[Message]:
        if readings.time_s - self._polled_s < self._POLL_S:
            return []
        self._polled_s = readings.time_s
        return super().messages(readings)

    def _message(self, topic: str, value: float) -> Message:
        return Message(f"{topic}/state", str(value), retain=True)


class Venus(Bridge):
    NAME, REPEAT_S = "venus-serialbattery", math.inf
    PATHS = "Dc/0/Current", "Dc/0/Voltage", "Voltages/Cell{}", "System/Temperature{}"
    _HEARTBEAT_S = 3

    def __init__(self, portal: str = "virtual") -> None:
        super().__init__(f"N/{portal}/battery/1")
        self.birth = [Message(f"N/{portal}/system/0/Serial", json.dumps({"value": portal}), retain=True)]
        self.keepalive_topic = f"R/{portal}/keepalive"
        self._heartbeat, self._beat_s = f"N/{portal}/heartbeat", -math.inf

    def messages(self, readings: Readings) -> list[Message]:
        due = super().messages(readings)
        if readings.time_s - self._beat_s >= self._HEARTBEAT_S:
            self._beat_s = readings.time_s
            due.append(self._message(self._heartbeat, round(readings.time_s)))
        return due

    def _message(self, topic: str, value: float) -> Message:
        return Message(topic, f'{{"value":{value}}}')


BRIDGES: dict[str, Callable[[], Bridge]] = {each.NAME: each for each in (Batmon, Esphome, Venus)}
_KEEPALIVE_LASTS_S = 60.0


def json_lines(file: TextIO, bridge: Bridge) -> Sink:
    def write(time_s: float, messages: list[Message]) -> None:
        file.writelines(json.dumps({"t": time_s} | message._asdict()) + "\n" for message in messages)

    write(0, bridge.birth)
    return write


@contextmanager
def real_time_broker(bridge: Bridge, host: str, port: int, login: dict[str, Any]) -> Iterator[Sink]:
    """`login` has a username, a password and a TLS context, each of which may be None."""
    client = paho.Client(CallbackAPIVersion.VERSION2)
    answered, refusal = threading.Event(), ""
    asked_s, wants_all = -math.inf, threading.Event()

    def on_connect(_: object, __: object, ___: object, reason: Any, ____: object) -> None:
        nonlocal refusal
        refusal = str(reason) if reason.is_failure else ""
        if bridge.keepalive_topic:
            client.subscribe(bridge.keepalive_topic)
        for topic, payload, retain in bridge.birth:
            client.publish(topic, payload, retain=retain)
        answered.set()

    def on_keepalive(_: object, __: object, message: paho.MQTTMessage) -> None:
        nonlocal asked_s
        asked_s = time.monotonic()
        if b"suppress-republish" not in message.payload:
            wants_all.set()

    def send(time_s: float, messages: list[Message]) -> None:
        time.sleep(max(started_s + time_s - time.monotonic(), 0))
        if not bridge.keepalive_topic or time.monotonic() - asked_s <= _KEEPALIVE_LASTS_S:
            for topic, payload, retain in messages:
                client.publish(topic, payload, retain=retain)
        if wants_all.is_set():
            wants_all.clear()
            bridge.resend()

    client.on_connect, client.on_message = on_connect, on_keepalive
    client.username_pw_set(login["username"], login["password"])
    if login["tls"]:
        client.tls_set_context(login["tls"])
    if bridge.will:
        client.will_set(bridge.will.topic, bridge.will.payload, retain=True)
    try:
        client.connect(host, port)
        client.loop_start()
        if not answered.wait(_CONNECT_S) or refusal:
            raise OSError(refusal or "no answer")
    except OSError as error:
        client.loop_stop()
        raise InputError(
            f"cannot publish to {host}:{port} ({error}); check the broker and the login"
        ) from None
    started_s = time.monotonic()
    try:
        yield send
    finally:
        if bridge.will:  # a clean disconnect sends none
            client.publish(bridge.will.topic, bridge.will.payload, retain=True)
        client.disconnect()
        client.loop_stop()


def config_toml(scenario: Scenario, bridge: Bridge, broker: dict[str, Any] | None) -> str:
    """A config that reads these messages. `broker` is its [mqtt]."""
    keys = "".join(
        f"{key} = {json.dumps(value, ensure_ascii=False)}\n" for key, value in (broker or {}).items()
    )
    return f"""\
{scenario.label_toml()}
mqtt = {{ device = "{bridge.NAME}", topic = "{bridge.topic}", current = {{ positive = "charge" }} }}
""" + (f"\n[mqtt]\n{keys}" if broker else "")
