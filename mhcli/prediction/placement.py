"""Which rows of a new table are the fit's own. All the others come after the fit's last."""

from collections.abc import Collection, Mapping

import numpy as np

from mhcli.arrays import Array
from mhcli.prediction.tracing import occurrences, positions_among


def _is_gap(array: Array) -> Array:
    return np.asarray(array == "" if array.dtype.kind == "U" else np.isnan(array))


def _codes(
    old: Mapping[str, Array], new: Mapping[str, Array], keys: Collection[str], lengths: tuple[int, int]
) -> list[Array]:
    """A number for each old and each new row, the same for rows that are alike in these columns."""
    codes = np.zeros(sum(lengths), np.int64)
    for key in keys:
        for column in np.concatenate([old[key], new[key]]).reshape(len(codes), -1).T:
            codes = np.unique(codes * len(codes) + np.unique(column, return_inverse=True)[1], return_inverse=True)[1]
    return np.split(codes, lengths[:1])


class NewTable:
    """Columns of one length, beside the fit's. A row is known for the fit's own by its response as well."""

    def __init__(self, old: Mapping[str, Array], new: Mapping[str, Array], responses: Collection[str]) -> None:
        self._old, self._new = old, new
        self._responses, self._predictors = new.keys() & set(responses), new.keys() - set(responses)
        first = next(iter(new))
        self._lengths = self.fitted, self.length = len(old[first]), len(new[first])
        self.has_gaps = any(_is_gap(new[key]).any() for key in self._responses)

    def own_rows(self, is_serial: bool) -> Array:
        """The fit's row for each of the table's first rows, as far as those are the fit's."""
        if self.length >= self.fitted and self._begins_as_the_fit(is_serial):
            return np.arange(self.fitted)
        if not self._responses:
            return np.arange(0)
        old, new = _codes(self._old, self._new, self._new, self._lengths)
        if self.has_gaps and (is_serial or not self._predictors):
            starts = np.flatnonzero(old == new[0])
            start = next((int(at) for at in starts if np.array_equal(old[at:], new[: self.fitted - at])), self.fitted)
            if self._says_most(self.fitted - start):
                return np.arange(start, self.fitted)
        elif (found := self._matched(old, new)) is not None:
            return found
        # One value that agrees with the fit's first may be chance.
        is_start = is_serial and 2 < self.length < self.fitted and self._begins_as_the_fit(is_serial=False)
        return np.arange(self.length if is_start else 0)

    def repeats_predictors(self) -> bool:
        """Whether it has no response, and its predictors would pick out rows of the fit."""
        old, new = _codes(self._old, self._new, self._predictors, self._lengths)
        return not self._responses and len(np.unique(old)) == len(old) and self._matched(old, new) is not None

    def _matched(self, old: Array, new: Array) -> Array | None:
        """Rows that the fit has several of could be anyone's, unless the whole table is there."""
        if self.length != self.fitted and (np.bincount(old, minlength=new.max() + 1)[new] != 1).any():
            return None
        old, new = (codes * sum(self._lengths) + occurrences(codes) for codes in (old, new))
        return positions_among(new, old)

    def _says_most(self, rows: int) -> bool:
        """Whether these first rows have at least half of some response."""
        return rows > 0 and any(_is_gap(self._new[key][:rows]).mean() <= 0.5 for key in self._responses)

    def _begins_as_the_fit(self, is_serial: bool) -> bool:
        """As far as both go. An empty response agrees with any."""
        is_same, rows = True, min(self._lengths)
        for key, array in self._new.items():
            old, new = self._old[key][:rows], array[:rows]
            equal = (old == new) | (_is_gap(old) & _is_gap(new))
            is_same &= bool(equal.all())
            if not (equal | (_is_gap(new) if key in self._responses else False)).all():
                return False
        return self._says_most(rows) or (is_same and bool(self._responses)) or (is_serial and bool(self._predictors))
