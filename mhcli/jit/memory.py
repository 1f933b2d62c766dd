"""Mutable things in generated code. A store changes only the lanes that are active."""

from __future__ import annotations

from collections.abc import Callable
from copy import copy
from typing import TYPE_CHECKING, Literal

from mhcli.jit.gathers import name_of
from mhcli.jit.values import Kind, Operand, Value, fma, type_name, where

if TYPE_CHECKING:
    from mhcli.jit.code import Code


class Vector:
    """A run of values in memory. A wide index reads or writes another element in each lane.

    `size` is for loops over the vector: nothing checks an index against it, in the lanes that are inactive either.
    """

    def __init__(
        self, code: Code, pointer: str, kind: Kind, wide: bool, size: int = 0, mask: Value | None = None
    ) -> None:
        self.code, self.pointer, self.kind, self.wide, self.size = code, pointer, kind, wide, size
        # Lanes that were inactive when the vector was made hold nothing worth keeping.
        self._mask = mask
        # Where a part starts at another place in each lane: that far from `pointer`.
        self._starts: Value | None = None

    __iter__ = None

    def part(self, start: Operand, size: int = 0) -> Vector:
        part = copy(self)
        part.size = size
        if isinstance(start, Value) and start.wide:
            part._starts = start if self._starts is None else self._starts + start
        else:
            part.pointer = self._address(start)
        return part

    def disposable(self) -> Vector:
        """The same memory, where the lanes that are now inactive may be overwritten."""
        same = copy(self)
        same._mask = self.code.mask
        return same

    def __getitem__(self, index: Operand) -> Value:
        index = index if self._starts is None else self._starts + index
        if isinstance(index, Value) and index.wide:
            return _gather(self.pointer, self.kind, self.wide, index)
        load = f"load {type_name(self.kind, self.wide)}, ptr {self._address(index)}, align 8"
        return self.code.emit(load, self.kind, self.wide)

    def __setitem__(self, index: Operand, operand: Operand) -> None:
        code, index = self.code, index if self._starts is None else self._starts + index
        if isinstance(index, Value) and index.wide:
            assert self.wide
            value, index = code.value(operand, self.kind, True), code.safe(index)
            if code.mask is not None and code.mask is not self._mask:
                value = where(code.mask, value, _gather(self.pointer, self.kind, True, index))
            code.line(f"call void @{name_of('scatter', self.kind, True)}(ptr {self.pointer}, {index}, {value})")
            return
        value = code.value(operand, self.kind, self.wide)
        if self.wide and code.mask is not None and code.mask is not self._mask:
            value = where(code.mask, value, self[index])
        code.line(f"store {value}, ptr {self._address(index)}, align 8")

    def prefetch(self, index: Operand) -> None:
        """Hint that this element will be written. It need not exist."""
        address = self.code.result(
            f"getelementptr {type_name(self.kind, self.wide)}, ptr {self.pointer}, {self.code.value(index, 'int')}"
        )
        self.code.intrinsic_effect("llvm.prefetch.p0", [f"ptr {address}", "i32 1", "i32 3", "i32 1"])

    def fill(self, element: Callable[[Operand], Operand]) -> Vector:
        for i in self.code.each(self.size):
            self[i] = element(i)
        return self

    def assign(self, other: Vector) -> Vector:
        return self.fill(other.__getitem__)

    def copy(self) -> Vector:
        return self.code.vector(self.size).assign(self)

    def dot(self, other: Vector) -> Value:
        total = self.code.variable(0.0)
        for i in self.code.each(self.size):
            total.value = fma(self[i], other[i], total.value)
        return total.value

    def _address(self, index: Operand) -> str:
        if not isinstance(index, Value) and index == 0:
            return self.pointer
        offset = self.code.value(index, "int")
        return self.code.result(
            f"getelementptr inbounds {type_name(self.kind, self.wide)}, ptr {self.pointer}, {offset}"
        )


def _gather(pointer: str, kind: Kind | Literal["short"], is_wide: bool, index: Value) -> Value:
    held: Kind = "int" if kind == "short" else kind
    call = f"call {type_name(held, True)} @{name_of('gather', kind, is_wide)}(ptr {pointer}, {index.to('int')})"
    return index.code.emit(call, held, True)


class Variable:
    """One mutable value: the way to carry a result out of a loop or a branch."""

    def __init__(self, code: Code, initial: Value) -> None:
        self._code, self._kind, self._wide, self._mask = code, initial.kind, initial.wide, code.mask
        self._pointer = code.stack(initial.type)
        self.value = initial

    @property
    def value(self) -> Value:
        return self._code.emit(f"load {type_name(self._kind, self._wide)}, ptr {self._pointer}", self._kind, self._wide)

    @value.setter
    def value(self, operand: Operand) -> None:
        code = self._code
        value = code.value(operand, self._kind, self._wide)
        assert value.wide == self._wide, "a uniform variable cannot hold a value that differs between lanes"
        if self._wide and code.mask is not None and code.mask is not self._mask:
            value = where(code.mask, value, self.value)
        code.line(f"store {value}, ptr {self._pointer}")


class Table:
    """Read-only 32-bit integers, the same for all lanes."""

    def __init__(self, code: Code, pointer: str) -> None:
        self.code, self.pointer = code, pointer

    def part(self, start: Operand) -> Table:
        return Table(
            self.code, self.code.result(f"getelementptr i32, ptr {self.pointer}, {self.code.value(start, 'int')}")
        )

    def __getitem__(self, index: Operand) -> Value:
        if isinstance(index, Value) and index.wide:
            return _gather(self.pointer, "short", False, index)
        loaded = self.code.result(f"load i32, ptr {self.part(index).pointer}")
        return self.code.emit(f"sext i32 {loaded} to i64", "int", False)
