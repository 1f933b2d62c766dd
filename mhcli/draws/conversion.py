"""Arrays of draws as the objects of pandas and of ArviZ. Neither is imported until it is asked for."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from mhcli.arrays import Array
from mhcli.draws.indices import element_names
from mhcli.draws.pieces import load
from mhcli.errors import InputError, optional
from mhcli.version import VERSION

ARVIZ_STATS = {
    "logp": "lp",
    "log_weight": "log_weight",
    "divergent": "diverging",
    "energy": "energy",
    "proposal_log_weight": "proposal_log_weight",
}
_Labels = Mapping[str, Sequence[Sequence[str] | None]]


def data_frame(
    variables: Mapping[str, Array], stats: Mapping[str, Array], labels: _Labels, size: tuple[int, int]
) -> Any:
    pandas = optional("pandas", "to_pandas")
    index = pandas.MultiIndex.from_product(list(map(range, size)), names=["chain", "draw"])
    arrays = {**variables, **{f"_{name}": stats[name] for name in ("logp", "log_weight") if name in stats}}
    parts = []
    for name, array in arrays.items():
        names = element_names(name, array.shape[2:], labels.get(name))
        parts.append(pandas.DataFrame(np.array(load(array)).reshape(len(index), len(names)), index, names))
    return pandas.concat(parts, axis=1)


def inference_data(variables: Mapping[str, Array], stats: Mapping[str, Array], labels: _Labels) -> Any:
    arviz, xarray = optional("arviz", "to_arviz"), optional("xarray", "to_arviz")
    if clashing := {"chain", "draw"} & variables.keys():
        raise InputError(f"ArviZ cannot hold a variable named '{min(clashing)}'")
    if "log_weight" in stats:
        warnings.warn("These draws are weighted, and ArviZ's summaries and plots ignore weights.", stacklevel=3)
    records = {
        ARVIZ_STATS.get(name, name): load(each) != 0 if name == "divergent" else each for name, each in stats.items()
    }
    groups = {
        title: _dataset(xarray, arrays, own)
        for title, arrays, own in (("posterior", variables, labels), ("sample_stats", records, {}))
        if arrays
    }
    # From version 1, ArviZ takes xarray's own trees.
    return arviz.InferenceData(**groups) if arviz.__version__.startswith("0.") else xarray.DataTree.from_dict(groups)


def _dataset(xarray: Any, arrays: Mapping[str, Array], labels: _Labels) -> Any:
    members, coordinates = {}, dict[str, Array]()
    for name, array in arrays.items():
        dimensions = ["chain", "draw", *own_dimensions(name, array.ndim - 2, arrays)]
        axes = [None, None, *labels.get(name, [None] * (array.ndim - 2))]
        coordinates |= {
            each: coordinate(size, own) for each, size, own in zip(dimensions, array.shape, axes, strict=True)
        }
        members[name] = dimensions, load(array)
    return xarray.Dataset(members, coordinates, {"inference_library": "mhcli", "inference_library_version": VERSION})


def own_dimensions(name: str, count: int, taken: Mapping[str, Array]) -> list[str]:
    dimensions = []
    for axis in range(count):
        dimension = f"{name}_dim_{axis}"
        while dimension in taken:
            dimension += "_"
        dimensions.append(dimension)
    return dimensions


def coordinate(size: int, labels: Sequence[str] | None) -> Array:
    """Labels that are integers as written become integers."""
    if labels is None:
        return np.arange(size)
    if all(label.isascii() and label.isdigit() and len(label) < 18 and str(int(label)) == label for label in labels):
        return np.array(list(map(int, labels)))
    return np.array(labels, dtype=object)
