"""NumPy's files: mhcli's own .npz, and plain .npz or .npy files of (chain, draw, ...) arrays."""

import io
import math
import struct
import warnings
import zipfile
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from tokenize import TokenError
from typing import IO, Any, BinaryIO

import numpy as np
from numpy.lib import format as npy

from mhcli.arrays import Array, Shape
from mhcli.draws.metadata import decode_metadata, encode_metadata, with_metadata
from mhcli.draws.pieces import pieces
from mhcli.draws.value import Draws
from mhcli.errors import InputError, Place

MAPPED_FROM_BYTES = 32 * 2**20
"""A smaller file is read whole, which also verifies its checksums."""

_STATS = "_stats/"
_ALIGNMENT = 64
_LOCAL_HEADER = struct.Struct("<26xHH")
_ZIP64_FIELD_BYTES = 20
_PADDING_FIELD = 0xD935


def write_npz(draws: Draws, file: BinaryIO) -> None:
    for name in draws.variables:
        if name == "_meta" or name.startswith(_STATS) or name in draws.extras or "\0" in name:
            raise InputError(f"an .npz file cannot hold a variable named '{name}'")
    with zipfile.ZipFile(file, "w") as archive:
        for key, array in [*draws.variables.items(), *((_STATS + name, a) for name, a in draws.stats.items())]:
            _write_member(archive, key, array, (piece for _, _, piece in pieces(array)))
        for key, extra in {"_meta": np.array(encode_metadata(draws)), **draws.extras}.items():
            array = np.asarray(extra)
            _write_member(archive, key, array, (piece for _, _, piece in pieces(array.reshape(1, array.size))))


def _write_member(archive: zipfile.ZipFile, key: str, array: Array, parts: Iterable[Array]) -> None:
    dtype = np.dtype(array.dtype)
    if dtype.hasobject:
        raise TypeError(f"{key} holds Python objects")
    info = zipfile.ZipInfo(key + ".npy")
    info.external_attr = 0o644 << 16
    # Padding aligns the values in the file, so that they are aligned when it is mapped.
    before = archive.start_dir + _LOCAL_HEADER.size + len(info.filename.encode()) + _ZIP64_FIELD_BYTES + 4
    info.extra = struct.pack("<HH", _PADDING_FIELD, -before % _ALIGNMENT) + bytes(-before % _ALIGNMENT)
    header = {"descr": npy.dtype_to_descr(dtype), "fortran_order": False, "shape": tuple(map(int, array.shape))}
    with archive.open(info, "w", force_zip64=True) as member:
        npy.write_array_header_1_0(member, header)
        for part in parts:
            if part.nbytes:
                member.write(part.reshape(-1).view(np.uint8).data)


def read_npz(file: BinaryIO, origin: str) -> Draws:
    from mhcli.tables import check_archive

    place = Place(origin)
    with _refusing_damage(place), zipfile.ZipFile(file) as archive:
        check_archive(archive, origin)
        mapped = _map_if_large(file)
        members = [info for info in archive.infolist() if info.filename.endswith(".npy")]
        arrays = {info.filename[:-4]: _read_member(archive, info, mapped, place) for info in members}
    if not arrays:
        raise InputError("this archive holds no NumPy arrays", place)
    record = decode_metadata(str(arrays.pop("_meta")[()]), place) if "_meta" in arrays else {}
    named = set(record.get("variables", ()))
    draws = Draws(
        variables={key: array for key, array in arrays.items() if key in named or not key.startswith("_")},
        stats={key.removeprefix(_STATS): array for key, array in arrays.items() if key.startswith(_STATS)},
        extras={k: a for k, a in arrays.items() if k.startswith("_") and not k.startswith(_STATS) and k not in named},
    )
    return with_metadata(draws, record, place) if record else _from_plain_arrays(draws, origin)


def read_npy(file: BinaryIO, origin: str) -> Draws:
    """One variable, named `x`."""
    place = Place(origin)
    with _refusing_damage(place):
        mapped = _map_if_large(file)
        header = _read_header(file, "x", place)
        content = np.frombuffer(file.read(), np.uint8) if mapped is None else mapped[file.tell() :]
        return _from_plain_arrays(Draws({"x": _as_array(content, *header)}), origin)


def _from_plain_arrays(draws: Draws, origin: str) -> Draws:
    """Keep the arrays that look like draws. People save a seed or the data beside them."""
    numeric = {name: array for name, array in draws.variables.items() if array.dtype.kind in "biuf" and array.ndim}
    variables = {name: array for name, array in numeric.items() if array.ndim > 1}
    if numeric and not variables:
        variables = {name: array[None] for name, array in numeric.items()}
        draws.notes.append(f"{origin}: its arrays have one axis, and are read as one chain")
    if skipped := [name for name in draws.variables if name not in variables]:
        draws.notes.append(f"{origin}: left out {', '.join(skipped)}: not numbers of shape (chain, draw, ...)")
    draws.variables = variables
    if draws.chains > draws.draws:
        draws.notes.append(
            f"{origin}: read as {draws.chains:,} chains of {draws.draws:,} draws; "
            "if the first axis counts draws, swap the first two axes"
        )
    return draws


def _map_if_large(file: BinaryIO) -> Array | None:
    is_large = file.seek(0, io.SEEK_END) >= MAPPED_FROM_BYTES and not isinstance(file, io.BytesIO)
    mapped = np.asarray(np.memmap(file, np.uint8, "r")) if is_large else None
    file.seek(0)
    return mapped


def _read_member(archive: zipfile.ZipFile, info: zipfile.ZipInfo, mapped: Array | None, place: Place) -> Array:
    with archive.open(info) as member:
        header = _read_header(member, info.filename[:-4], place)
        if mapped is None or info.compress_type != zipfile.ZIP_STORED:
            return _as_array(np.frombuffer(bytearray(member.read()), np.uint8), *header)
        start = (
            info.header_offset + _LOCAL_HEADER.size + sum(_LOCAL_HEADER.unpack_from(mapped.data, info.header_offset))
        )
        return _as_array(mapped[start + member.tell() : start + info.file_size], *header)


def _read_header(file: IO[bytes], name: str, place: Place) -> tuple[Shape, bool, np.dtype[Any]]:
    read = npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
    shape, is_fortran, dtype = read(file)
    if dtype.hasobject:
        raise InputError(f"'{name}' holds pickled objects, which could run code and are never loaded", place)
    return shape, is_fortran, dtype


def _as_array(content: Array, shape: Shape, is_fortran: bool, dtype: np.dtype[Any]) -> Array:
    size = math.prod(shape) * dtype.itemsize
    if size > content.size or min(shape, default=0) < 0:
        raise ValueError("an array is shorter than its header says")
    if size == 0:
        return np.empty(shape, dtype)
    return content[:size].view(dtype).reshape(shape, order="F" if is_fortran else "C")


@contextmanager
def _refusing_damage(place: Place) -> Iterator[None]:
    from lzma import LZMAError

    archive_faults = (zipfile.BadZipFile, zlib.error, LZMAError, struct.error, EOFError, OSError, RuntimeError)
    header_faults = (ValueError, TypeError, LookupError, SyntaxError, TokenError, OverflowError)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except archive_faults + header_faults as error:
        raise InputError(f"this NumPy file is damaged or cut short ({str(error)[:100]})", place) from None
