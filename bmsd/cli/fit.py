"""bmsd fit"""

import sys
from importlib.util import find_spec
from pathlib import Path

import click

from bmsd.cli.options import CAPACITY_AH, FILE
from bmsd.errors import InputError, suggest

MAX_FILES = 500


@click.command()
@click.argument("files", nargs=-1, required=True, type=FILE)
@click.option("--chemistry", required=True, metavar="NAME", help="lfp, nmc, nca, lco, lmo or lto.")
@click.option("--capacity-ah", type=CAPACITY_AH, help="Needed only if no record runs from full to empty.")
@click.option("--rc", type=click.IntRange(0, 3), default=3, show_default=True, help="The number of RC pairs.")
@click.option("--out", required=True, type=FILE, help="The profile to write, as JSON.")
def fit(files: tuple[Path, ...], chemistry: str, capacity_ah: float | None, rc: int, out: Path) -> None:
    """Make a cell profile from one cell's CSV records.

    They may be slow runs, pulses, drive cycles or plain cycles.
    """
    if find_spec("scipy") is None:
        raise InputError(f"fitting needs scipy; add it with: {sys.executable} -m pip install scipy")
    from bmsd.cell import calibration, measurements
    from bmsd.cell.profile import built_in_names, dump_profile, load_profile
    from bmsd.cli.progress import progress_bar
    from bmsd.outfiles import replacing
    from bmsd.records.cycler import MAX_ROWS_TO_FIT, read_measurement

    if chemistry.lower() not in built_in_names():
        raise InputError(f"--chemistry: {chemistry!r} is not valid; {suggest(chemistry, built_in_names())}")
    if len(files) > MAX_FILES:
        raise InputError(f"{len(files)} files are more than the limit of {MAX_FILES}; choose among them")
    generic, notes, tests = load_profile(chemistry), list[str](), []
    with replacing(out, keep=files) as file, progress_bar("fitting", None):
        for path in files:
            tests.append(read_measurement(path))
            if sum(len(test.time_s) for test in tests) > MAX_ROWS_TO_FIT:
                raise InputError(
                    f"{path}: brings the rows past the limit of {MAX_ROWS_TO_FIT}; give fewer files"
                )
        records, capacity_ah = measurements.prepare(tests, generic, capacity_ah, notes)
        try:
            profile, fits = calibration.calibrate(records, capacity_ah, generic, rc, notes)
        except (ValueError, RuntimeError) as error:  # no solution, or one outside a profile's bounds
            raise InputError(
                f"no {generic.chemistry} cell of {capacity_ah:g} Ah fits these records "
                f"({str(error).splitlines()[0]}); "
                "check their units, and fit them one by one to find the odd one"
            ) from None
        file.write(dump_profile(profile))

    click.echo("RMS error  file")
    for path, record_fit in zip(files, fits, strict=True):
        odd = calibration.disagreement(record_fit, profile) if len(files) > 1 else None
        click.echo(
            f"{1000 * record_fit.rmse_v:6.1f} mV  {path}"
            + (f"  DISAGREES with the rest: {odd}" if odd else "")
        )
    click.echo(f"\nCapacity: {capacity_ah:.4g} Ah")
    for temperature_c, share in zip(profile.temperature_c, profile.capacity_share or [], strict=True):
        if share:
            click.echo(f"  delivered at {temperature_c:g} °C: {share * capacity_ah:.4g} Ah")
    click.echo("\n".join([*notes, f"Wrote {out}"]))
