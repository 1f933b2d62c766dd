"""A first formula and family for a table that comes with none."""

import re

import numpy as np

from mhcli.arrays import Array, gaps_in
from mhcli.errors import InputError, Place
from mhcli.formula.families import BINARY, FAMILIES, Family, looks_counted
from mhcli.formula.syntax import spelt
from mhcli.formula.table import Table
from mhcli.tables.cells import is_number

_MOST_PREDICTORS, _MOST_GROUPINGS, _MOST_LEVELS, _FEWEST_GROUPS = 8, 2, 10, 5
# The share of the rows that the predictors' gaps may cost.
_MOST_DROPPED = 0.1
_LABELS = (
    "id ids subject subj patient participant person individual animal rat mouse chick plant tree site school clinic "
    "hospital centre center inst institution household family litter herd cluster batch block plot item group grp "
    "county district region state country code zip rownames row index obs worker operator student child "
    "mother firm store user customer respondent doctor team player dog cow pig bird nest brood cage lab study plate"
)
_LABEL_WORDS = frozenset(_LABELS.split())
_AXIS_WORDS = frozenset(("year", "month", "week", "day", "days", "time", "hour", "age", "dose", "period", "visit"))
_RESPONSE_WORDS = ("y", "response", "outcome")


def guessed(table: Table, response: str | None, family: Family | None) -> tuple[str, Family | None, list[str]]:
    """The formula, its family if the response's form does not settle that, and the columns that it leaves out."""
    columns = {key: table.data.values[key] for key in table.columns if key in table.data.values}
    columns = {key: values for key, values in columns.items() if len(np.unique(_known(values))) > 1}
    roles = {key: _role(key, values, table) for key, values in columns.items()}
    key = _response(columns, roles, table) if response is None else table.key(response, Place("--response"))
    if key not in columns:
        raise InputError(f"'{key}' is no column that varies", Place("--response"))
    y = _known(columns[key])
    is_dropped, used = gaps_in(columns[key]), {key}
    terms: list[str] = []
    groups: list[str] = []
    room = (len(y) - 1) // 2
    for other, values in columns.items():
        gaps, role = gaps_in(values) & ~gaps_in(columns[key]), roles[other]
        if other == key or role is None or (gaps | is_dropped).sum() - (len(values) - len(y)) > _MOST_DROPPED * len(y):
            continue
        size = len(np.unique(_known(values))) - 1 if role == "factor" else 1
        if role == "group" and len(groups) < _MOST_GROUPINGS:
            groups.append(f"(1 | {spelt(other)})")
        elif role != "group" and len(terms) < _MOST_PREDICTORS and size <= room:
            is_coded = role == "factor" and (values.dtype.kind != "U" or any(map(is_number, np.unique(values))))
            terms.append(f"factor({spelt(other)})" if is_coded else spelt(other))
            room -= size
        else:
            continue
        is_dropped = is_dropped | gaps
        used.add(other)
    left = spelt(key)
    if y.dtype.kind != "U" and not BINARY.holds(y).all() and family is None:
        if len(np.unique(y)) == 2 and len(y) > _MOST_LEVELS:
            left = f"factor({left})"
        else:
            family = FAMILIES["negbinomial" if looks_counted(y.astype(float)) else "gaussian"]
    return f"{left} ~ {' + '.join([*terms, *groups]) or 1}", family, [each for each in table.keys if each not in used]


def _known(values: Array) -> Array:
    return np.asarray(values[~gaps_in(values)])


def _words(key: str) -> list[str]:
    return re.findall(r"[a-z]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", key).lower())


def _role(key: str, values: Array, table: Table) -> str | None:
    """Whether a column is a "number", a "factor" or a "group", or of no use, like the label of a row."""
    known = _known(values)
    distinct = np.unique(known)
    is_text = values.dtype.kind == "U"
    if not is_text and not np.isfinite(known).all():
        return None
    if not (is_text or table.is_ordered(key) or _are_labels(key, known) or table.data.codes(key)):
        return "number"
    if len(distinct) > len(known) / 2 or (
        is_text and len(distinct) / 2 < sum(map(is_number, distinct)) < len(distinct)
    ):
        return None
    is_unit = bool(_LABEL_WORDS.intersection(_words(key)[-1:])) and len(distinct) >= _FEWEST_GROUPS
    return "group" if is_unit or len(distinct) > _MOST_LEVELS else "factor"


def _are_labels(key: str, known: Array) -> bool:
    """Whole numbers that are named like labels, that count the rows, or that each head one run of rows."""
    words = _words(key)
    if (known != np.floor(known)).any():
        return False
    if words[-1:] in (["no"], ["nr"], ["num"], ["number"]) and _LABEL_WORDS.intersection(words[-2:-1]):
        return True
    if _LABEL_WORDS.intersection(words[-1:]) and words[-2:-1] not in (["per"], ["n"]):
        return True
    steps = np.diff(known)
    if known[0] in (0, 1) and len(known) > 2 and (steps == 1).all():
        return not _AXIS_WORDS.intersection(words)
    runs = np.count_nonzero(steps) + 1
    is_numbered = np.isin(steps, (0, 1)).all() or np.ptp(np.unique(known, return_counts=True)[1]) == 0
    is_grouped = _MOST_LEVELS < runs == len(np.unique(known)) <= len(known) / 2
    return bool(is_grouped and is_numbered and words != ["x"] and not _AXIS_WORDS.intersection(words))


def _response(columns: dict[str, Array], roles: dict[str, str | None], table: Table) -> str:
    """The last column of measurements, unless one is named as a response; or failing those, the last factor."""
    numbers = [key for key, role in roles.items() if role == "number"]
    if not numbers:
        if factors := [key for key, role in roles.items() if role == "factor" and columns[key].dtype.kind == "U"]:
            return factors[-1]
        hint = "Name the response with --response, or give a --formula."
        raise InputError("there is no column of measurements that vary", Place(table.path), hint)
    for key in numbers:
        if key.lower() in _RESPONSE_WORDS and not (key.lower() == "y" and table.find("z")):
            return key
    return ([key for key in numbers if not _is_setting(key, _known(columns[key]))] or numbers)[-1]


def _is_setting(key: str, known: Array) -> bool:
    """An experiment's own settings occur equally often, or the rows are sorted by them."""
    counts = np.unique(known, return_counts=True)[1]
    is_laid_out = not np.ptp(counts) or (np.diff(known) >= 0).all()
    return _words(key) == ["year"] or bool(len(counts) > 2 and counts.min() > 1 and is_laid_out)
