import math
from dataclasses import dataclass

import numpy as np
from pydantic import Field

from mhcli.adaptation.adapter import Adapter, Window, present
from mhcli.adaptation.step_size import StepSize
from mhcli.blocks.block import Block
from mhcli.blocks.conditional import Space, Visit
from mhcli.blocks.context import Setting, Site
from mhcli.blocks.location_scale import Candidate
from mhcli.jit import random
from mhcli.jit.memory import Vector
from mhcli.jit.values import Value, where
from mhcli.kernels.base import Numeric, Proposal, TunedOptions
from mhcli.kernels.shared.scales import walk_target
from mhcli.kernels.shared.warmup_walk import WarmupWalk

_ARCHIVE_NUMBERS = 2_000_000
_JITTER = 0.05


class DifferentialEvolutionOptions(TunedOptions):
    gamma: Numeric = Field(None, description="The multiple of the difference of two past states that a step is.")
    jump: Numeric = Field(0.1, description="The share of steps with gamma 1, which can cross between modes.")


class Archive(Adapter):
    """States of all chains from the last window of burn-in. As it is frozen after that, each chain is Markov."""

    def __init__(self, space: Space) -> None:
        super().__init__(space.block)
        self.space = space
        self.length = max(16, min(512, _ARCHIVE_NUMBERS // (space.block.units * space.size)))
        self.states = space.block.context.shared(np.zeros((space.block.units, self.length, space.size)))

    def adapt(self, window: Window) -> float:
        if window.phase != "final":
            draws = window.coordinates(self.space)
            draws = draws.reshape(-1, *draws.shape[2:])
            chosen = draws[np.linspace(0, len(draws) - 1, self.length).astype(int)]
            self.states.view(window.shared)[:] = chosen.swapaxes(0, 1)
        return 1.0


@dataclass
class _Drawn:
    point: Vector

    def draw(self) -> Vector:
        return self.point

    def log_density(self, point: Vector) -> Value:
        raise NotImplementedError("a symmetric proposal is never asked for its density")


class DifferentialEvolution(Proposal):
    """Differential evolution (ter Braak and Vrugt, 2008): x + gamma × the difference of two past states."""

    Options = DifferentialEvolutionOptions
    acceptance_range = (0.05, 0.8)
    symmetric, has_density, needs_burn_in = True, False, True

    def __init__(self, block: Block, options: DifferentialEvolutionOptions) -> None:
        block.require_continuous("differential_evolution")
        self.block, self.walk = block, WarmupWalk(block, options.space or "unconstrained")
        self.space, self.archive = self.walk.space, Archive(self.walk.space)
        self.jump = block.number(options.jump, "jump", -math.inf)
        if not 0 <= self.jump <= 1:
            raise block.refuse("jump must be a number from 0 to 1", "jump")
        usual = 2.38 / math.sqrt(2 * self.space.size)
        self.gamma = usual if options.gamma is None else block.number(options.gamma, "gamma")
        tuned = options.is_tuned(block, given=options.gamma is not None)
        self.step_size = StepSize(block, options.target(block, 0.9 * walk_target(self.space.size))) if tuned else None
        self.adapters = present(*self.walk.adapters, self.archive, self.step_size)
        if self.step_size is not None:
            self.step_size.least, self.step_size.most = 1e-3, 10.0

    def at(self, visit: Visit, point: Vector) -> Candidate:
        code, site, length = visit.code, visit.site, self.archive.length
        gamma = self.gamma * (1.0 if self.step_size is None else self.step_size.value(site))
        gamma = where(random.uniform(code) < self.jump, 1.0, gamma)
        a, b = (random.below(code, length) * point.size for _ in range(2))
        states = self.archive.states.of(site)
        step = self.walk.mass_matrix.scale_matrix(site, _JITTER).apply(random.fill_normal(code.vector(point.size)))
        return _Drawn(step.fill(lambda i: point[i] + step[i] + gamma * (states[a + i] - states[b + i])))

    def step(self, site: Site) -> None:
        self.walk.step(site)
        with site.code.when(site.setting(Setting.FAST_WINDOW).eq(0)):
            super().step(site)

    def learn(self, visit: Visit, accept_prob: Value) -> None:
        if self.step_size is not None:
            self.step_size.learn(visit.site, accept_prob)
