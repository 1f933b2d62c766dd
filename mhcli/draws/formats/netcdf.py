"""ArviZ's NetCDF: the groups `posterior` and `sample_stats`, with the dimensions `chain` and `draw`."""

import io
import math
import warnings
from collections.abc import Mapping
from importlib.util import find_spec
from typing import Any, BinaryIO

import numpy as np

from mhcli import limits
from mhcli.arrays import Array
from mhcli.draws import approximations
from mhcli.draws.conversion import ARVIZ_STATS, coordinate, own_dimensions
from mhcli.draws.formats import cf
from mhcli.draws.metadata import decode_metadata, encode_metadata, with_metadata
from mhcli.draws.pieces import pieces
from mhcli.draws.value import Draws, Labels
from mhcli.errors import InputError, Place
from mhcli.text import first_few
from mhcli.version import VERSION

# As nutpie has it, and as Stan's columns are named where no converter has renamed them.
_OTHER_STAT_NAMES = {"logp": ("logp", "lp__"), "divergent": ("divergent", "divergent__"), "energy": ("energy__",)}
_METADATA = "mhcli_meta"


def require_netcdf(place: Place) -> None:
    if not (find_spec("h5netcdf") and find_spec("h5py")):
        raise InputError("NetCDF needs two more packages", place, "Install them with: pip install h5netcdf h5py")


def write_netcdf(draws: Draws, file: BinaryIO) -> None:
    import h5netcdf

    for name in draws.variables:
        if name in ("chain", "draw", ".", "") or "/" in name or not name.isprintable():
            raise InputError(f"NetCDF cannot hold a variable named '{name}'", hint="Leave it out, or write .npz.")
    with h5netcdf.File(file, "w") as root:
        posterior = _write_group(root, "posterior", draws, draws.variables, draws.labels)
        posterior.attrs.update(inference_library="mhcli", inference_library_version=VERSION)
        posterior.attrs[_METADATA] = encode_metadata(draws)
        if draws.stats:
            _write_group(root, "sample_stats", draws, {ARVIZ_STATS.get(k, k): a for k, a in draws.stats.items()}, {})


def _write_group(root: Any, title: str, draws: Draws, arrays: Mapping[str, Array], labels: Labels) -> Any:
    group = root.create_group(title)
    _add_axis(group, "chain", draws.chains, None)
    _add_axis(group, "draw", draws.draws, None)
    for name, array in arrays.items():
        dimensions = ["chain", "draw", *own_dimensions(name, array.ndim - 2, arrays)]
        for axis, (dimension, size) in enumerate(zip(dimensions[2:], array.shape[2:], strict=True)):
            _add_axis(group, dimension, size, labels[name][axis] if name in labels else None)
        # ArviZ takes `diverging` for a mask, and NetCDF keeps booleans as marked bytes.
        is_mask = np.dtype(array.dtype) == bool or (title, name) == ("sample_stats", "diverging")
        variable = group.create_variable(name, tuple(dimensions), np.int8 if is_mask else array.dtype)
        if is_mask:
            variable.attrs["dtype"] = "bool"
        for chains, span, piece in pieces(array):
            if piece.size:
                variable[chains, span] = (piece != 0).astype(np.int8) if is_mask else piece
    return group


def _add_axis(group: Any, name: str, size: int, labels: list[str] | None) -> None:
    import h5py

    group.dimensions[name] = size
    if (values := coordinate(size, labels)).dtype != object:
        group.create_variable(name, (name,), data=values)
    else:
        texts = [label.replace("\0", "\\x00").encode(errors="backslashreplace").decode() for label in values]
        group.create_variable(name, (name,), h5py.string_dtype(), data=np.array(texts, dtype=object))


def read_netcdf(file: BinaryIO, origin: str) -> Draws:
    place = Place(origin)
    require_netcdf(place)
    import h5py

    budget = max(limits.ARCHIVE_BYTES, limits.ARCHIVE_RATIO * file.seek(0, io.SEEK_END))
    try:
        with warnings.catch_warnings(action="ignore"), h5py.File(file, "r") as root:
            posterior = _members(root).get("posterior", root)
            draws = _read_group(posterior, budget, place)
            if not draws.variables:
                raise InputError("it has no posterior variables with the dimensions chain and draw", place)
            sample_stats = _members(root).get("sample_stats")
            stats = {} if sample_stats is None else _read_group(sample_stats, budget, place).variables
            text = posterior.attrs.get(_METADATA)
    except (OSError, ValueError, TypeError, LookupError, RuntimeError, AttributeError, OverflowError) as error:
        raise InputError(f"this NetCDF file is damaged or cut short ({str(error)[:100]})", place) from None
    draws.stats = _known_stats(stats, place)
    if text is not None:
        # The file may have been edited with xarray since, so its own labels count.
        draws = with_metadata(draws, decode_metadata(cf.as_text(text), place) | {"labels": draws.labels}, place)
    return approximations.mark(draws, approximations.method_of(stats))


