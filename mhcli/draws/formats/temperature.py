"""The temperature T of a Cobaya or GetDist chain, which samples the posterior to the power of 1/T."""

import math
import re
from collections.abc import Mapping, Sequence

import numpy as np

from mhcli.arrays import Array
from mhcli.draws import beside
from mhcli.errors import InputError, Place

# Cobaya writes eight digits, and other programs that save its chains as few as six.
_ROUNDING = 2e-5
_AS_GOOD_AS_ONE = 1e-3
_SETTING = re.compile(r"^[ \t]*temperature[ \t]*=[ \t]*([^\s#]+)", re.MULTILINE)


def from_columns(minus_log_posterior: Array, columns: Mapping[str, Array]) -> float | None:
    """Cobaya divides the log posterior by T, but not its two parts. None where they do not add up to a multiple."""
    if "minuslogprior" not in columns or "chi2" not in columns:
        return None
    parts = np.array([minus_log_posterior, columns["minuslogprior"], columns["chi2"] / 2], np.float64)
    tempered, prior, likelihood = parts[:, np.isfinite(parts).all(axis=0)]
    with np.errstate(all="ignore"):
        ratio = float(np.dot(prior + likelihood, tempered) / np.dot(tempered, tempered))
        misfit = np.abs(prior + likelihood - ratio * tempered)
        if not 0 < ratio < math.inf or np.any(misfit > _ROUNDING * (np.abs(prior) + np.abs(likelihood))):
            return None
    if abs(ratio - 1) < _AS_GOOD_AS_ONE:
        return 1.0
    # The number that the user wrote, so that all chains get the same one.
    roundings = (float(f"{ratio:.{digits}g}") for digits in range(1, 9))
    return next(each for each in roundings if math.isclose(each, ratio, rel_tol=1e-6))


def from_settings(roots: Sequence[str]) -> tuple[float, str] | None:
    """With the file that states it: GetDist's properties, Cobaya's settings, or CosmoMC's."""
    for root in roots:
        for ending in (".properties.ini", ".updated.yaml", ".inputparams"):
            if (path := beside.find(root + ending)) is None:
                continue
            text = beside.text_of(path)
            stated = _in_yaml(text, path) if ending.endswith("yaml") else next(iter(_SETTING.findall(text)), None)
            if stated is not None:
                return _number(stated, path), path
    return None


def _in_yaml(text: str, path: str) -> str | None:
    """The file is only parsed, since Cobaya's may hold tags for Python's objects."""
    if "temperature" not in text:
        return None
    import yaml

    def entries(node: object) -> dict[str, object]:
        pairs = node.value if isinstance(node, yaml.MappingNode) else ()
        return {key.value: value for key, value in pairs if isinstance(key, yaml.ScalarNode)}

    try:
        top = entries(yaml.compose(text, yaml.SafeLoader))
    except (yaml.YAMLError, RecursionError) as error:
        mark = getattr(error, "problem_mark", None)
        message = "this is not valid YAML, so the temperature of the chains beside it cannot be read"
        raise InputError(message, Place(path, mark.line + 1 if mark else None)) from None
    if "post" in top:  # Post-processing takes the temperature out.
        return "1"
    for options in entries(top.get("sampler")).values():
        node = entries(options).get("temperature")
        if isinstance(node, yaml.ScalarNode) and not node.tag.endswith(":null"):
            return str(node.value)
    return None


def _number(text: str, path: str) -> float:
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not 0 < value < math.inf:
        raise InputError(f"a temperature cannot be '{text[:40]}'", Place(path))
    return value
