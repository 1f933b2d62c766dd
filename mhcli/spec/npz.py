"""Data in NumPy's .npz format, read without pickle."""

import io
import math
import warnings
import zipfile

from numpy.lib import format as npy

from mhcli import limits
from mhcli.arrays import Array, checked_text
from mhcli.errors import InputError, Place
from mhcli.spec.values import Unusable, check_size
from mhcli.tables import check_archive


def read_npz(raw: bytes, origin: str) -> dict[str, Array | Unusable] | None:
    """The arrays of an archive, or None if it holds other things, as a workbook does."""
    try:
        with zipfile.ZipFile(io.BytesIO(raw)) as archive, warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about headers that Python 2 wrote
            check_archive(archive, origin)
            members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
            if not archive.infolist():
                raise InputError("the archive is empty", Place(origin))
            arrays = {member.filename[:-4]: _read_member(archive, member, Place(origin)) for member in members}
    except (InputError, MemoryError):
        raise
    except Exception as error:  # zipfile, its decompressors and NumPy's header parser each have their own
        raise InputError(f"the archive is damaged ({str(error)[:80]})", Place(origin)) from None
    return arrays or None


def _read_member(archive: zipfile.ZipFile, member: zipfile.ZipInfo, place: Place) -> Array | Unusable:
    name = member.filename[:-4]
    # NumPy allocates whatever the header claims, so the claim is checked first.
    with archive.open(member) as stream:
        read_header = npy.read_array_header_1_0 if npy.read_magic(stream) == (1, 0) else npy.read_array_header_2_0
        shape, _, dtype = read_header(stream)
    if dtype.hasobject:
        return Unusable("it is a pickled object, which could run code; save it as numbers or with astype(str)")
    check_size(math.prod(max(length, 1) for length in shape), name, place)
    if math.prod(shape) * dtype.itemsize > min(member.file_size, limits.FILE_BYTES):
        raise InputError(f"the archive is damaged: '{name}' is shorter than its shape says", place)
    with archive.open(member) as stream:
        return checked_text(npy.read_array(stream, allow_pickle=False))
