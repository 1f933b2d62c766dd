"""Values in generated code, with Python's operators.

A value is *wide*, with one element to a lane, or *uniform*, the same for all lanes. Mixing the two gives a wide value.
"""

from __future__ import annotations

import math
import struct
from typing import TYPE_CHECKING, Literal, TypeAlias

if TYPE_CHECKING:
    from mhcli.jit.code import Code

Kind: TypeAlias = Literal["real", "int", "bool"]

# Stands for the lane count in the text of a program, so that one text compiles to any width.
LANES = "§"
ELEMENT_TYPES: dict[Kind, str] = {"real": "double", "int": "i64", "bool": "i1"}
_SUFFIXES: dict[Kind, str] = {"real": "f64", "int": "i64", "bool": "i1"}
_RANKS: dict[Kind, int] = {"bool": 0, "int": 1, "real": 2}


def type_name(kind: Kind, wide: bool) -> str:
    return f"<{LANES} x {ELEMENT_TYPES[kind]}>" if wide else ELEMENT_TYPES[kind]


def literal(number: float, kind: Kind) -> str:
    if kind == "real":
        return "0x" + struct.pack(">d", number).hex()
    if kind == "bool":
        return "true" if number else "false"
    return str((int(number) + 2**63) % 2**64 - 2**63)


class Value:
    """One immutable result. Integers wrap, `>>` is a logical shift, and `//` and `%` truncate as in C."""

    __slots__ = ("code", "constant", "kind", "name", "wide")
    __array_ufunc__ = None

    def __init__(self, code: Code, name: str, kind: Kind, wide: bool, constant: bool = False) -> None:
        self.code, self.name, self.kind, self.wide, self.constant = code, name, kind, wide, constant

    @property
    def type(self) -> str:
        return type_name(self.kind, self.wide)

    @property
    def suffix(self) -> str:
        """The part of an overloaded intrinsic's name that selects this type."""
        return f"v{LANES}{_SUFFIXES[self.kind]}" if self.wide else _SUFFIXES[self.kind]

    def __str__(self) -> str:
        return f"{self.type} {self.name}"

    def __bool__(self) -> bool:
        raise TypeError("a generated value has no truth until the program runs: use where() or Code.when()")

    def widened(self) -> Value:
        if self.wide:
            return self
        if self.constant:
            return Value(self.code, f"splat ({self})", self.kind, True, True)
        vector = type_name(self.kind, True)
        first = self.code.emit(f"insertelement {vector} poison, {self}, i32 0", self.kind, True)
        spread = f"shufflevector {first}, {vector} poison, <{LANES} x i32> zeroinitializer"
        return self.code.emit(spread, self.kind, True)

    def to(self, kind: Kind) -> Value:
        """Convert by value. A real that no integer holds becomes an arbitrary integer, so clamp it first."""
        if kind == self.kind:
            return self
        if kind == "bool":
            return self.ne(0)
        cast = {"bool": "uitofp" if kind == "real" else "zext", "int": "sitofp", "real": "fptosi"}[self.kind]
        result = self.code.emit(f"{cast} {self} to {type_name(kind, self.wide)}", kind, self.wide)
        return self.code.emit(f"freeze {result}", kind, self.wide) if cast == "fptosi" else result

    def bits_as(self, kind: Kind) -> Value:
        return self.code.emit(f"bitcast {self} to {type_name(kind, self.wide)}", kind, self.wide)

    def lane(self, index: Operand) -> Value:
        if not self.wide:
            return self
        return self.code.emit(f"extractelement {self}, {self.code.value(index, 'int')}", self.kind, False)

    def any(self) -> Value:
        """Whether a truth value holds in any lane, active or not."""
        if not self.wide:
            return self
        return self.code.intrinsic(f"llvm.vector.reduce.or.{self.suffix}", [self], "bool", False)

    def _arithmetic(self, other: Operand, real: str, integer: str | None, swap: bool = False) -> Value:
        a, b = unify(self, other, least="int" if integer else "real")
        a, b = (b, a) if swap else (a, b)
        return self.code.emit(f"{real if a.kind == 'real' else integer} {a}, {b.name}", a.kind, a.wide)

    def _bitwise(self, other: Operand, operation: str) -> Value:
        a, b = unify(self, other)
        assert a.kind != "real"
        return self.code.emit(f"{operation} {a}, {b.name}", a.kind, a.wide)

    def _compare(self, other: Operand, real: str, integer: str) -> Value:
        a, b = unify(self, other, least="int")
        operation = f"fcmp {real}" if a.kind == "real" else f"icmp {integer}"
        return self.code.emit(f"{operation} {a}, {b.name}", "bool", a.wide)

    def __add__(self, other: Operand) -> Value:
        return self._arithmetic(other, "fadd", "add")

    def __sub__(self, other: Operand) -> Value:
        return self._arithmetic(other, "fsub", "sub")

    def __rsub__(self, other: float) -> Value:
        return self._arithmetic(other, "fsub", "sub", swap=True)

    def __mul__(self, other: Operand) -> Value:
        return self._arithmetic(other, "fmul", "mul")

    def __truediv__(self, other: Operand) -> Value:
        return self._arithmetic(other, "fdiv", None)

    def __rtruediv__(self, other: float) -> Value:
        return self._arithmetic(other, "fdiv", None, swap=True)

    def __floordiv__(self, other: Operand) -> Value:
        return self._bitwise(other, "sdiv")

    def __mod__(self, other: Operand) -> Value:
        return self._bitwise(other, "srem")

    def __neg__(self) -> Value:
        return self.code.emit(f"fneg {self}", "real", self.wide) if self.kind == "real" else 0 - self

    def __abs__(self) -> Value:
        return real_intrinsic("fabs", self)

    def __and__(self, other: Operand) -> Value:
        return self._bitwise(other, "and")

    def __or__(self, other: Operand) -> Value:
        return self._bitwise(other, "or")

    def __xor__(self, other: Operand) -> Value:
        return self._bitwise(other, "xor")

    def __invert__(self) -> Value:
        return self ^ (True if self.kind == "bool" else -1)

    def __lshift__(self, other: Operand) -> Value:
        return self._bitwise(other, "shl")

    def __rshift__(self, other: Operand) -> Value:
        return self._bitwise(other, "lshr")

    def __lt__(self, other: Operand) -> Value:
        return self._compare(other, "olt", "slt")

    def __le__(self, other: Operand) -> Value:
        return self._compare(other, "ole", "sle")

    def __gt__(self, other: Operand) -> Value:
        return self._compare(other, "ogt", "sgt")

    def __ge__(self, other: Operand) -> Value:
        return self._compare(other, "oge", "sge")

    def eq(self, other: Operand) -> Value:
        return self._compare(other, "oeq", "eq")

    def ne(self, other: Operand) -> Value:
        return self._compare(other, "une", "ne")

    def is_nan(self) -> Value:
        return self.ne(self)

    __radd__ = __add__
    __rmul__ = __mul__
    __rand__ = __and__
    __ror__ = __or__


