"""The Home Assistant app: get the broker's login, find the packs, and run the daemon. No public command."""

import asyncio
import hashlib
import logging
import os
import sys
import tomllib
from collections.abc import Awaitable, Callable
from contextlib import suppress
from html import escape
from pathlib import Path
from typing import Any, TypeVar

import aiohttp
import click
from aiohttp import web
from pydantic import BaseModel, Field

from bmsd.cli import main
from bmsd.cli.support.daemon_log import set_up_for_service
from bmsd.errors import InputError
from bmsd.outfiles import replacing
from bmsd.outputs.mqtt.link import until_one_ends
from bmsd.outputs.mqtt.settings import PASSWORD_VARIABLE
from bmsd.outputs.web.server import CannotListenError
from bmsd.service.clocks import uptime_s
from bmsd.service.config import Config, read_tables
from bmsd.service.daemon import Daemon, stop_on_signal
from bmsd.validation import validate

log = logging.getLogger("bmsd.app")

_RETRY_S = 10.0
_INTERVAL_S = 10
"""A state each second would fill Home Assistant's database."""
_PASSED_HEADERS = ("Content-Type", "Cache-Control", "Content-Security-Policy", "X-Content-Type-Options")

T = TypeVar("T")
Table = dict[str, Any]


class Options(BaseModel):
    """The Supervisor has checked them against config.yaml."""

    chemistry: str
    capacity_ah: float
    topic: str | None = None
    cells: int | None = None
    positive: str | None = None
    search_again: bool = False

    def search_flags(self) -> list[str]:
        flags = {"cell": self.chemistry, "topic": self.topic, "cells": self.cells, "positive": self.positive}
        return [f"--{flag}={value}" for flag, value in flags.items() if value]


class _Broker(BaseModel):
    host: str
    port: int
    tls: bool = Field(default=False, validation_alias="ssl")
    username: str | None = None
    password: str | None = None


class Ingress:
    """The daemon's page for Home Assistant alone, which checks the login. Until then, what is awaited."""

    def __init__(self, session: aiohttp.ClientSession, gateway: str) -> None:
        self._session, self._gateway = session, gateway
        self.daemon_url: str | None = None
        self.news = "Starting. The search for a battery takes up to 70 seconds."

    async def handle(self, request: web.Request) -> web.Response:
        if request.remote != self._gateway:
            raise web.HTTPForbidden
        if self.daemon_url:
            try:
                async with self._session.get(self.daemon_url + request.rel_url.raw_path) as answer:
                    headers = {
                        name: answer.headers[name] for name in _PASSED_HEADERS if name in answer.headers
                    }
                    return web.Response(body=await answer.read(), status=answer.status, headers=headers)
            except (aiohttp.ClientError, TimeoutError):
                raise web.HTTPBadGateway from None
        if request.path != "/":
            raise web.HTTPServiceUnavailable
        page = (
            '<!doctype html><meta http-equiv="refresh" content="5"><title>bmsd</title>'
            '<meta name="color-scheme" content="light dark">'
            '<p style="font: 16px/1.5 sans-serif; margin: 2em; white-space: pre-wrap">'
        )
        return web.Response(text=page + escape(self.news), content_type="text/html")


