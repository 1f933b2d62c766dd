"""Reads and writes at another index in each lane, as functions whose bodies wait for the lane count.

Optimised code spells them out lane by lane. An index that comes from a table then stays in a scalar register, and LLVM
can tell which accesses are the same, which it cannot for its own gathers. Those compile faster, and suit quick code.
"""

import re

from mhcli.jit.values import Kind

# The type in memory, and as a value.
_TYPES = {"real": ("double", "double"), "int": ("i64", "i64"), "short": ("i32", "i64")}
_SUFFIXES = {"double": "f64", "i64": "i64", "i32": "i32"}
_CALL = re.compile(r"@(gather|scatter)\.(\w+)\.(wide|uniform)\(")


def name_of(operation: str, kind: Kind | str, is_wide: bool) -> str:
    """A gather takes a pointer and the indices, and a scatter the values too. "short" is a 32-bit integer."""
    return f"{operation}.{kind}.{'wide' if is_wide else 'uniform'}"


def definitions(text: str, lanes: int, by_lane: bool) -> str:
    """Of those that a module calls."""
    called = sorted(set(_CALL.findall(text)))
    return "".join(_define(operation, kind, layout, lanes, by_lane) for operation, kind, layout in called)


def _define(operation: str, kind: str, layout: str, lanes: int, by_lane: bool) -> str:
    stored, held = _TYPES[kind]
    vector, is_gather = f"<{lanes} x {held}>", operation == "gather"
    body = (_by_lane if by_lane else _at_once)(is_gather, stored, held, layout == "wide", lanes)
    parameters = f"ptr %base, <{lanes} x i64> %index" + ("" if is_gather else f", {vector} %values")
    head = f"define internal {vector if is_gather else 'void'} @{operation}.{kind}.{layout}({parameters}) alwaysinline"
    return "\n".join(["", head + " {", *body, "}"])


def _by_lane(is_gather: bool, stored: str, held: str, is_wide: bool, lanes: int) -> list[str]:
    lines, vector, so_far = [], f"<{lanes} x {held}>", "poison"
    for k in range(lanes):
        place = f"[{lanes} x {stored}], ptr %base, i64 %i{k}, i64 {k}" if is_wide else f"{stored}, ptr %base, i64 %i{k}"
        lines += [f"%i{k} = extractelement <{lanes} x i64> %index, i32 {k}", f"%p{k} = getelementptr inbounds {place}"]
        if not is_gather:
            lines += [f"%v{k} = extractelement {vector} %values, i32 {k}", f"store {held} %v{k}, ptr %p{k}"]
            continue
        lines.append(f"%s{k} = load {stored}, ptr %p{k}")
        lines.append(f"%v{k} = {'bitcast' if stored == held else 'sext'} {stored} %s{k} to {held}")
        lines.append(f"%r{k} = insertelement {vector} {so_far}, {held} %v{k}, i32 {k}")
        so_far = f"%r{k}"
    return [*lines, f"ret {vector} {so_far}" if is_gather else "ret void"]


def _at_once(is_gather: bool, stored: str, held: str, is_wide: bool, lanes: int) -> list[str]:
    indices, loaded, vector = (f"<{lanes} x {each}>" for each in ("i64", stored, held))
    if is_wide:
        numbers = f"{indices} <{', '.join(f'i64 {k}' for k in range(lanes))}>"
        lines = [f"%p = getelementptr [{lanes} x {stored}], ptr %base, {indices} %index, {numbers}"]
    else:
        lines = [f"%p = getelementptr {stored}, ptr %base, {indices} %index"]
    suffix, rest = (
        f"v{lanes}{_SUFFIXES[stored]}.v{lanes}p0",
        f"<{lanes} x ptr> %p, i32 4, <{lanes} x i1> splat (i1 true)",
    )
    if not is_gather:
        return [*lines, f"call void @llvm.masked.scatter.{suffix}({vector} %values, {rest})", "ret void"]
    lines.append(f"%s = call {loaded} @llvm.masked.gather.{suffix}({rest}, {loaded} poison)")
    return [*lines, f"%v = {'bitcast' if stored == held else 'sext'} {loaded} %s to {vector}", f"ret {vector} %v"]
