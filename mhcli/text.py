"""Text from users' files stays text: in a terminal, in XML, in a spreadsheet and in JSON."""

import csv
import io
import json
import math
import os
import unicodedata
from collections.abc import Iterable, Mapping, Sequence

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
# Invisible, but part of how words are spelt: the soft hyphen, the Mongolian vowel separator, the zero-width space,
# joiners, and marks of direction. Overrides of direction are not among them, as they can disguise a whole line.
_SPELLING = frozenset("\u00ad\u061c\u180e\u200b\u200c\u200d\u200e\u200f\u2060")


def printable(text: str) -> str:
    """One line with control characters, such as a terminal's escape codes, spelled out."""
    if text.isprintable():
        return text
    return "".join(c if _is_harmless(c) else c.encode("unicode_escape").decode() for c in text)


def _is_harmless(character: str) -> bool:
    """Python takes no space but the plain one for printable, nor private letters or any newer than itself."""
    is_letter = unicodedata.category(character) in ("Zs", "Co", "Cn") and ord(character) & 0xFFFE != 0xFFFE
    return character.isprintable() or is_letter or character in _SPELLING


def printable_lines(text: str) -> str:
    """As `printable`, but line breaks are kept."""
    return "\n".join(map(printable, text.split("\n")))


def shortened(text: str, length: int) -> str:
    """At most `length` characters, cut from the middle: an element's index is at the end of its name."""
    if len(text) <= length:
        return text
    tail = (length - 2) // 2
    return text[: length - 2 - tail] + ".." + text[len(text) - tail :]


def counted(count: int, noun: str) -> str:
    """'1 chain', '4,096 chains'."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def defuse(text: str) -> str:
    """The text with a leading apostrophe where a spreadsheet would take it for a formula."""
    return "'" + text if text.lstrip("' ").startswith(_FORMULA_STARTS) else text


def undefuse(text: str) -> str:
    """The inverse of `defuse`."""
    return text[1:] if text.startswith("'") and defuse(text[1:]) == text else text


def plain(value: object) -> object:
    """The value in JSON's own types: arrays become lists, and NaN and infinities become None."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return value


def first_few(names: Sequence[str], most: int = 5) -> str:
    return ", ".join(names[:most]) + ", …" * (len(names) > most)


def json_text(value: object) -> str:
    """Strict JSON, which has no NaN."""
    return json.dumps(plain(value), indent=2, allow_nan=False) + "\n"


def csv_text(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """CSV in which floats read back exactly, undefined values are empty and no cell is a formula."""
    buffer = io.StringIO()
    writer = csv.writer(buffer, lineterminator="\n")
    writer.writerow(map(_csv_cell, header))
    writer.writerows(map(_csv_cell, row) for row in rows)
    return buffer.getvalue()


def _csv_cell(value: object) -> object:
    value = plain(value)
    if isinstance(value, bool):
        return str(value).lower()
    return printable(defuse(value)) if isinstance(value, str) else value


def run_title(files: Sequence[str]) -> str:
    first = "standard input" if files[0] == "-" else os.path.basename(files[0])
    return first if len(files) == 1 else f"{first} and {len(files) - 1} more"


def distinct_titles(runs: Sequence[Sequence[str]]) -> list[str]:
    """With their folders, where nothing else tells them apart."""
    short = [run_title(files) for files in runs]
    if len(set(short)) == len(short):
        return short
    return [os.path.join(os.path.dirname(files[0]), name) for files, name in zip(runs, short, strict=True)]
