"""What a spec does with more rows, found by appending some of the fit's own, whose right values are known."""

import ast
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from mhcli.arrays import Array
from mhcli.errors import MhcliError
from mhcli.language.parser import called
from mhcli.model.model import Model
from mhcli.prediction.extension import Extension, Fit, differ, extended, recycled, spans_rows
from mhcli.prediction.summaries import Reading


@dataclass(frozen=True)
class Probe:
    """What the fit's rows show when they are appended to themselves, in another order."""

    reading: Reading
    # None if the spec cannot be read so, as when equal rows make a matrix singular.
    doubled: Extension | None = None
    # The sums and products that had to be confined to the fit's rows.
    folds: frozenset[ast.expr] = frozenset()
    # Whether a row's distribution depends on its place among the rows, as in a time series.
    is_serial: bool = False

    @staticmethod
    def of(fit: Fit, lengths: Collection[int]) -> "Probe":
        reading = _with_functions_apart(fit, lengths)
        try:
            rows = {length: recycled(length, 2 * length)[length:] for length in lengths}
            rows = {length: np.sort(own) if reading.apart else own for length, own in rows.items()}
            first = found = _repeating(fit, rows, reading)
            while tree := next((each for each in found.unconfined() if found.changes(each)), None):
                if found.is_undefined(tree):
                    return Probe(first.reading, first)
                found = found.confining(tree)
            return Probe(first.reading, found, frozenset(found.reading.confined), _is_serial(found))
        except MhcliError:
            # Equal rows make a covariance singular. Anything else that rejects them must need the rows in order.
            return Probe(reading, is_serial=not _has_covariance(fit, lengths))

    @property
    def model(self) -> Model | None:
        return None if self.doubled is None else self.doubled.model

    def repeats_the_fit(self, tree: ast.expr) -> bool:
        """Whether, confined to the fit's rows, it gives a copy of one of them what it gave that row."""
        found = self.doubled
        if found is None or tree not in found.model.traces or tree in found.reading.summaries:
            return True
        found = found if tree in found.reading.confined else found.confining(tree)
        return _is_repeated(*(found.value(each.traces[tree].node)[:, 0] for each in (found.fit.model, found.model)))


def _is_repeated(before: Array, after: Array) -> bool:
    times, rest = divmod(len(after), max(len(before), 1))
    return not rest and not differ(np.sort(before).repeat(times), np.sort(after))


def _has_covariance(fit: Fit, lengths: Collection[int]) -> bool:
    sizes = [trace.item.shape[-1:] for tree, trace in fit.model.traces.items() if called(tree) == "cholesky"]
    sizes += [each.distribution.event_shape for each in fit.model.factors if each.distribution]
    return any((length,) in sizes for length in lengths)


def _repeating(fit: Fit, rows: dict[int, Array], reading: Reading) -> Extension:
    old = fit.model.used_data
    values = {
        key: np.concatenate([old[key], old[key][own]]) for length, own in rows.items() for key in fit.tables[length]
    }
    return extended(fit, values, reading)


def _with_functions_apart(fit: Fit, lengths: Collection[int]) -> Reading:
    """A user's function treats each row by itself if a few rows alone get from it what they got in the fit."""
    traces, functions = fit.model.traces, fit.model.names.extras
    calls = [tree for tree, trace in traces.items() if called(tree) in functions and not trace.is_looped]
    reading = Reading(fit.model, apart=dict.fromkeys(calls, lengths))
    while reading.apart and (failing := _first_failing(fit, lengths, reading)):
        del reading.apart[failing]
    return reading


def _first_failing(fit: Fit, lengths: Collection[int], reading: Reading) -> ast.expr | None:
    """One row can pass for all, as the largest does in x / max(x), so two sets are tried."""
    for few in ([1, 2], [-2, -1]):
        rows = {length: np.arange(length)[few] for length in lengths if length > 2}
        try:
            found = _repeating(fit, rows, reading)
            for tree in (each for each in reading.apart if each not in found.reading.summaries):
                old, new = fit.model.traces[tree].node, found.model.traces[tree].node
                for axis, (before, now) in enumerate(zip(old.shape, new.shape, strict=True)):
                    at = (slice(None),) * axis
                    if now > before and differ(
                        found.value(old[(*at, few)]), found.value(new[(*at, slice(before, None))])
                    ):
                        return tree
        except MhcliError:
            return next(iter(reading.apart))
        reading.summaries |= found.reading.summaries & reading.apart.keys()
    return None


def _is_serial(doubled: Extension) -> bool:
    """If not, each term of a statement comes again with its row. A covariance ties rows without ordering them."""
    old, new = doubled.fit.model.traces, doubled.model.traces
    factorised = (each for each in old.keys() & new.keys() if called(each) == "cholesky")
    if any(old[each].item.shape != new[each].item.shape for each in factorised):
        return False
    for statement in doubled.grown():
        factors = doubled.factors_of(statement)
        if not all(factors) or spans_rows(factors[0][0], factors[1][0]):
            continue
        before, after = (np.concatenate([doubled.value(each.log_density)[:, 0] for each in own]) for own in factors)
        if len(after) != 2 * len(before) or not _is_repeated(before, after):
            return True
    return False
