"""The start and every iteration of the burn-in, under `save_burn_in`."""

from collections.abc import Mapping

import numpy as np

from mhcli import limits
from mhcli.arrays import Array
from mhcli.draws.value import BURN_IN, STATS
from mhcli.errors import InputError, MhcliError, RunError
from mhcli.sampling.outputs import Outputs


class BurnInRecord:
    """It is held in memory. A tilted run's weights are kept too, for the running mean."""

    def __init__(self, outputs: Outputs) -> None:
        self._loaded = outputs.model.loaded
        kept = {BURN_IN + each.name: each for each in outputs.variables}
        self._kept = kept | {BURN_IN + STATS + each.name: each for each in outputs.stats if each.name == "log_weight"}
        self.tables = [each.slots for each in self._kept.values()]
        self._parts: list[list[Array]] = []
        # The start counts as one.
        self.length = 0

    def check_size(self) -> None:
        """Before the run, where the length is known."""
        if self._loaded.spec.burn_in != "auto":
            self._require_room(self._loaded.spec.burn_in + 1, InputError)

    def _require_room(self, length: int, error: type[MhcliError]) -> None:
        if 8 * self._loaded.spec.chains * length * sum(table.size for table in self.tables) > limits.BURN_IN_BYTES:
            message = f"{length:,} iterations of burn-in pass the limit of {limits.BURN_IN_BYTES // 2**30} GiB"
            hint = "Set a shorter burn_in, run fewer chains, or store fewer variables with 'keep'."
            raise error(message, self._loaded.place("save_burn_in"), hint)

    def extended(self, chains: int, count: int) -> list[Array]:
        """Room for the next iterations, an array for each table."""
        self._require_room(self.length + count, RunError)
        self._parts.append([np.empty((chains, count, *table.shape)) for table in self.tables])
        self.length += count
        return self._parts[-1]

    def arrays(self) -> dict[str, Array]:
        """By their keys in a file."""
        if len(self._parts) > 1:
            self._parts = [[np.concatenate(each, axis=1) for each in zip(*self._parts, strict=True)]]
        pairs = zip(self._kept.items(), self._parts[0] if self._parts else (), strict=False)
        return {key: array.astype(np.int64) if each.is_integer else array for (key, each), array in pairs}

    def restore(self, arrays: Mapping[str, Array]) -> bool:
        """Take up what a file holds, and say whether that fits."""
        found = [np.asarray(arrays.get(key, ())) for key in self._kept]
        leading = (self._loaded.spec.chains, *found[0].shape[1:2])
        for array, table in zip(found, self.tables, strict=True):
            if array.ndim < 2 or array.shape != (*leading, *table.shape) or array.dtype.kind not in "if":
                return False
        self._parts, self.length = [[array.astype(np.float64) for array in found]], leading[1]
        return True