class App:
    def __init__(
        self, data: Path, own_config: Path, supervisor: str, session: aiohttp.ClientSession, ingress: Ingress
    ) -> None:
        self._data, self._own_config = data, own_config
        self._supervisor, self._session, self._ingress = supervisor, session, ingress

    async def config(self) -> Config:
        is_own = self._own_config.exists()
        tables = read_tables(self._own_config) if is_own else {}
        mqtt = tables.get("mqtt", {})
        if isinstance(mqtt, dict) and "host" not in mqtt:
            broker = await self._until_it_works(self._broker)
            tables["mqtt"] = {"interval_s": _INTERVAL_S} | mqtt | broker
        if not is_own:
            tables["pack"] = await self._packs(tables["mqtt"])
        tables.setdefault("http", {"listen": "127.0.0.1:0"})
        return validate(Config, tables, self._own_config if is_own else Path("the app's options"))

    async def _until_it_works(self, attempt: Callable[[], Awaitable[T]]) -> T:
        """The broker and the BMS's bridge are apps too, and may start later."""
        while True:
            try:
                return await attempt()
            except InputError as error:
                if (news := f"{error}\nbmsd keeps trying.") != self._ingress.news:
                    log.warning("%s", news)
                self._ingress.news = news
            await asyncio.sleep(_RETRY_S)

    async def _broker(self) -> Table:
        login = {"Authorization": f"Bearer {os.environ.get('SUPERVISOR_TOKEN', '')}"}
        try:
            async with self._session.get(f"{self._supervisor}/services/mqtt", headers=login) as answer:
                return _Broker.model_validate((await answer.json())["data"]).model_dump(exclude_none=True)
        except (aiohttp.ClientError, TimeoutError, ValueError, LookupError, TypeError):
            raise InputError(
                "Home Assistant names no MQTT broker. Start the Mosquitto broker app, or give [mqtt] a host "
                "in your own bmsd.toml."
            ) from None

    async def _packs(self, broker: Table) -> list[Table]:
        """What was found is kept, so that a pack's name and its current's sign outlast a restart."""
        path = self._data / "options.json"
        try:
            options = Options.model_validate_json(path.read_bytes())
        except (OSError, ValueError):
            raise InputError(f"{path}: set chemistry and capacity_ah on the Configuration tab") from None
        found = self._data / "found.toml"
        heading = f"# search {hashlib.sha256(str(options.search_flags()).encode()).hexdigest()[:16]}\n"
        text = ""
        with suppress(OSError, ValueError):
            tomllib.loads(kept := found.read_text("utf-8"))
            text = kept.removeprefix(heading) if kept.startswith(heading) else ""
        if options.search_again or not text:
            text = await self._until_it_works(lambda: _search(broker, options))
            with replacing(found) as file:
                file.write(heading + text)
        log.info("what was found, as a bmsd.toml; the capacity is always the option's:\n%s", text)
        return [pack | {"capacity_ah": options.capacity_ah} for pack in tomllib.loads(text)["pack"]]


async def _search(broker: Table, options: Options) -> str:
    """The packs of the config that `bmsd init` writes."""
    flags = [f"--mqtt={broker['host']}:{broker['port']}", f"--capacity-ah={options.capacity_ah}", "--out=-"]
    flags += ["--tls"] * broker["tls"] + [f"--username={broker.get('username')}"] * ("username" in broker)
    init = await asyncio.create_subprocess_exec(
        *(sys.executable, "-m", "bmsd", "init", *flags, *options.search_flags()),
        stdin=asyncio.subprocess.DEVNULL,
        stdout=asyncio.subprocess.PIPE,
        stderr=asyncio.subprocess.PIPE,
        env=os.environ | {PASSWORD_VARIABLE: broker.get("password", "")},
    )
    try:
        text, said = (output.decode(errors="replace") for output in await init.communicate())
    finally:
        if init.returncode is None:
            init.kill()
            await init.wait()
    if init.returncode:
        raise InputError(said.strip())
    log.info("%s", said.strip())
    return text.partition("\n[mqtt]\n")[0]


async def _serve(data: Path, own_config: Path, supervisor: str, listen: str, gateway: str) -> None:
    stop = stop_on_signal()
    async with aiohttp.ClientSession(timeout=aiohttp.ClientTimeout(total=30)) as session:
        ingress, application = Ingress(session, gateway), web.Application()
        application.router.add_get("/{path:.*}", ingress.handle)
        runner = web.AppRunner(application, access_log=None, shutdown_timeout=1)
        await runner.setup()
        try:
            host, port = listen.rsplit(":", 1)
            await web.TCPSite(runner, host, int(port)).start()
            finding = asyncio.create_task(App(data, own_config, supervisor, session, ingress).config())
            await until_one_ends(finding, stop.wait())
            if stop.is_set():
                return
            store = (config := finding.result()).state.file or data / "state.db"
            async with Daemon(config, str(own_config), store=store).running() as ingress.daemon_url:
                await stop.wait()
        finally:
            await runner.cleanup()


@click.command()
@click.option("--data", type=Path, default="/data")
@click.option("--own-config", type=Path, default="/config/bmsd.toml")
@click.option("--supervisor", default="http://supervisor")
@click.option("--listen", default="0.0.0.0:8099", help="Where ingress expects the page.")
@click.option("--gateway", default="172.30.32.2", help="The one address that may ask for it.")
def app(**places: Any) -> None:
    """The defaults are those of an app's container."""
    set_up_for_service(uptime_s)
    try:
        asyncio.run(_serve(**places))
    except CannotListenError as error:
        raise InputError(f"{places['own_config']}: http.listen: {error}; choose another") from None


if __name__ == "__main__":
    main(app)