def _known_stats(stats: Mapping[str, Array], place: Place) -> dict[str, Array]:
    """Where a draw takes several steps, as under PyMC's compound samplers, each step has a record of its own."""
    known = {}
    for name, usual in ARVIZ_STATS.items():
        theirs = next((each for each in (usual, *_OTHER_STAT_NAMES.get(name, ())) if each in stats), None)
        if theirs is None or not (values := stats[theirs]).size:
            continue
        steps = values.reshape(*values.shape[:2], -1)
        if name == "divergent" and values.ndim > 2:
            known[name] = np.nansum(steps, axis=2)
        elif name in ("logp", "energy") or steps.shape[2] == 1:
            known[name] = steps[:, :, -1]
        else:
            raise InputError(f"'{theirs}' in sample_stats should have one value for each draw", place)
    return known


def _members(group: Any) -> dict[str, Any]:
    """What the group itself holds. Links and external storage could reach into other files."""
    import h5py

    members = {name: group[name] for name in group if isinstance(group.get(name, getlink=True), h5py.HardLink)}
    return {
        name: member
        for name, member in members.items()
        if not (isinstance(member, h5py.Dataset) and (member.external or member.is_virtual))
    }


def _read_group(group: Any, budget: int, place: Place) -> Draws:
    import h5py

    datasets = {name: member for name, member in _members(group).items() if isinstance(member, h5py.Dataset)}
    if sum(math.prod(dataset.shape) * dataset.dtype.itemsize for dataset in datasets.values()) > budget:
        raise InputError(f"it unpacks past the limit of {limits.ARCHIVE_RATIO} times its size", place)
    variables: dict[str, Array] = {}
    labels: Labels = {}
    notes, skipped = [], []
    for name, dataset in datasets.items():
        if dataset.is_scale:
            continue
        dimensions = [axis[0].name.rsplit("/", 1)[-1] if len(axis) else "" for axis in dataset.dims]
        if "draw" not in dimensions:
            continue
        # Selecting one chain in xarray leaves no dimension for it.
        is_single = "chain" not in datasets or not datasets["chain"].shape
        if dataset.dtype.kind not in "biuf" or not (is_single or "chain" in dimensions):
            skipped.append(name)
            continue
        values, units = cf.in_common_units(_numbers(dataset), dataset.attrs)
        notes += [f"'{name}' is a time, and is read in {units}"] * bool(units)
        if "chain" not in dimensions:
            values, dimensions = values[None], ["chain", *dimensions]
        variables[name] = np.moveaxis(values, [dimensions.index("chain"), dimensions.index("draw")], [0, 1])
        others = [dimension for dimension in dimensions if dimension not in ("chain", "draw")]
        axes = [_axis_labels(datasets.get(d), n) for d, n in zip(others, variables[name].shape[2:], strict=True)]
        if any(axes):
            labels[name] = axes
    if skipped:
        notes.append(f"{place}: left out {first_few(skipped)}: not real numbers for each chain and draw")
    return Draws(variables, labels=labels, notes=notes)


def _numbers(dataset: Any) -> Array:
    return cf.numbers(dataset[...], dataset.attrs, dataset.fillvalue)


def _axis_labels(coordinate: Any, size: int) -> list[str] | None:
    # A dimension without coordinates is stored as zeros.
    if coordinate is None or "not a netCDF variable" in cf.as_text(coordinate.attrs.get("NAME")):
        return None
    if coordinate.dtype == "S1" and coordinate.shape[:-1] == (size,):
        labels = [cf.as_text(b"".join(letters)) for letters in coordinate[...].tolist()]
    elif coordinate.shape != (size,):
        return None
    elif coordinate.dtype.kind in "iuf":
        labels = cf.labels(_numbers(coordinate), coordinate.attrs)
    else:
        labels = [cf.as_text(value) for value in coordinate[...].tolist()]
    return None if labels == list(map(str, range(size))) or len(set(labels)) < size else labels
