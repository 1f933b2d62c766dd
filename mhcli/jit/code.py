"""The body of a function under construction: loops, branches and the mask of active lanes."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING

from mhcli.jit.memory import Table, Variable, Vector
from mhcli.jit.values import LANES, Kind, Operand, Value, kind_of, literal, type_name, where

if TYPE_CHECKING:
    from mhcli.jit.module import Module

_UNROLLED = 4
_ON_STACK = 8


class Code:
    """Writes LLVM's text form directly, which costs a fraction of building objects for it.

    A value made inside a loop or a branch exists only there; a `Variable` or a `Vector` carries it out.
    """

    def __init__(self, module: Module) -> None:
        self.module = module
        self.mask: Value | None = None
        self._head: list[str] = []
        self._lines: list[str] = []
        self._count = 0
        self.state = Vector(self, "%state", "real", True)
        self.streams = Vector(self, "%streams", "int", True)
        self.shared = Vector(self, "%shared", "real", False)
        self.reals = Vector(self, "%reals", "real", False)
        self.ints = Table(self, "%ints")
        self.scratch = Vector(self, "%scratch", "real", True)

    def text(self) -> str:
        return "\n".join([*self._head, *self._lines])

    def line(self, text: str) -> None:
        self._lines.append(text)

    def _name(self) -> str:
        self._count += 1
        return f"v{self._count}"

    def result(self, instruction: str) -> str:
        name = f"%{self._name()}"
        self._lines.append(f"{name} = {instruction}")
        return name

    def emit(self, instruction: str, kind: Kind, wide: bool) -> Value:
        return Value(self, self.result(instruction), kind, wide)

    def intrinsic(self, name: str, arguments: Sequence[Value | str], kind: Kind, wide: bool) -> Value:
        return self.emit(self.module.call_text(name, arguments, type_name(kind, wide)), kind, wide)

    def intrinsic_effect(self, name: str, arguments: Sequence[Value | str]) -> None:
        self.line(self.module.call_text(name, arguments, "void"))

    def stack(self, type_text: str) -> str:
        name = f"%{self._name()}"
        self._head.append(f"{name} = alloca {type_text}")
        return name

    def value(self, operand: Operand, kind: Kind | None = None, wide: bool = False) -> Value:
        """A number or a value, as a value of that kind and at least that width."""
        kind = kind or kind_of(operand)
        if isinstance(operand, Value):
            value = operand.to(kind)
        else:
            value = Value(self, literal(operand, kind), kind, False, True)
        return value.widened() if wide else value

    def real(self, operand: Operand) -> Value:
        return self.value(operand, "real", True)

    @property
    def lanes(self) -> Value:
        return Value(self, LANES, "int", False, True)

    def lane_numbers(self) -> Value:
        return self.intrinsic(f"llvm.stepvector.v{LANES}i64", [], "int", True)

    @property
    def active(self) -> Value:
        return self.value(True, "bool", True) if self.mask is None else self.mask

    def variable(self, initial: Operand, wide: bool = True) -> Variable:
        return Variable(self, self.value(initial, None, wide))

    def vector(self, size: int) -> Vector:
        """Room for `size` wide reals, with no set contents."""
        if size <= _ON_STACK:
            pointer = self.stack(f"[{size} x {type_name('real', True)}]")
        else:
            pointer = self.scratch.part(self.module.storage.reserve_scratch(size)).pointer
        return Vector(self, pointer, "real", True, size, self.mask)

    def loop(self, start: Operand, stop: Operand | None = None) -> Iterator[Value]:
        """`for i in code.loop(n)`: the body is written once, and runs for each i in the range.

        Each lane may have a range of its own. Where the starts differ, i is 0 in the lanes that are done.
        """
        start, stop = (0, start) if stop is None else (start, stop)
        if isinstance(start, Value) and start.wide:
            for offset in self.loop(stop - start):
                yield self.safe(start + offset)
            return
        if not isinstance(start, Value) and not isinstance(stop, Value) and stop - start <= 1:
            if stop > start:
                yield self.value(start, "int")
            return
        counter = self.variable(self.value(start, "int"), wide=False)
        with self.while_(lambda: counter.value < stop):
            index = counter.value
            yield index
            counter.value = self.emit(f"add nsw {index}, 1", "int", False)

    def safe(self, index: Operand) -> Value:
        """An index that may be read at in all lanes, though it is in range only in the active ones."""
        index = self.value(index, "int")
        return where(self.mask, index, 0) if index.wide and self.mask is not None else index

    def each(self, start: Operand, stop: Operand | None = None) -> Iterator[Operand]:
        """Like `loop`, but a short range is written out, so that small vectors stay in registers."""
        start, stop = (0, start) if stop is None else (start, stop)
        if not isinstance(start, Value) and not isinstance(stop, Value) and stop - start <= _UNROLLED:
            yield from range(int(start), int(stop))
        else:
            yield from self.loop(start, stop)

    @contextmanager
    def masked(self, condition: Value) -> Iterator[None]:
        """Run the body for all lanes, but let it change only those where the condition holds."""
        outer = self.mask
        self.mask = condition.widened() if outer is None else outer & condition
        yield
        self.mask = outer

    @contextmanager
    def when(self, condition: Value) -> Iterator[None]:
        """Like `masked`, but skip the body where no lane needs it."""
        outer, body, end = self.mask, self._name(), self._name()
        if condition.wide:
            self.mask = condition = condition if outer is None else outer & condition
        self.line(f"br {condition.any()}, label %{body}, label %{end}\n{body}:")
        yield
        self.line(f"br label %{end}\n{end}:")
        self.mask = outer

    @contextmanager
    def while_(self, condition: Callable[[], Value]) -> Iterator[None]:
        """Repeat the body, under a mask, until the condition is false in every active lane."""
        test = self._name()
        self.line(f"br label %{test}\n{test}:")
        with self.when(condition()):
            yield
            self.line(f"br label %{test}\n{self._name()}:")

    def call(self, key: object, body: Callable[..., Sequence[Value]], *arguments: Operand) -> list[Value]:
        """Run `body(code, *arguments)` as a function that is written once for each key, and obeys the mask."""
        return self.module.call(self, key, body, [self.value(argument) for argument in arguments], "procedure")
