"""bmsd run"""

import gc
import os
from importlib import import_module
from pathlib import Path

import click

from bmsd.cli.support.options import config_option
from bmsd.errors import InputError


@click.command()
@config_option
def run(config_path: Path) -> None:
    """Watch the configured packs and publish their state.

    It runs until SIGTERM or Ctrl-C.
    """
    _share_one_heap()
    import asyncio

    from bmsd.cli.support.daemon_log import set_up_for_service
    from bmsd.outputs.web.server import CannotListenError
    from bmsd.service.clocks import uptime_s
    from bmsd.service.config import load_config
    from bmsd.service.daemon import Daemon, stop_on_signal

    async def serve() -> None:
        stop = stop_on_signal()
        config = load_config(config_path)
        if config.signalk:
            _import_aiohttp_lightly()
        async with Daemon(config, str(config_path), store=config.state.store_path(config_path)).running():
            gc.collect()
            gc.freeze()  # or each full collection would walk the libraries, and hold up a tick
            await stop.wait()

    set_up_for_service(uptime_s)
    try:
        asyncio.run(serve())
    except CannotListenError as error:
        raise InputError(
            f"{config_path}: http.listen: {error}; stop what uses it, or choose another"
        ) from None


def _share_one_heap() -> None:
    """glibc gives each thread a heap that keeps what is freed, though only one of them runs at a time."""
    import ctypes

    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
        m_arena_max = -8
        mallopt(m_arena_max, 1)


def _import_aiohttp_lightly() -> None:
    """Its import loads the system's certificates twice, which only https needs."""
    certificates = os.environ.get("SSL_CERT_FILE")
    os.environ["SSL_CERT_FILE"] = os.devnull
    import_module("aiohttp")
    if certificates is None:
        del os.environ["SSL_CERT_FILE"]
    else:
        os.environ["SSL_CERT_FILE"] = certificates
