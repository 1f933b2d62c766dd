"""The variables of a formula with their values: factors, numbers, and bases of several columns."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from mhcli.arrays import Array
from mhcli.errors import InputError
from mhcli.formula.expressions import Expressions, is_true, label, listed, stem
from mhcli.formula.syntax import Node, bound, refusal, shown
from mhcli.formula.table import Table
from mhcli.language.values import label_text, nearest_positions
from mhcli.spec.read_section import Mark
from mhcli.tables.cells import is_plain_number
from mhcli.text import first_few

FACTOR_CALLS = ("factor", "as.factor", "C", "relevel")
_MOST_DEGREE, _MOST_DF = 10, 50


@dataclass(frozen=True, eq=False)
class Number:
    """A column of numbers. `code` can be multiplied as it is, once the `definitions` are in the spec."""

    stem: str
    code: str
    values: Array
    definitions: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class Factor:
    """`codes` and `baseline` are positions among the `levels`."""

    stem: str
    code: str
    levels: list[Mark]
    codes: Array
    baseline: int = 0


@dataclass(frozen=True)
class Variable:
    """A condition is both: its contrast is a column of 0 and 1, but it can also have a coefficient for each value."""

    numbers: list[Number] = field(default_factory=list)
    factor: Factor | None = None


class Request:
    """What must be evaluated for a variable, and how its values then make it. All are evaluated at once."""

    def __init__(self, node: Node, expressions: Expressions, as_factor: bool = False) -> None:
        self.node, self.table, self.inner = node, expressions.table, node
        self.baseline: Mark | None = None
        self.is_factor = as_factor
        while self.inner.is_call(*FACTOR_CALLS, *["ordered"] * as_factor):
            self._unwrap(expressions)
        self.options: dict[str, Node] = {}
        if node.is_call("poly", "bs") and not as_factor:
            self.options = bound(node, "x", *(("degree", "raw") if node.word == "poly" else ("df", "degree")))
            self.inner = self.options["x"]
        self.key = expressions.column(self.inner)
        self.is_condition = expressions.is_condition(self.inner) or self._is_logical()
        is_open = not (self.is_factor or self.options or node.is_call("as.numeric"))
        if self.key is not None and is_open and self._has_labels(self.key):
            self._refuse_stray_text(self.key)
            self.is_factor = True
        self.code = expressions.operand(self.inner)
        # As an index, a condition would be a mask.
        self.index = f"1 * {self.code}" if expressions.is_condition(self.inner) else expressions.code(self.inner)
        self.has_levels = self.is_factor or (self.is_condition and not self.options)
        self.needs = [self.index, f"levels({self.index})"] if self.has_levels else [f"1 * {self.code}"]
        if node.is_call("bs") and self.options:
            degree = self._count("degree", 3, 1, _MOST_DEGREE)
            columns = self._count("df", degree, degree, _MOST_DF) + 1
            self.needs.append(f"bspline({self.index}, {columns}{f', degree={degree}' * (degree != 3)})")

    def _unwrap(self, expressions: Expressions) -> None:
        is_relevel = self.inner.word == "relevel"
        given = bound(self.inner, "x", "ref" if is_relevel else "levels", required=1 + is_relevel)
        if is_relevel and self.baseline is None:
            self.baseline = label(given["ref"])
        if "levels" in given:
            levels = listed(given["levels"])
            if (key := expressions.column(given["x"])) is None or not 1 < len(set(levels)) == len(levels):
                raise refusal(f"{shown(self.inner)} needs a column, and two or more different levels")
            self.table.order(key, levels)
        self.inner, self.is_factor = given["x"], True

    def _has_labels(self, key: str) -> bool:
        return self.table.data.values[key].dtype.kind == "U" or self.table.is_ordered(key)

    def _is_logical(self) -> bool:
        """Whether the file has TRUE and FALSE, which were read as 1 and 0."""
        if self.key is None or (values := self.table.data.values[self.key]).dtype.kind == "U":
            return False
        written = self.table.data.source(self.key).written
        is_binary = np.isin(values[values == values], (0, 1)).all()
        return bool(is_binary and written and any(each.lower() == "true" for each in set(written())))

    def _refuse_stray_text(self, key: str) -> None:
        """One word among measurements would turn each of them into a level."""
        values = self.table.data.values[key]
        if values.dtype.kind != "U" or key in self.table.read.get("text", ()):
            return
        distinct = np.unique(values[values != ""]).tolist()
        words = [each for each in distinct if not is_plain_number(each.replace(",", "."))]
        if words and len(distinct) >= 3 * len(words) and (found := self.table.data.why_text(key)):
            hint = (
                f"Correct it, or add --set 'read.missing=[\"{found[1][:40]}\"]'. For labels, write factor({self.node})."
            )
            raise InputError(f"'{key}' is numbers but for the text {found[1][:40]!r}", found[0], hint)

    def _count(self, name: str, default: int, least: int, most: int) -> int:
        count = label(self.options[name]) if name in self.options else default
        if not isinstance(count, int) or not least <= count <= most:
            raise refusal(f"in {shown(self.node)}: {name} must be a whole number from {least} to {most}")
        return count

    def variable(self, found: Mapping[str, Array]) -> Variable:
        values = along_rows(found[self.needs[0]], self.node, self.table)
        factor = self._factor(values, found[self.needs[1]]) if self.has_levels else None
        if self.is_factor:
            return Variable(factor=factor)
        if not self.options:
            return Variable([Number(stem(self.node), self.code, values.astype(float))], factor)
        name = f"{self.node.word}_{stem(self.inner)}"
        if self.node.word == "poly":
            return Variable(self._polynomial(name, values.astype(float)))
        basis, matrix = self.table.fresh(f"_{name}"), found[self.needs[1]]
        defined = (f"{basis} = {self.needs[1]}",)
        # The columns sum to 1, so the first is left to the intercept.
        return Variable(
            [Number(f"{name}_{k}", f"{basis}[:, {k}]", matrix[:, k], defined) for k in range(1, len(matrix.T))]
        )

    def _factor(self, values: Array, levels: Array) -> Factor:
        codes, labels = nearest_positions(values, levels), levels.tolist()
        texts, baseline = list(map(label_text, labels)), int(codes.min())
        if self.inner is not self.node and len(labels) > 1 and not np.ptp(codes):
            raise refusal(f"{shown(self.inner)} has only the level {texts[baseline]!r}")
        if self.baseline is not None:
            if label_text(self.baseline) not in texts:
                raise refusal(f"in {shown(self.node)}: there is no such level", f"It has {first_few(texts, 12)}.")
            baseline = texts.index(label_text(self.baseline))
        return Factor(stem(self.inner), self.index, labels, codes, baseline)

    def _polynomial(self, name: str, x: Array) -> list[Number]:
        """R's orthonormal polynomials, by their three-term recurrence, with the constants written out."""
        degree = self._count("degree", 1, 1, _MOST_DEGREE)
        if degree >= len(np.unique(x)):
            raise refusal(f"{shown(self.node)} needs more distinct values than its degree")
        if is_true(self.options.get("raw"), default=False):
            return [Number(f"{name}_{k}", self.code + f"**{k}" * (k > 1), x**k) for k in range(1, degree + 1)]
        norm = float(np.sqrt(len(x)))
        found, lines = [Number("", "", np.full(len(x), 1 / norm))], []
        for k in range(1, degree + 1):
            last, own = found[-1], self.table.fresh(f"_{name}_{k}")
            centre = float(x @ last.values**2)
            values, code = (x - centre) * last.values, f"({self.code} {'+' if centre < 0 else '-'} {abs(centre):.15g})"
            if k > 1:
                values = values - norm * found[-2].values
                before = f"{norm:.12g} * {found[-2].code}" if k > 2 else f"{norm * found[0].values[0]:.12g}"
                code = f"({code} * {last.code} - {before})"
            norm = float(np.linalg.norm(values))
            lines.append(f"{own} = {code} / {norm if k > 1 else norm / last.values[0]:.12g}")
            found.append(Number(f"{name}_{k}", own, values / norm, tuple(lines)))
        return found[1:]


def along_rows(values: Array, node: Node, table: Table) -> Array:
    """The values, if there is one for each row and all are finite."""
    if values.ndim != 1:
        raise refusal(f"{shown(node)} must have one value for each row")
    if values.dtype.kind == "f":
        for row in np.flatnonzero(~(np.abs(values) < 1e100))[:1]:
            hint = "Correct the row, or change the formula: log1p(x) takes a 0, for one."
            raise InputError(f"{shown(node)} is {values[row]:g} in this row", table.place(int(row)), hint)
    return values
