"""NetCDF's CF conventions, by which stored numbers stand for missing values, packed values, dates and durations.

xarray decodes the same, but takes longer to import than most files take to diagnose.
"""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from mhcli.arrays import Array

# What the netCDF library leaves in cells that were never written, if a variable names no fill value.
_UNWRITTEN = {
    "f4": 9.969209968386869e36,
    "f8": 9.969209968386869e36,
    "i2": -(2**15) + 1,
    "i4": -(2**31) + 1,
    "i8": -(2**63) + 2,
    "u2": 2**16 - 1,
    "u4": 2**32 - 1,
    "u8": 2**64 - 2,
}
_NOT_A_TIME = -(2**63)
_DAY = 86_400 * 10**9
_NANOSECONDS = {"nanosecond": 1, "microsecond": 10**3, "millisecond": 10**6, "second": 10**9}
_NANOSECONDS |= {"minute": 60 * 10**9, "hour": 3600 * 10**9, "day": _DAY}
_SINCE = re.compile(
    r"\s*(\w+?)s? since (\d{1,4})-(\d\d?)-(\d\d?)(?:[ T](\d\d?)(?::(\d\d?)(?::(\d\d?)(?:\.(\d{1,9}))?)?)?)?"
    r"\s*(?:Z|UTC|([+-])(\d\d?):?(\d\d)?)?\s*",
    re.IGNORECASE,
)


class _Clock(NamedTuple):
    """In nanoseconds: one unit, and the time from 1970 to the count of 0."""

    unit: int
    start: int


def as_text(value: object) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def numbers(stored: Array, attributes: Mapping[str, Any], unwritten: Any) -> Array:
    """Unpacked, with NaN for what is missing. `unwritten` is the value of the cells that were never written."""
    if stored.dtype.kind == "b":
        return stored
    marks = [mark for key in ("_FillValue", "missing_value") for mark in _numeric(attributes, key)]
    if "_FillValue" not in attributes and unwritten == _UNWRITTEN.get(stored.dtype.str[1:], np.nan):
        marks.append(unwritten)
    if stored.dtype.str[1:] == "i8" and "units" in attributes:
        marks.append(_NOT_A_TIME)
    missing = np.zeros(stored.shape, bool)
    for mark in marks:
        missing |= stored == (stored.dtype.type(mark) if stored.dtype.kind == "f" else mark)
    values, bounds = stored, _numeric(attributes, "valid_range")
    lows, highs = bounds[:1] or _numeric(attributes, "valid_min"), bounds[1:] or _numeric(attributes, "valid_max")
    if stored.dtype.kind == "i" and as_text(attributes.get("_Unsigned")).lower() == "true":
        values = stored.view(stored.dtype.str.replace("i", "u"))
        lows, highs = ([np.array(end).astype(values.dtype) for end in ends] for ends in (lows, highs))
    for low in lows:
        missing |= values < low
    for high in highs:
        missing |= values > high
    for scale in _numeric(attributes, "scale_factor")[:1]:
        values = values.astype(np.float64) * scale
    for offset in _numeric(attributes, "add_offset")[:1]:
        values = values.astype(np.float64) + offset
    return np.where(missing, np.nan, values) if missing.any() else values


def in_common_units(values: Array, attributes: Mapping[str, Any]) -> tuple[Array, str | None]:
    """Dates and durations in units that are the same in every file, with the name of those units."""
    if clock := _clock(attributes):
        return values * np.float64(clock.unit / _DAY) + clock.start / _DAY, "days since 1970-01-01"
    if unit := _duration(attributes):
        return values * np.float64(unit / 10**9), "seconds"
    units = as_text(attributes.get("units"))
    return values, units if " since " in units else None


def labels(values: Array, attributes: Mapping[str, Any]) -> list[str]:
    """The decoded numbers of a coordinate as text. Dates are in ISO's form, and no finer than they need be."""
    if as_text(attributes.get("dtype")) == "bool":
        return [str(bool(value)) for value in values]
    if _duration(attributes):
        return [f"{value} {as_text(attributes['units'])}" for value in values]
    if (clock := _clock(attributes)) is None or not np.all(np.abs(values * float(clock.unit)) < 1e21):
        return list(map(str, values))
    # A float holds a date to about a microsecond.
    grain = 1 if values.dtype.kind in "iu" else 1000
    times = [
        clock.start + (v * clock.unit if grain == 1 else round(v * clock.unit / grain) * grain) for v in values.tolist()
    ]
    sizes = {"D": _DAY, "m": 60 * 10**9, "s": 10**9, "ms": 10**6, "us": 10**3, "ns": 1}
    unit = next(unit for unit, size in sizes.items() if not any(time % size for time in times))
    return [str(np.datetime64(time // sizes[unit], unit)) for time in times]  # type: ignore[call-overload]


def _numeric(attributes: Mapping[str, Any], key: str) -> list[Any]:
    values = np.ravel(attributes.get(key, ()))
    if values.dtype.kind not in "biuf":
        values = np.array([float(as_text(value)) for value in values])
    return list(values)


def _duration(attributes: Mapping[str, Any]) -> int | None:
    """`units` alone may just describe a number, so it takes xarray's mark."""
    is_marked = as_text(attributes.get("dtype")).startswith("timedelta64")
    return _NANOSECONDS.get(as_text(attributes.get("units")).removesuffix("s")) if is_marked else None


def _clock(attributes: Mapping[str, Any]) -> _Clock | None:
    """None for what is no date, or is one of another calendar than ours."""
    found = _SINCE.fullmatch(as_text(attributes.get("units")))
    if found is None or found[1].lower() not in _NANOSECONDS:
        return None
    year, month, day, hour, minute, second = (int(part or 0) for part in found.groups()[1:7])
    calendar = as_text(attributes.get("calendar", "standard")).lower()
    if calendar != "proleptic_gregorian" and not (calendar in ("standard", "gregorian") and year > 1582):
        return None
    try:
        days = int(np.datetime64(f"{year:04}-{month:02}-{day:02}").astype(np.int64))
    except ValueError:
        return None
    zone = (int(found[10] or 0) * 60 + int(found[11] or 0)) * (-1 if found[9] == "-" else 1)
    seconds = ((days * 24 + hour) * 60 + minute - zone) * 60 + second
    return _Clock(_NANOSECONDS[found[1].lower()], seconds * 10**9 + int((found[8] or "").ljust(9, "0")))
