"""Functions that a spec is given as Python objects. It holds only a reference to each, as it does for a file's."""

import hashlib
import inspect
import os
from collections.abc import Callable, Mapping
from typing import Any

from mhcli.errors import InputError, Place

_PREFIX = "<callable "
# They are kept for good, so that older draws keep their function when a notebook's cell defines it anew.
_given: dict[str, Callable[..., Any]] = {}


def referenced(functions: Any) -> Any:
    """A spec's `functions`, with a reference in place of each callable."""
    if not isinstance(functions, Mapping):
        return functions
    return {name: _reference(each) if callable(each) else each for name, each in functions.items()}


def _reference(function: Callable[..., Any]) -> str:
    if (known := next((key for key, each in _given.items() if each is function), None)) is None:
        name = getattr(function, "__name__", "")
        # Another process must never take its own function for this one.
        known = f"{_PREFIX}{os.urandom(8).hex()}>:{name if name.isidentifier() else 'function'}"
        _given[known] = function
    return known


def is_callable(reference: str) -> bool:
    return reference.startswith(_PREFIX)


def callable_of(reference: str, place: Place) -> Callable[..., Any]:
    if reference not in _given:
        hint = "Give it again from Python: mhcli.load(file, functions={name: function})."
        raise InputError("this run was given a function as a Python object, which its file does not hold", place, hint)
    return _given[reference]


def digest(reference: str) -> str:
    """Of its source. Without one, nothing but the same object counts as the same function."""
    try:
        source = inspect.getsource(_given[reference])
    except (OSError, TypeError, KeyError):
        source = reference
    return hashlib.sha256(source.encode(errors="replace")).hexdigest()
