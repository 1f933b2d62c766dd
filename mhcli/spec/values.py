"""Nested lists, and arrays of any type, as the three kinds of array that a model reads."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from mhcli import limits
from mhcli.arrays import Array
from mhcli.errors import InputError, Place
from mhcli.tables import cells

_MOST_DIMENSIONS = 32


class Unusable(Exception):
    """A value that no array holds. Its text says why."""


def check_size(elements: int, name: str, place: Place) -> None:
    if elements > limits.ARRAY_ELEMENTS:
        raise InputError(f"'{name}' has more than the limit of {limits.ARRAY_ELEMENTS:,} elements", place)


def to_array(value: Any, name: str, place: Place) -> Array:
    """A value as int64, as float64 with NaN for missing, or as text with "" for missing."""
    if isinstance(value, Unusable):
        raise value
    if hasattr(value, "filled"):  # a masked array, told without the cost of importing numpy.ma
        value = value.tolist()
    if hasattr(value, "__array__"):
        array = np.asarray(value)
        check_size(array.size, name, place)
        if array.dtype.kind in "biuf":
            return _from_numeric(array)
        if array.dtype.kind not in "USOTM":
            raise Unusable(f"it holds values of type {array.dtype}, which are neither real numbers nor text")
        items = (array.astype(str) if array.dtype.kind == "M" else array).ravel().tolist()
        return _from_items(items, place).reshape(array.shape)
    items, shape = _flatten(value, name, place)
    return _from_items(items, place).reshape(shape)


def _from_numeric(array: Array) -> Array:
    if array.dtype.kind in "bi" or (array.dtype.kind == "u" and np.all(array < 2**63)):
        return np.array(array, dtype=np.int64, order="C")
    with np.errstate(over="ignore", invalid="ignore"):
        return cells.narrow(np.array(array, dtype=np.float64, order="C"))


def _flatten(value: Any, name: str, place: Place) -> tuple[list[Any], list[int]]:
    items = [value]
    shape: list[int] = []
    while True:
        nested = [issubclass(kind, list | tuple | range | np.ndarray) for kind in set(map(type, items))]
        if not any(nested):
            return items, shape
        if not all(nested) or any(isinstance(item, np.ndarray) and item.ndim == 0 for item in items):
            raise Unusable("it mixes lists with single values")
        lengths = sorted(set(map(len, items)))
        if len(lengths) > 1:
            raise Unusable(f"its rows differ in length, from {lengths[0]} to {lengths[-1]}")
        if len(shape) == _MOST_DIMENSIONS:
            raise Unusable(f"it has more than {_MOST_DIMENSIONS} dimensions")
        shape.append(lengths[0])
        check_size(math.prod(shape), name, place)
        items = [inner for item in items for inner in item]


def _from_items(items: list[Any], place: Place) -> Array:
    kinds = set(map(type, items))
    if any(issubclass(kind, Mapping | list | tuple) for kind in kinds):
        raise Unusable("it holds nested keys and values, not numbers or text")
    try:
        if kinds <= {int, bool}:
            return np.array(items, dtype=np.int64)
        if kinds <= {int, bool, float, type(None)}:
            return cells.narrow(np.array(items, dtype=np.float64))
    except OverflowError:
        pass  # integers too long for int64 become floats below
    texts = [_as_text(item) for item in items]
    # Quoted numbers are numbers, unless a leading zero marks them as codes.
    if not any(text[:1] == "0" and text[1:2].isdigit() for text in texts):
        try:
            if (numbers := cells.parse_numbers(texts, None)) is not None:
                return numbers
        except cells.AmbiguousNumber as doubt:
            raise Unusable(doubt.reason) from None
    return cells.text_array(texts, place)


def _as_text(item: Any) -> str:
    if isinstance(item, bytes):
        item = item.decode(errors="replace")
    return "" if item is None else str(item).strip().encode(errors="replace").decode()
