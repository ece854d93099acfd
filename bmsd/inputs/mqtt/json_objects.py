"""Stream the objects of a JSON log: one a line, in an array, or indented over several lines."""

import json
import re
from collections.abc import Iterable, Iterator
from typing import Any

_DECODER = json.JSONDecoder(strict=False)
_BETWEEN = re.compile(r"[\s,\[\]]*")
_OPENING = re.compile(r"(?P<indent>[ \t]*+)[\[,\s]*\{\s*")
_LONGEST_INDENTED = 1 << 20


def json_objects(lines: Iterable[str]) -> Iterator[tuple[int, Any]]:
    """Each with the number of its first line. What is not JSON is None, and costs the rest of its line."""
    for number, text in _entries(lines):
        end = 0
        while (start := _skip_punctuation(text, end)) < len(text):
            try:
                value, end = _DECODER.raw_decode(text, start)
            except (ValueError, RecursionError):
                value, end = None, len(text)
            yield number, value


def _skip_punctuation(text: str, start: int) -> int:
    between = _BETWEEN.match(text, start)
    return between.end() if between else start


def _entries(lines: Iterable[str]) -> Iterator[tuple[int, str]]:
    """The lines, with those of an indented object joined. It ends where its indentation does."""
    first, indent, size, held = 0, 0, 0, list[str]()
    for number, line in enumerate(lines, 1):
        rest = line
        if held:
            content = line.lstrip()
            if (not content or len(line) - len(content) > indent) and size < _LONGEST_INDENTED:
                held.append(line)
                size += len(line)
                continue
            if content.startswith("}"):
                held.append("}")
                rest = line.replace("}", "", 1)
            yield first, "".join(held)
            held = []
        if opening := _OPENING.fullmatch(rest):
            first, indent, size, held = number, len(opening["indent"]), 0, ["{"]
        else:
            yield number, rest
    if held:
        yield first, "".join(held)
