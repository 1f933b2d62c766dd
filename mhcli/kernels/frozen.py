"""What tuning has found, as options to paste into a spec."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from mhcli.adaptation.adapter import Tuning
from mhcli.arrays import Array
from mhcli.kernels.base import Kernel
from mhcli.kernels.registry import RawProposal

_ONLY_FOR_TUNING = ("adapt", "target_acceptance", "metric", "segment")


class _Unwritable(Exception):
    pass


def changed_options(kernel: Kernel, written: RawProposal, tuning: Tuning) -> dict[str, Any] | None:
    """What to add to the proposal as it was written. Null takes away an option that would now have no effect."""
    found = kernel.frozen_options(tuning)
    if not found or isinstance(written, str):
        return found
    return found | {name: None for name in _ONLY_FOR_TUNING if written.get(name) is not None}


def frozen_proposal(kernel: Kernel, written: RawProposal, tuning: Tuning) -> dict[str, Any] | None:
    """All of it, for a kernel within another."""
    if (changed := changed_options(kernel, written, tuning)) is None:
        return None
    whole = ({"kind": written} if isinstance(written, str) else dict(written)) | changed
    return {name: value for name, value in whole.items() if value is not None}


def tuned_options(
    kernels: Sequence[Kernel], written: RawProposal, tuning: Tuning, listed: Callable[[str, Array], Any]
) -> dict[str, Any] | None:
    """For the kernels that share out one block's elements. `listed` turns an array, by its path, into plain values."""
    found = [changed_options(kernel, written, tuning) for kernel in kernels]
    order = np.argsort(np.concatenate([kernel.block.positions[:, 0] for kernel in kernels]))

    def merged(values: list[Any], path: str) -> Any:
        first = values[0]
        if any(type(each) is not type(first) for each in values):
            raise _Unwritable
        if isinstance(first, dict):
            names = dict.fromkeys(name for each in values for name in each)
            # A kernel leaves out its space only where either would do.
            return {name: merged([each[name] for each in values if name in each], f"{path}/{name}") for name in names}
        if isinstance(first, list):
            return [merged(list(each), f"{path}/{i}") for i, each in enumerate(zip(*values, strict=True))]
        if not isinstance(first, np.ndarray):
            if any(each != first for each in values):
                raise _Unwritable
            return first
        if len(kernels) > 1 and any(kernel.block.size > 1 or kernel.block.selection.looped for kernel in kernels):
            raise _Unwritable
        array = np.concatenate(values)[order]
        array = array[:, 0] if array.shape[1:] == (1,) and (len(array) == 1 or kernels[0].block.size == 1) else array
        return listed(path, array[0] if len(array) == 1 else array)

    try:
        return merged(found, "") or None
    except _Unwritable:
        return None
