"""Indexing stored draws: an element is picked by exactly the index that it has in its name."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from mhcli.arrays import Array
from mhcli.draws import Draws
from mhcli.errors import InputError
from mhcli.graph.nodes import Node, data
from mhcli.language.data_names import as_labels
from mhcli.language.subscripts import Index, Indexer, Position, Span
from mhcli.language.values import Item, aligned, label_text
from mhcli.text import first_few

_FROM_ONE = re.compile(r"[1-9][0-9]*(, ?[1-9][0-9]*)*")


def typed(labels: Sequence[str] | Array) -> Array:
    """A file holds labels as text. They are numbers again if that spells each the same."""
    texts = np.asarray(labels, str)
    try:
        numbers = texts.astype(np.float64)
    except ValueError:
        return texts
    if not np.isfinite(numbers).all() or not np.array_equal(as_labels(numbers), texts):
        return texts
    return numbers.astype(np.int64) if (numbers == np.rint(numbers)).all() and abs(numbers).max() < 2**53 else numbers


def counts_from_one(draws: Draws) -> bool:
    """As Stan's and JAGS's do. A run of mhcli has the indices of its spec."""
    arrays = {name: len(array.shape) - 2 for name, array in draws.variables.items()}
    axes = [axis for name, ndim in arrays.items() for axis in draws.labels.get(name) or [None] * ndim]
    return (
        "spec" not in draws.meta and bool(axes) and all(axis and all(map(_FROM_ONE.fullmatch, axis)) for axis in axes)
    )


def is_run_from_one(labels: Array | None) -> bool:
    return labels is not None and labels.dtype.kind != "U" and np.array_equal(labels, np.arange(1, len(labels) + 1))


@dataclass(frozen=True, kw_only=True)
class ElementIndexer(Indexer):
    """`on_position` is told of an axis without labels that is indexed, and whether by a slice with an end."""

    on_position: Callable[[str, bool], None]

    def apply(self, base: Item, indices: Sequence[Index]) -> Item:
        indices = self._joined(base, self.with_masks_opened(base, indices))
        for labels, index in zip(base.axis_labels, filter(None, indices), strict=False):
            is_part = not index.masked if isinstance(index, Position) else not index.is_integer
            if is_part and labels is None:
                self.on_position(self.what, isinstance(index, Span) and index.stop is not None)
            elif is_part and isinstance(index, Span) and labels is not None and labels.dtype.kind != "U":
                hint = "List the indices, as in x[[2, 3, 4]] or x[range(2, 5)]."
                raise InputError(f"{self.what} is indexed by label, so a slice of it is ambiguous", hint=hint)
        return super().apply(base, indices)

    def _joined(self, base: Item, indices: list[Index]) -> list[Index]:
        """An array of which only some cells were stored is a vector, with labels such as "2,1"."""
        labels = base.axis_labels[0] if base.ndim == 1 else None
        if labels is None or labels.dtype.kind != "U" or not all("," in each for each in labels.tolist()):
            return indices
        if sum(each is not None for each in indices) < 2:
            return indices
        items = [each.written or each.item for each in indices if isinstance(each, Position) and each.item.node.is_data]
        if len(items) < len(indices) or any(each.counts is not None for each in items):
            raise InputError(f"the draws have only some cells of {self.what}, so each index must be a number")
        cells = np.broadcast_arrays(*(_as_text(node.array) for node in aligned(items)))
        joined = np.array(list(map(",".join, zip(*(each.ravel().tolist() for each in cells), strict=True))))
        return [Position(Item(data(joined.reshape(cells[0].shape))), literal=False)]

    def _look_up(self, item: Item, labels: Array) -> Node:
        """By spelling, since a file does not say whether a label such as 7 was a number or text."""
        if item.node.is_data and (item.node.kind == "text") != (labels.dtype.kind == "U"):
            node = data(_as_text(item.node.table)).with_shape(item.node.shape)
            item, labels = replace(item, node=node), _as_text(labels)
        try:
            return super()._look_up(item, labels)
        except InputError as error:
            names = list(map(label_text, labels.tolist()))
            listed = f"1 to {len(names)}" if is_run_from_one(labels) else first_few(names, 8)
            raise InputError(error.message, hint=error.hint or f"Its indices are {listed}.") from None


def _as_text(values: Array) -> Array:
    return values if values.dtype.kind == "U" else as_labels(values.astype(np.float64))
