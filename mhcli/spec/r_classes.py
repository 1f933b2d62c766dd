"""R's vectors that mean more than their numbers: factors, dates, times and labelled codes."""

import math
from collections.abc import Callable, Sequence
from datetime import datetime, timedelta
from typing import Any

from mhcli.arrays import Array
from mhcli.spec.values import Labelled, Unusable

_SECONDS = {"Date": 86_400, "POSIXct": 1}


def with_class(values: Array, attribute: Callable[[str], list[Any]], names: Sequence[str]) -> Any:
    """In `values`, a factor has its labels already. `names` are those of the attribute `labels`, which haven sets."""
    if "ordered" in (classes := attribute("class")):
        return Labelled(values, attribute("levels") or attribute(".Label"))
    if "integer64" in classes:
        return Unusable("it is of R's class integer64; convert it with as.character or as.numeric")
    if values.dtype.kind not in "if" or values.ndim > 1:
        return values
    if "haven_labelled" in classes:
        # SPSS's own marks of a missing value.
        marks, (low, high) = set(attribute("na_values")), attribute("na_range") or (math.inf, math.inf)
        codes = [
            None if code is None or code in marks or low <= code <= high else code for code in values.ravel().tolist()
        ]
        return Labelled.by_code(codes, dict(zip(attribute("labels"), names, strict=False)))
    for unit in (seconds for name, seconds in _SECONDS.items() if name in classes):
        return Labelled(values, labels=[_moment(count, unit) for count in values.ravel().tolist()])
    return values


def _moment(count: float | None, unit: int) -> datetime | float | None:
    """In UTC."""
    if count is None or not math.isfinite(count) or abs(count * unit) > 6e10:
        return count
    return datetime(1970, 1, 1) + timedelta(seconds=count * unit)
