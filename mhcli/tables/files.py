"""Reading a file's bytes, and turning them into text whatever the encoding."""

import codecs
import io
import os
import stat
import sys
import unicodedata
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, BinaryIO

from mhcli import guard, limits
from mhcli.errors import InputError, Place, suggest
from mhcli.tables.compression import unpacked

if TYPE_CHECKING:
    from zipfile import ZipFile

ZIP_SIGNATURE = b"PK\x03\x04"

# UTF-32 comes first because its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_BINARY_FORMATS = {
    b"\x1f\x8b": ("a gzip file", "Unpack it."),
    b"\x28\xb5\x2f\xfd": ("a Zstandard file", "Unpack it, or pack it with gzip, bzip2 or xz."),
    b"7z\xbc\xaf": ("a 7-Zip archive", "Unpack it."),
    b"\xd0\xcf\x11\xe0": ("an old or encrypted Office file", "Save it as .xlsx without a password, or as CSV."),
    b"PAR1\x15": ("a Parquet file", "Save it as CSV."),
    b"\x89HDF": ("an HDF5 file", "Save it as CSV or .npz."),
    b"\x93NUMPY": ("a single NumPy array, which has no name", "Save it with numpy.savez(path, name=array)."),
    b"%PDF-": ("a PDF file", None),
    b"{\\rtf": ("a rich text file", "Save it as plain text."),
    ZIP_SIGNATURE: ("a zip archive", None),
}
_CHUNK_BYTES = 2**24


def origin_of(path: str | Path) -> str:
    """What messages call a path."""
    return "<stdin>" if str(path) == "-" else str(path)


def read_bytes(path: str | Path, limit: int = limits.FILE_BYTES) -> bytes:
    """The contents of a file, or of standard input for "-". Those of a compressed file are unpacked."""
    place = Place(origin_of(path))
    if len(raw := unpacked(_stored_bytes(path, limit, place), origin_of(path))) > limit:
        raise _too_large(limit, place)
    return raw


def _stored_bytes(path: str | Path, limit: int, place: Place) -> bytes:
    guard.reading(str(path))
    try:
        if str(path) == "-":
            if sys.stdin is None:
                raise InputError("standard input is closed", place)
            return _read_up_to(sys.stdin.buffer, limit, place)
        with open(path, "rb") as stream:
            status = os.fstat(stream.fileno())
            if stat.S_ISREG(status.st_mode) and status.st_size > limit:
                raise _too_large(limit, place)
            if stat.S_ISCHR(status.st_mode) and not stream.isatty():
                raise InputError("this is a device, not a file", place)
            return _read_up_to(stream, limit, place)
    except FileNotFoundError:
        raise InputError("no such file", place, _suggest_neighbour(Path(path))) from None
    except OSError as error:
        if os.path.isdir(path):
            raise InputError("this is a directory, not a file", place) from None
        raise InputError(f"cannot read the file: {(error.strerror or str(error)).lower()}", place) from None
    except ValueError:
        raise InputError(f"{str(path)!r} is not a valid file name") from None


def _read_up_to(stream: BinaryIO, limit: int, place: Place) -> bytes:
    chunks, size = [], 0
    while chunk := stream.read(_CHUNK_BYTES):
        size += len(chunk)
        if size > limit:
            raise _too_large(limit, place)
        chunks.append(chunk)
    return b"".join(chunks)


def _too_large(limit: int, place: Place) -> InputError:
    return InputError(f"the file is larger than the limit of {limit // 2**20:,} MB", place)


def _suggest_neighbour(path: Path) -> str | None:
    try:
        return suggest(path.name, os.listdir(path.parent))
    except OSError:
        return None


