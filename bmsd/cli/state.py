"""bmsd state"""

import logging
import math
from collections.abc import Callable, Iterator
from datetime import datetime
from functools import wraps
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from bmsd.cli.support.options import CELLS, FILE, RATIO, config_option
from bmsd.error_bar import ERROR_BAR_MEANING, with_error_bar

if TYPE_CHECKING:
    from bmsd.estimation.state import PackState
    from bmsd.service.store_editor import StoreEditor
    from bmsd.store.record import Record

_HISTORY_LINES = 12


@click.group()
def state() -> None:
    """Show, move or correct what the daemon has learned.

    Stop the daemon before import, set-soc and reset-cell.
    """


def _on_the_store(command: Callable[..., None]) -> Callable[..., None]:
    @config_option
    @click.option("--pack", help="The pack's name, where there are several.")
    @wraps(command)
    def with_upkeep(config_path: Path, pack: str | None, **arguments: Any) -> None:
        from bmsd.service.store_editor import StoreEditor

        logging.getLogger("bmsd.store").setLevel(logging.INFO)
        command(StoreEditor(config_path, pack), **arguments)

    return with_upkeep


@state.command()
@_on_the_store
def show(editor: "StoreEditor") -> None:
    """Show what is stored."""
    records = editor.records()
    click.echo(f"store: {editor.path}")
    for name, record in records.items():
        click.echo(f"\n{name}: saved {_time(record.notes.saved.time)}")
        pack = editor.state(name, record)
        for line in _describe(record, pack) if pack else ["not in the config"]:
            click.echo(f"  {line}".rstrip())


@state.command()
@_on_the_store
@click.option("--out", type=FILE, help="The JSON file to write; standard output without it.")
def export(editor: "StoreEditor", out: Path | None) -> None:
    """Write what is stored as JSON."""
    from bmsd.outfiles import replacing
    from bmsd.store import portable

    text = portable.dump(editor.records())
    if out is None:
        click.echo(text, nl=False)
        return
    with replacing(out, keep=editor.files) as file:
        file.write(text)


@state.command("export-profile")
@_on_the_store
@click.option("--out", type=FILE, required=True, help="The cell profile to write.")
def export_profile(editor: "StoreEditor", out: Path) -> None:
    """Write what was learned as a cell profile, for another pack of the same cells."""
    from bmsd.cell.profile import dump_profile
    from bmsd.outfiles import replacing

    text = dump_profile(editor.learned_profile())
    with replacing(out, keep=editor.files) as file:
        file.write(text)
    click.echo(f"wrote {out}")


@state.command("import")
@_on_the_store
@click.argument("file", type=FILE)
def import_(editor: "StoreEditor", file: Path) -> None:
    """Replace what is stored by an exported FILE."""
    click.echo(f"imported {', '.join(editor.import_from(file))} into {editor.path}")


@state.command("set-soc")
@_on_the_store
@click.argument("soc", type=RATIO)
@click.option("--cell", type=CELLS, help="Only this cell, counted from 1.")
def set_soc(editor: "StoreEditor", soc: float, cell: int | None) -> None:
    """Set the SOC, as 0.8 or 80%. The voltage can still overrule it."""
    name = editor.set_soc(soc, cell)
    click.echo(f"{name}: set {f'cell {cell}' if cell else 'every cell'} to {100 * soc:g} %")


@state.command("reset-cell")
@_on_the_store
@click.argument("cell", type=CELLS)
def reset_cell(editor: "StoreEditor", cell: int) -> None:
    """Forget a replaced CELL, counted from 1."""
    click.echo(f"{editor.reset_cell(cell)}: forgot what was learned about cell {cell}")


def _time(time: datetime) -> str:
    return time.isoformat(" ", "seconds")


def _figure(value: float, digits: int, unit: str = "") -> str:
    return f"{value:.{digits}f} {unit}".rstrip() if math.isfinite(value) else "unknown"


def _last_soc(record: "Record", pack: "PackState") -> str:
    if last := record.notes.last_soc:
        return f"{100 * last.soc:.1f} % at {_time(last.time)}"
    if record.notes.recording_end and math.isfinite(pack.soc):  # whose clock need not tell the date
        return f"{100 * pack.soc:.1f} % at the end of the replayed file"
    return "unknown"


def _describe(record: "Record", pack: "PackState") -> Iterator[str]:
    from bmsd.estimation.state import cell_label

    totals, cells = pack.totals, pack.cells
    yield f"last known SOC  {_last_soc(record, pack)}"
    yield f"SOH             {_figure(100 * pack.soh, 1, '%')}"
    for way in ("charged", "discharged"):
        charge_ah, energy_wh = getattr(totals, f"{way}_ah"), getattr(totals, f"{way}_wh")
        yield f"{way:16}{_figure(charge_ah, 3, 'Ah')}, {_figure(energy_wh, 1, 'Wh')}"

    yield f"full cycles     {_figure(totals.equivalent_cycles, 2)}"
    columns = {
        "SOC %": list(map(with_error_bar, 100 * cells.soc, 100 * cells.soc_std)),
        "capacity Ah": list(map(with_error_bar, cells.capacity_ah, cells.capacity_std_ah)),
        "SOH %": [_figure(100 * soh, 1) for soh in cells.soh],
        "mOhm": [_figure(1000 * ohm, 3) for ohm in cells.resistance_ohm],
    }
    yield ""
    yield "cell" + "".join(f"{title:>15}" for title in columns)
    for n in range(len(cells.soc)):
        yield f"{cell_label(pack.mode, n + 1):>4}" + "".join(f"{texts[n]:>15}" for texts in columns.values())
    yield f"{ERROR_BAR_MEANING}."
    entries = [entry for entry in record.history if any(entry.capacity_ah)]
    if entries:
        yield ""
        yield "capacity history, lowest to highest cell:"
    for entry in entries[:: -math.ceil(len(entries) / _HISTORY_LINES) or -1][::-1]:
        known_ah = [value for value in entry.capacity_ah if value]
        yield (
            f"{entry.time:%Y-%m-%d}  {entry.equivalent_cycles:7.1f} cycles  "
            f"{min(known_ah):g} to {max(known_ah):g} Ah"
        )
