"""The data files that R's dump() writes, as Stan, JAGS and BUGS use them. Nothing in them is evaluated."""

import math
import re
from collections.abc import Iterator
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from mhcli import limits
from mhcli.arrays import Array
from mhcli.errors import InputError, Place
from mhcli.spec.document import Marks
from mhcli.spec.r_classes import with_class
from mhcli.spec.values import Labelled, Unusable
from mhcli.tables.cells import text_array

_NUMBER = r"(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
_TOKEN = re.compile(
    rf"""(?P<blank>\s+|\#[^\n]*)
    |(?P<numbers>c\((?:\s*-?{_NUMBER}L?\s*,)++\s*-?{_NUMBER}L?\s*\))
    |(?P<number>{_NUMBER}L?)
    |(?P<name>(?:[^\W\d]|\.)[\w.]*)
    |(?P<text>"(?:[^"\\]|\\.)*+"|'(?:[^'\\]|\\.)*+'|`[^`\n]*`)
    |(?P<pointer><(?:pointer|environment|bytecode)[^<>\n]*>)
    |(?P<symbol><-|.)""",
    re.VERBOSE | re.DOTALL,
)
_ESCAPE = re.compile(
    r"(?P<bytes>(?:\\[23][0-7]{2})+)|\\u(?P<short>[0-9a-fA-F]{4})|\\U\{?(?P<long>[0-9a-fA-F]{5,8})\}?"
    r"|<U\+(?P<angled>[0-9A-F]{4,8})>|\\(?P<other>.)"
)
_CONSTANTS = dict.fromkeys(("NA", "NA_real_", "NA_integer_", "NA_character_", "NaN"), math.nan)
_CONSTANTS |= {"TRUE": 1.0, "T": 1.0, "FALSE": 0.0, "F": 0.0, "Inf": math.inf}
_ZEROS = ("integer", "numeric", "double", "logical")
_CASTS = ("as.integer", "as.numeric", "as.double")
_HINT = "Only literal values are read: numbers, text, a:b, c(), matrix(), array(), list() and structure()."


class _List(NamedTuple):
    """An R list: its named items, and those without a name, each with its line."""

    items: dict[str, tuple["Value", int]]
    is_data_frame: bool = False
    unnamed: tuple[tuple["Value", int], ...] = ()


Value: TypeAlias = Array | Labelled | _List | Unusable


class _Token(NamedTuple):
    kind: str
    text: str
    line: int


def read_rdump(text: str, origin: str, notes: list[str]) -> tuple[dict[str, Any], Marks]:
    """The variables of a dump. A data frame gives one variable a column."""
    values: dict[str, Any] = {}
    lines: dict[str | int, Marks] = {}
    for name, value, line in _Reader(text, origin, notes).assignments():
        if name in values:
            raise InputError(
                f"'{name}' is assigned twice", Place(origin, line), f"It is also on line {lines[name].line}."
            )
        values[name] = Unusable("it is an R list, not numbers or text") if isinstance(value, _List) else value
        lines[name] = Marks(origin, line)
    if not values:
        raise InputError("the file is empty", Place(origin))
    return values, Marks(origin, None, lines)


def _tokens(text: str) -> list[_Token]:
    tokens, line = [], 1
    for match in _TOKEN.finditer(text.replace("−", "-")):
        if match.lastgroup != "blank":
            tokens.append(_Token(match.lastgroup or "", match[0], line))
        if match[0] in ('"', "'"):
            break  # it is never closed, which the reader will report
        line += match[0].count("\n")
    return tokens + [_Token("end", "the end of the file", tokens[-1].line if tokens else 1)] * 2


