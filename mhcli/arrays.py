"""The array types that every package shares."""

import sys
from typing import Any, TypeAlias

import numpy as np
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


def log_sum(values: Array, axes: Shape = (-1,)) -> Array:
    """The log of the sum of their exponentials, without the import of SciPy."""
    top = np.max(values, axis=axes, keepdims=True)
    top = np.where(top > -np.inf, top, 0.0)
    with np.errstate(divide="ignore"):
        return np.asarray(np.log(np.exp(values - top).sum(axis=axes)) + top.squeeze(axes))


def keep_freed_memory() -> None:
    """Once glibc has seen a large block freed, it keeps freed memory, and each batch need not fault it in again."""
    np.empty(31 * 2**20, np.uint8)


def circular_mean(rows: Array, periods: Array, weights: Array | None = None) -> tuple[Array, Array]:
    """Each row's mean direction, from 0 to its period, and the length of its mean unit vector."""
    mean = np.average(np.exp(rows * (2j * np.pi / periods[:, None])), axis=1, weights=weights)
    return np.angle(mean) * (periods / (2 * np.pi)) % periods, abs(mean)


def gaps_in(data: Array) -> Array:
    """Where data is missing."""
    return np.asarray(data == "" if data.dtype.kind == "U" else np.isnan(data))
