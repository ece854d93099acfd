"""bmsd init"""

import shlex
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click
from click.core import ParameterSource

from bmsd.cli.support.mqtt_options import LOGIN_FLAGS, broker_table, login_options
from bmsd.cli.support.options import CAPACITY_AH, CELLS, FILE, LOCAL_CONFIG, Number
from bmsd.errors import InputError

if TYPE_CHECKING:
    from bmsd.inputs.can.detection.traffic import Traffic

_CAN_FLAGS = ("dbcs", "channel", "interface", "bitrate", "listen_only", "poll")
_NOT_FOR_BLUETOOTH = ("log", "devices", "topics", "seconds", "positive")


@click.command()
@click.option("--mqtt", metavar="HOST[:PORT]", help="The broker to find packs on, and to publish to.")
@click.option("--topic", "topics", multiple=True, help="Take only the pack at this topic. May be repeated.")
@login_options
@click.option("--bluetooth", is_flag=True, help="List the BMSs in range, and read one. Needs Python 3.12.")
@click.option("--address", "addresses", multiple=True, help="Which of them, if several. May be repeated.")
@click.option("--dbc", "dbcs", type=FILE, multiple=True, help="The BMS's DBC. May be repeated.")
@click.option("--device", "devices", metavar="NAME", multiple=True, help="A shipped BMS, sensor or bridge.")
@click.option("--log", type=FILE, help="A recording of the bus or broker, best with a load that changes.")
@click.option("--channel", help="The bus to listen to, such as can0; or which of the log's.")
@click.option("--interface", default="socketcan", help="python-can's name for the adapter: socketcan.")
@click.option("--bitrate", type=click.IntRange(1), help="For adapters that take one: the device's.")
@click.option(
    "--listen-only/--no-listen-only",
    default=None,
    help="Whether the adapter stays off the wire: yes, unless it polls or the device needs a partner.",
)
@click.option(
    "--seconds",
    type=Number(0, 600),
    default=10,
    help="How long to listen: 10 on CAN, where 0 is not at all, and 12 to 70 on MQTT.",
)
@click.option("--poll", is_flag=True, help="Send the device's requests, now and in the config.")
@click.option("--cell", metavar="NAME_OR_FILE", help="A built-in chemistry or a cell profile.")
@click.option("--capacity-ah", type=CAPACITY_AH, help="The rated capacity.")
@click.option("--cells", type=CELLS, help="How many cells there are, where the bus does not tell.")
@click.option("--strings", type=CELLS, help="How many strings are in parallel behind the current sensor.")
@click.option("--positive", type=click.Choice(["charge", "discharge"]), help="What a positive current is.")
@click.option("--name", default="battery", help="The pack's name in topics and metrics: battery.")
@click.option(
    "--out", type=FILE, default="bmsd.toml", help="The config to write: bmsd.toml, or - for stdout."
)
@click.option("--force", is_flag=True, help="Replace that file if it exists.")
@click.pass_context
def init(ctx: click.Context, /, mqtt: str | None, out: Path, force: bool, **flags: Any) -> None:
    """Write a config from a broker, Bluetooth, a DBC, a log or the live bus.

    With --mqtt it finds the packs that other programs have put there. On CAN, with no DBC, it recognises a
    shipped device by its traffic. It listens to the bus if given --channel, or neither --dbc nor --log.
    """
    from bmsd.inputs.mqtt.sniffing import is_mqtt_log
    from bmsd.outfiles import replacing

    to_stdout = str(out) == "-"
    if out.is_file() and not (force or to_stdout):
        raise InputError(f"{out}: exists already; replace it with --force, or choose another with --out")
    given = {name for name in flags if ctx.get_parameter_source(name) is not ParameterSource.DEFAULT}
    on_bluetooth = not given.isdisjoint(("bluetooth", "addresses"))
    on_mqtt = not on_bluetooth and (mqtt is not None or bool(flags["log"] and is_mqtt_log(flags["log"])))
    unused = {
        "is for CAN; leave it out": _CAN_FLAGS if on_mqtt or on_bluetooth else (),
        "has no use with Bluetooth; leave it out": _NOT_FOR_BLUETOOTH if on_bluetooth else (),
        "needs --mqtt": (*(LOGIN_FLAGS if mqtt is None else ()), *(() if on_mqtt else ("topics",))),
    }
    for param in ctx.command.params:
        for problem, names in unused.items():
            if param.name in given and param.name in names:
                raise InputError(f"{param.opts[0]}: {problem}")
    login = {name: flags.pop(name) for name in LOGIN_FLAGS}
    keep = [*flags["dbcs"], flags["log"], flags["cell"] and Path(flags["cell"]), login["password_file"]]

    as_written = partial(_as_seen_from, Path.cwd() if to_stdout else out.resolve().parent, absolute=to_stdout)
    if on_mqtt or on_bluetooth:
        broker = None if mqtt is None else broker_table(mqtt, login)
        text = _slow_config(
            broker, {name: flags[name] for name in given - login.keys()}, as_written, to_stdout
        )
    else:
        del flags["topics"], flags["bluetooth"], flags["addresses"]
        text = _can_config(as_written, to_stdout, **flags)
    if to_stdout:
        click.echo(text, nl=False)
        return
    with replacing(out, keep=keep) as file:
        file.write(text)
    flag = "" if out == LOCAL_CONFIG else f" --config {shlex.quote(str(out))}"
    click.echo(f"wrote {out}. Next: bmsd check{flag}, then bmsd run{flag}")


