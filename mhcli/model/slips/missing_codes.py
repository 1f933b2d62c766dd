"""Numbers such as -999, which stand for a missing value in many data sets and are read here as they are."""

import ast
from collections.abc import Iterator

import numpy as np

from mhcli.arrays import Array
from mhcli.model.slips.target import Target

_CODES = {sign * (10**digits - 1) for sign in (-1, 1) for digits in range(3, 8)} | {-99}
# How far it must lie from all the other values, as a multiple of their range.
_APART = 5


def warnings(target: Target) -> Iterator[str]:
    for key, values in target.columns_among(target.names.columns.used).items():
        if values.dtype.kind == "U" or values.size < 5 or key not in target.read | target.observed:
            continue
        for code in _CODES & {np.fmin.reduce(values, axis=None), np.fmax.reduce(values, axis=None)}:
            rest = values[(values != code) & np.isfinite(values)]
            if not _stands_out(code, rest) or _is_screened(target, key):
                continue
            place = target.names.columns.source.place(key, int(np.argwhere(values == code)[0, 0]))
            yield (
                f"{place}: '{key}' has {code}, far from its other values, {rest.min():g} to {rest.max():g}. It is read "
                "as a number. If it marks a missing value, write NA."
            )


def _stands_out(code: int, rest: Array) -> bool:
    if len(rest) < 4:
        return False
    return bool(code < 0 <= rest.min() or 0 < _APART * np.ptp(rest) < np.abs(rest - code).min())


def _is_screened(target: Target, key: str) -> bool:
    """Whether the target may be dealing with it: it picks rows by a test, or loops over the column's values."""
    return any(
        key in target.sources_in(node)
        or (isinstance(node, ast.Compare) and statement.name == key and statement.is_indexed)
        for statement, node in target.expressions()
        if isinstance(node, ast.Compare | ast.comprehension)
    )
