"""The array types that every package shares."""

import sys
from typing import Any, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Shape: TypeAlias = tuple[int, ...]


def checked_text(array: Array) -> Array:
    """An array from a file. NumPy takes any four bytes for a character, and Python then fails on them."""
    if (
        array.dtype.kind == "U"
        and array.nbytes
        and array.ravel().view(array.dtype.str[0] + "u4").max() > sys.maxunicode
    ):
        raise ValueError("it holds text that is not Unicode")
    return array
