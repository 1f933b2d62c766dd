"""Changes to a spec from the command line: --set key=value, and flags such as --seed."""

import re
from typing import Any

from mhcli import limits
from mhcli.errors import InputError, Place
from mhcli.spec.document import Marks, parse_yaml
from mhcli.spec.validation import KeyPath, show_value, spell_path

_INDEX = re.compile(r"-?[0-9]{1,9}")


def apply_override(raw: dict[str, Any], marks: Marks, override: str) -> tuple[dict[str, Any], Marks]:
    """The spec with one `key=value` applied."""
    flag = f"--set {override if len(override) <= 60 else override[:57] + '...'}"
    key, equals, text = override.partition("=")
    if not equals:
        raise InputError("expected key=value", Place(flag), "For example: --set proposal.scale=0.5")
    value, value_marks = parse_yaml(text, flag, numbered=False)
    return assign(raw, marks, _split_key(key.strip(), Place(flag)), value, value_marks)


def _split_key(key: str, place: Place) -> list[str]:
    if key.startswith(("init.", "data.")) and "[" in key:
        steps = key.split(".", 1)  # the brackets belong to a variable's name
    else:
        steps = re.sub(r"\[(-?[0-9]+)\]", r".\1", key).split(".")
    if not all(steps) or len(steps) > limits.NESTING_DEPTH:
        raise InputError("the key must be a dotted path such as blocks.0.repeat", place)
    return steps


def assign(
    raw: dict[str, Any], marks: Marks, steps: list[str], value: Any, value_marks: Marks
) -> tuple[dict[str, Any], Marks]:
    """The spec with a value at a path. The way there is copied, since YAML aliases may share it."""

    def rebuilt(container: Any, old: Marks, path: KeyPath) -> tuple[Any, Marks]:
        if len(path) == len(steps):
            return value, value_marks
        step = steps[len(path)]
        container, old = _opened(container, old, path, step, value_marks)
        key: Any = step
        if isinstance(container, list):
            key = _position(container, step, path, value_marks.place)
            container += [None] * (key + 1 - len(container))
        parts = dict(old.parts or {})
        inner = container[key] if isinstance(container, list) else container.get(key)
        inherited = value_marks if inner is None else old
        inner_marks = parts.get(key) or Marks(inherited.file, inherited.line)
        container[key], parts[key] = rebuilt(inner, inner_marks, (*path, key))
        return container, Marks(old.file, old.line, parts)

    if steps[0] == "data" and len(steps) > 1 and not _INDEX.fullmatch(steps[1]):
        raw, marks, steps = _aim_at_inline_data(raw, marks, steps)
    return rebuilt(raw, marks, ())


def _opened(container: Any, marks: Marks, path: KeyPath, step: str, flag: Marks) -> tuple[Any, Marks]:
    """A copy of a value, as the list or mapping that `step` can go into."""
    if isinstance(container, dict | list):
        return container.copy(), marks
    if container is None:
        return [] if _INDEX.fullmatch(step) else {}, marks
    if isinstance(container, str) and (path[-1] in ("proposal", "step") or path[-2:-1] == ("of",)):
        return {"kind": container}, Marks(marks.file, marks.line, {"kind": marks})
    if isinstance(container, str) and path[-1] in ("data", "keep", "update") and _INDEX.fullmatch(step):
        return [container], Marks(marks.file, marks.line, {0: marks})
    raise InputError(f"{spell_path(path)} is {show_value(container)}, which has no part '{step}'", flag.place)


def _position(items: list[Any], step: str, path: KeyPath, place: Place) -> int:
    """An index into a list; the one just past the end adds an item."""
    if not _INDEX.fullmatch(step):
        hint = f"Give a position, counted from 0: {'.'.join(map(str, path))}.0.{step}"
        raise InputError(f"{spell_path(path)} is a list, so it has no key '{step}'", place, hint)
    index = int(step)
    if not -len(items) <= index <= len(items):
        raise InputError(f"{spell_path(path)} has no item {index}: its length is {len(items)}", place)
    return index if index >= 0 else index + len(items)


def _aim_at_inline_data(raw: dict[str, Any], marks: Marks, steps: list[str]) -> tuple[dict[str, Any], Marks, list[str]]:
    """`data.n=5` beside a data file goes to the inline mapping that has n, or else to a new one."""
    sources = raw.get("data")
    if isinstance(sources, str):
        sources = [sources]
        raw, marks = assign(raw, marks, ["data"], sources, marks.find("data"))
    if not isinstance(sources, list):
        return raw, marks, steps
    holders = [index for index, source in enumerate(sources) if isinstance(source, dict) and steps[1] in source]
    return raw, marks, ["data", str(holders[0] if holders else len(sources)), *steps[1:]]
