"""Files packed by gzip, bzip2 or xz."""

import io
from importlib import import_module

from mhcli import limits
from mhcli.errors import InputError, Place

_MODULES = {b"\x1f\x8b\x08": "gzip", b"\xfd7zXZ\x00": "lzma"}
_MODULES |= {b"BZh%d1AY&SY" % level: "bz2" for level in range(1, 10)}
ENDINGS = (".gz", ".bz2", ".xz")
_CHUNK_BYTES = 2**24


def unpacked(raw: bytes, origin: str) -> bytes:
    """What a compressed file holds. Any other bytes are returned as they are."""
    module = next((name for signature, name in _MODULES.items() if raw.startswith(signature)), None)
    if module is None:
        return raw
    most, chunks, size = min(max(limits.ARCHIVE_BYTES, limits.ARCHIVE_RATIO * len(raw)), limits.FILE_BYTES), [], 0
    try:
        with import_module(module).open(io.BytesIO(raw)) as stream:
            while size <= most and (chunk := stream.read(_CHUNK_BYTES)):
                chunks.append(chunk)
                size += len(chunk)
    except ImportError:
        raise InputError(f"this Python was built without {module}", Place(origin), "Unpack the file first.") from None
    except MemoryError:
        raise
    except Exception as error:  # each of the three has errors of its own
        cause = "it is cut short" if isinstance(error, EOFError) else str(error)[:80]
        raise InputError(f"the compressed file is damaged: {cause}", Place(origin)) from None
    if size > most:
        message = f"the file unpacks to more than the limit of {most // 2**20:,} MB for its size"
        raise InputError(message, Place(origin), "If it is genuine, unpack it first.")
    return b"".join(chunks)
