"""NumPy's files: mhcli's own .npz, and plain .npz or .npy files of arrays."""

import io
import math
import struct
import warnings
import zipfile
import zlib
from collections.abc import Container, Iterable, Iterator, Mapping
from contextlib import contextmanager
from functools import reduce
from tokenize import TokenError
from typing import IO, Any, BinaryIO

import numpy as np
from numpy.lib import format as npy

from mhcli.arrays import Array, Shape, checked_text
from mhcli.draws.axes import Axes, from_plain_arrays, refuse_axes
from mhcli.draws.metadata import decode_metadata, encode_metadata, with_metadata
from mhcli.draws.pieces import pieces
from mhcli.draws.value import BURN_IN, STATS, Draws, keyed_arrays
from mhcli.errors import InputError, Place

MAPPED_FROM_BYTES = 32 * 2**20
"""A smaller file is read whole, which also verifies its checksums."""

_ALIGNMENT = 64
_LOCAL_HEADER = struct.Struct("<26xHH")
_PADDING_FIELD = 0xD935


def write_npz(draws: Draws, file: BinaryIO, in_place: Mapping[str, int] | None = None) -> None:
    """With `in_place`, the file already holds the variables and stats at their `value_offsets`.

    It gives the CRC-32 of the values of those for which that is known. The others are read to find it.
    """
    check_names(draws.variables, draws.extras)
    with zipfile.ZipFile(file, "w") as archive:

        def add(key: str, array: Array, rows: Array) -> None:
            with archive.open(_member_info(key, archive.start_dir), "w", force_zip64=True) as member:
                member.write(_array_header(key, np.dtype(array.dtype), array.shape))
                for content in _contents(rows):
                    member.write(content)

        for key, array in keyed_arrays(draws).items():
            if in_place is None:
                add(key, array, array)
            else:
                _add_in_place(archive, file, key, array, in_place.get(key))
        for key, extra in {"_meta": np.array(encode_metadata(draws)), **draws.extras}.items():
            array = np.asarray(extra)
            add(key, array, array.reshape(1, array.size))


def _contents(rows: Array) -> Iterator[memoryview]:
    return (piece.reshape(-1).view(np.uint8).data for _, _, piece in pieces(rows) if piece.nbytes)


def _add_in_place(archive: zipfile.ZipFile, file: BinaryIO, key: str, array: Array, checksum: int | None) -> None:
    from zlib_ng.zlib_ng import crc32, crc32_combine

    if checksum is None:
        checksum = reduce(lambda so_far, content: crc32(content, so_far), _contents(array), 0)
    info, header = _member_info(key, archive.start_dir), _array_header(key, np.dtype(array.dtype), array.shape)
    info.CRC, info.header_offset = crc32_combine(crc32(header), checksum, array.nbytes), archive.start_dir
    info.file_size = info.compress_size = len(header) + array.nbytes
    file.write(info.FileHeader(True) + header)
    archive.filelist.append(info)
    archive.start_dir = file.seek(array.nbytes, io.SEEK_CUR)


def check_names(variables: Iterable[str], extras: Container[str] = ()) -> None:
    for name in variables:
        if name == "_meta" or name.startswith((STATS, BURN_IN, "_data/", "_state/")) or name in extras or "\0" in name:
            raise InputError(f"an .npz file cannot hold a variable named '{name}'")


def value_offsets(members: Iterable[tuple[str, np.dtype[Any], Shape]]) -> list[int]:
    """Where `write_npz` puts the values of these arrays, and then where the last one ends."""
    offsets, end = [], 0
    for key, dtype, shape in members:
        offsets.append(end + len(_member_info(key, end).FileHeader(True)) + len(_array_header(key, dtype, shape)))
        end = offsets[-1] + math.prod(shape) * dtype.itemsize
    return [*offsets, end]


def _member_info(key: str, position: int) -> zipfile.ZipInfo:
    info = zipfile.ZipInfo(key + ".npy")
    info.external_attr, info.CRC = 0o644 << 16, 0
    # Padding aligns the values in the file, so that they are aligned when it is mapped.
    padding = -(position + len(info.FileHeader(True)) + 4) % _ALIGNMENT
    info.extra = struct.pack("<HH", _PADDING_FIELD, padding) + bytes(padding)
    return info


def _array_header(key: str, dtype: np.dtype[Any], shape: Shape) -> bytes:
    if dtype.hasobject:
        raise TypeError(f"{key} holds Python objects")
    header = io.BytesIO()
    fields = {"descr": npy.dtype_to_descr(dtype), "fortran_order": False, "shape": tuple(map(int, shape))}
    npy.write_array_header_1_0(header, fields)
    return header.getvalue()


def read_npz(file: BinaryIO, origin: str, axes: Axes | None = None) -> Draws:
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
        stats={key.removeprefix(STATS): array for key, array in arrays.items() if key.startswith(STATS)},
        extras={k: a for k, a in arrays.items() if k.startswith("_") and not k.startswith(STATS) and k not in named},
    )
    if not record:
        return from_plain_arrays(draws, axes, origin)
    refuse_axes(axes, origin)
    return with_metadata(draws, record, place)


def read_npy(file: BinaryIO, origin: str, axes: Axes | None = None) -> Draws:
    """One variable, named `x`."""
    place = Place(origin)
    with _refusing_damage(place):
        mapped = _map_if_large(file)
        header = _read_header(file, "x", place)
        content = np.frombuffer(file.read(), np.uint8) if mapped is None else mapped[file.tell() :]
        array = _as_array(content, *header)
    return from_plain_arrays(Draws({"x": array}), axes, origin)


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
    return checked_text(content[:size].view(dtype)).reshape(shape, order="F" if is_fortran else "C")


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
