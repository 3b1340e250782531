"""Subscribes to an MQTT broker, in a session that the broker keeps while the feed is away. Needs the extra `mqtt`."""

import asyncio
import logging
import secrets
import ssl
from urllib.parse import unquote, urlsplit

import aiomqtt

from clients.feeds.feed import Complain
from clients.feeds.spool import Delivery, Spool
from clients.transport import backoff
from sim_core.errors import InputError

_log = logging.getLogger(__name__)
_QUIET = logging.getLogger(f"{__name__}.client")
_QUIET.disabled = True
_KEEPALIVE_S = 30


class Subscription:
    def __init__(self, address: str) -> None:
        """The path is the topic filter, by default `#`."""
        scheme, _, rest = address.partition("://")
        host, _, topic = rest.partition("/")
        self._secure, self._filter = scheme.lower() == "mqtts", unquote(topic) or "#"
        try:
            self._broker = urlsplit(f"//{host}")
            self._port = self._broker.port or (8883 if self._secure else 1883)
            self._host = (self._broker.hostname or "").encode("idna").decode()
            aiomqtt.Wildcard(self._filter)
        except ValueError:
            self._host = ""
        if not self._host:
            raise InputError("SOURCE: write a broker and a topic filter like mqtt://user:password@host:1883/counts/#")
        self._name = f"{scheme}://{host.rpartition('@')[2]}"

    async def run(self, spool: Spool, complain: Complain) -> None:
        pauses = backoff()
        spool.finish({}, {"client": spool.notes.get("client") or f"adhocsim{secrets.token_hex(7)}"})
        while True:
            try:
                async with self._client(spool) as client, asyncio.TaskGroup() as tasks:
                    tasks.create_task(client.messages.__anext__())  # No message comes this way, but a break does.
                    [granted] = await client.subscribe(self._filter, qos=1)
                    if getattr(granted, "is_failure", False):
                        raise aiomqtt.MqttError(f"it refuses a subscription to {self._filter!r}")
                    _log.info("Subscribed to %s/%s.", self._name, self._filter)
                    pauses = backoff()
            except* aiomqtt.MqttError as errors:
                error = errors.exceptions[0]
                complain(f"The broker {self._name} cannot be used: {error.__cause__ or error}")
            await asyncio.sleep(next(pauses))

    def _client(self, spool: Spool) -> aiomqtt.Client:
        deliver = self._delivery

        class Spooled(asyncio.Queue[aiomqtt.Message]):
            """A message is acknowledged as soon as it has been queued, so by then it must be on disk."""

            def put_nowait(self, message: aiomqtt.Message) -> None:
                spool.add(deliver(message))

        return aiomqtt.Client(
            self._host,
            self._port,
            username=self._broker.username and unquote(self._broker.username),
            password=self._broker.password and unquote(self._broker.password),
            identifier=spool.notes["client"],
            clean_session=False,
            keepalive=_KEEPALIVE_S,
            tls_context=ssl.create_default_context() if self._secure else None,
            queue_type=Spooled,
            logger=_QUIET,
        )

    def _delivery(self, message: aiomqtt.Message) -> Delivery:
        """A detector that nothing else names is the level of the topic at the filter's first `+`, or else the last."""
        levels = message.topic.value.split("/")
        wanted = self._filter.split("/")[2 * self._filter.startswith("$share/") :]
        level = next((level for level, want in zip(levels, wanted, strict=False) if want == "+"), levels[-1])
        return Delivery(f"topic {message.topic.value[:200]!r}", message.payload, f"{level}.json")
