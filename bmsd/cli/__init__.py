"""The command line. Each command imports what it needs when it runs, so that the others start quickly."""

import gc
import io
import logging
import sys
from importlib import import_module

import click

from bmsd import __version__
from bmsd.errors import InputError

COMMANDS = (
    "check",
    "compare",
    "demo",
    "fit",
    "init",
    "replay",
    "run",
    "simulate",
    "state",
    "status",
    "train",
)


class _Commands(click.Group):
    """Each is in the module of its own name."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        return getattr(import_module(f"bmsd.cli.{cmd_name}"), cmd_name) if cmd_name in COMMANDS else None


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="bmsd")
def commands() -> None:
    """A battery gauge: the state of charge and health of a pack on MQTT, Bluetooth or CAN."""


class _StandardError(logging.Handler):
    """Looks stderr up for each line, as a progress bar or a live table redirects it while it shows."""

    def emit(self, record: logging.LogRecord) -> None:
        print(f"{record.levelname.lower()}: {self.format(record)}", file=sys.stderr, flush=True)


def main(command: click.Command = commands) -> None:
    # python-can would load asammdf and pandas into every command; the MF4 reader lifts this.
    sys.modules.setdefault("asammdf", None)  # type: ignore[arg-type]
    if isinstance(sys.stdout, io.TextIOWrapper):  # a service's locale may have no ° or ±
        sys.stdout.reconfigure(errors="replace")
    logging.basicConfig(level=logging.WARNING, format="%(message)s", handlers=[_StandardError()])
    # These libraries log, on every retry, what bmsd reports once in its own words.
    for library in ("can", "cantools", "mqtt"):
        logging.getLogger(library).setLevel(logging.CRITICAL)
    try:
        command(prog_name="bmsd")
    except InputError as error:
        for line in str(error).splitlines():
            print(f"error: {line}", file=sys.stderr)
        sys.exit(2)
    finally:
        gc.freeze()  # or the interpreter would walk all the libraries' objects on its way out
