"""The pattern of a sparse symmetric matrix: how few products reveal it, and in which order it is best factored."""

import heapq
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from mhcli.arrays import Array


@dataclass(frozen=True)
class Groups:
    """Rows `starts[i]:starts[i + 1]` of a table, for each i."""

    starts: Array
    table: Array

    @staticmethod
    def of(groups: Sequence[Sequence[tuple[int, ...]]], width: int) -> "Groups":
        table = np.array([row for group in groups for row in group], np.int64).reshape(-1, width)
        return Groups(np.cumsum([0, *map(len, groups)]), table)

    def __len__(self) -> int:
        return len(self.starts) - 1


@dataclass(frozen=True)
class Pattern:
    """Entries are numbered with the diagonal first, and then those below it in the factor, a column at a time."""

    order: Array
    # For each column in that order: the row and the column of its entries.
    below: Groups
    # For each column in that order: an entry to reduce, and the two whose product reduces it.
    updates: Groups
    # For each element, the product that nudges it. For each product: an entry that it reveals, and its row and column.
    colours: Array
    readings: Groups

    @property
    def size(self) -> int:
        return len(self.order)

    @property
    def entries(self) -> int:
        return self.size + len(self.below.table)


def pattern_of(size: int, pairs: Array, most_products: int, most_updates: int) -> Pattern | None:
    """`pairs` lists the places of entries that may not be zero. None where the matrix is denser than the limits."""
    neighbours = _neighbours(size, pairs)
    products = _products(neighbours, most_products)
    columns = products and _eliminated(neighbours, most_updates)
    if not products or not columns:
        return None
    below = [[(row, column) for row in rows] for column, rows in columns.items()]
    entry = _numbered(size, [place for places in below for place in places])
    updates = [
        [
            (entry[i, j], entry[i, column], entry[j, column])
            for i, j in [*zip(rows, rows, strict=True), *combinations(rows, 2)]
        ]
        for column, rows in columns.items()
    ]
    return Pattern(np.array(list(columns)), Groups.of(below, 2), Groups.of(updates, 3), *_read(size, products, entry))


def within(whole: Pattern, pairs: Array) -> Pattern:
    """The same, for a matrix that has only these of its entries, and so takes fewer products."""
    products = _products(_neighbours(whole.size, pairs), len(whole.readings))
    if products is None:
        return whole
    colours, readings = _read(whole.size, products, _numbered(whole.size, whole.below.table.tolist()))
    return replace(whole, colours=colours, readings=readings)


def _neighbours(size: int, pairs: Array) -> list[set[int]]:
    neighbours: list[set[int]] = [set() for _ in range(size)]
    for i, j in pairs[pairs[:, 0] != pairs[:, 1]].tolist():
        neighbours[i].add(j)
        neighbours[j].add(i)
    return neighbours


def _numbered(size: int, below: Sequence[Sequence[int]]) -> dict[tuple[int, int], int]:
    entry = {(i, i): i for i in range(size)}
    for number, (row, column) in enumerate(below, size):
        entry[row, column] = entry[column, row] = number
    return entry


def _read(size: int, products: list[list[tuple[int, int]]], entry: dict[tuple[int, int], int]) -> tuple[Array, Groups]:
    colours = np.zeros(size, np.int64)
    for colour, places in enumerate(products):
        colours[[column for _, column in places]] = colour
    return colours, Groups.of([[(entry[place], *place) for place in places] for places in products], 3)


def _products(neighbours: list[set[int]], most: int) -> list[list[tuple[int, int]]] | None:
    """Columns that share no row are found by one product, and by symmetry their rows are then known too.

    This is the direct method of Powell and Toint (1979).
    """
    left = sorted(range(len(neighbours)), key=lambda i: -len(neighbours[i]))
    unknown = set(left)
    products: list[list[tuple[int, int]]] = []
    while left and len(products) < most:
        column_of: dict[int, int] = {}
        for column in left:
            if column not in column_of and column_of.keys().isdisjoint(rows := neighbours[column] & unknown):
                column_of |= dict.fromkeys([column, *rows], column)
        products.append(sorted(column_of.items()))
        unknown -= set(column_of.values())
        left = [column for column in left if column in unknown]
    return None if left else products


def _eliminated(neighbours: list[set[int]], most_updates: int) -> dict[int, list[int]] | None:
    """Each column of the factor with its rows, taking next the one that has fewest. It uses `neighbours` up."""
    waiting = sorted((len(rows), column) for column, rows in enumerate(neighbours))
    columns: dict[int, list[int]] = {}
    while waiting:
        count, column = heapq.heappop(waiting)
        if column in columns or count != len(neighbours[column]):
            continue
        if (most_updates := most_updates - count * (count + 1) // 2) < 0:
            return None
        columns[column] = sorted(neighbours[column])
        for row in columns[column]:
            neighbours[row] |= neighbours[column]
            neighbours[row] -= {row, column}
            heapq.heappush(waiting, (len(neighbours[row]), row))
    return columns
