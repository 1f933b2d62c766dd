"""Reading draws, whichever program wrote them. A file's content decides how, not its name."""

import io
import os
import zipfile
from collections.abc import Sequence
from typing import BinaryIO

from mhcli import guard, system
from mhcli.draws.axes import Axes, parse_axes, refuse_axes
from mhcli.draws.checkpoint import STATE_FILE, checkpoint_folder, checkpoint_for, draws_so_far, has_checkpoint
from mhcli.draws.combine import checked, combine
from mhcli.draws.identity import are_one_run
from mhcli.draws.value import Draws
from mhcli.errors import InputError, Place

_ZIP = (b"PK\x03\x04", b"PK\x05\x06")
_NPY = b"\x93NUMPY"
_HDF5 = b"\x89HDF"
_CLASSIC_NETCDF = (b"CDF\x01", b"CDF\x02", b"CDF\x05")


def read_draws(paths: Sequence[str | os.PathLike[str]], axes: str | None = None) -> Draws:
    """The chains of all these files as one run. "-" is standard input.

    `axes`, such as "draw,chain", names the leading axes of plain arrays. Any other file refuses it.
    """
    parts, notes = _read_parts(paths, axes)
    combined = combine(parts)
    combined.notes += notes
    return combined


def read_runs(paths: Sequence[str], axes: str | None = None) -> list[tuple[list[str], Draws]]:
    """The names of each run's files, and its chains. Files are one run unless their specs say otherwise."""
    from mhcli.tables import origin_of

    (parts, notes), groups = _read_parts(paths, axes), list[list[tuple[str, Draws]]]()
    order = {origin_of(name): position for position, name in enumerate(paths)}
    for part in sorted(parts, key=lambda part: order.get(part[0], len(order))):
        alike = (group for group in groups if all(are_one_run(other, part[1]) for _, other in group))
        if (group := next(alike, None)) is None:
            groups.append(group := [])
        group.append(part)
    runs = [([origin for origin, _ in group], combine(group)) for group in groups]
    runs[0][1].notes += notes
    return runs


def _read_parts(
    paths: Sequence[str | os.PathLike[str]], order: str | None
) -> tuple[list[tuple[str, Draws]], list[str]]:
    from mhcli.draws.columns import without_spec_advice
    from mhcli.tables import origin_of, read_bytes

    names = [paths] if isinstance(paths, str) else [os.fspath(path) for path in paths]
    if not names:
        raise InputError("no file of draws was given")
    axes = None if order is None else parse_axes(order)
    parts, texts, seen, notes = [], dict[str, bytes | None](), set(), []
    for name in names:
        origin = origin_of(name)
        if (identity := os.path.realpath(name)) in seen:
            raise InputError("this file is given twice, and its chains would count twice", Place(origin))
        seen.add(identity)
        guard.reading(name)
        if name != "-" and (folder := checkpoint_for(name)):
            refuse_axes(axes, origin)
            guard.reading(os.path.join(folder, STATE_FILE))
            parts.append((origin, draws_so_far(folder)))
            continue
        if name != "-" and has_checkpoint(folder := checkpoint_folder(name)):
            notes.append(f"{origin}: these are not the draws of the unfinished run in {folder}; name that to see them")
        # Only a binary file on disk is left unread, so that it can be mapped.
        is_binary = name != "-" and _is_binary_file(name)
        is_text_file = name != "-" and not is_binary and not axes
        if is_text_file and _is_large_coda(name):
            texts[origin] = None
            continue
        if is_text_file and (draws := _read_if_large(name)) is not None:
            parts.append((origin, draws))
            continue
        raw = None if is_binary else read_bytes(name)
        if raw is not None and raw.startswith(_CLASSIC_NETCDF):
            hint = 'Save it as NetCDF-4, as xarray\'s to_netcdf does with engine="h5netcdf".'
            raise InputError("this is classic NetCDF, which is not read", Place(origin), hint)
        if raw is not None and not raw.startswith((*_ZIP, _NPY, _HDF5)):
            refuse_axes(axes, origin)
            texts[origin] = raw
            continue
        with system.open_shared(name) if raw is None else io.BytesIO(raw) as file:
            parts.append((origin, _read_binary(file, origin, axes)))
    if texts:
        from mhcli.draws.formats.text import read_texts

        parts += read_texts(texts)
    for _, draws in parts:
        draws.notes = list(map(without_spec_advice, draws.notes))
    return [(origin, checked(draws, origin)) for origin, draws in parts], notes


def _is_large_coda(name: str) -> bool:
    from mhcli.draws.formats.coda import is_large_chain

    return is_large_chain(name)


def _read_if_large(name: str) -> Draws | None:
    from mhcli.draws.formats.text import read_large

    return read_large(name)


def _is_binary_file(name: str) -> bool:
    if not os.path.isfile(name) or not os.access(name, os.R_OK):
        return False
    with open(name, "rb") as file:
        return file.read(8).startswith((*_ZIP, _NPY, _HDF5))


def _read_binary(file: BinaryIO, origin: str, axes: Axes | None) -> Draws:
    from mhcli.draws.formats.npz import read_npy, read_npz

    start = file.read(64)
    file.seek(0)
    if start.startswith(_HDF5):
        from mhcli.draws.formats.netcdf import read_netcdf

        refuse_axes(axes, origin)
        return read_netcdf(file, origin)
    if start.startswith(_NPY):
        return read_npy(file, origin, axes)
    if b".npy" not in start and _is_workbook(file):
        from mhcli.draws.formats.text import read_columns
        from mhcli.tables import read_table

        refuse_axes(axes, origin)
        return read_columns(read_table(file.read(), origin), origin)
    return read_npz(file, origin, axes)


def _is_workbook(file: BinaryIO) -> bool:
    try:
        with zipfile.ZipFile(file) as archive:
            return "[Content_Types].xml" in archive.namelist()
    except (zipfile.BadZipFile, OSError, ValueError, RuntimeError):
        return False
    finally:
        file.seek(0)
