"""The HTTP server: the status page, its JSON, /metrics and /healthz. It answers only GET and HEAD."""

import asyncio
import json
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import asynccontextmanager
from functools import cache
from importlib.resources import files
from typing import TypeVar

from bmsd.outputs import payloads
from bmsd.outputs.feed import Feed
from bmsd.outputs.history import Point
from bmsd.outputs.view import View
from bmsd.outputs.web import api
from bmsd.outputs.web.connection import Reply, Route, converse
from bmsd.outputs.web.prometheus import exposition
from bmsd.outputs.web.settings import HttpSettings

MAX_CLIENTS = 200
"""The oldest gives way, so that idle ones use up neither these nor the files that the store needs."""

_METRICS_TYPE = "text/plain; version=0.0.4; charset=utf-8"
_JSON_TYPE = "application/json"
_PAGE_TYPES = {"html": "text/html", "css": "text/css", "js": "text/javascript"}

T = TypeVar("T")


class CannotListenError(Exception):
    pass


def _routes(feeds: Sequence[Feed]) -> dict[str, Route]:
    rendering = asyncio.Lock()

    def rendered(render: Callable[[T], str | bytes], content: Callable[[], T], kind: str) -> Route:
        async def reply() -> Reply:
            # In a thread, and one at a time: a thousand cells must not hold up the engine.
            async with rendering:
                body = await asyncio.to_thread(render, content())
            return Reply(body.encode() if isinstance(body, str) else body, kind)

        return reply

    def views() -> list[View]:
        return [feed.view() for feed in feeds]

    def histories() -> dict[str, list[Point]]:
        return {feed.name: list(feed.history.points) for feed in feeds}

    routes = {
        "/metrics": rendered(exposition, views, _METRICS_TYPE),
        # Liveness only: restarting the daemon mends neither a sleeping bus nor a lost broker.
        "/healthz": _fixed(Reply(b"ok\n")),
        "/api/state": rendered(api.state, views, _JSON_TYPE),
        "/api/history": rendered(api.history, histories, _JSON_TYPE),
        "/api/schema": rendered(json.dumps, cache(payloads.schema), _JSON_TYPE),
    }
    for file in files("bmsd.outputs.web.page").iterdir():
        if kind := _PAGE_TYPES.get(file.name.rpartition(".")[2]):
            route = "/" if file.name == "index.html" else f"/page/{file.name}"
            routes[route] = _fixed(Reply(file.read_bytes(), f"{kind}; charset=utf-8"))
    return routes


def _fixed(reply: Reply) -> Route:
    return lambda: asyncio.sleep(0, reply)


@asynccontextmanager
async def serving(settings: HttpSettings, feeds: Sequence[Feed]) -> AsyncIterator[str]:
    """Yields the server's URL."""
    routes, clients = _routes(feeds), list[asyncio.Task[None]]()

    def accept(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        clients.append(client := asyncio.create_task(converse(routes, reader, writer)))
        client.add_done_callback(clients.remove)
        client.add_done_callback(lambda _: writer.transport.abort())
        for oldest in clients[:-MAX_CLIENTS]:
            oldest.cancel()

    host, port = settings.listen.rsplit(":", 1)
    try:
        server = await asyncio.start_server(accept, host.strip("[]"), int(port))
    except (OSError, UnicodeError) as error:
        cause = str(getattr(error, "strerror", None) or error).rpartition(": ")[2]
        raise CannotListenError(f"cannot listen on {settings.listen} ({cause})") from None
    try:
        yield f"http://{host}:{server.sockets[0].getsockname()[1]}"
    finally:
        server.close()
        await asyncio.gather(*(client for client in clients if client.cancel()), return_exceptions=True)
