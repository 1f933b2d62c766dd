"""Predictions as tables: for people, for spreadsheets and for Python."""

import math
from collections.abc import Collection, Iterator, Sequence
from itertools import groupby
from typing import NamedTuple

import numpy as np

from mhcli.draws.elements import Element
from mhcli.language.values import label_text
from mhcli.layout import UNDEFINED, alike, to_error
from mhcli.prediction.result import FIELDS, Line, Predicted
from mhcli.prediction.table import Column
from mhcli.text import defuse, first_few, shortened

_SHOWN_FIELDS = ("mean", "sd", "lower", "median", "upper")
_MOST_OUTCOMES, _MOST_PREDICTORS, _LONGEST_NUMBER, _LONGEST_LABEL = 8, 10, 10, 30


class Shown(NamedTuple):
    header: list[str]
    rows: list[list[str]]
    align: str


def shown_tables(result: Predicted, most: int | None) -> tuple[list[Shown], list[str]]:
    """A table for each variable along rows, and one for the rest; and remarks on what `most` rows leave out."""
    is_prior = result.found.draws.meta["predictive"] == "prior"
    chosen = result.elements if most is None or is_prior or not result.main else result.main
    groups = {name: list(own) for name, own in groupby(chosen, key=lambda each: each.variable)}
    if most is not None and len(chosen) > most:
        groups = {name: own[: max(most // 2 // len(groups), 1)] for name, own in groups.items()}
    apart = [name for name in groups if name in result.tables or name in result.found.responses]
    parts = [[each for name in groups if name not in apart for each in groups[name]], *(groups[name] for name in apart)]
    remarks = []
    if left := len(chosen) - sum(map(len, parts)):
        remarks.append(f"... and {left:,} more")
    if others := list(dict.fromkeys(each.variable for each in result.elements if each.variable not in groups)):
        remarks.append(f"The draws also hold {first_few(others)}")
    return [_shown(result, part, most is None) for part in parts if part], remarks


def _shown(result: Predicted, elements: Sequence[Element], is_whole: bool) -> Shown:
    lines, table = result.lines(elements), result.tables.get(elements[0].variable)
    # A list, since a predictor may be called "mean".
    columns = [("variable", "<", [line.element.name for line in lines])]
    predictors = list(table.predictors.items()) if table else []
    for name, column in predictors if is_whole else predictors[:_MOST_PREDICTORS]:
        side = "<" if column.values.dtype.kind == "U" else ">"
        columns.append((name, side, _short_cells(column, [line.row or 0 for line in lines])))
    if len(predictors) > _MOST_PREDICTORS and not is_whole:
        columns.append(("...", "<", [""] * len(lines)))
    if lines[0].probabilities:
        columns += _outcome_columns(result, lines)
    else:
        tail = 50 * (1 - result.prob)
        headings = {"lower": f"{tail:.6g}%", "upper": f"{100 - tail:.6g}%"}
        cells = _rounded(result, lines)
        columns += [(headings.get(name, name), ">", cells[name]) for name in _SHOWN_FIELDS]
    if any(line.observed is not None and line.observed == line.observed for line in lines):
        columns.append(("observed", "<" if lines[0].probabilities else ">", [*map(_observed, lines)]))
    header, sides, texts = zip(*columns, strict=True)
    return Shown(list(header), [list(row) for row in zip(*texts, strict=True)], "".join(sides))


def _short_cells(column: Column, rows: list[int]) -> list[str]:
    """As they were written, unless that was to all the digits of a double."""
    cells = [column.cells[row] for row in rows]
    if column.values.dtype.kind != "f" or max(map(len, cells)) <= _LONGEST_NUMBER:
        return [shortened(each, _LONGEST_LABEL) for each in cells]
    known = column.values[np.isfinite(column.values)]
    spread = float(np.ptp(known) or np.abs(known).max()) if len(known) else 0.0
    return alike([(value, spread / 1000) for value in column.values[rows].tolist()])


def _outcome_columns(result: Predicted, lines: Sequence[Line]) -> Iterator[tuple[str, str, list[str]]]:
    outcomes, error = list(lines[0].probabilities), _share_error(result)
    best = [max(line.probabilities, key=line.probabilities.__getitem__) for line in lines]
    if len(outcomes) > 2:
        yield "likeliest", "<", best
    if len(outcomes) > _MOST_OUTCOMES:
        yield "probability", ">", [to_error(max(line.probabilities.values()), error) for line in lines]
        return
    for name in outcomes[outcomes == ["0", "1"] :]:
        yield (
            f"P({shortened(name, _LONGEST_LABEL)})",
            ">",
            [to_error(line.probabilities[name], error) for line in lines],
        )


def _share_error(result: Predicted) -> float:
    return min(0.5 / math.sqrt(result.found.draws.chains * result.found.draws.draws), 0.05)


def _rounded(result: Predicted, lines: Sequence[Line]) -> dict[str, list[str]]:
    """Down to the first digit that the Monte Carlo error leaves in doubt."""
    errors: list[float] = []
    for _, group in groupby(lines, key=lambda line: line.element.variable):
        own = [*map(_error, group)]
        # Rows whose errors are alike get the same digits.
        usual = float(np.median([each for each in own if each > 0] or [0.0]))
        errors += [usual if usual / 3 < each < 3 * usual else each for each in own]
    counts = {name for name, array in result.found.draws.variables.items() if array.dtype.kind == "i"}
    estimates = []
    for line, error in zip(lines, errors, strict=True):
        for name in FIELDS:
            is_count = line.element.variable in counts and name not in ("mean", "sd") and line.statistics[name] % 1 == 0
            estimates.append((line.statistics[name], max(error, 1) if is_count else error))
    texts = alike(estimates)
    return {name: texts[k :: len(FIELDS)] for k, name in enumerate(FIELDS)}


def _error(line: Line) -> float:
    """That of an interval's end, which is over twice the mean's. A heavy tail can make it dwarf the interval."""
    sizes = (2 * line.error, line.statistics["sd"] / 10, (line.statistics["upper"] - line.statistics["lower"]) / 40)
    return min((each for each in sizes if 0 < each < math.inf), default=0.0)


def _observed(line: Line) -> str:
    if line.observed is None or line.observed != line.observed:
        return UNDEFINED
    text = line.observed_level or (label_text(line.observed) if line.observed % 1 == 0 else f"{line.observed:.7g}")
    if line.ends and line.censored == "interval":
        return f"{text} to {line.ends[1]:.7g}"
    return {"right": ">", "left": "<"}.get(line.censored or "", "") + text


def _unused(name: str, taken: Collection[str]) -> str:
    return _unused(name + "_", taken) if name in taken else name


def _as_written(column: Column) -> list[object]:
    """A negative number goes as a number, since text that began so would be guarded as a formula."""
    if column.values.dtype.kind == "U":
        return [*column.cells]
    numbers = (int(each) if each % 1 == 0 else each for each in column.values.tolist())
    return [cell if defuse(cell) == cell else number for cell, number in zip(column.cells, numbers, strict=True)]


def long_table(result: Predicted) -> tuple[list[str], list[list[object]]]:
    """A row for each element, with every digit. The columns that are about its row come last."""
    lines, records = result.lines(result.elements), []
    written = {
        name: {key: _as_written(column) for key, column in table.predictors.items()}
        for name, table in result.tables.items()
    }
    for line in lines:
        record: dict[tuple[int, str], object] = {(0, "variable"): line.element.name}
        record |= {(0, name): value for name, value in line.statistics.items()}
        record |= {(0, "observed"): line.observed} if result.found.observed else {}
        added = {"censored": line.censored, "observed_level": line.observed_level}
        record |= {(1, name): value for name, value in added.items() if value}
        record |= {(2, f"p_{name}"): value for name, value in line.probabilities.items()}
        if line.row is not None:
            record[3, "row"] = line.row + result.first_row
            record |= {(4, key): cells[line.row] for key, cells in written[line.element.variable].items()}
        records.append(record)
    keys, header = sorted(dict.fromkeys(key for each in records for key in each), key=lambda key: key[0]), list[str]()
    for _, name in keys:
        header.append(_unused(name, header))
    return header, [[each.get(key) for key in keys] for each in records]


def wide_table(result: Predicted, for_file: bool) -> dict[str, Sequence[object]]:
    """The rows of the data, with all their own columns and then the predictions. In a file, these are rounded."""
    table, by_variable = result.by_row()
    columns: dict[str, Sequence[object]] = {
        name: _as_written(column) if for_file else column.values.tolist() for name, column in table.columns.items()
    }
    columns = columns or {"row": range(result.first_row, result.first_row + table.length)}
    for variable, lines in by_variable.items():
        known = [line for line in lines if line]
        for name, values in _predicted_columns(result, known, for_file):
            own = iter(values)
            columns[_unused(f"{variable}_{name}", columns)] = [next(own) if line else None for line in lines]
    return columns


def _predicted_columns(result: Predicted, lines: list[Line], rounds: bool) -> Iterator[tuple[str, Sequence[object]]]:
    def number(text: str) -> float | int:
        return math.nan if text == UNDEFINED else float(text) if "." in text or "e" in text else int(text)

    if outcomes := list(lines[0].probabilities):
        yield "likeliest", [max(line.probabilities, key=line.probabilities.__getitem__) for line in lines]
        for name in outcomes:
            shares = [line.probabilities[name] for line in lines]
            yield f"p_{name}", [number(to_error(each, _share_error(result))) for each in shares] if rounds else shares
    else:
        texts = _rounded(result, lines) if rounds else {}
        for name in FIELDS:
            yield name, [*map(number, texts[name])] if rounds else [line.statistics[name] for line in lines]
    if lines[0].element.variable in result.ranges:
        yield "censored", [line.censored for line in lines]
