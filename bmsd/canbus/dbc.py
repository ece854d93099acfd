"""Load DBC files as they are published."""

import re
from pathlib import Path

import cantools
from cantools.database.can import Database
from cantools.database.errors import UnsupportedDatabaseFormatError

from bmsd.errors import InputError
from bmsd.textfiles import read_text

MAX_DBC_MIB = 16

_VALUE_LABELS = re.compile(
    r'^[ \t]*+VAL_[ \t]++\d++\s++\w++(?:\s*+-?[\d.]++\s*+"(?:\\.|[^"\\])*+")*+\s*+;', re.M
)


def load_dbc(path: Path) -> Database:
    # bmsd reads numbers, never labels, and cantools refuses a file over one label whose signal is gone.
    text = _VALUE_LABELS.sub(lambda labels: "\n" * labels[0].count("\n"), read_text(path, MAX_DBC_MIB))
    try:
        database = cantools.database.load_string(text, database_format="dbc", strict=False)
    except UnsupportedDatabaseFormatError as error:
        cause = " ".join(str(error.e_dbc).split())
        raise InputError(
            f"{path}: not a usable DBC ({cause:.300}); correct that line, if this is the right file"
        ) from None
    assert isinstance(database, Database)
    return database
