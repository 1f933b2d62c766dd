"""How the elements of a variable are named."""

import itertools
from collections.abc import Sequence


def element_names(variable: str, shape: Sequence[int], labels: Sequence[Sequence[str] | None] | None) -> list[str]:
    """Names such as `x[0,1]` and `a[HENNEPIN]`, in row-major order, for one draw of this shape."""
    if not shape:
        return [variable]
    if 0 in shape:
        return []
    axes = [axis or map(str, range(size)) for size, axis in zip(shape, labels or [None] * len(shape), strict=True)]
    return [f"{variable}[{','.join(index)}]" for index in itertools.product(*axes)]
