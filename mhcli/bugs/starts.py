"""From the inits of BUGS to the spec's `init`."""

import json

import numpy as np

from mhcli.arrays import Array
from mhcli.bugs.symbols import Symbols
from mhcli.errors import InputError
from mhcli.graph.graph import ZERO_SLOT
from mhcli.language.values import describe_shape
from mhcli.model.model import Model
from mhcli.spec import load_data
from mhcli.spec.starter import quoted
from mhcli.text import first_few, plain


def start_from(path: str, named: str, symbols: Symbols, model: Model, notes: list[str]) -> str:
    """One chain's start in YAML: the file as it is `named`, or what is left of it if a run could not take it all."""
    given, starts, dropped, is_whole = load_data([path]), {}, [], True
    for name, reason in given.unusable.items():
        if not name.startswith(".RNG."):
            raise InputError(f"the start of '{name}' cannot be used: {reason}", given.place(name))
    for name, values in given.values.items():
        if name.startswith(".RNG."):
            continue
        variable = model.variables.get(symbols.spelt(name)) if name in symbols.relations else None
        if variable is None or variable.role not in ("parameter", "missing"):
            dropped.append(name)
            continue
        if values.dtype.kind == "U" or np.isinf(values).any():
            raise InputError(f"the start of '{name}' must be finite numbers", given.place(name))
        if (fitted := _fitted(values, variable.shape)) is None:
            shapes = f"{describe_shape(values.shape)}, but the model gives it {describe_shape(variable.shape)}"
            raise InputError(f"the start of '{name}' has {shapes}", given.place(name))
        starts[variable.name] = np.where(variable.free == ZERO_SLOT, np.nan, fitted)
        is_whole &= name not in symbols.renamed and np.array_equal(starts[variable.name], values, equal_nan=True)
    notes += given.notes
    if dropped:
        notes.append(f"{path}: the starts of {first_few(dropped)} are left out, since the spec does not sample them.")
    if is_whole and not dropped:
        return quoted(named)
    return "{" + ", ".join(f"{quoted(name)}: {_listed(values)}" for name, values in starts.items()) + "}"


def _fitted(values: Array, shape: tuple[int, ...]) -> Array | None:
    """A `var` may make an array larger than its relations do. What lies beyond them is missing."""
    if values.ndim != len(shape):
        is_alike = [size for size in values.shape if size != 1] == [size for size in shape if size != 1]
        return values.reshape(shape) if is_alike else None
    inside = np.asarray(values[tuple(slice(size) for size in shape)])
    is_all = np.count_nonzero(~np.isnan(inside)) == np.count_nonzero(~np.isnan(values))
    return inside if inside.shape == shape and is_all else None


def _listed(values: Array) -> str:
    return json.dumps(plain(values)).replace(".0,", ",").replace(".0]", "]")
