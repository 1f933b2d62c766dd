"""What `predict` gives: the draws, and their summary beside the rows that they are about."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import groupby
from typing import Any

import numpy as np

from mhcli.arrays import Array
from mhcli.diagnostics.measurement import measure_elements
from mhcli.diagnostics.weights import load_weights
from mhcli.draws import Draws, list_elements
from mhcli.draws.elements import Element, load_elements, select
from mhcli.errors import InputError
from mhcli.prediction.predictive import Prediction
from mhcli.prediction.table import Table

FIELDS = ("mean", "sd", "median", "lower", "upper")
_NUMBERS_AT_ONCE = 2**22


@dataclass(frozen=True)
class Line:
    """The summary of one element."""

    element: Element
    statistics: dict[str, float]
    # The Monte Carlo error of its mean.
    error: float
    # For a category: the probability of each outcome, by its name.
    probabilities: dict[str, float]
    # The row of its table that it belongs to, from 0.
    row: int | None
    observed: float | None
    observed_level: str | None
    # For a censored value: the ends between which it lies.
    ends: tuple[float, float] | None

    @property
    def censored(self) -> str | None:
        if self.ends is None:
            return None
        return "right" if self.ends[1] == np.inf else "left" if self.ends[0] == -np.inf else "interval"


@dataclass(frozen=True)
class Predicted:
    """A prediction with the data that goes beside it, and the variables that were asked for."""

    found: Prediction
    tables: dict[str, Table]
    ranges: dict[str, tuple[Array, Array]]
    patterns: Sequence[str]
    prob: float
    # The number by which the spec calls its first row.
    first_row: int = 0
    _lines: dict[Element, Line] = field(default_factory=dict)

    @cached_property
    def draws(self) -> Draws:
        return select(self.found.draws, self.patterns)

    @cached_property
    def elements(self) -> list[Element]:
        return list_elements(self.found.draws, self.patterns)

    @cached_property
    def main(self) -> list[Element]:
        """Those that were asked for, or else the responses."""
        return [each for each in self.elements if self.patterns or each.variable in self.found.responses]

    def lines(self, elements: Sequence[Element]) -> list[Line]:
        if fresh := [each for each in elements if each not in self._lines]:
            columns = measure_elements(self.found.draws, fresh, self.prob)
            values = zip(*(columns[name].tolist() for name in (*FIELDS, "mcse_mean")), strict=True)
            for element, (*own, error), chances in zip(fresh, values, self._probabilities(fresh), strict=True):
                self._lines[element] = self._line(element, dict(zip(FIELDS, own, strict=True)), error, chances)
        return [self._lines[each] for each in elements]

    def _line(self, element: Element, statistics: dict[str, float], error: float, chances: dict[str, float]) -> Line:
        _, name, index = element
        observed = self.found.observed[name].flat[index].item() if name in self.found.observed else None
        ends = tuple(float(each.flat[index]) for each in self.ranges.get(name, ()))
        level = self.found.categories.get(name, {}).get(observed)  # type: ignore[arg-type]
        is_censored = bool(ends) and ends[0] < ends[1]
        row = self.row_of(element)
        return Line(
            element, statistics, error, chances, row, observed, level, (ends[0], ends[1]) if is_censored else None
        )

    def row_of(self, element: Element) -> int | None:
        shape = self.found.draws.variables[element.variable].shape[3:]
        return element.flat_index // int(np.prod(shape)) if element.variable in self.tables else None

    def _probabilities(self, elements: Sequence[Element]) -> Iterator[dict[str, float]]:
        draws = self.found.draws
        weights, step = load_weights(draws), max(_NUMBERS_AT_ONCE // (draws.chains * draws.draws), 1)
        for name, group in groupby(elements, key=lambda each: each.variable):
            own, outcomes = list(group), self.found.categories.get(name)
            for start in range(0, len(own), step):
                if not outcomes:
                    yield from ({} for _ in own[start : start + step])
                    continue
                values = load_elements(draws, own[start : start + step])
                shares = [np.mean((values == code) * (1 if weights is None else weights), (1, 2)) for code in outcomes]
                yield from (dict(zip(outcomes.values(), row, strict=True)) for row in np.transpose(shares).tolist())

    def by_row(self) -> tuple[Table, dict[str, list[Line | None]]]:
        """The table of the main variables; and for each of them, or each of its columns, a line for each row."""
        own = [each for each in self.main if each.variable in self.tables]
        if not own:
            names = ", ".join(dict.fromkeys(f"'{each.variable}'" for each in self.main))
            raise InputError(f"there is no table of rows: {names or 'the result'} does not run along a column")
        table, found = self.tables[own[0].variable], dict[str, list[Line | None]]()
        if other := next((each for each in own if self.tables[each.variable] is not table), None):
            problem = f"'{own[0].variable}' and '{other.variable}' run along different rows, which make two tables"
            raise InputError(problem, hint="Choose one with --var.")
        for line in self.lines(own):
            name, variable, _ = line.element
            rest = name[len(variable) + 1 : -1].partition(",")[2]
            assert line.row is not None
            found.setdefault(f"{variable}[{rest}]" if rest else variable, [None] * table.length)[line.row] = line
        return table, found

    def to_json(self, warnings: Sequence[str]) -> dict[str, Any]:
        draws, variables = self.found.draws, {}
        for line in self.lines(self.elements):
            own: dict[str, Any] = line.statistics | ({"observed": line.observed} if self.found.observed else {})
            if line.row is not None:
                predictors = self.tables[line.element.variable].predictors.items()
                own["row"] = line.row + self.first_row
                own["predictors"] = {name: column.values[line.row] for name, column in predictors}
            added = {
                "probabilities": line.probabilities,
                "observed_level": line.observed_level,
                "censored": line.censored,
            }
            variables[line.element.name] = own | {key: value for key, value in added.items() if value}
        facts = {key: draws.meta[key] for key in ("predictive", "seed")}
        sizes = {"chains": draws.chains, "draws": draws.draws, "prob": self.prob}
        return {"format": 1, **facts, **sizes, "notes": self.found.notes, "warnings": warnings, "variables": variables}
