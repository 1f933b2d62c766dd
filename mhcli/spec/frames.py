"""The ways in which pandas writes a data frame as one JSON object."""

import re
from collections.abc import Sequence
from typing import Any

from mhcli.errors import InputError, Place
from mhcli.spec.values import check_size

_ROW_NUMBER = re.compile(r"-?[0-9]{1,20}")


def frame_columns(content: dict[str, Any], place: Place, notes: list[str]) -> dict[str, Any]:
    """The variables of an object: a frame's columns if it is one, and otherwise its own keys."""
    if content.keys() == {"schema", "data"} and _are_all(content["data"], dict):
        return records_by_column(content["data"], place)
    if content.keys() - {"index"} == {"columns", "data"} and _are_all(content["data"], list):
        return content | _split(content["columns"], content["data"], place)
    if _are_all(inner := list(content.values()), dict):
        if _are_numbered(content) and not _are_numbered(inner[0]):
            return records_by_column([content[row] for row in _rows(content, place, notes)], place)
        if all(column.keys() == inner[0].keys() for column in inner) and (inner[1:] or _are_numbered(inner[0])):
            rows = _rows(inner[0], place, notes)
            return {name: [column[row] for row in rows] for name, column in content.items()}
    # Beside other values, only a column with all its rows is sure to line up with the rest.
    return {name: list(value.values()) if _is_whole(value) else value for name, value in content.items()}


def _rows(keyed: dict[str, Any], place: Place, notes: list[str]) -> list[str]:
    """A frame that was sorted has its rows in the file's order. But a tool that sorts keys puts "10" before "2"."""
    rows = list(keyed)
    if _are_numbered(keyed) and rows != (by_number := sorted(rows, key=int)):
        if rows == sorted(rows):
            return by_number
        notes.append(f"{place}: the rows are taken in the order of the file, which is not that of their numbers")
    return rows


def _is_whole(value: Any) -> bool:
    return isinstance(value, dict) and bool(value) and all(key == str(row) for row, key in enumerate(value))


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
