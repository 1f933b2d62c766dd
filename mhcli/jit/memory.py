"""Mutable things in generated code. A store changes only the lanes that are active."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

from mhcli.jit.values import ELEMENT_TYPES, LANES, Kind, Operand, Value, fma, type_name, where

if TYPE_CHECKING:
    from mhcli.jit.code import Code


class Vector:
    """A run of values in memory. A wide index reads or writes another element in each lane.

    `size` is for loops over the vector: nothing checks an index against it.
    """

    def __init__(
        self, code: Code, pointer: str, kind: Kind, wide: bool, size: int = 0, mask: Value | None = None
    ) -> None:
        self.code, self.pointer, self.kind, self.wide, self.size = code, pointer, kind, wide, size
        # Lanes that were inactive when the vector was made hold nothing worth keeping.
        self._mask = mask

    __iter__ = None

    def part(self, start: Operand, size: int = 0) -> Vector:
        return Vector(self.code, self._address(start), self.kind, self.wide, size, self._mask)

    def disposable(self) -> Vector:
        """The same memory, where the lanes that are now inactive may be overwritten."""
        return Vector(self.code, self.pointer, self.kind, self.wide, self.size, self.code.mask)

    def __getitem__(self, index: Operand) -> Value:
        if isinstance(index, Value) and index.wide:
            zero = self.code.value(0, self.kind, True)
            arguments: list[Value | str] = [self._addresses(index), "i32 8", self.code.value(True, "bool", True), zero]
            return self.code.intrinsic(f"llvm.masked.gather.{zero.suffix}.v{LANES}p0", arguments, self.kind, True)
        load = f"load {type_name(self.kind, self.wide)}, ptr {self._address(index)}, align 8"
        return self.code.emit(load, self.kind, self.wide)

    def __setitem__(self, index: Operand, operand: Operand) -> None:
        code = self.code
        if isinstance(index, Value) and index.wide:
            value = code.value(operand, self.kind, True)
            arguments: list[Value | str] = [value, self._addresses(index), "i32 8", code.active]
            code.intrinsic_effect(f"llvm.masked.scatter.{value.suffix}.v{LANES}p0", arguments)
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

    def _addresses(self, index: Value) -> str:
        offset = index * self.code.lanes + self.code.lane_numbers() if self.wide else index
        pointers = self.code.result(f"getelementptr {ELEMENT_TYPES[self.kind]}, ptr {self.pointer}, {offset}")
        return f"<{LANES} x ptr> {pointers}"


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
        if self._wide and code.mask is not None and code.mask is not self._mask:
            value = where(code.mask, value, self.value)
        code.line(f"store {value}, ptr {self._pointer}")


class Table:
    """Read-only 32-bit integers, the same for all lanes."""

    def __init__(self, code: Code, pointer: str) -> None:
        self.code, self.pointer = code, pointer

    def __getitem__(self, index: Operand) -> Value:
        code = self.code
        offset = code.value(index, "int")
        address = code.result(f"getelementptr i32, ptr {self.pointer}, {offset}")
        if not offset.wide:
            return code.emit(f"sext i32 {code.result(f'load i32, ptr {address}')} to i64", "int", False)
        narrow, name = f"<{LANES} x i32>", f"llvm.masked.gather.v{LANES}i32.v{LANES}p0"
        arguments: list[Value | str] = [
            f"<{LANES} x ptr> {address}",
            "i32 4",
            code.value(True, "bool", True),
            f"{narrow} zeroinitializer",
        ]
        loaded = code.result(code.module.call_text(name, arguments, narrow))
        return code.emit(f"sext {narrow} {loaded} to <{LANES} x i64>", "int", True)
