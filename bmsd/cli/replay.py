"""bmsd replay"""

import json
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from bmsd.cli.options import CAPACITY_AH, FILE, RATIO
from bmsd.errors import InputError, located, suggest

if TYPE_CHECKING:
    from bmsd.estimation.spec import PackSpec
    from bmsd.service.pack_config import PackConfig


@click.command()
@click.argument("file", type=FILE)
@click.option("--config", "config_path", type=FILE, help="The pack's config; a CAN log needs one.")
@click.option("--pack", "pack_name", metavar="NAME", help="Which of the config's packs, if it has several.")
@click.option("--cell", metavar="NAME_OR_FILE", help="A built-in chemistry or a cell profile.")
@click.option("--capacity-ah", type=CAPACITY_AH, help="The rated capacity.")
@click.option("--initial-soc", type=RATIO, help="A guess; without one the voltage tells.")
@click.option("--estimator", metavar="NAME", help="ekf (the default), aukf, coulomb or ocv.")
@click.option("--out", type=FILE, help="Write a CSV row for each step and cell.")
@click.option("--json", "as_json", is_flag=True, help="Print the summary as JSON.")
def replay(
    file: Path,
    config_path: Path | None,
    pack_name: str | None,
    out: Path | None,
    as_json: bool,
    **flags: Any,
) -> None:
    """Run a CAN log or a cycler's CSV through the engine.

    Flags override the config.
    """
    from bmsd.canbus.logs import is_can_log
    from bmsd.cli.progress import progress_bar
    from bmsd.estimation.engine import ESTIMATORS
    from bmsd.outfiles import replacing
    from bmsd.records.cycler import read_samples
    from bmsd.records.states_csv import StatesCsv
    from bmsd.service import assembly
    from bmsd.service import replay as replaying

    given = {name: value for name, value in flags.items() if value is not None}
    if "estimator" in given and given["estimator"] not in ESTIMATORS:
        raise InputError(
            f"--estimator: {given['estimator']!r} is not valid; {suggest(given['estimator'], ESTIMATORS)}"
        )
    if file.exists() and not file.is_file():
        raise InputError(
            f"{file}: is a pipe or a device, and replay reads its start twice; save it to a file"
        )
    from_bus = is_can_log(file)
    inputs = [file, Path(given.get("cell", file))]
    if config_path:
        pack, place = _choose_pack(config_path, pack_name)
        pack = pack.model_copy(update=given)
        spec = assembly.pack_spec(pack, place)
        inputs += [config_path, pack.can.dbc, Path(pack.cell)]
    elif from_bus:
        raise InputError(f"{file}: a CAN log needs its DBC and signal names; give them with --config")
    else:
        spec = _spec_from_flags(**given)

    with ExitStack() as stack:
        table = StatesCsv(stack.enter_context(replacing(out, keep=inputs))) if out else None
        progress = stack.enter_context(
            progress_bar(file.name, file.stat().st_size if file.exists() else None)
        )
        if from_bus:
            samples = replaying.log_samples(
                file, assembly.pack_decoder(pack, spec, place), pack.can.channel, progress
            )
        else:
            spec = replace(spec, cells=1)
            samples = read_samples(file, spec.max_current_a, progress)
        figures = replaying.replay(file, samples, spec, table)
    click.echo(json.dumps(figures) if as_json else _in_words(figures))


def _choose_pack(path: Path, name: str | None) -> tuple["PackConfig", str]:
    from bmsd.service.config import load_config

    packs = load_config(path).pack
    names = [pack.name for pack in packs]
    if name is None and len(packs) > 1:
        raise InputError(f"{path}: has the packs {', '.join(names)}; choose one with --pack")
    if name is not None and name not in names:
        raise InputError(f"{path}: has no pack {name!r}; {suggest(name, names)}")
    position = names.index(name) if name else 0
    return packs[position], f"{path}: pack[{position + 1}]"


def _spec_from_flags(
    cell: str | None = None, capacity_ah: float | None = None, **settings: Any
) -> "PackSpec":
    from bmsd.cell.profile import built_in_names, load_profile
    from bmsd.estimation.spec import PackSpec

    if cell is None:
        raise InputError(
            "which cell is this? Give --config, or --cell with a profile file or a chemistry: "
            + ", ".join(built_in_names())
        )
    with located("--cell"):
        profile = load_profile(cell)
    capacity_ah = capacity_ah or profile.capacity_ah
    if capacity_ah is None:
        raise InputError(
            f"--cell {cell} fits a cell of any size; give the Ah on the label with --capacity-ah"
        )
    return PackSpec(profile, capacity_ah, cells=1, **settings)


def _in_words(figures: dict[str, Any]) -> str:
    def percent(name: str) -> str:
        return "unknown" if figures[name] is None else f"{100 * figures[name]:.1f} %"

    voltages = (
        "unknown"
        if figures["cell_v_min"] is None
        else "{cell_v_min:.4f} to {cell_v_max:.4f} V".format(**figures)
    )
    error_bar = "" if figures["soc_last"] is None else f" (standard deviation {percent('soc_std_last')})"
    return (
        f"duration       {figures['duration_s']:.0f} s\n"
        f"cells          {figures['cells']}\n"
        f"charge         {figures['charged_ah']:.4f} Ah in, {figures['discharged_ah']:.4f} Ah out\n"
        f"cell voltages  {voltages}\n"
        f"first SOC      {percent('soc_first')}\n"
        f"last SOC       {percent('soc_last')}{error_bar}\n"
        f"SOH            {percent('soh_last')}"
    )
