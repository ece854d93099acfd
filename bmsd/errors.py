"""Faults in what the user gave us."""

import difflib
import shlex
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager


class InputError(Exception):
    """Shown without a traceback, with exit status 2. Names the file, the place, the cause and the way out."""


def missing_extra(need: str, requirement: str) -> InputError:
    """bmsd is on no index, so the command names the package itself."""
    command = shlex.join([sys.executable, "-m", "pip", "install", requirement])
    return InputError(f"{need}; add it with: {command}")


@contextmanager
def located(place: str) -> Iterator[None]:
    """Add to an error in a file the key or flag that named that file."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def nearest(word: str, choices: Iterable[str]) -> str | None:
    by_lower_case = {choice.lower(): choice for choice in choices}
    found = difflib.get_close_matches(word.lower(), by_lower_case, n=1, cutoff=0.5)
    return by_lower_case[found[0]] if found else None


def suggest(word: str, choices: Iterable[str]) -> str:
    """The way out of a mistyped name, where the valid ones are few enough to list."""
    valid = sorted(choices)
    match = nearest(word, valid)
    return f"did you mean {match!r}?" if match else f"use one of: {', '.join(valid)}"
