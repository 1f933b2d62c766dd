"""A unit of compilation, and the storage that the units of one program share."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Literal, TypeAlias

import numpy as np

from mhcli.arrays import Array
from mhcli.jit.code import Code
from mhcli.jit.values import LANES, Kind, Operand, Value, type_name, unify

# Every entry point and procedure takes these first, in this order.
BUFFERS = ("state", "streams", "shared", "reals", "ints", "scratch")
_BUFFER_PARAMETERS = [f"ptr noalias %{name}" for name in BUFFERS]
_BUFFER_ARGUMENTS = [f"ptr %{name}" for name in BUFFERS]
# Without these, LLVM splits 512-bit vectors on some processors that have them.
_ATTRIBUTES = 'nounwind "min-legal-vector-width"="512" "prefer-vector-width"="512"'

# A procedure has the buffers and the mask. One that stands "apart" is never inlined, and one "within" always.
Style: TypeAlias = Literal["procedure", "apart", "within", "inline", "outline"]
_PROCEDURES = ("procedure", "apart", "within")


class _Pool:
    """Constant arrays laid end to end, each stored once."""

    def __init__(self, dtype: type) -> None:
        self._dtype = dtype
        self._parts: list[Array] = [np.zeros(1, dtype)]
        self._size = 1
        self._by_sample: dict[tuple[int, bytes], list[tuple[int, Array]]] = {}

    def add(self, array: Array) -> int:
        flat: Array = np.ascontiguousarray(array, self._dtype).ravel()
        similar = self._by_sample.setdefault((flat.size, flat[:: 1 + flat.size // 64].tobytes()), [])
        for offset, known in similar:
            if np.array_equal(known.view(np.int32), flat.view(np.int32)):
                return offset
        # A long table starts on a cache line, so that whole vectors can be loaded from it.
        gap = -self._size % 8 if flat.size >= 1024 else 0
        self._parts.append(np.zeros(gap, self._dtype))
        self._size += gap
        similar.append((self._size, flat))
        self._parts.append(flat)
        self._size += flat.size
        return self._size - flat.size

    def joined(self) -> Array:
        return np.concatenate(self._parts)


class Storage:
    """What `Code.reals`, `Code.ints` and `Code.scratch` point to."""

    def __init__(self) -> None:
        self.reals = _Pool(np.float64)
        self.ints = _Pool(np.int32)
        self.scratch_size = 1
        # Whether some work fills the vector units however few the lanes are.
        self.has_own_widths = False

    def reserve_scratch(self, size: int) -> int:
        self.scratch_size += size
        return self.scratch_size - size


class Module:
    """One entry point, `main`, and the functions that it calls.

    `main` takes the six buffers and then a pointer to 64-bit words for anything else.
    """

    def __init__(self, storage: Storage) -> None:
        self.storage = storage
        self.main = Code(self)
        self._declarations: dict[str, str] = {}
        self._definitions: list[str] = []
        self._known: dict[object, tuple[str, list[tuple[Kind, bool]]]] = {}
        self._at_width: dict[int, dict[object, tuple[str, list[tuple[Kind, bool]]]]] = {}

    def text(self) -> str:
        parameters = ", ".join([*_BUFFER_PARAMETERS, "ptr noalias %words"])
        main = f"define void @main({parameters}) {_ATTRIBUTES} {{\n{self.main.text()}\nret void\n}}"
        return "\n".join([*self._declarations.values(), *self._definitions, main])

    def call_text(self, name: str, arguments: Sequence[Value | str], returns: str) -> str:
        """A call of an intrinsic, which is declared on first use."""
        texts = [str(argument) for argument in arguments]
        if name not in self._declarations:
            types = (text[: text.index(">") + 1] if text[0] == "<" else text.split()[0] for text in texts)
            self._declarations[name] = f"declare {returns} @{name}({', '.join(types)})"
        return f"call {returns} @{name}({', '.join(texts)})"

    def call(
        self, caller: Code, key: object, body: Callable[..., Sequence[Value]], arguments: list[Value], style: Style
    ) -> list[Value]:
        masked = style in _PROCEDURES and caller.mask is not None
        if masked:
            arguments = [*arguments, caller.active]
        key = (key, masked, *((argument.kind, argument.wide) for argument in arguments))
        if key not in self._known:
            self._known[key] = self._define(body, arguments, style, masked)
        name, results = self._known[key]
        returns = _structure(results)
        passed = [*(_BUFFER_ARGUMENTS if style in _PROCEDURES else []), *(str(_passed(each)) for each in arguments)]
        both = caller.result(f"call fastcc {returns} @{name}({', '.join(passed)})")
        return [
            caller.emit(f"extractvalue {returns} {both}, {i}", _passed_as(kind), wide).to(kind)
            for i, (kind, wide) in enumerate(results)
        ]

    def call_at_width(
        self, caller: Code, lanes: int, key: object, body: Callable[..., Sequence[Value]], arguments: list[Value]
    ) -> list[Value]:
        """Call a procedure that has a lane count of its own. Its arguments and results must be uniform."""
        other, known = Module(self.storage), len(self._definitions)
        other._definitions, other._known = self._definitions, self._at_width.setdefault(lanes, {})
        mask, caller.mask = caller.mask, None
        results = other.call(caller, key, body, arguments, "procedure")
        caller.mask = mask
        self._definitions[known:] = [text.replace(LANES, str(lanes)) for text in self._definitions[known:]]
        self.storage.has_own_widths = True
        return results

    def _define(
        self, body: Callable[..., Sequence[Value]], arguments: list[Value], style: Style, masked: bool
    ) -> tuple[str, list[tuple[Kind, bool]]]:
        code = Code(self)
        parameters = [Value(code, f"%a{i}", _passed_as(value.kind), value.wide) for i, value in enumerate(arguments)]
        received = [parameter.to(value.kind) for parameter, value in zip(parameters, arguments, strict=True)]
        if masked:
            code.mask = received.pop()
        values = body(code, *received)
        results = [(value.kind, value.wide) for value in values]
        returns, packed = _structure(results), "poison"
        for i, value in enumerate(values):
            packed = code.result(f"insertvalue {returns} {packed}, {_passed(value)}, {i}")
        name = f"f{len(self._definitions)}"
        signature = ", ".join([*(_BUFFER_PARAMETERS if style in _PROCEDURES else []), *map(str, parameters)])
        inlining = "" if style == "procedure" else "alwaysinline" if style in ("within", "inline") else "noinline"
        self._definitions.append(
            f"define internal fastcc {returns} @{name}({signature}) {inlining} {_ATTRIBUTES} {{\n"
            f"{code.text()}\nret {returns} {packed}\n}}"
        )
        return name, results


def _passed_as(kind: Kind) -> Kind:
    """LLVM's x86 back end can abort on a call that passes a vector of truth values."""
    return "int" if kind == "bool" else kind


def _passed(value: Value) -> Value:
    return value.to(_passed_as(value.kind))


def _structure(results: list[tuple[Kind, bool]]) -> str:
    return "{" + ", ".join(type_name(_passed_as(kind), wide) for kind, wide in results) + "}"


def routine(*, inline: bool) -> Callable[[Callable[..., Value]], Callable[..., Value]]:
    """Turn a pure function of wide reals into one that is written once in a module and then called.

    It sees no mask and no buffer. Short, hot functions are inlined; long ones compile faster when they are not.
    """

    def decorate(function: Callable[..., Value]) -> Callable[..., Value]:
        @functools.wraps(function)
        def call(*operands: Operand) -> Value:
            arguments = [value.widened() for value in unify(*operands, least="real")]
            code = arguments[0].code
            style: Style = "inline" if inline else "outline"
            return code.module.call(code, function, lambda _, *values: [function(*values)], arguments, style)[0]

        return call

    return decorate
