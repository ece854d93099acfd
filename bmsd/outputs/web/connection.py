"""One client's requests, through h11. aiohttp's server would take a tenth of the daemon's memory."""

import asyncio
import logging
import re
from collections.abc import Awaitable, Callable, Mapping
from contextlib import suppress
from http import HTTPStatus
from typing import NamedTuple
from urllib.parse import unquote

import h11

log = logging.getLogger(__name__)

PATIENCE_S = 300.0
"""For the next request to come, and its reply to leave."""
MAX_HEAD_BYTES = 65_536

_READ_BYTES = 4096
_HOST_OR_QUERY = re.compile(rb"^https?://[^/]*|\?.*")
_HEADERS = {
    "Allow": "GET, HEAD",
    "Cache-Control": "no-store",
    "Content-Security-Policy": "default-src 'self'; img-src data:; base-uri 'none'; form-action 'none'",
    "X-Content-Type-Options": "nosniff",
}


class Reply(NamedTuple):
    body: bytes
    kind: str = "text/plain; charset=utf-8"
    status: HTTPStatus = HTTPStatus.OK


Route = Callable[[], Awaitable[Reply]]


async def converse(
    routes: Mapping[str, Route], reader: asyncio.StreamReader, writer: asyncio.StreamWriter
) -> None:
    """Until either side is done, or the client has gone or stalled. The caller drops the connection."""
    link = h11.Connection(h11.SERVER, MAX_HEAD_BYTES)
    writer.transport.set_write_buffer_limits(0)  # so that nothing is left to drop after `drain`
    with suppress(OSError):  # which includes a time-out
        while True:
            async with asyncio.timeout(PATIENCE_S):
                try:
                    if request := await _next_request(link, reader):
                        _send(link, writer, await _reply(routes, request), request.method != b"HEAD")
                except h11.RemoteProtocolError as error:
                    _send(link, writer, Reply(b"", status=HTTPStatus(error.error_status_hint)))
                await writer.drain()
            if not (link.our_state is link.their_state is h11.DONE):
                return
            link.start_next_cycle()


async def _next_request(link: h11.Connection, reader: asyncio.StreamReader) -> h11.Request | None:
    """Any body is passed over."""
    request = None
    while not isinstance(event := link.next_event(), h11.EndOfMessage | h11.ConnectionClosed):
        if event is h11.NEED_DATA:
            await asyncio.sleep(0)  # reading from a full buffer gives no other task a turn
            link.receive_data(await reader.read(_READ_BYTES))
        elif isinstance(event, h11.Request):
            request = event
    return request


async def _reply(routes: Mapping[str, Route], request: h11.Request) -> Reply:
    path = unquote(_HOST_OR_QUERY.sub(b"", request.target))
    if path not in routes:
        return _refusal(HTTPStatus.NOT_FOUND)
    if request.method not in (b"GET", b"HEAD"):
        return _refusal(HTTPStatus.METHOD_NOT_ALLOWED)
    try:
        return await routes[path]()
    except Exception:
        log.exception("cannot answer a request for %s", path)
        return _refusal(HTTPStatus.INTERNAL_SERVER_ERROR)


def _refusal(status: HTTPStatus) -> Reply:
    return Reply(f"{status.value}: {status.phrase}".encode(), status=status)


def _send(link: h11.Connection, writer: asyncio.StreamWriter, reply: Reply, with_body: bool = True) -> None:
    headers = _HEADERS | {"Content-Type": reply.kind, "Content-Length": str(len(reply.body))}
    head = h11.Response(status_code=reply.status, reason=reply.status.phrase, headers=list(headers.items()))
    body = h11.Data(reply.body if with_body else b"")
    writer.write(b"".join(link.send(event) for event in (head, body, h11.EndOfMessage())))
