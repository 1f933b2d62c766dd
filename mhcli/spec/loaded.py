"""A validated spec together with its data and the places where everything was written."""

import math
import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mhcli import limits
from mhcli.arrays import Array
from mhcli.errors import InputError, Place
from mhcli.spec.callables import is_callable
from mhcli.spec.data import Data
from mhcli.spec.document import Marks
from mhcli.spec.overrides import assign
from mhcli.spec.schema import Spec
from mhcli.spec.statements import Statement, read_statements
from mhcli.spec.typography import plain_expression
from mhcli.spec.validation import M, show_value, validate

_KEYS_WITH_EXPRESSIONS = ("target", "proposal", "blocks", "keep", "log_tilt")
_EMPTY_MEANS_NONE = ("blocks", "init", "functions", "read")
_INLINE_ELEMENTS_SHOWN = 20


class Start(NamedTuple):
    """A value or an expression as it was written, or an array from a file."""

    value: Any
    place: Place


@dataclass(frozen=True)
class LoadedSpec:
    """Everything that a spec and its files say."""

    spec: Spec
    folder: Path
    statements: list[Statement]
    data: Data
    notes: list[str]
    _marks: Marks = field(repr=False)
    # The files that `init` names, by their paths as written. A spec restored from its draws has none.
    start_files: Mapping[str, Data] = field(default_factory=dict)
    # For each response that a model has turned into the numbers of its levels: those levels.
    levels: Mapping[str, Array] = field(default_factory=dict)

    @property
    def starts(self) -> list[dict[str, Start]]:
        """What `init` gives for each chain in turn."""
        found = []
        for position, each in enumerate(_as_list(self.spec.init)):
            path = ("init", position) if isinstance(self.spec.init, list) else ("init",)
            if isinstance(each, dict):
                found.append({key: Start(value, self.place(*path, key)) for key, value in each.items()})
            else:
                file = self.start_files.get(each, Data())
                found.append({key: Start(value, file.place(key)) for key, value in file.values.items()})
        return found

    def place(self, *path: str | int) -> Place:
        """Where the value at a path such as ("blocks", 0, "repeat") was written, or else its nearest ancestor."""
        return self._marks.find(*path).place

    def validate(self, model: type[M], raw: Mapping[str, Any], *path: str | int) -> M:
        """Validate a mapping that lies at `path`, raising a short InputError if it is wrong."""
        return validate(model, raw, path, self.place)

    def resolved(self) -> dict[str, Any]:
        """The spec as strict JSON values, with its defaults and overrides, and long inline data only described."""
        resolved = self.spec.model_dump(exclude={"data"})
        resolved["target"] = [statement.text for statement in self.statements]
        resolved["read"] = self.spec.read.model_dump(exclude_defaults=True)
        resolved["data"] = self._described(self.spec.data)
        # Whoever restores the spec has no folder to find these files by.
        resolved["functions"] = {
            name: at if is_callable(at) else os.path.abspath(self.folder / at)
            for name, at in self.spec.functions.items()
        }
        return {key: _strict_json(resolved[key]) for key in Spec.model_fields}

    def replace(self, **keys: Any) -> "LoadedSpec":
        """A copy with top-level keys changed and validated. `data` takes a `Data`, and reads no file."""
        data = keys.pop("data", self.data)
        if not isinstance(data, Data):
            raise TypeError("replace(data=...) takes a Data, such as load_data returns")
        raw = self.spec.model_dump(exclude_unset=True, exclude={"data"}) | {"data": self.spec.data}
        marks = self._marks
        for key, value in keys.items():
            place = self.place(key)
            raw, marks = assign(raw, marks, [key], plain_values(value, place), Marks(place.file, place.line))
        spec, statements = check_spec(raw, marks)
        levels = self.levels if data is self.data else {}
        return LoadedSpec(spec, self.folder, statements, data, list(self.notes), marks, self.start_files, levels)

    def _described(self, sources: Any) -> Any:
        if isinstance(sources, list):
            return [self._described(source) for source in sources]
        if not isinstance(sources, dict):
            return sources
        arrays = {name: self.data.values[name] for name in sources if name in self.data.values}
        return {
            name: array.tolist() if array.size <= _INLINE_ELEMENTS_SHOWN else f"<array of shape {array.shape}>"
            for name, array in arrays.items()
        }