Operand: TypeAlias = Value | float


def kind_of(operand: Operand) -> Kind:
    if isinstance(operand, Value):
        return operand.kind
    return "bool" if isinstance(operand, bool) else "real" if isinstance(operand, float) else "int"


def unify(*operands: Operand, least: Kind = "bool", code: Code | None = None) -> list[Value]:
    """The operands as values of one kind and one width."""
    kind, wide = least, False
    for operand in operands:
        if _RANKS[kind_of(operand)] > _RANKS[kind]:
            kind = kind_of(operand)
        if isinstance(operand, Value):
            code, wide = operand.code, wide or operand.wide
    assert code is not None
    return [code.value(operand, kind, wide) for operand in operands]


def where(condition: Value, then: Operand, otherwise: Operand) -> Value:
    condition = condition.to("bool")
    a, b = unify(then, otherwise, code=condition.code)
    if condition.wide:
        a, b = a.widened(), b.widened()
    return a.code.emit(f"select {condition}, {a}, {b}", a.kind, a.wide)


def real_intrinsic(name: str, *operands: Operand) -> Value:
    """One of LLVM's exactly rounded operations, which give the same bits on every processor."""
    values = unify(*operands, least="real")
    return values[0].code.intrinsic(f"llvm.{name}.{values[0].suffix}", values, "real", values[0].wide)


def fma(a: Operand, b: Operand, c: Operand) -> Value:
    """a * b + c, rounded once."""
    return real_intrinsic("fma", a, b, c)


def sqrt(x: Value) -> Value:
    return real_intrinsic("sqrt", x)


def floor(x: Value) -> Value:
    return real_intrinsic("floor", x)


def minimum(a: Operand, b: Operand) -> Value:
    """The smaller one; `b` where either is NaN."""
    x, y = unify(a, b)
    return where(x < y, x, y)


def maximum(a: Operand, b: Operand) -> Value:
    """The larger one; `b` where either is NaN."""
    x, y = unify(a, b)
    return where(x > y, x, y)


def finite_or_zero(value: Value) -> Value:
    return where(abs(value) < math.inf, value, 0.0)


def clamp(x: Value, low: Operand, high: Operand) -> Value:
    """`low` where x is NaN."""
    return minimum(maximum(x, low), high)
