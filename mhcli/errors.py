"""The errors that reach users: a place, a cause and, where there is one, a remedy."""

from collections.abc import Iterable
from dataclasses import dataclass
from importlib import import_module
from numbers import Integral
from typing import Any


@dataclass(frozen=True)
class Place:
    """Where something was written."""

    file: str
    line: int | None = None

    def __str__(self) -> str:
        return self.file if self.line is None else f"{self.file}:{self.line}"


class MhcliError(Exception):
    """A failure that is shown as a short message, without a traceback."""

    exit_status = 3

    def __init__(self, message: str, place: Place | None = None, hint: str | None = None) -> None:
        super().__init__(message, place, hint)
        self.message = message
        self.place = place
        self.hint = hint

    def __str__(self) -> str:
        text = f"{self.place}: {self.message}" if self.place else self.message
        return f"{text}\n  {self.hint}" if self.hint else text


class InputError(MhcliError):
    """A spec, a file or an option is wrong."""

    exit_status = 2


class RunError(MhcliError):
    """The input was valid, but the work could not be finished."""


def check_integer(name: str, value: object, least: int) -> None:
    """For a keyword of the Python API, which no parser of flags has seen."""
    if not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be an integer of at least {least}, not {value!r}")


def optional(package: str, user: str) -> Any:
    """Import a package that mhcli does not install, for the function `user`."""
    try:
        return import_module(package)
    except ModuleNotFoundError as error:
        if error.name != package:
            raise
        raise ModuleNotFoundError(f"{user} needs {package}: pip install {package}", name=package) from None


def suggest(word: str, known: Iterable[str]) -> str | None:
    """A hint that names the nearest known spelling, if any is near."""
    from difflib import get_close_matches

    by_folded = {name.casefold(): name for name in known}
    nearest = get_close_matches(word.casefold(), by_folded, n=3)
    # Swapped letters are the likeliest slip.
    nearest.sort(key=lambda name: sorted(name) != sorted(word.casefold()))
    return f"Did you mean '{by_folded[nearest[0]]}'?" if nearest else None
