"""Telling the formats of data files apart, and reading those that give one variable a key."""

import json
import re
from pathlib import PurePath
from typing import Any, TypeAlias

from mhcli import limits
from mhcli.errors import InputError, Place
from mhcli.spec import packages
from mhcli.spec.document import Marks, parse_yaml
from mhcli.spec.frames import frame_columns, records_by_column
from mhcli.tables import Table, decode, read_table
from mhcli.tables.compression import ENDINGS
from mhcli.tables.files import ZIP_SIGNATURE, only_member
from mhcli.tables.settings import Settings
from mhcli.tables.table import parse_table

Keyed: TypeAlias = tuple[dict[str, Any], Marks]

_BY_SUFFIX = {".json": "json", ".jsonl": "json", ".yaml": "yaml", ".yml": "yaml", ".r": "r", ".rdump": "r"}
_BY_SUFFIX |= {".csv": "table", ".tsv": "table"}
_BY_FIRST_LINE = {
    "json": re.compile(r'\{\s*["}]|\[\s*[\[{"\d\]-]'),
    "r": re.compile(r"""["'`]?[\w.]+["'`]?\s*(<-|=\s*(c\(|structure\(|[\d-]))|list\s*\("""),
    "yaml": re.compile(r"""---\s|\{|- +\{?\w+: |["']?\w+["']?:([ \t]+[\[{\d+.-][^\n]*|[ \t]*)\n\s*(\Z|[-#\d]|.+:\s)"""),
}
_BUGS_HEADER = re.compile(r"(?m)^[ \t]*([^\W\d][\w.]*\[ *(, *\d+ *)*\][ \t]*)+$")
_KEYS_WITH_LINES = 200


def read_data_file(raw: bytes, origin: str, notes: list[str], settings: Settings, applied: set[str]) -> Table | Keyed:
    """A file's variables. The format goes by the name's ending or, as for standard input, by the content.

    `applied` receives "sheet" or "encoding" if the file has a use for that setting.
    """
    name, raw = only_member(raw, origin) or (origin, raw)
    if raw.startswith((ZIP_SIGNATURE, b"PK\x05\x06")):
        from mhcli.spec.npz import read_npz

        if (arrays := read_npz(raw, origin)) is not None:
            return arrays, Marks(origin)
        applied.add("sheet")
        table = read_table(raw, origin, settings)
        notes.extend(table.notes)
        return table
    if package := packages.format_of(raw, _suffix(name)):
        applied.update(["encoding"] if package.has_encoding else [])
        return packages.read(package, raw, origin, settings.encoding), Marks(origin)
    applied.add("encoding")
    text = decode(raw, origin, notes, settings.encoding)
    kind = text_format(text, name)
    if kind in ("table", "r") and (header := _bugs_header(text, kind)):
        from mhcli.spec.rectangular import read_rectangular

        return read_rectangular(text, header.start(), origin, notes)
    if kind == "table":
        return parse_table(text, origin, notes, settings)
    if kind == "r":
        from mhcli.spec.rdump import read_rdump

        return read_rdump(text, origin, notes)
    return _variables(*(parse_json(text, origin) if kind == "json" else parse_yaml(text, origin)), notes)


def _bugs_header(text: str, kind: str) -> re.Match[str] | None:
    """Only a list may come before it, and remarks."""
    found = _BUGS_HEADER.search(text, 0, len(text) if kind == "r" and "[" in text else 20_000)
    return found if found and (kind == "r" or not re.search(r"(?m)^[ \t]*[^#\s]", text[: found.start()])) else None


def _suffix(name: str) -> str:
    path = PurePath(name.lower())
    return (path.with_suffix("") if path.suffix in ENDINGS else path).suffix


def text_format(text: str, origin: str) -> str:
    """One of "table", "json", "yaml" and "r"."""
    if kind := _BY_SUFFIX.get(_suffix(origin)):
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


def _variables(content: Any, marks: Marks, notes: list[str]) -> Keyed:
    if isinstance(content, list) and content and all(isinstance(record, dict) for record in content):
        columns = records_by_column(content, marks.place)
        return columns, Marks(marks.file, None, dict.fromkeys(columns, marks))
    if content is None or content in ({}, []):
        raise InputError("the file is empty", Place(marks.file))
    if not isinstance(content, dict):
        raise InputError("the data has no names", Place(marks.file), 'Give each variable a key: {"y": [1, 2, 3]}.')
    return frame_columns(content, marks.place, notes), marks
