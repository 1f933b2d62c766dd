"""Codes that look like numbers, and say more than the numbers do."""

import re
from collections.abc import Sequence
from decimal import Decimal
from typing import NamedTuple

from mhcli.tables.cells import EXACT_INTEGERS

_CODE = re.compile(r"-?[0-9]{1,400}([.,][0-9]{1,400}|[eE][0-9]{1,4})?")
_UNLIKE_A_NUMBER = re.compile(r"0[0-9].*|[0-9]+[eE][0-9]+")
_WHOLE = re.compile(r"(-?[0-9]+)[.,]0+")


class Codes(NamedTuple):
    """`clash` is a pair of them that are one number."""

    cells: Sequence[str]
    clash: tuple[str, str] | None


def value_of(code: str) -> Decimal | None:
    return Decimal(code.replace(",", ".")) if _CODE.fullmatch(code) else None


def as_codes(cells: Sequence[str]) -> Codes | None:
    """The cells as labels, if as numbers they would lose leading zeros, digits or a difference."""
    distinct = set(cells) - {""}
    if not all(map(_CODE.fullmatch, distinct)):
        return None
    # Files that two programs wrote mix 2 and 2.0, which no list of codes does.
    whole = {cell: match[1] for cell in distinct if (match := _WHOLE.fullmatch(cell))}
    alike = {cell: plain for cell, plain in whole.items() if plain in distinct}
    seen: dict[float, str] = {}
    clash = None
    for cell in sorted(distinct - alike.keys()):
        other = seen.setdefault(float(cell.replace(",", ".")), cell)
        clash = clash or (None if other == cell else (other, cell))
    is_long = any(abs(number) >= EXACT_INTEGERS for number in seen)
    if not (clash or is_long or any(map(_UNLIKE_A_NUMBER.fullmatch, distinct))):
        return None
    return Codes([alike.get(cell, cell) for cell in cells] if alike else cells, clash)
