"""The Laplace approximation to a block's conditional, fitted between windows of the warm-up."""

import math

import numpy as np

from mhcli.adaptation.adapter import Adapter
from mhcli.arrays import Array
from mhcli.blocks.block import Block
from mhcli.blocks.conditional import View, Visit
from mhcli.blocks.context import Site
from mhcli.blocks.location_scale import ScaleMatrix
from mhcli.blocks.newton import NewtonSearch, newton_space
from mhcli.jit.values import Operand, where

_MOST_STEPS = 300


class Laplace(Adapter):
    """The block's mode and the Hessian there, given the other parameters: the best that any chain finds."""

    calibrates = True

    def __init__(self, block: Block, view: View, *option: str) -> None:
        super().__init__(block)
        self.space, self._option = newton_space(block, view, "the Laplace approximation"), option
        is_everything = block.units == 1 and block.size == len(block.model.parameters)
        self.is_final = is_everything and not block.context.tempered
        context, units, size = block.context, block.units, self.space.size
        self.modes, self.chols, self.logps = (context.slots((units, count)) for count in (size, size * size, 1))
        self.mode, self.chol = context.shared(np.zeros((units, size))), context.shared(np.zeros((units, size * size)))

    def scale_matrix(self, site: Site, factor: Operand = 1.0) -> ScaleMatrix:
        return ScaleMatrix(factor, lower=self.chol.of(site))

    def calibrate(self, site: Site) -> None:
        visit = Visit(self.space, site, evaluate=False)
        search = NewtonSearch(visit, visit.here, _MOST_STEPS)
        visit.undo()
        site.store(self.modes, search.mode)
        site.store(self.chols, search.chol)
        found = search.concave.value & (search.expected_increase.value < 1e-4)
        site.code.state[site.slot(self.logps)] = where(found, search.logp.value, -math.inf)

    def collect(self, values: Array, shared: Array) -> None:
        logps, size = values[:, self.logps[:, 0]], self.space.size
        best, found = logps.argmax(axis=0)[:, None], np.isfinite(logps.max(axis=0))
        if not (found | self.chol.view(shared).any(axis=1)).all():
            hint = "It may lie on a bound ('space: unconstrained' avoids that), or the target may be improper."
            message = "no chain found a mode with a negative definite Hessian"
            raise self.block.refuse(message, *self._option, hint=hint)
        inverse = np.linalg.inv(values[best, self.chols][found].reshape(-1, size, size))
        lower = np.linalg.qr(inverse).R.swapaxes(1, 2)
        signs = np.sign(np.diagonal(lower, axis1=1, axis2=2))
        self.chol.view(shared)[found] = (lower * signs[:, None, :]).reshape(-1, size * size)
        self.mode.view(shared)[found] = values[best, self.modes][found]
