"""The HTTP server: /metrics and /healthz."""

import asyncio
import re
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager

from aiohttp import web
from pydantic import field_validator

from bmsd.outputs.feed import Feed
from bmsd.outputs.prometheus import exposition
from bmsd.validation import Section

_ADDRESS = re.compile(r"(?:\[(?P<ipv6>[\w:.%]+)\]|(?P<host>[\w.-]+)):(?P<port>\d{1,5})", re.ASCII)
_METRICS_TYPE = "text/plain; version=0.0.4; charset=utf-8"


class HttpSettings(Section):
    listen: str = "127.0.0.1:9470"

    @field_validator("listen")
    @classmethod
    def _is_an_address(cls, listen: str) -> str:
        match = _ADDRESS.fullmatch(listen)
        if not match or int(match["port"]) > 65535:
            raise ValueError(f'{listen!r} is not an address and a port; write it like "127.0.0.1:9470"')
        return listen


class CannotListenError(Exception):
    pass


@asynccontextmanager
async def serving(settings: HttpSettings, feeds: Sequence[Feed]) -> AsyncIterator[str]:
    """Yields the server's URL."""

    async def metrics(_: web.Request) -> web.Response:
        body = await asyncio.to_thread(exposition, [feed.view() for feed in feeds])
        return web.Response(body=body, headers={"Content-Type": _METRICS_TYPE})

    async def health(_: web.Request) -> web.Response:
        """Liveness only: restarting the daemon mends neither a sleeping bus nor a lost broker."""
        return web.Response(text="ok\n")

    application = web.Application()
    application.add_routes([web.get("/metrics", metrics), web.get("/healthz", health)])
    runner = web.AppRunner(application, access_log=None, shutdown_timeout=1)
    await runner.setup()
    try:
        host, port = settings.listen.rsplit(":", 1)
        try:
            await web.TCPSite(runner, host.strip("[]"), int(port)).start()
        except (OSError, UnicodeError) as error:
            cause = str(getattr(error, "strerror", None) or error).rpartition(": ")[2]
            raise CannotListenError(f"cannot listen on {settings.listen} ({cause})") from None
        yield f"http://{host}:{runner.addresses[0][1]}"
    finally:
        await runner.cleanup()
