"""The ways in which pandas writes a data frame as one JSON object."""

import re
from collections.abc import Sequence
from typing import Any

from mhcli.errors import InputError, Place
from mhcli.spec.values import check_size

_ROW_NUMBER = re.compile(r"-?[0-9]+")


def frame_columns(content: dict[str, Any], place: Place) -> dict[str, Any]:
    """The variables of an object: a frame's columns if it is one, and otherwise its own keys."""
    if content.keys() == {"schema", "data"} and _are_all(content["data"], dict):
        return records_by_column(content["data"], place)
    if content.keys() - {"index"} == {"columns", "data"} and _are_all(content["data"], list):
        return content | _split(content["columns"], content["data"], place)
    if _are_all(inner := list(content.values()), dict) and len(inner) > 1:
        if _are_numbered(content) and not _are_numbered(inner[0]):
            return records_by_column(inner, place)
        if all(column.keys() == inner[0].keys() for column in inner):
            return {name: [column[row] for row in inner[0]] for name, column in content.items()}
    numbered = {name: value for name, value in content.items() if isinstance(value, dict) and _are_numbered(value)}
    # Rows that dropna or a filter left have gaps in their numbers. Columns line up only if theirs are the same.
    rows = [list(column) for column in numbered.values()]
    is_aligned = len(numbered) == len(content) and all(each == rows[0] for each in rows)
    whole = {
        name for name, column in numbered.items() if is_aligned or list(column) == list(map(str, range(len(column))))
    }
    return {name: list(value.values()) if name in whole else value for name, value in content.items()}


def records_by_column(records: Sequence[dict[str, Any]], place: Place) -> dict[str, Any]:
    names = dict.fromkeys(name for record in records for name in record)
    check_size(len(names) * len(records), "the list of records", place)
    return {name: [record.get(name) for record in records] for name in names}


def _are_all(items: Any, kind: type) -> bool:
    return isinstance(items, list) and bool(items) and all(isinstance(item, kind) and item for item in items)


def _are_numbered(mapping: dict[str, Any]) -> bool:
    return bool(mapping) and all(_ROW_NUMBER.fullmatch(str(key)) for key in mapping)


def _split(names: Any, rows: list[list[Any]], place: Place) -> dict[str, Any]:
    if not isinstance(names, list) or any(len(row) != len(names) for row in rows):
        return {}
    if len(columns := {str(name): [row[k] for row in rows] for k, name in enumerate(names)}) < len(names):
        raise InputError("two columns have one name", place, "Rename one.")
    return columns
