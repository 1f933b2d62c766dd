"""Telling the formats of data files apart, and reading those that give one variable a key."""

import json
import re
from pathlib import PurePath
from typing import Any, TypeAlias

from mhcli import limits
from mhcli.errors import InputError, Place
from mhcli.spec.document import Marks, parse_yaml
from mhcli.spec.values import check_size
from mhcli.tables import Table, decode, read_table
from mhcli.tables.files import ZIP_SIGNATURE
from mhcli.tables.table import parse_table

Keyed: TypeAlias = tuple[dict[str, Any], Marks]

_BY_SUFFIX = {".json": "json", ".jsonl": "json", ".yaml": "yaml", ".yml": "yaml", ".r": "r", ".rdump": "r"}
_BY_SUFFIX |= {".csv": "table", ".tsv": "table"}
_BY_FIRST_LINE = {
    "json": re.compile(r'\{\s*["}]|\[\s*[\[{"\d\]-]'),
    "r": re.compile(r"""["'`]?[\w.]+["'`]?\s*(<-|=\s*(c\(|structure\(|[\d-]))|list\s*\("""),
    "yaml": re.compile(r"""---\s|\{|- +\{?\w+: |["']?\w+["']?:([ \t]+[\[{\d+.-][^\n]*|[ \t]*)\n\s*(\Z|[-#\d]|.+:\s)"""),
}
_KEYS_WITH_LINES = 200


def read_data_file(raw: bytes, origin: str, notes: list[str]) -> Table | Keyed:
    """A file's variables. The format goes by the name's ending or, as for standard input, by the content."""
    if raw.startswith((ZIP_SIGNATURE, b"PK\x05\x06")):
        from mhcli.spec.npz import read_npz

        if (arrays := read_npz(raw, origin)) is not None:
            return arrays, Marks(origin)
        table = read_table(raw, origin)
        notes.extend(table.notes)
        return table
    text = decode(raw, origin, notes)
    kind = text_format(text, origin)
    if kind == "table":
        return parse_table(text, origin, notes)
    if kind == "r":
        from mhcli.spec.rdump import read_rdump

        return read_rdump(text, origin, notes)
    return _variables(*(parse_json(text, origin) if kind == "json" else parse_yaml(text, origin)))


def text_format(text: str, origin: str) -> str:
    """One of "table", "json", "yaml" and "r"."""
    if kind := _BY_SUFFIX.get(PurePath(origin).suffix.lower()):
        return kind
    start = re.sub(r"(?m)^#.*", "", text[:20_000]).lstrip() + "\n"
    return next((kind for kind, pattern in _BY_FIRST_LINE.items() if pattern.match(start)), "table")


def parse_json(text: str, origin: str) -> tuple[Any, Marks]:
    """A JSON value, or a list of them where there is one a line."""

    def without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        mapping: dict[str, Any] = {}
        for key, value in pairs:
            if key in mapping:
                raise InputError(f"the key '{key}' is repeated", Place(origin, _line_of_key(text, key)))
            mapping[key] = value
        return mapping

    decoder, blank = json.JSONDecoder(object_pairs_hook=without_repeats), re.compile(r"\s*")
    values, position = [], 0
    try:
        while (gap := blank.match(text, position)) and gap.end() < len(text):
            value, position = decoder.raw_decode(text, gap.end())
            values.append(value)
    except json.JSONDecodeError as error:
        hint = "JSON takes straight double quotes, null for a missing value, no comments and no comma before ] or }."
        raise InputError(f"not valid JSON: {error.msg.lower()}", Place(origin, error.lineno), hint) from None
    except RecursionError:
        raise InputError(f"the JSON is nested past the limit of {limits.NESTING_DEPTH} levels", Place(origin)) from None
    except ValueError:
        raise InputError("the JSON holds a number with too many digits", Place(origin)) from None
    content = values[0] if len(values) == 1 else values or None
    keys = content if isinstance(content, dict) and len(content) <= _KEYS_WITH_LINES else ()
    return content, Marks(origin, None, {key: Marks(origin, _line_of_key(text, key)) for key in keys})


def _line_of_key(text: str, key: str) -> int | None:
    position = text.find(f'"{key}":')
    return None if position < 0 else text.count("\n", 0, position) + 1


def _variables(content: Any, marks: Marks) -> Keyed:
    if isinstance(content, list) and content and all(isinstance(record, dict) for record in content):
        names = dict.fromkeys(name for record in content for name in record)
        check_size(len(names) * len(content), "the list of records", marks.place)
        columns = {name: [record.get(name) for record in content] for name in names}
        return columns, Marks(marks.file, None, dict.fromkeys(names, marks))
    if content is None or content in ({}, []):
        raise InputError("the file is empty", Place(marks.file))
    if not isinstance(content, dict):
        raise InputError("the data has no names", Place(marks.file), 'Give each variable a key: {"y": [1, 2, 3]}.')
    return {name: _without_row_numbers(value) for name, value in content.items()}, marks


def _without_row_numbers(value: Any) -> Any:
    """pandas writes a column as {"0": ..., "1": ...}."""
    if isinstance(value, dict) and value and all(key == str(row) for row, key in enumerate(value)):
        return list(value.values())
    return value
