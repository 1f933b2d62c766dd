"""The JSON text that travels with draws: its format number, labels, blocks and whatever the sampler recorded."""

import json
import math
import sys
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from mhcli.draws.value import Draws
from mhcli.errors import InputError, Place
from mhcli.version import VERSION

FORMAT = 1
_OWN_KEYS = ("format", "variables", "labels", "blocks")


def encode_metadata(draws: Draws) -> str:
    versions = {"mhcli": VERSION, "numpy": np.__version__, "python": sys.version.split()[0]}
    record = {
        **draws.meta,
        "format": FORMAT,
        # Converted draws keep the versions that drew them.
        "versions": versions | draws.meta.get("versions", {}),
        "variables": list(draws.variables),
        "labels": {name: axes for name, axes in draws.labels.items() if name in draws.variables},
        "blocks": draws.blocks,
    }
    return json.dumps(record, default=lambda value: value.tolist())


def decode_metadata(text: str, place: Place) -> dict[str, Any]:
    """The record, checked far enough that no analysis trips over it."""
    try:
        record = json.loads(text)
    except (ValueError, RecursionError):
        record = None
    if not isinstance(record, dict) or not isinstance(record.get("format"), int) or record["format"] < 1:
        raise InputError("its metadata is damaged: it should be JSON with a format number", place)
    if record["format"] > FORMAT:
        raise InputError(
            f"these draws have format {record['format']}, and mhcli {VERSION} reads formats up to {FORMAT}",
            place,
            "Upgrade mhcli to read them.",
        )
    for key, is_valid in _CHECKS.items():
        if record.get(key) is None:
            record.pop(key, None)
        elif not is_valid(record[key]):
            raise InputError(f"its metadata is damaged: '{key}' has the wrong form", place)
    return record


def with_metadata(draws: Draws, record: dict[str, Any], place: Place) -> Draws:
    labels = {name: axes for name, axes in record.get("labels", {}).items() if name in draws.variables}
    for name, axes in labels.items():
        shape = draws.variables[name].shape[2:]
        if len(axes) != len(shape) or any(
            axis is not None and not len(axis) == len(set(axis)) == size for axis, size in zip(axes, shape, strict=True)
        ):
            raise InputError(f"its metadata is damaged: the labels of '{name}' do not fit its shape {shape}", place)
    meta = {key: value for key, value in record.items() if key not in _OWN_KEYS}
    return replace(draws, labels=labels, blocks=record.get("blocks", []), meta={"format": record["format"], **meta})


def _list_of(is_item: Callable[[Any], bool]) -> Callable[[Any], bool]:
    return lambda value: isinstance(value, list) and all(map(is_item, value))


def _dict_of(is_item: Callable[[Any], bool]) -> Callable[[Any], bool]:
    return lambda value: isinstance(value, dict) and all(map(is_item, value.values()))


def _is_number(value: Any) -> bool:
    return isinstance(value, float) or (isinstance(value, int) and abs(value) < 2**63)


def _is_block(block: Any) -> bool:
    if not isinstance(block, dict):
        return False
    counts = [block.get(key) or 0 for key in ("divergences", "nan_proposals")]
    rates = [block.get(key) or 0 for key in ("acceptance", "trials")]
    limits = block.get("acceptance_range") or [0, 1]
    if not all(_is_rates(block.get(key) or []) for key in ("acceptances", "component_acceptances")):
        return False
    return _is_numbers(counts + rates) and all(map(math.isfinite, counts)) and _is_numbers(limits) and len(limits) == 2


def _is_finding(found: Any) -> bool:
    kinds = {"code": str, "variable": str | None, "message": str, "fails": bool}
    return isinstance(found, dict) and all(key in found and isinstance(found[key], kinds[key]) for key in kinds)


def _is_circle(found: Any) -> bool:
    return _is_numbers(found) and len(found) == 3 and 0 <= found[0] < 2**63 and -1e300 < found[1] < found[2] < 1e300


_is_numbers = _list_of(_is_number)
_is_rates = _list_of(lambda rate: rate is None or _is_number(rate))
_is_texts = _list_of(lambda item: isinstance(item, str))
_CHECKS: dict[str, Callable[[Any], bool]] = {
    "versions": _dict_of(lambda version: True),
    "variables": _is_texts,
    "parameters": _is_texts,
    "discrete": _is_texts,
    "labels": _dict_of(_list_of(lambda axis: axis is None or _is_texts(axis))),
    "blocks": _list_of(_is_block),
    "constant": _dict_of(_is_numbers),
    "circular": _dict_of(_list_of(_is_circle)),
    "swap_rates": _is_rates,
    "temperatures": _is_numbers,
    "sampled_at_temperature": _is_number,
    "momentum_renewed": _is_number,
    "derived": lambda own: _dict_of(_is_texts)(own) and own.keys() >= {"variables", "definitions"},
    "warnings": _is_texts,
    "data_checksums": _dict_of(_is_number),
    "findings": _list_of(_is_finding),
    "until": lambda report: isinstance(report, dict) and isinstance(report.get("message", ""), str),
}
