"""bmsd replay"""

import gc
import json
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from bmsd.cli.support.options import CAPACITY_AH, CELLS, FILE, LOCAL_CONFIG, RATIO, Number
from bmsd.cli.support.table_options import state_guesses, table_options
from bmsd.errors import InputError, suggest
from bmsd.inputs.tables.hints import Hints

if TYPE_CHECKING:
    from bmsd.estimation.state import PackState
    from bmsd.inputs.tables.grid import Grid
    from bmsd.service.pack_config import PackConfig

_OBJECTS_BETWEEN_COLLECTIONS = 20_000
"""Imports and blocks of rows make many objects and next to no cycles. Python's default is 700 or 2,000."""


@click.command()
@click.argument("file", type=FILE)
@click.option(
    "--config", "config_path", type=FILE, help="The pack's config: bmsd.toml, unless --cell is given."
)
@click.option(
    "--pack", "pack_name", metavar="NAME", help="Which of the config's packs, or of an MQTT log's topics."
)
@click.option("--dbc", "dbcs", type=FILE, multiple=True, help="Find a CAN log's signals in this DBC.")
@click.option(
    "--device", "devices", metavar="NAME", multiple=True, help="A shipped device that the log holds."
)
@click.option("--cell", metavar="NAME_OR_FILE", help="A built-in chemistry or a cell profile.")
@click.option("--capacity-ah", type=CAPACITY_AH, help="The rated capacity of one cell.")
@click.option("--cells", type=CELLS, help="How many cells, where the file does not show it.")
@click.option("--strings", type=CELLS, help="How many parallel strings the cells make.")
@click.option("--initial-soc", type=RATIO, help="A guess; without one the voltage tells.")
@click.option(
    "--estimator", metavar="NAME", help="ekf (the default), aukf, coulomb, ocv, or the kind of the model."
)
@click.option("--model", type=FILE, help="A learned estimator, from `bmsd train`.")
@click.option("--state", "store", type=FILE, help="Resume from this state store, and save to it at the end.")
@click.option(
    "--step", "step_s", type=Number(0.001, 86_400), metavar="S", help="Average over S seconds a step: faster."
)
@click.option("--out", type=FILE, help="Write a CSV row for each step and cell.")
@click.option("--report", "report_path", type=FILE, help="Write an HTML page with plots and findings.")
@click.option("--json", "as_json", is_flag=True, help="Print the summary as JSON.")
@table_options
def replay(
    file: Path,
    config_path: Path | None,
    pack_name: str | None,
    dbcs: tuple[Path, ...],
    devices: tuple[str, ...],
    estimator: str | None,
    model: Path | None,
    store: Path | None,
    step_s: float | None,
    out: Path | None,
    report_path: Path | None,
    as_json: bool,
    hints: Hints,
    **flags: Any,
) -> None:
    """Run a CAN or MQTT log, a cycler's export or a spreadsheet through the engine.

    Flags override the config, and whatever is guessed about the file.
    """
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    from bmsd.cli.support.cell_files import spec_from_flags
    from bmsd.cli.support.progress import long_progress
    from bmsd.estimation.engine import ESTIMATORS, Engine
    from bmsd.estimation.soc.estimator import LEARNED
    from bmsd.inputs.mqtt.sniffing import is_mqtt_log
    from bmsd.inputs.sample_blocks import in_steps
    from bmsd.inputs.tables.cycler import pack_table, read_samples
    from bmsd.outfiles import replacing
    from bmsd.reports.html.page import kept_warnings
    from bmsd.reports.html.replay import ReplayReport
    from bmsd.reports.states_csv import StatesCsv
    from bmsd.reports.wording import as_text
    from bmsd.service import replay as replaying
    from bmsd.service.estimator_choice import with_estimator
    from bmsd.service.fallback_log import FallbackTally

    given = {name: value for name, value in flags.items() if value is not None}
    if estimator is not None and estimator not in (names := (*ESTIMATORS, *LEARNED)):
        raise InputError(f"--estimator: {estimator!r} is not valid; {suggest(estimator, names)}")
    if not (config_path or "cell" in given or dbcs or devices) and LOCAL_CONFIG.exists():
        config_path = LOCAL_CONFIG
        click.echo(f"using {LOCAL_CONFIG}", err=True)
    on_mqtt = is_mqtt_log(file)
    if on_mqtt and (dbcs or hints != Hints(positive=hints.positive)):
        raise InputError(f"{file}: is an MQTT log; leave out --dbc, and the flags that describe a table")
    grid = None if on_mqtt else _grid_unless_log(file, hints)
    if (dbcs or devices) and grid:
        raise InputError(f"{file}: is a table, not a CAN log; leave out --dbc and --device")
    if config_path and (dbcs or devices or (hints.positive and grid is None)):
        raise InputError(
            f"{config_path}: says how to read the log; change it there, "
            "and leave out --dbc, --device and --positive"
        )
    inputs, name = [file, store, model, Path(given.get("cell", file))], "replay"
    # The store is saved last, so that a run whose output fails can be repeated.
    with ExitStack() as saving, ExitStack() as stack:
        warnings = stack.enter_context(kept_warnings())
        if config_path or grid is None:
            from bmsd.service import assembly

            if config_path:
                pack, place = _choose_pack(config_path, pack_name)
                name = pack.name
            elif on_mqtt:
                from bmsd.cli.support import mqtt_packs

                pack, place = (
                    mqtt_packs.detect_pack(file, devices, pack_name, hints.positive, given),
                    str(file),
                )
            else:
                from bmsd.cli.support.detecting import detect_pack

                told = {key: given.get(key) for key in ("cell", "capacity_ah", "cells", "strings")}
                pack, place = detect_pack(file, dbcs, devices, positive=hints.positive, **told), str(file)
            if estimator in LEARNED:
                model = model or pack.model
            overruled = {"estimator": None, "model": None} if estimator or model else {}
            inputs += [config_path, *pack.files]
            pack = pack.model_copy(update=given | overruled)
            spec = assembly.pack_spec(pack, place)
            inputs.append(Path(pack.cell))
        else:
            spec = spec_from_flags(**given)
        if estimator or model:
            spec = with_estimator(spec, estimator, model, "--model")

        csv_file = out and stack.enter_context(replacing(out, keep=inputs))
        page = report_path and stack.enter_context(replacing(report_path, keep=[*inputs, out]))
        advice = "" if step_s else "--step 60 takes one step a minute, and is much faster"
        progress = stack.enter_context(long_progress(file.name, file.stat().st_size, advice))
        notes: list[str] = []
        if grid is None:
            samples = assembly.log_samples(file, on_mqtt, pack, spec, place, progress)
            samples = in_steps(samples, step_s) if step_s else samples
            report = ReplayReport(spec)
        else:
            cells_said = bool(config_path) or "cells" in given
            table, spec = pack_table(grid, spec, cells_said, bool(page), progress)
            notes = table.notes
            state_guesses(file, notes)
            report = ReplayReport(spec)
            samples = report.with_reference(read_samples(table, spec, progress, step_s))

        listeners: list[Callable[[PackState], None]] = [report.add] if page else []
        if csv_file:
            listeners.append(StatesCsv(csv_file, spec.cells).write)
        fallbacks = FallbackTally()
        if spec.model:
            listeners.append(fallbacks.add)
        engine = Engine(spec)
        if store:
            from bmsd.service.resume import resumed

            samples = saving.enter_context(resumed(store, name, engine, samples))
        figures = replaying.replay(file, samples, spec, engine, listeners)
        state_guesses(file, fallbacks.notes)
        if page:
            page.write(report.html(file, figures, notes + fallbacks.notes, warnings))
    click.echo(json.dumps(figures) if as_json else as_text(figures))


def _grid_unless_log(file: Path, hints: Hints) -> "Grid | None":
    """Looks for a table first, which spares its replay the CAN libraries."""
    from bmsd.inputs.tables.grid import Grid, NoTableError

    try:
        return Grid(file, hints)
    except NoTableError:
        from bmsd.inputs.can.logs import is_can_log

        if not is_can_log(file):
            raise
    if hints != Hints(positive=hints.positive):
        raise InputError(
            f"{file}: is a CAN log; leave out --column, --unit, --decimal, --date-order and --sheet"
        )
    return None


def _choose_pack(path: Path, name: str | None) -> tuple["PackConfig", str]:
    from bmsd.service.config import load_config

    placed = load_config(path).placed(path, name)
    if len(placed) > 1:
        names = ", ".join(pack.name for pack, _ in placed)
        raise InputError(f"{path}: has the packs {names}; choose one with --pack")
    return placed[0]
