"""Numbers as people write them."""

import math
import re
import unicodedata
from collections.abc import Iterable, Sequence
from contextlib import suppress

import numpy as np

from bmsd.arrays import Floats
from bmsd.inputs.tables.hints import UNITS, ZEROS
from bmsd.inputs.tables.titles import unit_named

UNAVAILABLE = "unavailable"
_SAID_UNKNOWN = {UNAVAILABLE, "unknown"}
_MISSING = {"", "nan", "na", "n/a", "#n/a", "null", "none", "undefined", "-", "--", *_SAID_UNKNOWN}
_LARGEST = 1e12
_PLAIN = re.compile(r"[+-]?(\d+(\.\d*)?|\.\d+)(e[+-]?\d+)?")
_WITH_UNIT = re.compile(r"(.*[\d.,)-]) ?([^\d.,()+\s-][^\d.,()+-]*)")
_MAYBE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}(?P<group>[., '’])\d{3}((?P=group)\d{3})*((?!(?P=group))[.,]\d+)?")  # noqa: RUF001
_LONGEST = 60
_MARKS = {".": "point", ",": "comma"}


class FieldError(ValueError):
    """Says what is wrong with a field, to follow its text."""


_NOT_A_NUMBER = "not a plain number; write one, or leave it empty"


def split_unit(field: str) -> tuple[str, str]:
    """A field's number, with its minus sign in front, and the text after it."""
    text = unicodedata.normalize("NFKC", field).strip().lower().replace("\N{MINUS SIGN}", "-")
    if text in _MISSING:
        return "", ""
    match = _WITH_UNIT.fullmatch(text) if len(text) <= _LONGEST else None
    text, unit = match.groups() if match else (text, "")
    if text.startswith("(") and text.endswith(")"):
        return "-" + text[1:-1], unit
    return "-" + text[:-1] if text.endswith("-") else text, unit


def decimal_mark(fields: Iterable[str]) -> str | None:
    """point or comma, if the fields show one and only one."""
    shown = set()
    for field in set(fields):
        text = split_unit(field)[0]
        marks = re.findall("[.,]", text)
        if marks and marks.count(marks[-1]) == 1 and ":" not in text and not _MAYBE_THOUSANDS.fullmatch(text):
            shown.add(_MARKS[marks[-1]])
    return shown.pop() if len(shown) == 1 else None


class NumberReader:
    """Reads a column's fields into bmsd's own unit. `decimal` settles 1.234 and 1,234: point, comma,
    "either" where no reading reaches a thousand, or None to refuse the comma."""

    def __init__(self, role: str, unit: str, decimal: str | None) -> None:
        self._role, self._unit, self._decimal = role, unit, decimal
        self._size, self._zero = UNITS[role][unit], ZEROS.get(unit, 0.0)
        self._largest = _LARGEST / self._size

    def column(self, fields: Sequence[str]) -> Floats:
        """As each field is read, but at once where all are plain numbers."""
        text, plain = "".join(fields), fields
        if "," in text and "." not in text and self._decimal in ("comma", "either"):
            plain = [field.replace(",", ".") for field in fields]
        if "_" not in text and not (self._decimal == "comma" and "." in text):
            with suppress(ValueError):
                filled = plain if all(plain) else [field or "nan" for field in plain]
                values: Floats = np.fromiter(map(float, filled), float, len(filled))
                if not (np.abs(values) > self._largest).any():
                    return (values - self._zero) * self._size
        read = {field: self(field) for field in set(fields)}
        return np.array([read[field] for field in fields])

    def __call__(self, field: str) -> float:
        """Infinity for a field that says that the reading is unknown."""
        try:  # nearly every field is a plain number
            value = float(field)
        except ValueError:
            value = math.nan
        if not abs(value) <= self._largest or "_" in field or (self._decimal == "comma" and "." in field):
            if field.strip().lower() in _SAID_UNKNOWN:
                return math.inf
            value = self.as_written(field)
            if abs(value) > self._largest:
                raise FieldError(f"too large to be in {self._unit}; give --unit {self._role}=UNIT")
        return (value - self._zero) * self._size

    def as_written(self, field: str) -> float:
        """In the column's unit, and of any size."""
        text, unit = split_unit(field)
        if not text:
            return math.nan
        if len(text) > _LONGEST:
            raise FieldError(_NOT_A_NUMBER)
        named = unit_named(self._role, unit) if unit else self._unit
        if named is None:
            raise FieldError(_NOT_A_NUMBER)
        if _MAYBE_THOUSANDS.fullmatch(text):
            if self._decimal is None and "," in text:
                raise FieldError("whose comma may mark decimals or thousands; give --decimal comma or point")
            if self._decimal not in (None, "either", _MARKS[text[-4]]):
                text = text.replace(text[-4], "")
        elif grouped := _GROUPED.fullmatch(text):
            text = text.replace(grouped["group"], "")
        text = text.replace(",", ".")
        if not _PLAIN.fullmatch(text):
            raise FieldError(_NOT_A_NUMBER)
        if named == self._unit:
            return float(text)
        # Grafana scales each value by itself: 1.2 A, then 600 mA.
        return (float(text) - ZEROS.get(named, 0.0)) * UNITS[self._role][named] / self._size + self._zero
