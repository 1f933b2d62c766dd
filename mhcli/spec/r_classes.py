"""R's vectors that mean more than their numbers: factors, dates, times and labelled codes."""

import math
from collections.abc import Mapping, Sequence
from datetime import datetime, timedelta
from typing import Any

from mhcli.spec.values import Labelled, Unusable

_SECONDS = {"Date": 86_400, "POSIXct": 1}


def with_class(values: Any, classes: Sequence[Any], levels: Sequence[Any], names: Mapping[Any, str]) -> Any:
    """`values` is an array, in which a factor has its labels already. `names` are those of haven's codes."""
    if "ordered" in classes:
        return Labelled(values, levels)
    if "integer64" in classes:
        return Unusable("it is of R's class integer64; convert it with as.character or as.numeric")
    if values.dtype.kind not in "if" or values.ndim > 1:
        return values
    if "haven_labelled" in classes:
        return Labelled.by_code(values.ravel().tolist(), names)
    for unit in (seconds for name, seconds in _SECONDS.items() if name in classes):
        return Labelled(values, labels=[_moment(count, unit) for count in values.ravel().tolist()])
    return values


def _moment(count: float | None, unit: int) -> datetime | float | None:
    """In UTC."""
    if count is None or not math.isfinite(count) or abs(count * unit) > 6e10:
        return count
    return datetime(1970, 1, 1) + timedelta(seconds=count * unit)
