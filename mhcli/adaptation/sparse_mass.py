"""The sparse Hessian as a mass matrix: its mean over the chains, at their states between windows."""

from dataclasses import replace

import numpy as np

from mhcli.adaptation.adapter import Window
from mhcli.adaptation.mass_matrix import MassMatrix
from mhcli.adaptation.sparse_laplace import MOST_PRODUCTS, hessian_pattern
from mhcli.arrays import Array
from mhcli.blocks.conditional import Space, Visit
from mhcli.blocks.context import Site
from mhcli.blocks.location_scale import ScaleMatrix
from mhcli.blocks.newton import neg_hessian
from mhcli.codegen.sparse_cholesky import SparseFactor
from mhcli.graph.passes.hessian_sparsity import Pattern
from mhcli.jit.values import Operand

# In standard deviations: how far apart the gradients are whose difference gives the Hessian.
_NUDGE = 1e-4
# The weight of the Hessians of earlier windows, beside that of the last.
_MEMORY = 0.5
# Added to the diagonal, in units of the draws' precision, until the matrix is positive definite.
_RIDGES = 1e-6 * 8.0 ** np.arange(12)


class SparseMass(MassMatrix):
    """For one unit. It acts in the coordinates of a diagonal mass matrix, and is just that in the fast windows.

    The mean of the Hessian over the posterior is the covariance of the gradients, which few draws could estimate.
    """

    calibrates = True

    def __init__(self, space: Space, initial: Array | float = 1.0) -> None:
        super().__init__(space, dense=False, initial=initial)
        context, steps = space.block.context, [piece.stage for piece in space.sweep.pieces]
        if (pattern := hessian_pattern(context.graph, steps, space.coordinates.free[0], MOST_PRODUCTS)) is None:
            raise space.block.refuse("too many of the parameters share terms", "metric", hint="Use low_rank.")
        self.pattern, identity = pattern, 1.0 * (np.arange(pattern.entries) < pattern.size)[None]
        self._own, self._factor = context.slots((pattern.entries,)), context.shared(identity)
        # The mean so far, and its weight: 0 until the slow windows have begun.
        self._hessian, self._weight = context.shared(0 * identity), context.shared(np.zeros((1, 1)))

    def scale_matrix(self, site: Site, factor: Operand = 1.0) -> ScaleMatrix:
        return replace(super().scale_matrix(site, factor), turn=SparseFactor(self.pattern, self._factor.of(site)))

    def step_cost(self, site: Site) -> Operand:
        return 8.0 * self.pattern.entries

    def calibrate(self, site: Site) -> None:
        visit, scales = Visit(self.space, site, evaluate=False), self.chol.of(site)
        into = site.code.state.part(int(self._own[0]), len(self._own))
        neg_hessian(self.space, site, visit.here, lambda i: _NUDGE * scales[i], into, self.pattern)
        visit.undo()

    def adapt(self, window: Window) -> float:
        change, weight = super().adapt(window), self._weight.view(window.shared)
        if window.phase == "slow":
            weight[:] = np.maximum(weight, 1e-9)
        self._refactor(window.shared)
        return change

    def collect(self, values: Array, shared: Array) -> None:
        hessian, weight = self._hessian.view(shared), self._weight.view(shared)
        if weight.any():
            weight[:] = _MEMORY * weight + 1
            hessian += (np.clip(values[:, self._own], -1e150, 1e150).mean(axis=0) - hessian) / weight
            self._refactor(shared)

    def _refactor(self, shared: Array) -> None:
        pattern, scales = self.pattern, self.chol.view(shared)[0]
        if self._weight.view(shared) < 1:
            return
        rows, columns = (np.concatenate([np.arange(pattern.size), each]) for each in pattern.below.table.T)
        scaled = self._hessian.view(shared)[0] * scales[rows] * scales[columns]
        for ridge in _RIDGES:
            if (factor := _factored(pattern, scaled + ridge * (rows == columns))) is not None:
                self._factor.view(shared)[0] = factor
                return

    def deviations(self, window: Window) -> Array:
        z, factor, pattern = super().deviations(window), self._factor.view(window.shared)[0], self.pattern
        columns = np.ascontiguousarray(z.reshape(-1, pattern.size).T)
        whitened, (rows, own) = columns.copy(), pattern.below.table.T
        np.add.at(whitened, own, factor[pattern.size :, None] * columns[rows])
        return np.asarray((whitened.T / factor[: pattern.size]).reshape(z.shape))


def _factored(pattern: Pattern, entries: Array) -> Array | None:
    """As `SparseFactor.factor` leaves them; None unless the matrix is positive definite."""
    values, updates, starts = entries.tolist(), pattern.updates.table.tolist(), pattern.updates.starts.tolist()
    for turn, column in enumerate(pattern.order.tolist()):
        if not 1e-12 < (pivot := values[column]) < 1e200:
            return None
        for reduced, first, second in updates[starts[turn] : starts[turn + 1]]:
            values[reduced] -= values[first] * values[second] / pivot
    pivots = np.array(values[: pattern.size])
    return np.concatenate([pivots**-0.5, np.array(values[pattern.size :]) / pivots[pattern.below.table[:, 1]]])
