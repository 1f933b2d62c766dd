"""Cobaya's and GetDist's text: one chain, whose rows hold a weight, minus the log posterior, and the parameters."""

import os
import re

import numpy as np

from mhcli import limits
from mhcli.draws.columns import from_columns
from mhcli.draws.lines import content, numeric_rows
from mhcli.draws.value import Draws
from mhcli.errors import InputError, Place
from mhcli.tables import decode, read_bytes

_BOOKKEEPING = re.compile(r"(minuslogprior|chi2)(__.*)?")
_MEAN_REPEATS = 10_000


def parameter_names(head: list[str], origin: str) -> list[str] | None:
    """The names after the first two columns, from the header or the .paramnames file; None for any other file."""
    for line in head:
        words = line.lstrip("# \t").split()
        if len(words) > 2 and words[0].lower() == "weight" and words[1].lower() in ("minuslogpost", "-logpost", "like"):
            return words[2:]
    path = re.sub(r"([._][0-9]+)?\.txt$", "", origin) + ".paramnames"
    if not origin.endswith(".txt") or not os.path.isfile(path):
        return None
    return [line.split()[0].rstrip("*") for _, line in content(decode(read_bytes(path), path).split("\n"))]


def read_getdist(text: str, names: list[str], origin: str, notes: list[str]) -> Draws:
    """An integer weight counts the iterations spent at a row, which is repeated so often. Others weight the draws."""
    lines = ["" if line.lstrip()[:6].lower() == "weight" else line for line in text.split("\n")]
    rows = numeric_rows(lines, origin)
    if rows.shape[1] != len(names) + 2 or len(set(names)) < len(names):
        message = f"its rows have {rows.shape[1] - 2} values after the first two, and there are {len(set(names))} names"
        raise InputError(message, Place(origin))
    weights = rows[:, 0]
    if (bad := ~(np.isfinite(weights) & (weights >= 0))).any():
        line = list(content(lines))[int(bad.argmax())][0]
        raise InputError(f"a weight cannot be {weights[bad][0]:g}", Place(origin, line))
    columns = {name: rows[:, k] for k, name in enumerate(names, 2) if not _BOOKKEEPING.fullmatch(name)}
    columns["_logp"] = -rows[:, 1]
    if np.array_equal(weights, np.rint(weights)):
        if weights.max() > limits.ARRAY_ELEMENTS or weights.sum() > _MEAN_REPEATS * len(weights):
            raise InputError("its weights are too large to be counts of iterations", Place(origin), "Rescale them.")
        if weights.sum() * len(columns) * 8 > limits.FILE_BYTES:
            raise InputError(f"repeating its rows would pass the limit of {limits.FILE_BYTES >> 30} GB", Place(origin))
        columns = {name: np.repeat(values, weights.astype(np.intp)) for name, values in columns.items()}
        notes.append("each row is repeated as often as its weight says; --burn-in counts the repeated rows")
    else:
        with np.errstate(divide="ignore"):
            columns["_log_weight"] = np.log(weights)
    return from_columns({name: values[None] for name, values in columns.items()}, origin, notes)
