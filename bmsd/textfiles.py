"""The one place where users' files are opened and decoded."""

import codecs
import gzip
import io
import zlib
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

from bmsd.errors import InputError

MAX_LINE_CHARACTERS = 65_536
MEBIBYTE = 1 << 20

Progress = Callable[[int], None]
"""Told how many bytes of the file, as stored, have been read."""

_UTF8_OR_WINDOWS = "bmsd-windows-fallback"


def _decode_as_windows(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error(_UTF8_OR_WINDOWS, _decode_as_windows)


def _encoding(head: bytes) -> str:
    if head.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if len(head) >= 4 and all(head[0:4:2]) and not any(head[1:4:2]):
        return "utf-16-le"
    if len(head) >= 4 and all(head[1:4:2]) and not any(head[0:4:2]):
        return "utf-16-be"
    return "utf-8-sig"


def read_lines(
    path: Path, progress: Progress | None = None, max_characters: int = MAX_LINE_CHARACTERS
) -> Iterator[str]:
    """Stream a text file, gzipped or not, in UTF-8, UTF-16 or Windows-1252, with any line ends."""
    number = 0
    try:
        with path.open("rb") as stored:
            content = gzip.GzipFile(fileobj=stored) if stored.peek(2)[:2] == b"\x1f\x8b" else stored
            with io.TextIOWrapper(content, _encoding(content.peek(4)[:4]), _UTF8_OR_WINDOWS) as text:
                for number, line in enumerate(iter(partial(text.readline, max_characters + 1), ""), 1):
                    if len(line) > max_characters:
                        raise InputError(
                            f"{path}, line {number}: longer than the limit of {max_characters} characters; "
                            "check that this is the right file"
                        )
                    if progress and number % 256 == 0:
                        progress(stored.tell())
                    yield line
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise InputError(
            f"{path}, after line {number}: the gzip data is damaged or cut short ({error}); "
            "copy the file again, or unpack what is left of it with zcat"
        ) from None
    except OSError as error:
        raise InputError(
            f"{path}: cannot read it ({error.strerror}); check the path and its permissions"
        ) from None


def read_text(path: Path, limit_mib: int) -> str:
    lines, size = [], 0
    for line in read_lines(path, max_characters=limit_mib * MEBIBYTE):
        size += len(line)
        if size > limit_mib * MEBIBYTE:
            raise InputError(
                f"{path}: larger than the limit of {limit_mib} MiB; check that this is the right file"
            )
        lines.append(line)
    return "".join(lines)
