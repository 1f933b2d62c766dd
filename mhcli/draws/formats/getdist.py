"""Cobaya's and GetDist's text: one chain, whose rows hold a weight, minus the log posterior, and the parameters."""

import re
from collections.abc import Mapping

import numpy as np

from mhcli import limits
from mhcli.arrays import Array
from mhcli.draws import beside
from mhcli.draws.columns import from_columns, numeric_columns
from mhcli.draws.combine import combine
from mhcli.draws.counters import PlaceOfRow, take_chain, take_counter
from mhcli.draws.formats import temperature
from mhcli.draws.lines import content, numeric_rows
from mhcli.draws.value import Draws
from mhcli.errors import InputError, Place
from mhcli.tables import Table

_BOOKKEEPING = re.compile(r"(minuslogprior|chi2)(__.*)?")
_POSTERIOR_NAMES = ("minuslogpost", "-logpost", "like")
_MEAN_REPEATS = 10_000


def header_names(line: str) -> list[str] | None:
    """The names after the first two columns, if this line is a header."""
    words = line.lstrip("# \t").split()
    return (
        words[2:] if len(words) > 2 and words[0].lower() == "weight" and words[1].lower() in _POSTERIOR_NAMES else None
    )


def parameter_names(head: list[str], origin: str) -> list[str] | None:
    """The names after the first two columns, from the header or the .paramnames file; None for any other file."""
    for line in head:
        if "minuslogpost" in line.casefold() and not line.startswith("#") and re.search(r"[\t,;|]", line):
            return None  # saved as a table, and read as one
        if names := header_names(line):
            return names
    if not beside.plain_name(origin).lower().endswith(".txt"):
        return None
    path = next(filter(None, (beside.find(root + ".paramnames") for root in _roots(origin))), None)
    if path is None:
        return None
    if not (lines := list(content(beside.text_of(path).split("\n")))):
        raise InputError("this file should name the parameters of the chains beside it, but is empty", Place(path))
    return [line.split()[0].rstrip("*") for _, line in lines]


def _roots(origin: str) -> list[str]:
    """Digits at the end of a name may belong to the root, or number the chain. A root may also be a folder."""
    stem = re.sub(r"\.\w+$", "", beside.plain_name(origin))
    return list(dict.fromkeys([stem, re.sub(r"([._]|(?<![^/\\]))[0-9]+$", "", stem)]))


def read_getdist(text: str, names: list[str], origin: str, notes: list[str]) -> Draws:
    lines = ["" if line.lstrip()[:6].lower() == "weight" else line for line in text.split("\n")]
    rows = numeric_rows(lines, origin)
    if rows.shape[1] != len(names) + 2 or len(set(names)) < len(names):
        message = f"its rows have {rows.shape[1] - 2} values after the first two, and there are {len(set(names))} names"
        raise InputError(message, Place(origin))

    def place(row: int) -> Place:
        return Place(origin, list(content(lines))[row][0])

    return _chain(rows[:, 0], rows[:, 1], dict(zip(names, rows.T[2:], strict=True)), origin, place, notes)


def is_weighted(table: Table) -> bool:
    """Whether a table is a Cobaya chain that pandas or a spreadsheet has saved."""
    return {"weight", "minuslogpost"} <= set(map(_bare, table.columns))


def _bare(name: str) -> str:
    """Cobaya's own spelling, for its own columns."""
    bare = name.lstrip("# ").casefold()
    return bare if bare in ("weight", "minuslogpost") or _BOOKKEEPING.fullmatch(bare) else name


def from_weighted_table(table: Table, origin: str) -> Draws:
    def place(row: int) -> Place:
        return Place(origin, table.line(row))

    columns = {_bare(name): values for name, values in table.columns.items()}
    weights, posterior = columns.pop("weight"), columns.pop("minuslogpost")
    chain = take_chain(columns, place, table.notes)
    take_counter(columns, chain, place, table.notes)
    columns = numeric_columns({"weight": weights, "minuslogpost": posterior} | columns, table, place)
    if not columns.keys() >= {"weight", "minuslogpost"}:
        raise InputError("the columns weight and minuslogpost should hold numbers", Place(origin, table.header_line))
    chain, parts = np.zeros(len(weights)) if chain is None else chain, []
    for label in np.unique(chain):
        rows = np.flatnonzero(chain == label)
        own = {name: values[rows].astype(np.float64) for name, values in columns.items()}
        draws = _chain(
            own.pop("weight"),
            own.pop("minuslogpost"),
            own,
            origin,
            lambda row, rows=rows: place(rows[row]),  # type: ignore[misc]
            table.notes,
        )
        parts.append((f"{origin}, chain {label}", draws))
    return combine(parts)


def _chain(
    weights: Array, posterior: Array, others: Mapping[str, Array], origin: str, place: PlaceOfRow, notes: list[str]
) -> Draws:
    """An integer weight counts the iterations spent at a row, which is repeated so often. Others weight the draws."""
    if (bad := ~(np.isfinite(weights) & (weights >= 0))).any():
        raise InputError(f"a weight cannot be {weights[bad][0]:g}", place(int(bad.argmax())))
    heat = _temperature(posterior, others, origin, notes)
    columns = {name: values for name, values in others.items() if not _BOOKKEEPING.fullmatch(name)}
    with np.errstate(all="ignore"):
        columns["_logp"] = -heat * posterior
        if heat != 1:
            columns["_log_weight"] = (1 - heat) * posterior
            notes.append(f"the chains ran at a temperature of {heat:g}, so their draws are weighted back to 1")
        if not np.array_equal(weights, np.rint(weights)):
            columns["_log_weight"] = columns.get("_log_weight", 0) + np.log(weights)
        else:
            columns = _repeated(columns, weights, Place(origin))
            notes.append("each row is repeated as often as its weight says; --burn-in counts the repeated rows")
    draws = from_columns({name: values[None] for name, values in columns.items()}, origin, notes)
    if heat != 1:
        draws.meta["sampled_at_temperature"] = heat
    return draws


def _temperature(posterior: Array, others: Mapping[str, Array], origin: str, notes: list[str]) -> float:
    """The columns are believed first, since a chain may have been cooled or moved since its settings were written."""
    shown, stated = temperature.from_columns(posterior, others), temperature.from_settings(_roots(origin))
    if stated is None:
        return shown or 1.0
    if shown is not None and not np.isclose(shown, stated[0], rtol=2e-3):
        notes.append(f"{stated[1]} gives a temperature of {stated[0]:g}, but the columns show {shown:g}, which is used")
        return shown
    return stated[0]


def _repeated(columns: dict[str, Array], counts: Array, place: Place) -> dict[str, Array]:
    if counts.max() > limits.ARRAY_ELEMENTS or counts.sum() > _MEAN_REPEATS * len(counts):
        raise InputError("its weights are too large to be counts of iterations", place, "Rescale them.")
    if counts.sum() * len(columns) * 8 > limits.FILE_BYTES:
        raise InputError(f"repeating its rows would pass the limit of {limits.FILE_BYTES >> 30} GB", place)
    return {name: np.repeat(values, counts.astype(np.intp)) for name, values in columns.items()}
