"""The rows at which curves are drawn: a grid of x, for each of some values of a second predictor."""

from dataclasses import dataclass

import numpy as np

from mhcli.arrays import Array, gaps_in
from mhcli.language.values import label_text, nearest_positions
from mhcli.prediction.predictors import Predictor

_MOST_SERIES, _FEW_NUMBERS = 24, 5


@dataclass(frozen=True)
class Conditions:
    x: Predictor
    grid: Array
    by: Predictor | None
    # The value of `by` in each series.
    values: Array

    @property
    def labels(self) -> list[str]:
        return [self.by.text_of(np.asarray(each)) for each in self.values] if self.by else [""]

    @property
    def ticks(self) -> list[str]:
        """For a factor, the level at each of the positions 0, 1, ..."""
        is_plain = self.x.levels is not None and self.x.days is None
        return list(map(label_text, self.grid.tolist())) if is_plain else []

    def rows(self, table: dict[str, Predictor]) -> tuple[dict[str, Array], dict[str, Array]]:
        """Every column, series after series; and the value of those that are the same throughout."""
        columns, held = {self.x.name: np.tile(self.grid, len(self.values))}, {}
        if self.by:
            columns[self.by.name] = np.repeat(self.values, len(self.grid))
        for key, column in table.items():
            for factor in filter(None, (self.x, self.by)):
                varies = key not in columns and len(np.unique(column.known, axis=0)) > 1
                if varies and (own := column.fixed_by(factor)) is not None:
                    columns[key] = own[factor.codes(columns[factor.name])]
            if key not in columns:
                held[key] = column.typical
                columns[key] = np.stack([column.typical] * len(columns[self.x.name]))
        return columns, held

    def grid_keys(self) -> tuple[Array, Array]:
        """The series of each row, and its place along the axis."""
        return np.arange(len(self.values)).repeat(len(self.grid)), np.tile(self._places(self.grid), len(self.values))

    def data_keys(self) -> list[tuple[Array, Array]]:
        """The same for the fit's rows, each with the column that it comes from. A row that is not shown has NaN."""
        places = self._places(self.x.values), self.x.values
        if self.by is None:
            return [(np.zeros(len(self.x.values)), self.x.values), places]
        own = self.by.values
        if self.by.levels is None:
            series = np.where(gaps_in(own), np.nan, np.abs(own[:, None] - self.values).argmin(axis=1))
        else:
            series = _positions(own, self.values)
        return [(series, own), places]

    def _places(self, values: Array) -> Array:
        if self.x.levels is None:
            return np.asarray(values, np.float64)
        if self.x.days is None:
            return _positions(values, self.grid)
        return np.where(gaps_in(values), np.nan, self.x.days[self.x.codes(values)])


def _positions(values: Array, levels: Array) -> Array:
    at = nearest_positions(values, levels)
    return np.where(levels[at] == values, at, np.nan)


def conditions_for(x: Predictor, by: Predictor | None, notes: list[str]) -> Conditions:
    grid, values = x.grid(), np.zeros(1)
    if by is not None and by.levels is not None:
        values = by.commonest(_MOST_SERIES)
    elif by is not None and len(values := np.unique(by.known)) > _FEW_NUMBERS:
        values = np.unique(np.quantile(by.known, [1 / 6, 1 / 2, 5 / 6], method="nearest"))
        notes.append(f"'{by.name}' stands at the middle of each third of its values. A row goes with the nearest.")
    for each, shown in ((x, grid), (by, values)):
        if each is not None and each.levels is not None and len(shown) < len(each.levels):
            notes.append(f"Of the {len(each.levels):,} levels of '{each.name}', the {len(shown)} commonest are shown.")
    return Conditions(x, grid, by, values)
