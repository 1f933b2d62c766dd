"""A random scan whose weights are learnt: more visits for the few elements of a sparse vector that are ever large."""

import numpy as np

from mhcli.adaptation.adapter import Adapter, Window
from mhcli.arrays import Array
from mhcli.blocks.block import Block
from mhcli.blocks.context import Site
from mhcli.graph.stages import Reduce
from mhcli.jit.code import Code
from mhcli.jit.values import Value, clamp, where
from mhcli.model.model import Model

# Each unit has one place in the table from which visits are drawn, and as many again are shared out this many times.
_SHARED = 5
# Past the salts of the scan.
_SALT = 2**20
# So many of the heaviest units lend their weight to others, by this power of the correlation of their predictors.
_LENDERS, _LIKENESS = 64, 16
# Of the largest root mean square.
_LARGE = 0.1


class Visits(Adapter):
    """A unit's weight follows the mean square of its row of `sizes`, to a power that leaves the lesser ones some.

    A short burn-in never sees all that could be large, so the units whose predictors are like a large one's gain too.
    """

    def __init__(self, block: Block, sizes: Array) -> None:
        super().__init__(block)
        self._predictors = _predictors(block.model, sizes[:, 0])
        self._sizes, self._units = sizes, np.arange(block.units)
        self.table = block.context.shared(np.tile(self._units, 1 + _SHARED)[None])
        # From this size on, an element counts as large.
        self.large = block.context.shared(np.zeros((1, 1)))
        self._squares = block.context.shared(np.zeros((1, block.units)))

    def adapt(self, window: Window) -> float:
        squares = self._squares.view(window.shared)[0]
        seen = np.nan_to_num((np.clip(window.recorded(self._sizes), -1e100, 1e100) ** 2).mean(axis=(0, 1, 3)))
        # An element may be large only now and then, so slow windows add up: as shares, lest a transient rule.
        squares[:] = seen / max(seen.sum(), 1e-300) * window.records.shape[1] + squares * (window.phase != "fast")
        self.large.view(window.shared)[:] = _LARGE * np.sqrt(seen.max())
        if squares.any():
            shares = np.cumsum(self._with_loans(squares**0.75))
            extra = np.searchsorted(
                shares / shares[-1], (np.arange(_SHARED * len(shares)) + 0.5) / (_SHARED * len(shares))
            )
            self.table.view(window.shared)[0] = np.concatenate([self._units, extra])
        return 1.0

    def _with_loans(self, weights: Array) -> Array:
        if self._predictors is None:
            return weights
        lenders = np.argsort(-weights, kind="stable")[:_LENDERS]
        likeness = (self._predictors[:, lenders].T @ self._predictors) ** _LIKENESS
        likeness[np.arange(len(lenders)), lenders] = 0
        # All of it is lent only where some predictor is much like the lender's.
        return np.asarray(weights + weights[lenders] @ (likeness / (likeness.sum(axis=1, keepdims=True) + 0.01)))

    def unit(self, code: Code, turn: Value) -> Value:
        """The same for all chains. The first turn is the first unit's, as in any pass."""
        table = self.table.of(Site(self.block.context, code, 0))
        place = (self.block.context.common_uniform(code, turn + _SALT) * table.size).to("int")
        return where(turn.eq(0), 0, clamp(table[place], 0.0, self.block.units - 1.0).to("int"))


def _predictors(model: Model, coefficients: Array) -> Array | None:
    """Their columns of X, centred and of length 1, if the model has X @ b."""
    for stage in model.steps:
        if isinstance(stage, Reduce) and stage.product and np.isin(coefficients, stage.product[1]).all():
            (matrix, vector), order = stage.product, np.argsort(stage.product[1])
            columns = matrix[:, order[np.searchsorted(vector[order], coefficients)]]
            columns = columns - columns.mean(axis=0)
            return np.asarray(columns / np.maximum(np.linalg.norm(columns, axis=0), 1e-300))
    return None
