import math

import numpy as np
from pydantic import Field

from mhcli.adaptation.adapter import Adapter, Window, present
from mhcli.blocks.block import Block
from mhcli.blocks.conditional import Space, Visit
from mhcli.blocks.context import Site
from mhcli.jit import random
from mhcli.jit.values import where
from mhcli.kernels.base import Numeric
from mhcli.kernels.shared.hamiltonian import Hamiltonian, HamiltonianOptions, leapfrog, short_steps
from mhcli.kernels.shared.scales import Scales

_FIRST_STEPS, _MOST_STEPS = 16, 1024


class HmcOptions(HamiltonianOptions):
    steps: Numeric = Field(None, description="Leapfrog steps a proposal. Left out, it is tuned, and jittered.")


class PathLength(Adapter):
    """The most steps in a path: enough for half a period along the widest direction."""

    def __init__(self, space: Space, scales: Scales) -> None:
        super().__init__(space.block)
        self.space, self.scales = space, scales
        self.steps = space.block.context.shared(np.full((space.block.units, 1), float(_FIRST_STEPS)))

    def adapt(self, window: Window) -> float:
        with np.errstate(all="ignore"):
            deviations = np.nan_to_num(self.scales.in_steps(window))
        # The direction comes from one half and its spread from the other, or noise alone would look wide.
        first, second = (half.reshape(len(half), -1, half.shape[-1]) for half in np.array_split(deviations, 2, axis=2))
        direction = np.ones((len(first), first.shape[-1], 1))
        for _ in range(8):
            direction = first.swapaxes(1, 2) @ (first @ direction)
            direction /= np.maximum(np.linalg.norm(direction, axis=1, keepdims=True), 1e-300)
        widest = np.maximum(((second @ direction) ** 2).mean(axis=(1, 2)), (deviations**2).mean(axis=(1, 2, 3)))
        steps = self.steps.view(window.shared)[:, 0]
        most = np.minimum(4 * _FIRST_STEPS if window.phase == "fast" else _MOST_STEPS, np.maximum(4 * steps, 64))
        steps[:] = np.clip(np.nan_to_num(math.pi * np.sqrt(widest)), 2, most)
        return 1.0


class Hmc(Hamiltonian):
    """Hamiltonian Monte Carlo (Duane et al., 1987; Neal, 2011), with one jittered path length for all chains."""

    Options = HmcOptions

    def __init__(self, block: Block, options: HmcOptions) -> None:
        super().__init__(block, options, "hmc")
        self.steps = None if options.steps is None else block.integer(options.steps, "steps", 10**6)
        self.length = PathLength(self.space, self.scales) if self.steps is None else None
        self.adapters = present(*self.adapters, self.length)

    def step(self, site: Site) -> None:
        code, visit, context = site.code, Visit(self.space, site), self.block.context
        step_size = self.scales.step_size
        short, factor = short_steps(site, step_size) if step_size else (code.value(False), None)
        scale_matrix = self.scales.scale_matrix(site, factor)
        # All chains take as many steps, so that no lane waits.
        if self.length is None:
            steps = code.value(self.steps or 1)
        else:
            share = context.common_uniform(code, -1 - 2 * code.value(site.unit))
            steps = (share * self.length.steps.of(site)[0]).to("int") + 1
        point, momentum = visit.here.copy(), random.fill_normal(code.vector(self.space.size))
        force, kinetic = scale_matrix.transposed(visit.gradient), momentum.dot(momentum) / 2
        density, possible = code.variable(0.0), code.variable(True)
        for _ in code.loop(steps):
            density.value = leapfrog(visit, scale_matrix, point, momentum, force)
            possible.value &= density.value > -math.inf
        # Outside the support the gradient means nothing, and the way back would have passed there too.
        correction = where(possible.value, kinetic - momentum.dot(momentum) / 2, -math.inf)
        accept_prob = self.divergences.decide(visit, point, density.value, correction)
        if step_size is not None:
            step_size.learn(site, where(short, step_size.target, accept_prob))
