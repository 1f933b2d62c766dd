"""Whether two files of draws come from one model, and from one sampler."""

import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from mhcli.arrays import Array
from mhcli.draws.value import Draws
from mhcli.text import shortened

DATA = "_data/"
_SAMPLER_KEYS = ("proposal", "blocks", "scan", "temperatures")
_RUN_KEYS = (*_SAMPLER_KEYS, "burn_in", "thin", "init", "keep")


def data_checksums(data: Mapping[str, Array]) -> dict[str, int]:
    """They depend on the values alone, and travel with formats that do not hold the data."""
    sums = {}
    for name, array in data.items():
        if array.dtype.kind in "biuf":
            values = np.where(np.isnan(array), np.nan, array + 0.0).astype("<f8").tobytes()
        else:
            values = "\0".join(map(str, array.ravel().tolist())).encode(errors="replace")
        sums[name] = zlib.crc32(values, zlib.crc32(str(array.shape).encode()))
    return sums


def model_difference(first: Draws, other: Draws) -> str | None:
    """What tells their models apart, as far as both files say. The sampler's settings are no part of a model."""
    names = first.meta.get("model_name"), other.meta.get("model_name")
    if all(names) and names[0] != names[1]:
        return f"the models are named '{names[0]}' and '{names[1]}'"
    specs = first.meta.get("spec"), other.meta.get("spec")
    if not isinstance(specs[0], dict) or not isinstance(specs[1], dict):
        return None
    these, those = _statements(specs[0]), _statements(specs[1])
    if lacking := [text for key, text in (these | those).items() if (key in these) != (key in those)]:
        return f"only one target has '{shortened(lacking[0], 80)}'"
    if _squeezed(specs[0].get("log_tilt")) != _squeezed(specs[1].get("log_tilt")):
        return "their log_tilt differs, so their weights are on different scales"
    if _levels(specs[0]) != _levels(specs[1]):
        return "their read.levels differ"
    mine, theirs = _checksums(first), _checksums(other)
    return next((f"the data '{name}' differs" for name in mine if theirs.get(name, mine[name]) != mine[name]), None)


def have_one_sampler(first: Draws, other: Draws) -> bool:
    """As far as both files say."""
    return _agree(first, other, _SAMPLER_KEYS)


def are_one_run(first: Draws, other: Draws) -> bool:
    """Whether their specs differ in no more than the seed, the numbers of chains and draws, and where files lie."""
    return model_difference(first, other) is None and _agree(first, other, _RUN_KEYS)


def _agree(first: Draws, other: Draws, keys: tuple[str, ...]) -> bool:
    these, those = first.meta.get("spec"), other.meta.get("spec")
    if not isinstance(these, dict) or not isinstance(those, dict):
        return True
    return all(_normalised(these.get(key)) == _normalised(those.get(key)) for key in keys)


def _normalised(value: Any) -> Any:
    """Files from before version 0.4 have no `order`."""
    if isinstance(value, dict):
        kept = {key: _normalised(item) for key, item in value.items() if (key, item) != ("order", "systematic")}
        return kept["kind"] if list(kept) == ["kind"] else kept
    if isinstance(value, list):
        return [_normalised(item) for item in value]
    return _squeezed(value) if isinstance(value, str) else value


def _levels(spec: dict[str, Any]) -> Any:
    """The other settings of `read` show in the data itself."""
    return spec["read"].get("levels") or None if isinstance(spec.get("read"), dict) else None


def _squeezed(text: Any) -> str:
    return "".join(str(text).split())


def _statements(spec: dict[str, Any]) -> dict[str, str]:
    target = spec.get("target")
    return {_squeezed(text): str(text) for text in (target if isinstance(target, list) else [target])}


def _checksums(draws: Draws) -> Mapping[str, int]:
    recorded: dict[str, int] | None = draws.meta.get("data_checksums")
    return recorded or data_checksums(
        {key.removeprefix(DATA): np.asarray(draws.extras[key]) for key in draws.extras if key.startswith(DATA)}
    )
