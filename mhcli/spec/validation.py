"""Pydantic's failures as one short error, with the line, the cause and the nearest spelling."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, TypeAlias, TypeVar, get_args

from pydantic import AliasChoices, BaseModel, ValidationError

from mhcli.errors import InputError, Place, suggest
from mhcli.spec.document import QUOTE_HINT

M = TypeVar("M", bound=BaseModel)
KeyPath: TypeAlias = tuple[str | int, ...]

# What other samplers call the same things; no spelling check would find these.
_SYNONYMS = {
    "target": ("model", "posterior", "likelihood", "prior", "priors"),
    "proposal": ("kernel", "sampler", "method", "algorithm"),
    "burn_in": ("warmup", "warm_up", "num_warmup", "tune"),
    "draws": ("samples", "n_samples", "num_samples", "iterations", "iter", "steps"),
    "init": ("start", "initial_values"),
    "scale": ("sd", "sigma", "step", "step_size"),
    "kind": ("type", "name"),
    "update": ("parameters", "params", "variables", "vars"),
}
_EXPECTED = {
    "dict_type": "a mapping",
    "model_type": "a mapping",
    "model_attributes_type": "a mapping",
    "list_type": "a list",
    "string_type": "text",
    "bool_type": "true or false",
    "bool_parsing": "true or false",
    "float_type": "a number",
    "float_parsing": "a number",
    "int_type": "an integer",
    "int_parsing": "an integer",
    "int_from_float": "an integer",
}


def validate(model: type[M], raw: Mapping[str, Any], path: KeyPath, locate: Callable[..., Place]) -> M:
    """Validate `raw`, which lies at `path` in a spec whose places `locate` knows."""
    try:
        return model.model_validate(raw)
    except ValidationError as failure:
        problems = [(_written_path(raw, problem), problem) for problem in failure.errors(include_url=False)]
    # A misspelt key also shows as a missing one, and the misspelling is the cause.
    unknown = [entry for entry in problems if entry[1]["type"] == "extra_forbidden"]
    first = problems[0][0]
    deepest = max((entry for entry in problems if entry[0][: len(first)] == first), key=lambda entry: len(entry[0]))
    where, problem = unknown[0] if unknown else deepest
    place = locate(*path, *where)
    if unknown:
        raise _unknown_key(model, raw, path, where, place)
    if problem["type"] == "missing":
        inside = f" in {spell_path((*path, *where))}" if path or where else ""
        raise InputError(f"the key '{problem['loc'][-1]}' is missing{inside}", place)
    raise _wrong_value([other for at, other in problems if at == where], (*path, *where), place)


def spell_path(path: KeyPath) -> str:
    """A path as users read it: blocks[0].proposal."""
    return "".join(f"[{step}]" if isinstance(step, int) else f".{step}" for step in path).lstrip(".")


def show_value(value: Any) -> str:
    """A value, briefly, in the words of YAML."""
    if value is None:
        return "empty"
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, Mapping):
        return "a mapping"
    text = repr(value)
    return text if len(text) <= 60 else text[:57] + "..."


def _written_path(raw: Any, problem: Mapping[str, Any]) -> KeyPath:
    """The part of pydantic's location that the user wrote, without the names of union members."""
    path: list[str | int] = []
    for step in problem["loc"]:
        in_list = isinstance(raw, list) and isinstance(step, int) and step < len(raw)
        if in_list or (isinstance(raw, Mapping) and step in raw):
            path.append(step)
            raw = raw[step]
    return tuple(path)


def _unknown_key(model: type[BaseModel], raw: Any, path: KeyPath, where: KeyPath, place: Place) -> InputError:
    key, parent = str(where[-1]) if where else "", where[:-1]
    known = list(dict.fromkeys(name for owner in _models_at(model, parent) for name in _keys(owner)))
    for step in parent:
        raw = raw[step]
    siblings = [value for value in raw.values() if isinstance(value, str)] if isinstance(raw, Mapping) else []
    hint: str | None
    if any(text.count("(") != text.count(")") for text in (key, *siblings)):
        hint = QUOTE_HINT
    elif glued := re.fullmatch(r"(\w+)\s*[:=]\s*(.+)", key):
        hint = f"Write '{glued[1]}: {glued[2]}', with a colon and a space."
    elif key.isdigit():
        hint = "Inside {...} a comma starts the next key: write numbers as 0.5 or 10000."
    else:
        synonym = next((name for name in known if key.lower() in _SYNONYMS.get(name, ())), key)
        hint = suggest(synonym, known) or (f"The keys here are {', '.join(known)}." if known else None)
    inside = f" in {spell_path((*path, *parent))}" if path or parent else ""
    return InputError(f"unknown key {show_value(key)}{inside}", place, hint)


def _keys(model: type[BaseModel]) -> dict[str, Any]:
    """The annotation of each key as users spell it."""
    keys = {}
    for name, info in model.model_fields.items():
        alias = info.validation_alias or info.alias or name
        for spelling in alias.choices if isinstance(alias, AliasChoices) else [alias]:
            keys[spelling if isinstance(spelling, str) else name] = info.annotation
    return keys


def _models_at(model: type[BaseModel], path: KeyPath) -> list[type[BaseModel]]:
    models = [model]
    for step in path:
        annotations = [_keys(owner)[step] for owner in models if step in _keys(owner)]
        if annotations:
            models = [inner for annotation in annotations for inner in _models_in(annotation)]
    return models


def _models_in(annotation: Any) -> Iterator[type[BaseModel]]:
    for argument in get_args(annotation):
        yield from _models_in(argument)
    if not get_args(annotation) and isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation


def _wrong_value(problems: Sequence[Mapping[str, Any]], path: KeyPath, place: Place) -> InputError:
    """One error from the complaints about a value, of which a union makes one for each member."""
    value, name = problems[0]["input"], spell_path(path) or "the spec"
    specific = [problem for problem in problems if problem["type"] not in (*_EXPECTED, "literal_error")]
    choices = [word for problem in problems for word in re.findall(r"'([^']*)'", problem["msg"])]
    hint = suggest(value, choices) if isinstance(value, str) else None
    if isinstance(value, str) and re.fullmatch(r"[\d.]+(,\d+)+", value):
        hint = "Write numbers with a decimal point and no thousands separators: 0.5, 10000."
    if specific:
        cause = re.sub(r"^(Value error|Assertion failed), ", "", specific[0]["msg"])
        cause = re.sub(r"^\w+ should", "must", cause)
        if not cause.startswith(("must ", "needs ")):
            return InputError(f"{name}: {cause}", place, hint)
    else:
        expected = [_EXPECTED.get(problem["type"]) or problem["ctx"]["expected"] for problem in problems]
        cause = "must be " + " or ".join(dict.fromkeys(expected))
    about_keys = isinstance(value, Mapping) and specific and "mapping" not in cause and "number" not in cause
    return InputError(f"{name} {cause}" + ("" if about_keys else f", but is {show_value(value)}"), place, hint)
