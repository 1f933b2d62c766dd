"""The order of a column's levels where it is not that of their text: as listed, in time, or by number."""

from collections.abc import Sequence
from datetime import datetime
from typing import NamedTuple

import numpy as np

from mhcli.arrays import Array
from mhcli.errors import InputError
from mhcli.language.values import label_text
from mhcli.spec.codes import value_of
from mhcli.spec.read_section import Mark
from mhcli.tables import dates


class InTime(NamedTuple):
    """`format` is None where the labels are dates in two formats that order them differently."""

    labels: Array
    format: str | None
    warning: str | None


def listed_levels(listed: Sequence[Mark], values: Array) -> Array:
    is_text = values.dtype.kind == "U" or any(isinstance(each, str) for each in listed)
    return np.array([label_text(each) for each in listed] if is_text else listed)


def as_listed(present: Array, listed: Array, is_whole: bool) -> Array:
    """A whole column has all that are listed. Labels that only new data has come last."""
    return np.concatenate(
        [listed if is_whole else listed[np.isin(listed, present)], present[~np.isin(present, listed)]]
    )


def by_number(labels: Array) -> Array:
    """Sorted text, of which 9 comes before 10 if all are numerals."""
    numbers = [value_of(each) for each in labels.tolist()]
    return labels if None in numbers else labels[sorted(range(len(labels)), key=lambda at: numbers[at] or 0)]


def in_time(key: str, labels: Array, format: str | None) -> InTime | None:
    """For sorted labels, if they are dates. New data may show that the format which was guessed is the other one."""
    texts = labels.tolist()
    declared = dates.moments(texts, format) if format else None
    readings = {format or "": declared} if declared is not None else dates.readings(texts)
    orders = {name: sorted(range(len(texts)), key=each.__getitem__) for name, each in readings.items()}
    if format and len(set(map(tuple, orders.values()))) != 1:
        wrong = next(each for each in texts if dates.moment(each, format) is None)
        raise InputError(f"'{key}' has {wrong[:40]!r}, which is no date in the form {format} as the others are")
    if not orders:
        return None
    first, *others = orders
    if other := next((name for name in others if orders[name] != orders[first]), None):
        setting = f"'read: {{dates: {{{key}: {first}}}}}'"
        problem = f"the dates in '{key}' may be {first} or {other}, so its levels are not in time order."
        return InTime(labels, None, f"{problem} Say which, as in {setting}.")
    return InTime(labels[orders[first]], first, _in_two_spellings(key, texts, readings[first]))


def _in_two_spellings(key: str, texts: list[str], moments: list[datetime]) -> str | None:
    seen: dict[datetime, str] = {}
    for text, moment in zip(texts, moments, strict=True):
        if (other := seen.setdefault(moment, text)) != text:
            return f"'{key}' has both {other!r} and {text!r}, which are two labels. Spell them alike in the data."
    return None
