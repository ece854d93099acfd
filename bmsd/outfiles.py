"""Write a result file whole or not at all."""

import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TextIO

from bmsd.errors import InputError


@contextmanager
def replacing(path: Path, keep: Iterable[Path | None] = ()) -> Iterator[TextIO]:
    """An earlier file at `path` survives a failed run. Refuses to write over any file in `keep`."""
    try:
        if any(path.resolve() == other.resolve() for other in keep if other):
            raise InputError(
                f"{path}: this command uses that file already; choose another name for the output"
            )
        if path.exists() and not path.is_file():  # a pipe or a device
            with path.open("w", encoding="utf-8", errors="replace") as file:
                yield file
            return
        target = path.resolve()
        partial = target.with_name(f".{target.name}.{os.getpid()}.partial")
        try:
            with partial.open("w", encoding="utf-8", errors="replace") as file:
                yield file
            partial.replace(target)
        finally:
            partial.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(
            f"{path}: cannot write it ({error.strerror}); check the folder and its free space"
        ) from None
