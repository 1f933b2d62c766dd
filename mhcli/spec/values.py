"""Nested lists, and arrays of any type, as the three kinds of array that a model reads."""

import datetime
import math
import unicodedata
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mhcli import limits
from mhcli.arrays import Array
from mhcli.errors import InputError, Place
from mhcli.tables import cells
from mhcli.tables.settings import UNSAID, Settings

_MOST_DIMENSIONS = 32


class Unusable(Exception):
    """A value that no array holds. Its text says why."""


@dataclass(frozen=True)
class Labelled:
    """Text whose levels have an `order`; or numbers that stand for `labels`, as Stata's and SPSS's may."""

    values: Any
    order: Sequence[str] = ()
    labels: Any = None

    @staticmethod
    def by_code(codes: Sequence[Any], names: Mapping[Any, str]) -> "Labelled":
        """A code without a name is its own label, and two codes never share one."""
        present = sorted({code for code in codes if code is not None and code == code})
        texts = {code: as_text(names.get(code, code)) or as_text(code) for code in present}
        counts = Counter(texts.values())
        texts = {code: text if counts[text] == 1 else f"{text} ({as_text(code)})" for code, text in texts.items()}
        return Labelled(codes, list(texts.values()), [texts.get(code) for code in codes])


def with_order(value: Any) -> Labelled:
    """pandas's ordered categories are told without importing it."""
    if isinstance(value, Labelled):
        return value
    dtype = getattr(value, "dtype", None)
    return Labelled(value, list(getattr(dtype, "categories", ())) if getattr(dtype, "ordered", False) else ())


def check_size(elements: int, name: str, place: Place) -> None:
    if elements > limits.ARRAY_ELEMENTS:
        raise InputError(f"'{name}' has more than the limit of {limits.ARRAY_ELEMENTS:,} elements", place)


def to_array(value: Any, name: str, place: Place, settings: Settings = UNSAID) -> Array:
    """A value as int64, as float64 with NaN for missing, or as text with "" for missing."""
    if isinstance(value, Unusable):
        raise value
    if (
        hasattr(value, "__array__")
        and not hasattr(value, "filled")
        and (array := np.asarray(value)).dtype.kind in "biuf"
    ):
        check_size(array.size, name, place)
        return _from_numeric(array)
    items, shape = _items(value, name, place)
    return _from_items(items, name, place, settings).reshape(shape)


def as_written(value: Any, name: str, place: Place) -> list[str]:
    """Each element as text."""
    return list(map(as_text, _items(value, name, place)[0]))


def _items(value: Any, name: str, place: Place) -> tuple[list[Any], Sequence[int]]:
    if hasattr(value, "filled"):  # a masked array, told without the cost of importing numpy.ma
        value = value.tolist()
    if not hasattr(value, "__array__"):
        return _flatten(value, name, place)
    array = np.asarray(value)
    check_size(array.size, name, place)
    if array.dtype.kind not in "biufUSOTM":
        raise Unusable(f"it holds values of type {array.dtype}, which are neither real numbers nor text")
    if array.dtype.kind == "M":
        array = np.where(np.isnat(array), "", array.astype(str))
    return array.ravel().tolist(), array.shape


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


def _from_items(items: list[Any], name: str, place: Place, settings: Settings) -> Array:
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
    texts = cells.blanked(list(map(as_text, items)), settings.missing(name))
    # Quoted numbers are numbers, unless a leading zero marks them as codes.
    if not any(text[:1] == "0" and text[1:2].isdigit() for text in texts):
        try:
            if (
                numbers := cells.parse_numbers(cells.unmarked(texts), settings.decimal, bool(settings.decimal))
            ) is not None:
                return numbers
        except cells.AmbiguousNumber as doubt:
            raise Unusable(doubt.reason) from None
    return cells.text_array(texts, place)


def as_text(item: Any) -> str:
    if isinstance(item, bytes):
        item = item.decode(errors="replace")
    elif isinstance(item, float):
        return "" if item != item else cells.Stored(repr(float(item)).removesuffix(".0"))
    elif isinstance(item, datetime.datetime):
        return "" if item != item else str(item).removesuffix(" 00:00:00")
    return "" if item is None else unicodedata.normalize("NFC", str(item).strip().encode(errors="replace").decode())
