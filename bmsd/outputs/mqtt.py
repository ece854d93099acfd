"""Publish one pack to a broker. Each pack has its own connection, because a connection has one will."""

import asyncio
import logging
from contextlib import suppress

import aiomqtt

from bmsd.outputs import payloads
from bmsd.outputs.feed import Feed
from bmsd.outputs.mqtt_settings import MqttSettings

log = logging.getLogger(__name__)

_KEEPALIVE_S = 20
_SHORTEST_INTERVAL_S = 0.5
_FIRST_RETRY_S, _LONGEST_RETRY_S = 1.0, 30.0
_TIMEOUT_S = 5.0
_GOODBYE_S = 1.0


class MqttPublisher:
    def __init__(self, settings: MqttSettings, feed: Feed) -> None:
        self._settings, self._feed = settings, feed
        self._password, self._tls_context = settings.read_password(), settings.tls_context()
        self._topic = f"{settings.prefix}/{feed.name}"
        self._availability = f"{self._topic}/availability"

    def _client(self) -> aiomqtt.Client:
        return aiomqtt.Client(
            self._settings.host,
            self._settings.broker_port,
            # A steady id replaces the session from before a power cut, whose will would otherwise come late.
            identifier=self._topic.replace("/", ":"),
            username=self._settings.username,
            password=self._password,
            tls_context=self._tls_context,
            will=aiomqtt.Will(self._availability, "offline", qos=1, retain=True),
            keepalive=_KEEPALIVE_S,
            timeout=_TIMEOUT_S,
        )

    async def run(self) -> None:
        """Until cancelled."""
        broker = f"{self._settings.host}:{self._settings.broker_port}"
        retry_s, last_failure = _FIRST_RETRY_S, ""
        while True:
            try:
                async with self._client() as client:
                    log.info("%s: publishing to MQTT at %s", self._feed.name, broker)
                    retry_s, last_failure = _FIRST_RETRY_S, ""
                    await self._serve(client)
            except aiomqtt.MqttError as error:
                failure = str(error)
                if failure != last_failure:
                    log.warning(
                        "%s: no MQTT at %s (%s); check [mqtt]. Retrying", self._feed.name, broker, failure
                    )
                last_failure = failure
            task = asyncio.current_task()
            if task and task.cancelling():  # an error on the way out took the cancellation's place
                raise asyncio.CancelledError
            await asyncio.sleep(retry_s)
            retry_s = min(2 * retry_s, _LONGEST_RETRY_S)

    async def _serve(self, client: aiomqtt.Client) -> None:
        publishing = asyncio.create_task(self._publish(client))
        # Nothing is subscribed, but only waiting for a message notices a lost link at once.
        watching = asyncio.ensure_future(anext(client.messages))
        try:
            done, _ = await asyncio.wait([publishing, watching], return_when=asyncio.FIRST_COMPLETED)
            done.pop().result()
        finally:
            publishing.cancel()
            watching.cancel()
            await asyncio.gather(publishing, watching, return_exceptions=True)
            with suppress(aiomqtt.MqttError):  # a clean disconnect sends no will
                await client.publish(self._availability, "offline", qos=1, retain=True, timeout=_GOODBYE_S)

    async def _publish(self, client: aiomqtt.Client) -> None:
        feed, announced = self._feed, None
        while True:
            feed.changed.clear()
            online = feed.online
            if feed.newest:
                view = feed.view()
                await client.publish(f"{self._topic}/state", payloads.state_payload(view).model_dump_json())
                await client.publish(f"{self._topic}/cells", payloads.cells_payload(view).model_dump_json())
            if online != announced:
                await client.publish(
                    self._availability, "online" if online else "offline", qos=1, retain=True
                )
                announced = online
            for waiting in (feed.alert_changes, feed.recalibrations):
                while waiting:
                    event = waiting[0]
                    payload = payloads.event_payload(feed.view(), *event).model_dump_json()
                    await client.publish(f"{self._topic}/event", payload, qos=1)
                    if waiting[0] is event:  # only now is it safe with the broker
                        waiting.popleft()
            await asyncio.sleep(_SHORTEST_INTERVAL_S)
            await feed.changed.wait()