def restore_spec(resolved: Mapping[str, Any], data: Mapping[str, Array], origin: str) -> LoadedSpec:
    """Rebuild a spec from `resolved()` and its data's values, as the file `origin` stores them."""
    marks = Marks(origin)
    if not isinstance(resolved, Mapping):
        raise InputError("the file holds no spec", marks.place)
    spec, statements = check_spec(plain_values(resolved, marks.place), marks)
    restored = Data()
    restored.add_arrays(data, origin)
    return LoadedSpec(spec, Path(origin).parent, statements, restored, [], marks)


def files_named(raw: object) -> list[str]:
    """The paths under `data`, `init` and `functions` of a spec's plain values, which need not be valid."""
    if not isinstance(raw, Mapping):
        return []
    functions = raw["functions"].values() if isinstance(raw.get("functions"), dict) else ()
    names = [*_as_list(raw.get("data")), *_as_list(raw.get("init"))]
    names += [
        reference.rpartition(":")[0]
        for reference in functions
        if isinstance(reference, str) and not is_callable(reference)
    ]
    return [name for name in names if isinstance(name, str) and name not in ("", "-")]


def check_spec(raw: dict[str, Any], marks: Marks) -> tuple[Spec, list[Statement]]:
    """Validate a spec's plain values."""
    raw = {
        key: _plain_expressions(value) if key in _KEYS_WITH_EXPRESSIONS else value
        for key, value in raw.items()
        if value is not None or key not in _EMPTY_MEANS_NONE
    }
    if isinstance(init := raw.get("init"), dict | list):
        for position, each in enumerate(_as_list(init)):
            if not isinstance(each, dict | str) or each == "":
                expected = "a mapping from names to starts, or the path of a file of them"
                place, hint = marks.find("init", position).place, "{} leaves a chain's start to be found."
                raise InputError(f"init[{position}] must be {expected}, but is {show_value(each)}", place, hint)
        # Text in the list is a path, which stays as it is.
        plain = [each if isinstance(each, str) else _plain_expressions(each) for each in _as_list(init)]
        raw["init"] = plain if isinstance(init, list) else plain[0]
    statements = read_statements(raw["target"], marks.find("target")) if "target" in raw else []
    if isinstance(raw.get("target"), list):
        raw["target"] = [item or "" for item in raw["target"]]
    spec = validate(Spec, raw, (), lambda *path: marks.find(*path).place)
    for index, block in enumerate(spec.blocks):
        if block.weight is not None and spec.scan != "random":
            place = marks.find("blocks", index, "weight").place
            hint = "Set 'scan: random', or use 'repeat' to update a block more often."
            raise InputError(f"a block's weight has no effect under 'scan: {spec.scan}'", place, hint)
    return spec, statements


def plain_values(value: Any, place: Place, depth: int = 0) -> Any:
    """A value from Python as YAML would have given it: only dicts, lists, text, numbers, booleans and None."""
    if depth > limits.NESTING_DEPTH:
        raise InputError(f"the spec is nested deeper than the limit of {limits.NESTING_DEPTH} levels", place)
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    elif hasattr(value, "model_dump"):
        value = value.model_dump(exclude_unset=True, by_alias=True)
    if isinstance(value, Mapping):
        return {str(key): plain_values(item, place, depth + 1) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain_values(item, place, depth + 1) for item in value]
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if value is None or isinstance(value, str | int | float):
        return value
    raise InputError(f"a spec cannot hold a value of type {type(value).__name__}", place)


def _as_list(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def _plain_expressions(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _plain_expressions(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_plain_expressions(item) for item in value]
    return plain_expression(value) if isinstance(value, str) else value


def _strict_json(value: Any) -> Any:
    """JSON has no infinity, but "inf" is an expression with that value."""
    if isinstance(value, dict):
        return {key: _strict_json(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_strict_json(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    return value