def _slow_config(
    broker: dict[str, Any] | None, given: dict[str, Any], as_written: Callable[[Path], str], to_stdout: bool
) -> str:
    from bmsd.cli.support import bluetooth_packs, slow_init
    from bmsd.inputs.slow.sizing import Told

    told = Told(*map(given.get, Told._fields))
    devices, topics = given.get("devices", ()), given.get("topics", ())
    if given.keys() & {"bluetooth", "addresses"}:
        drafts = bluetooth_packs.from_bluetooth(given.get("addresses", ()), told)
    else:
        drafts = slow_init.from_mqtt(broker, given.get("log"), devices, topics, told, given.get("seconds"))
    name, capacity_ah = given.get("name"), given.get("capacity_ah")
    return slow_init.config_text(drafts, broker, name, told.cell, capacity_ah, as_written, to_stdout)


def _can_config(
    as_written: Callable[[Path], str],
    to_stdout: bool,
    log: Path | None,
    channel: str | None,
    interface: str,
    bitrate: int | None,
    listen_only: bool | None,
    seconds: float,
    poll: bool,
    cell: str | None,
    capacity_ah: float | None,
    name: str,
    **flags: Any,
) -> str:
    from bmsd.cli.support import can_adapter, detecting, questions
    from bmsd.inputs.can.detection.config_text import config_text
    from bmsd.inputs.can.detection.pack import detect

    told = detecting.told(**flags)
    bus: dict[str, Any] = {"interface": interface, "channel": channel or "can0"}
    bus |= {key: value for key, value in (("bitrate", bitrate), ("poll", poll)) if value}
    heard: Traffic | None
    if log:
        bus["channel"], heard, found = detecting.detect_in_log(told, log, channel)
    else:
        listens = seconds and (channel or not told.dbcs)
        heard = can_adapter.listen(bus, told.devices, listen_only, seconds) if listens else None
        found = detect(told, heard)
    if found.must_be_asked and not poll:
        found.doubts.append(
            "this BMS gives its cells only when asked; unless something else asks, add --poll"
        )
    source = f"read {heard}" if heard else "no traffic to test this against; --log or --channel gives some"
    questions.report(source, found, cell, to_stderr=to_stdout)

    pack: dict[str, Any] = {"name": name} | questions.complete(
        found, cell, capacity_ah, asks=sys.stdin.isatty(), proposes=True
    )
    can_adapter.complete(bus, found.devices, listen_only)
    pack |= detecting.tables(found, told, bus)
    detecting.validated(pack)
    if found.uses_dbcs:
        paths = [as_written(path) for path in told.dbcs]
        pack["can"]["dbc"] = paths[0] if len(paths) == 1 else paths
    if questions.is_file_name(pack["cell"]):
        pack["cell"] = as_written(Path(pack["cell"]))
    return config_text(pack, found)


def _as_seen_from(folder: Path, path: Path, absolute: bool) -> str:
    path = path.resolve()
    return str(path.relative_to(folder) if path.is_relative_to(folder) and not absolute else path)