def decode(raw: bytes, origin: str, notes: list[str] | None = None, legacy: str | None = None) -> str:
    """Text with "\\n" line ends and no byte-order mark. A guess at the encoding is added to `notes`.

    `legacy` is the encoding of text that is not Unicode.
    """
    for signature, (kind, remedy) in _BINARY_FORMATS.items():
        if raw.startswith(signature):
            raise InputError(f"this is {kind}, and text was expected", Place(origin), remedy)
    encoding = _wide_encoding(raw)
    if legacy is not None and not raw.startswith(tuple(mark for mark, _ in _MARKS)):
        text = _decode_declared(raw, encoding, legacy, origin, [] if notes is None else notes)
    else:
        text = _decode_guessed(raw, encoding, origin, [] if notes is None else notes)
    text = text.rstrip("\x00\x1a").replace("\ufeff", "")
    if "\x00" in text:
        raise InputError("this is a binary file, and text was expected", Place(origin))
    if "\r" in text:
        # Python's csv module writes \r\r\n on Windows unless told otherwise.
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if text.startswith("```") and text.rstrip().endswith("\n```"):  # pasted from Markdown
        text = text[text.index("\n") : text.rindex("```")]
    return unicodedata.normalize("NFC", text)


def _decode_guessed(raw: bytes, wide: str | None, origin: str, notes: list[str]) -> str:
    try:
        return raw.decode(wide or "utf-8")
    except UnicodeDecodeError as error:
        if wide:
            raise InputError(f"the file starts as {wide.upper()} but is damaged", Place(origin)) from None
        place = Place(origin, raw.count(b"\n", 0, error.start) + 1)
        notes.append(f"{place}: not UTF-8, so read as Windows-1252; for data, read.encoding can name another")
        return _decode_legacy(raw)


def _decode_declared(raw: bytes, wide: str | None, legacy: str, origin: str, notes: list[str]) -> str:
    name = codecs.lookup(legacy).name
    if not name.startswith("utf") and (wide or not raw.isascii()):
        with suppress(UnicodeDecodeError):
            text = raw.decode(wide or "utf-8")
            notes.append(f"{origin}: this is {(wide or 'utf-8').upper()}, and is read as such, not as {legacy}")
            return text
    try:
        return raw.decode(legacy)
    except UnicodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1 if isinstance(error, UnicodeDecodeError) else None
        raise InputError(f"the text is not in {legacy}, which read.encoding names", Place(origin, line)) from None


def _wide_encoding(raw: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows itself by a zero in every other byte of ASCII text.
    head = raw[:400]
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) <= len(head) / 20:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _decode_legacy(raw: bytes) -> str:
    """Windows-1252 for just the bytes that are not UTF-8, as files joined from two sources have both."""
    letters = {0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 256)}
    return raw.decode("utf-8", "surrogateescape").translate(letters)


def check_archive(archive: "ZipFile", origin: str) -> None:
    """Refuse an archive that would unpack to far more than it weighs. zipfile never reads past the stated sizes."""
    members = archive.infolist()
    if len(members) > limits.ARCHIVE_MEMBERS:
        raise InputError(f"the archive has more than the limit of {limits.ARCHIVE_MEMBERS:,} members", Place(origin))
    if any(member.flag_bits & 1 for member in members):
        raise InputError("the archive is encrypted", Place(origin))
    # Members may overlap or overstate their packed size, so the directory's offset bounds the true weight.
    packed = min(sum(member.compress_size for member in members), archive.start_dir)
    size = sum(member.file_size for member in members)
    if size > max(limits.ARCHIVE_BYTES, limits.ARCHIVE_RATIO * packed):
        raise InputError(
            f"the archive unpacks to {size // 2**20:,} MB, past the limit of {limits.ARCHIVE_RATIO} times its size",
            Place(origin),
            "If it is genuine, save it without compression.",
        )


def only_member(raw: bytes, origin: str) -> tuple[str, bytes] | None:
    """The name and the contents of the one file in a zip archive, unless that is an array of an .npz."""
    if not raw.startswith(ZIP_SIGNATURE):
        return None
    import zipfile

    try:
        with zipfile.ZipFile(io.BytesIO(raw)) as archive:
            check_archive(archive, origin)
            names = [name for name in archive.namelist() if not name.endswith("/") and not name.startswith("__MACOSX/")]
            return (names[0], archive.read(names[0])) if len(names) == 1 and not names[0].endswith(".npy") else None
    except (InputError, MemoryError):
        raise
    except Exception as error:  # zipfile and each of its decompressors have their own
        raise InputError(f"the archive is damaged ({str(error)[:80]})", Place(origin)) from None
