"""Which axes of a plain array count the chains and the draws. Such an array does not say."""

from typing import TypeAlias

import numpy as np

from mhcli.arrays import Array
from mhcli.draws.pieces import load
from mhcli.draws.value import Draws
from mhcli.errors import InputError, Place

Axes: TypeAlias = tuple[str, ...]

_SYNONYMS = {"walker": "chain", "step": "draw", "iteration": "draw", "parameter": "variable"}
_FORMS = "`--axes draw,chain` if the draws come first, as emcee's do, or `--axes draw` for one chain"
# The corner of an array that is examined: its extent on the first axis, on the second, and in elements.
_CORNER = (400, 64, 4)


def parse_axes(text: str) -> Axes:
    words = [word.strip().lower().removesuffix("s") for word in text.split(",")]
    axes = tuple(_SYNONYMS.get(word, word) for word in words)
    if axes.count("draw") != 1 or axes.count("chain") > 1 or not set(axes) <= {"chain", "draw", "variable"}:
        hint = "Name the leading axes in their order: chain,draw or draw,chain or draw or draw,variable,chain."
        raise InputError(f"--axes cannot be '{text[:60]}'", hint=hint)
    return axes


def refuse_axes(axes: Axes | None, origin: str) -> None:
    """For a file that is no plain array."""
    if axes is not None:
        message = "--axes is for plain NumPy arrays, and this file lays out its own chains and draws"
        raise InputError(message, Place(origin), "Leave out --axes.")


def from_plain_arrays(draws: Draws, axes: Axes | None, origin: str) -> Draws:
    """Keep the arrays that look like draws. People save a seed or the data beside them."""
    numeric = {name: array for name, array in draws.variables.items() if array.dtype.kind in "biuf" and array.ndim}
    named = axes or ("chain", "draw")
    if axes is None and numeric and all(array.ndim == 1 for array in numeric.values()):
        named = ("draw",)
        draws.notes.append(f"{origin}: its arrays have one axis, and are read as one chain")
    variables = {name: _arranged(array, named) for name, array in numeric.items() if array.ndim >= len(named)}
    if numeric and not variables:
        name, array = next(iter(numeric.items()))
        raise InputError(f"--axes names {len(named)} axes, and '{name}' has shape {array.shape}", Place(origin))
    if skipped := [name for name in draws.variables if name not in variables]:
        draws.notes.append(f"{origin}: left out {', '.join(skipped)}: not numbers of shape ({', '.join(named)}, ...)")
    draws.variables = variables
    if axes is not None:
        # A sampler's record has no axes of its own.
        own = tuple(axis for axis in axes if axis != "variable")
        draws.stats = {name: _arranged(a, own) if a.ndim == len(own) else a for name, a in draws.stats.items()}
    else:
        _doubt_the_order(draws, origin)
    return draws


def _arranged(array: Array, axes: Axes) -> Array:
    if "chain" not in axes:
        return np.moveaxis(array, axes.index("draw"), 0)[None]
    return np.moveaxis(array, [axes.index("chain"), axes.index("draw")], [0, 1])


def _doubt_the_order(draws: Draws, origin: str) -> None:
    reading = f"read as {draws.chains:,} chains of {draws.draws:,} draws"
    if any(map(_runs_along_first_axis, draws.variables.values())):
        draws.add_finding(
            "axes",
            f"{origin} is {reading}, but each chain follows on from the one before, as draws do. Give {_FORMS}.",
        )
    elif draws.chains > draws.draws:
        draws.notes.append(f"{origin}: {reading}; give {_FORMS}")


def _runs_along_first_axis(array: Array) -> bool:
    """True chains come in no order, so that neighbours among them are no closer than any two."""
    if len(array) < 20 or array.shape[1] < 2 or not array.size or array.dtype.itemsize > 8:
        return False
    corner = array[(slice(-_CORNER[0], None), slice(_CORNER[1]), *[slice(_CORNER[2])] * (array.ndim - 2))]
    values = load(corner).reshape(*corner.shape[:2], -1)[:, :, : _CORNER[2]].astype(np.float64)
    with np.errstate(all="ignore"):
        steps = np.abs(np.diff(values, axis=0))
        apart = np.abs(values - np.roll(values, len(values) // 2, axis=0))[1:]
        across = np.abs(np.diff(values, axis=1))
        # A vote for each place on the first axis, since all along the second may tell the same story.
        votes = np.sign(apart - steps).mean(axis=1)
        is_ordered = votes.mean(axis=0) > 5 * votes.std(axis=0) / np.sqrt(len(votes) / 2)
        return bool(np.any(is_ordered & (steps.mean(axis=(0, 1)) < across.mean(axis=(0, 1)))))