class _Reader:
    def __init__(self, text: str, origin: str, notes: list[str]) -> None:
        self.tokens = _tokens(text)
        self.position = 0
        self.origin = origin
        self.notes = notes
        # A few characters such as 1:1e9 can ask for any amount of memory, so what they make is counted.
        self.generated = 0
        self.in_bare_list = False
        # The vectors that were written with names, as in c(male = 1, female = 2).
        self.named: list[tuple[Value, list[str]]] = []

    def assignments(self) -> Iterator[tuple[str, Value, int]]:
        while (start := self.tokens[self.position]).kind != "end":
            if self._accept(";"):
                continue
            bare = start.text in ("list", "structure") and self.tokens[self.position + 1].text == "("
            self.in_bare_list = bare and start.text == "list"
            name = "" if bare else self._name()
            if not bare and not (self._accept("<-") or self._accept("=")):
                raise self._unexpected(f"'<-' after '{name[:40]}'")
            value = self._value(0)
            if bare and isinstance(value, _List) and value.unnamed:
                hint = "Write list(name = value, ...). Starts for several chains need a file each."
                raise InputError("an item of this list has no name", Place(self.origin, value.unnamed[0][1]), hint)
            if isinstance(value, _List) and (bare or value.is_data_frame):
                yield from ((column, item, line) for column, (item, line) in value.items.items())
            elif bare:
                raise InputError("this value has no name", Place(self.origin, start.line), "Write name <- value.")
            else:
                yield name, value, start.line

    def _error(self, message: str, hint: str | None = None) -> InputError:
        return InputError(message, Place(self.origin, self.tokens[max(self.position - 1, 0)].line), hint)

    def _unexpected(self, expected: str) -> InputError:
        token = self.tokens[self.position]
        found = token.text if token.kind == "end" else repr(token.text[:30])
        return InputError(f"expected {expected}, but found {found}", Place(self.origin, token.line), _HINT)

    def _accept(self, symbol: str) -> bool:
        found = self.tokens[self.position].text == symbol
        self.position += found
        return found

    def _name(self) -> str:
        token = self.tokens[self.position]
        if token.kind not in ("name", "text"):
            raise self._unexpected("a name")
        self.position += 1
        return _unquote(token.text) if token.kind == "text" else token.text

    def _generate(self, count: float) -> int:
        if not count >= 0 or self.generated + count > limits.ARRAY_ELEMENTS:
            raise self._error(f"sizes must lie between 0 and the limit of {limits.ARRAY_ELEMENTS:,} elements in all")
        self.generated += int(count)
        return int(count)

    def _value(self, depth: int) -> Value:
        if depth > limits.NESTING_DEPTH:
            raise self._error(f"the value is nested deeper than the limit of {limits.NESTING_DEPTH} levels")
        token = self.tokens[self.position]
        if token.kind == "numbers":
            self.position += 1
            return np.array([float(number.strip()) for number in token.text[2:-1].replace("L", "").split(",")])
        if token.kind == "text":
            self.position += 1
            return np.array(_unquote(token.text), dtype=object)
        if token.kind == "pointer":  # readr and data.table leave one among a frame's attributes
            self.position += 1
            return Unusable("it is a pointer into R's memory")
        if token.kind == "name" and self.tokens[self.position + 1].text == "(":
            self.position += 2
            return self._call(token.text, self._arguments(depth + 1))
        if self._accept("NULL"):
            return np.zeros(0)
        first = self._number()
        if not self._accept(":"):
            return np.array(first)
        last = self._number()
        return first + np.arange(self._generate(abs(last - first) + 1)) * (1.0 if last >= first else -1.0)

    def _number(self) -> float:
        sign = -1.0 if self._accept("-") else 1.0
        self._accept("+")
        token = self.tokens[self.position]
        if token.kind != "number" and token.text not in _CONSTANTS:
            raise self._unexpected("a value")
        self.position += 1
        return sign * (float(token.text.removesuffix("L")) if token.kind == "number" else _CONSTANTS[token.text])

    def _arguments(self, depth: int) -> list[tuple[str, Value, int]]:
        arguments: list[tuple[str, Value, int]] = []
        while not self._accept(")"):
            if arguments and not self._accept(","):
                raise self._unexpected("',' or ')'")
            line, name = self.tokens[self.position].line, ""
            if self.tokens[self.position + 1].text == "=":
                name = self._name()
                self.position += 1
            arguments.append((name, self._value(depth), line))
        return arguments

    def _call(self, function: str, arguments: list[tuple[str, Value, int]]) -> Value:
        if function == "c":
            joined = self._concatenate([value for _, value, _ in arguments])
            if any(name for name, _, _ in arguments):
                self.named.append((joined, [name for name, _, _ in arguments]))
            return joined
        if function in ("list", "data.frame"):
            items = {name: (value, line) for name, value, line in arguments if name}
            if len(items) < sum(bool(name) for name, _, _ in arguments):
                raise self._error(f"a name is repeated in {function}()")
            return _List(
                items, function == "data.frame", tuple((value, line) for name, value, line in arguments if not name)
            )
        if function == "structure":
            by_rows = self.in_bare_list and any(name == ".Data" for name, _, _ in arguments)
            return self._structure(self._bind(function, arguments, (".Data",), others=True), by_rows)
        if function == "matrix":
            return self._matrix(self._bind(function, arguments, ("data", "nrow", "ncol", "byrow", "dimnames")))
        if function == "array":
            bound = self._bind(function, arguments, ("data", "dim", "dimnames"))
            return self._reshape(bound["data"], self._sizes(bound.get("dim")), by_rows=False)
        if function in _ZEROS:
            sizes = self._sizes(arguments[0][1]) if arguments else [0]
            return np.zeros(self._generate(sizes[0]))
        if function in _CASTS:
            value = self._bind(function, arguments, ("x",))["x"]
            if isinstance(value, np.ndarray) and value.dtype.kind == "f":
                value = value.ravel(order="F") if value.ndim else value
                return np.asarray(np.trunc(value)) if function == "as.integer" else value
        return Unusable(f"it is computed by {function[:40]}(), and R code is not run; write it out with dump()")

    def _bind(
        self, function: str, arguments: list[tuple[str, Value, int]], names: tuple[str, ...], others: bool = False
    ) -> dict[str, Value]:
        bound = {name: value for name, value, _ in arguments if name}
        free = [name for name in names if name not in bound]
        unnamed = [value for name, value, _ in arguments if not name]
        bound |= dict(zip(free, unnamed, strict=False))
        if names[0] not in bound or len(unnamed) > len(free) or not (others or bound.keys() <= set(names)):
            raise self._error(f"{function}() takes the arguments {', '.join(names)}")
        return bound

    def _concatenate(self, values: list[Value]) -> Value:
        arrays = [value.ravel(order="F") for value in values if isinstance(value, np.ndarray)]
        if len(arrays) < len(values):
            return next((value for value in values if isinstance(value, Unusable)), Unusable("it is an R list"))
        if any(array.dtype.kind != "f" for array in arrays):
            return self._texts([item for array in arrays for item in array.tolist()])
        return np.concatenate(arrays) if arrays else np.zeros(0)

    def _texts(self, items: list[Any]) -> Array:
        texts = [item if isinstance(item, str) else "" if math.isnan(item) else f"{item:.15g}" for item in items]
        return text_array(texts, Place(self.origin))

    def _sizes(self, value: Value | None) -> list[int]:
        sizes: list[Any] = value.ravel().tolist() if isinstance(value, np.ndarray) and 0 < value.size <= 32 else [None]
        if not all(isinstance(size, float) and size >= 0 and size.is_integer() for size in sizes):
            raise self._error("dimensions must be integers of at least 0")
        if math.prod(max(size, 1) for size in sizes) > limits.ARRAY_ELEMENTS:
            raise self._error(f"the dimensions pass the limit of {limits.ARRAY_ELEMENTS:,} elements")
        return [int(size) for size in sizes]

    def _structure(self, bound: dict[str, Value], by_rows: bool) -> Value:
        value = bound[".Data"]
        classes = _listed(bound.get("class"))
        if isinstance(value, _List):
            return self._named(value, _listed(bound.get("names", bound.get(".Names"))), "data.frame" in classes)
        labels = bound.get("levels", bound.get(".Label"))
        if isinstance(value, np.ndarray) and isinstance(labels, np.ndarray):
            by_code = dict(enumerate(labels.ravel().tolist(), start=1))
            codes = value.ravel().tolist()
            if not all(code in by_code or code != code for code in codes):
                raise self._error("a factor has a code that is not among its levels")
            value = self._texts([by_code.get(code, "") for code in codes])
        dimensions = bound.get("dim", bound.get(".Dim"))
        if dimensions is None:
            return self._classed(value, bound) if isinstance(value, np.ndarray) and classes else value
        if by_rows:
            line = self.tokens[self.position - 1].line
            self.notes.append(f"{self.origin}:{line}: this is the BUGS format, so the array is filled by rows")
        return self._reshape(value, self._sizes(dimensions), by_rows)

    def _classed(self, value: Array, bound: dict[str, Value]) -> Value:
        names = next((names for vector, names in self.named[-5:] if vector is bound.get("labels")), [])
        try:
            classed: Value = with_class(value, lambda name: _listed(bound.get(name)), names)
        except (TypeError, ValueError):
            raise self._error("the attributes do not suit the value's class") from None
        return classed

    def _named(self, value: _List, names: list[Any], is_data_frame: bool) -> _List:
        """Before version 3.5, R wrote the names of a list apart from its items."""
        if value.unnamed and len(names) == len(set(names)) == len(value.unnamed) and not value.items:
            value = _List(dict(zip(map(str, names), value.unnamed, strict=True)))
        return value._replace(is_data_frame=is_data_frame)

    def _matrix(self, bound: dict[str, Value]) -> Value:
        data, by_row = bound["data"], bound.get("byrow")
        size = data.size if isinstance(data, np.ndarray) else 0
        rows, columns = (self._sizes(bound[key])[0] if key in bound else None for key in ("nrow", "ncol"))
        if rows is None:
            rows = size // (columns or 1)
        if columns is None:
            columns = size // (rows or 1)
        return self._reshape(data, [rows, columns], isinstance(by_row, np.ndarray) and by_row.tolist() == 1)

    def _reshape(self, value: Value, shape: list[int], by_rows: bool) -> Value:
        if not isinstance(value, np.ndarray):
            return value
        if value.size == 1 and value.dtype.kind == "f":
            value = np.full(self._generate(math.prod(shape)), value.item())
        if value.size != math.prod(shape):
            raise self._error(f"{value.size:,} values do not fill the dimensions {' × '.join(map(str, shape))}")
        return value.ravel(order="F").reshape(shape, order="C" if by_rows else "F")


def _listed(value: Value | None) -> list[Any]:
    return list(value.ravel().tolist()) if isinstance(value, np.ndarray) else []


def _unquote(text: str) -> str:
    """In the C locale, R spells letters out: as code points, or as the octal bytes of UTF-8."""

    def meant(match: re.Match[str]) -> str:
        if match["bytes"]:
            return bytes(int(byte, 8) for byte in match["bytes"].split("\\")[1:]).decode(errors="replace")
        if digits := match["short"] or match["long"] or match["angled"]:
            return chr(min(int(digits, 16), 0x10FFFF))
        return {"n": "\n", "t": "\t"}.get(match["other"], match["other"])

    return _ESCAPE.sub(meant, text[1:-1])
