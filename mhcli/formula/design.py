"""Terms as the columns of a design matrix: R's coding of factors, the aliased columns, and each coefficient's scale."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np
from scipy.linalg import solve_triangular

from mhcli.arrays import Array
from mhcli.formula.syntax import Node, refusal
from mhcli.formula.terms import Term, Terms
from mhcli.formula.variables import Factor, Number, Variable

MOST_COLUMNS = 2000
# A column is aliased if those before it leave this little of its spread (R's tolerance), or of its size.
_OF_SPREAD, _OF_SIZE = 1e-7, 1e-12
# Beyond this many of its sds from 0, a predictor ties a group's intercept to its slope.
_FAR = 10
_CHUNK = 2**22

# A level of each factor, by position.
Cell = tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Coefficient:
    """A variable of the spec, with an axis for each factor. It multiplies the product of the numbers.

    A factor that is `contrasted` has no column for its baseline.
    """

    stem: str
    numbers: tuple[Number, ...] = ()
    factors: tuple[Factor, ...] = ()
    contrasted: tuple[bool, ...] = ()
    # Its term, as the formula has it.
    title: str = "1"

    @property
    def is_intercept(self) -> bool:
        return not self.numbers and not self.factors

    @cached_property
    def is_binary(self) -> bool:
        """Whether its columns hold only 0 and 1."""
        return all(np.isin(each.values, (0, 1)).all() for each in self.numbers)

    @property
    def is_far(self) -> bool:
        values = self.product(1)
        return not self.is_binary and bool(abs(values.mean()) > _FAR * values.std())

    def axes(self) -> list[list[int]]:
        pairs = zip(self.factors, self.contrasted, strict=True)
        return [[k for k in range(len(f.levels)) if not (less and k == f.baseline)] for f, less in pairs]

    def cells(self) -> list[Cell]:
        """With the first factor varying fastest, as in R."""
        return [cell[::-1] for cell in product(*self.axes()[::-1])]

    def product(self, rows: int) -> Array:
        return math.prod((each.values for each in self.numbers), start=np.ones(rows))


@dataclass(frozen=True, eq=False)
class Column:
    coefficient: Coefficient
    cell: Cell

    def values(self, rows: slice) -> Array:
        own = self.coefficient
        parts = [each.values[rows] for each in own.numbers]
        parts += [each.codes[rows] == k for each, k in zip(own.factors, self.cell, strict=True)]
        return math.prod(parts, start=np.ones(rows.stop - rows.start))


@dataclass(frozen=True)
class Scale:
    """How far a coefficient can go for each unit of spread in the linear predictor.

    For a column of 0 and 1, that would grow as its level gets rare, just where a prior is needed. So `of_contrast`
    measures it against a design of such columns alone, and grows only with what numeric columns add.
    """

    size: float
    of_contrast: bool


@dataclass(frozen=True)
class Design:
    """`scales` has the columns that can be estimated, and `aliased` the others."""

    coefficients: list[Coefficient]
    scales: dict[Column, Scale]
    aliased: list[Column]
    is_independent: bool = False

    def columns_of(self, coefficient: Coefficient) -> list[Column]:
        return [each for each in self.scales if each.coefficient is coefficient]


def coded(terms: Terms, variables: Mapping[Node, Variable]) -> list[Coefficient]:
    """A factor has contrasts where the rest of its term lies within an earlier term, and otherwise all its levels."""
    found = [Coefficient("Intercept")] * terms.has_intercept
    lacks_intercept = not terms.has_intercept
    for at, term in enumerate(terms.terms):
        contrasted = {}
        for node in (each for each in term if variables[each].factor):
            rest = set(term) - {node}
            has_margin = not rest or any(rest <= set(earlier) for earlier in terms.terms[:at])
            # The first factor of all stands in for an intercept that is left out.
            contrasted[node], lacks_intercept = has_margin and not lacks_intercept, False
        found += _coefficients(term, variables, contrasted)
        if sum(math.prod(map(len, each.axes())) for each in found) > MOST_COLUMNS:
            hint = "A factor with many levels is better as a group effect, (1 | g)."
            raise refusal(
                f"'{':'.join(map(str, term))}' takes it past the limit of {MOST_COLUMNS:,} coefficients", hint
            )
    return found


def _coefficients(
    term: Term, variables: Mapping[Node, Variable], contrasted: dict[Node, bool]
) -> Iterator[Coefficient]:
    choices: list[Sequence[Number | Factor]] = []
    flags, title = [], ":".join(map(str, term))
    for node in term:
        own = variables[node]
        if own.factor is None or (own.numbers and contrasted[node]):
            choices.append(own.numbers)
        else:
            choices.append([own.factor])
            flags.append(contrasted[node])
    if math.prod(map(len, choices)) > MOST_COLUMNS:
        raise refusal(f"it has more coefficients than the limit of {MOST_COLUMNS:,}")
    for parts in (each[::-1] for each in product(*choices[::-1])):
        numbers = tuple(each for each in parts if isinstance(each, Number))
        factors = tuple(each for each in parts if isinstance(each, Factor))
        yield Coefficient("_".join(each.stem for each in parts), numbers, factors, tuple(flags), title)


def design(coefficients: list[Coefficient], rows: int) -> Design:
    columns = [Column(each, cell) for each in coefficients for cell in each.cells()]
    if not columns:
        return Design(coefficients, {}, [])
    triangle = _triangle(columns, rows)
    kept = _independent(triangle, coefficients[0].is_intercept)
    binary = [at for at in kept if columns[at].coefficient.is_binary]
    sizes, alone = (dict(zip(some, _reach(triangle[:, some], rows), strict=True)) for some in (kept, binary))
    scales = {columns[at]: Scale(sizes[at] / alone.get(at, 1), at in alone) for at in kept}
    return Design(coefficients, scales, [each for each in columns if each not in scales])


def _triangle(columns: list[Column], rows: int) -> Array:
    """The R of the design's QR factorisation, which keeps all its lengths and angles, from some rows at a time."""
    triangle, step = np.zeros((0, len(columns))), _CHUNK // len(columns)
    for start in range(0, rows, step):
        some = slice(start, min(start + step, rows))
        block = np.column_stack([each.values(some) for each in columns])
        triangle = np.asarray(np.linalg.qr(np.vstack([triangle, block]), "r"))
    if not np.isfinite(np.abs(triangle).max() ** 2):
        raise refusal("its products are too large to compute with", "Rescale the columns.")
    return triangle


def _independent(triangle: Array, has_intercept: bool) -> list[int]:
    """The columns that add something to those before them."""
    basis = np.zeros((len(triangle), len(triangle)))
    kept: list[int] = []
    for at, column in enumerate(triangle.T):
        rest, known = column, basis[: len(kept)]
        for _ in range(2):
            rest = rest - (known @ rest) @ known
        length = np.linalg.norm(rest)
        least = max(_OF_SPREAD * np.linalg.norm(column[has_intercept:]), _OF_SIZE * np.linalg.norm(column))
        if length > least:
            basis[len(kept)] = rest / length
            kept.append(at)
    return kept


def _reach(columns: Array, rows: int) -> list[float]:
    """The largest that each coefficient is among all linear predictors with a root mean square of 1.

    That is 1 over what the other columns leave of this one, so it allows for x beside x**2, and for year * group.
    """
    if not columns.size:
        return []
    inverse = solve_triangular(np.linalg.qr(columns, "r"), np.eye(len(columns.T)))
    return list(map(float, np.sqrt(rows) * np.linalg.norm(inverse, axis=1)))
