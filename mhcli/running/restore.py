"""The model that a file of draws came from."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from mhcli.arrays import Array
from mhcli.draws import Draws
from mhcli.draws.identity import DATA
from mhcli.errors import InputError, Place, suggest
from mhcli.model.model import Model
from mhcli.spec import restore_spec
from mhcli.spec.callables import referenced


def stored_data(draws: Draws, origin: str) -> dict[str, Array]:
    data = {key.removeprefix(DATA): draws.extras[key] for key in draws.extras if key.startswith(DATA)}
    for name, array in data.items():
        if array.dtype.kind != "U" and array.dtype not in ("int64", "float64"):
            raise InputError(f"its data is damaged: '{name}' is neither numbers nor text", Place(origin))
    return data


def model_of(draws: Draws, origin: str, allow_code: bool = False) -> Model:
    """Rebuild the model from the spec and the data that the file `origin` stores."""
    if not isinstance(draws.meta.get("spec"), dict):
        hint = "Only the .npz files that 'mhcli run' writes hold their spec and data."
        raise InputError("these draws do not say which model they came from", Place(origin), hint)
    return Model(restore_spec(draws.meta["spec"], stored_data(draws, origin), origin), allow_code)


def with_functions(draws: Draws, functions: Mapping[str, Callable[..., Any]]) -> Draws:
    """The same draws, whose model calls these in place of the functions that its spec names."""
    spec = draws.meta.get("spec")
    known = spec.get("functions") if isinstance(spec, dict) else None
    for name, function in functions.items():
        if not isinstance(known, dict) or name not in known:
            raise InputError(f"this run has no function '{name}'", hint=suggest(name, known or ()))
        if not callable(function):
            raise InputError(f"the function '{name}' must be a callable, not {type(function).__name__}")
    changed = {**(spec or {}), "functions": {**(known or {}), **referenced(functions)}}
    return replace(draws, meta=draws.meta | {"spec": changed})
