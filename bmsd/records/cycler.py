"""A cycler's CSV of one cell, as people save it."""

import csv
import logging
import math
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bmsd.cell.equations import SECONDS_PER_HOUR
from bmsd.cell.measurements import Measurement
from bmsd.errors import InputError
from bmsd.estimation.sample import VALID_CELL_V, VALID_TEMPERATURE_C, Sample
from bmsd.textfiles import Progress, read_lines

log = logging.getLogger(__name__)

MAX_ROWS_TO_FIT = 2_000_000

_LINES_TO_FIND_HEADER = 50
_DELIMITERS = ",;\t|"
_REQUIRED = ("time_s", "current_a", "voltage_v")
_MISSING = {"", "nan", "na", "n/a", "#n/a", "null", "none", "-"}
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?")
_COMMENT = re.compile(r"#(?![A-Z/0]+[!?]|N/A)")  # but not a spreadsheet's error value
_LARGEST = 1e12


class Row(NamedTuple):
    time_s: float
    current_a: float
    """Over the interval that ends at this row."""
    voltage_v: float
    temperature_c: float
    soc_ref: float
    """Read only for fitting."""


def _letters(title: str) -> str:
    return re.sub(r"[^a-z0-9]", "", title.lower())


def _find_header(lines: Iterator[str], path: Path) -> tuple[int, str, list[str]]:
    """The header's line number, its delimiter and its titles."""
    best: list[str] = []
    for number, line in enumerate(islice(lines, _LINES_TO_FIND_HEADER), 1):
        for delimiter in _DELIMITERS:
            titles = [_letters(title) for title in next(csv.reader([line], delimiter=delimiter), [])]
            found = [name for name in _REQUIRED if _letters(name) in titles]
            if len(found) == len(_REQUIRED):
                return number, delimiter, titles
            best = max(best, found, key=len)
    if best:
        missing = " or ".join(name for name in _REQUIRED if name not in best)
        raise InputError(f"{path}: the header has no column {missing}; add it, converted to that unit")
    raise InputError(
        f"{path}: its first {_LINES_TO_FIND_HEADER} lines hold neither a CAN frame nor a header; give a "
        f"`candump -L` log, or a CSV with the columns {', '.join(_REQUIRED)} and temperature_c"
    )


def _number(field: str, decimal_comma: bool) -> float:
    with suppress(ValueError):  # nearly every field is a plain number
        if abs(value := float(field)) <= _LARGEST and "_" not in field:
            return value
    text = field.strip().lower().replace("\N{MINUS SIGN}", "-")
    if text in _MISSING:
        return math.nan
    # Between commas, a quoted 1,234 may as well be a thousand.
    if decimal_comma or not re.fullmatch(r"[+-]?[1-9]\d{0,2},\d{3}", text):
        text = text.replace(",", ".")
    if not _NUMBER.fullmatch(text) or abs(float(text)) > _LARGEST:
        raise ValueError
    return float(text)


def read_rows(path: Path, progress: Progress | None = None, with_soc_ref: bool = False) -> Iterator[Row]:
    names = Row._fields if with_soc_ref else Row._fields[:-1]
    lines = read_lines(path, progress)
    header_line, delimiter, titles = _find_header(lines, path)
    for name in names:
        if titles.count(_letters(name)) > 1:
            raise InputError(f"{path}, line {header_line}: two columns are named {name}; remove one")
    columns = {name: titles.index(_letters(name)) for name in names if _letters(name) in titles}
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)

    def fault(cause: str) -> InputError:
        return InputError(f"{path}, line {header_line + reader.line_num}: {cause}")

    last_s, first_cell = -math.inf, list[str]()
    cell_column = titles.index("cell") if "cell" in titles else None
    try:
        for fields in reader:
            if not "".join(fields).strip() or _COMMENT.match(fields[0]):
                continue
            if "".join(fields[len(titles) :]).strip():
                raise fault(
                    "more values than the header has columns; with decimal commas, separate by semicolons"
                )
            values = dict.fromkeys(Row._fields, math.nan)
            for name, column in columns.items():
                try:
                    values[name] = _number(fields[column] if column < len(fields) else "", delimiter != ",")
                except ValueError:
                    raise fault(
                        f"{name} is {fields[column]!r:.40}, not a plain number; write one, in that unit"
                    ) from None
            row = Row(**values)
            if math.isnan(row.time_s):
                raise fault("time_s is empty; fill it in or remove the row")
            if row.time_s < last_s:
                raise fault(
                    f"time_s goes back from {last_s:.12g} to {row.time_s:.12g}; sort or split the file"
                )
            if cell_column is not None and fields[cell_column : cell_column + 1] != first_cell:
                if last_s > -math.inf:
                    raise fault("the column cell changes; keep the rows of one cell only")
                first_cell = fields[cell_column : cell_column + 1]
            last_s = row.time_s
            yield row
    except csv.Error as error:
        raise fault(f"{error}; look for an unclosed quote above") from None
    if last_s == -math.inf:
        raise InputError(f"{path}: no rows follow the header on line {header_line}; export it again")


def _valid(value: float, limits: tuple[float, float]) -> float:
    return value if limits[0] <= value <= limits[1] else math.nan


def read_measurement(path: Path) -> Measurement:
    """The whole file, for fitting."""
    rows = np.array(list(islice(read_rows(path, with_soc_ref=True), MAX_ROWS_TO_FIT + 1)))
    if len(rows) > MAX_ROWS_TO_FIT:
        raise InputError(
            f"{path}: more than the limit of {MAX_ROWS_TO_FIT} rows to fit; thin it to a row a second"
        )
    time_s, current_a, voltage_v, temperature_c, soc_ref = rows.T
    for column, (low, high) in ((voltage_v, VALID_CELL_V), (temperature_c, VALID_TEMPERATURE_C)):
        column[(column < low) | (column > high)] = np.nan
    return Measurement(str(path), time_s, current_a, voltage_v, temperature_c, soc_ref)


def read_samples(path: Path, max_current_a: float, progress: Progress | None = None) -> Iterator[Sample]:
    """A Sample for each row."""
    last_s, dropped = None, Counter[str]()
    for row in read_rows(path, progress):
        duration_s = 0.0 if last_s is None else row.time_s - last_s
        last_s = row.time_s
        current_a = _valid(row.current_a, (-max_current_a, max_current_a))
        voltage_v = _valid(row.voltage_v, VALID_CELL_V)
        temperature_c = _valid(row.temperature_c, VALID_TEMPERATURE_C)
        for name, kept in (
            ("current_a", current_a),
            ("voltage_v", voltage_v),
            ("temperature_c", temperature_c),
        ):
            dropped[name] += math.isnan(kept) and not math.isnan(getattr(row, name))
        charge_ah = 0.0 if math.isnan(current_a) else current_a * duration_s / SECONDS_PER_HOUR
        yield Sample(
            time_s=row.time_s,
            duration_s=duration_s,
            current_a=current_a,
            charged_ah=max(charge_ah, 0.0),
            discharged_ah=max(-charge_ah, 0.0),
            voltage_v=np.array([voltage_v]),
            fresh=np.array([not math.isnan(voltage_v)]),
            current_at_reading_a=np.array([current_a]),
            temperature_c=np.array([temperature_c]),
            lowest_v=voltage_v,
            highest_v=voltage_v,
        )
    for name, count in (+dropped).items():
        log.warning("%s: ignored %d impossible values of %s; check the unit", path, count, name)
