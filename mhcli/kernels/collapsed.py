import math
from dataclasses import replace
from typing import Any

import numpy as np
from pydantic import Field

from mhcli.adaptation.adapter import Adapter, Window
from mhcli.adaptation.sparse_laplace import SparseLaplace
from mhcli.adaptation.step_size import StepSize
from mhcli.blocks.block import Block, Carry
from mhcli.blocks.conditional import Visit
from mhcli.blocks.context import Site
from mhcli.graph.graph import OPS_SLOT
from mhcli.jit import random
from mhcli.jit.memory import Vector
from mhcli.jit.values import Value, fma, where
from mhcli.kernels.base import Options
from mhcli.kernels.shared.composite import Composite
from mhcli.kernels.shared.hamiltonian import PATIENCE, Divergences, is_blocked, lesson, short_steps

_TARGET, _FIRST_STEPS, _MOST_STEPS = 0.8, 4, 32


class CollapsedOptions(Options):
    latent: str | list[str] = Field(description="The parameters that are about normal, given the block's others.")
    step: str | dict[str, Any] | None = Field(None, description="The kernel that moves the others: independence.")


class Collapsed(Composite):
    """Moves hyperparameters as if the latent values were integrated out (after Knorr-Held and Rue, 2002).

    The latent values keep their place in a Laplace approximation to their conditional, and are then drawn anew.
    """

    Options = CollapsedOptions
    may_diverge = True

    def __init__(self, block: Block, options: CollapsedOptions) -> None:
        if block.units > 1 or block.carry is not None:
            raise block.refuse("collapsed needs one joint block, and cannot be the step of another kernel")
        self.block = block
        is_latent = self.named(options.latent, "latent")
        latent = block.regrouped(block.positions[:, is_latent])
        if not is_latent.all():
            # The acceptance that is reported is the step's.
            unreported = {name: int(block.context.graph.allocate(())) for name in ("proposed", "accepted")}
            latent = replace(latent, stats=replace(block.stats, counters=block.stats.counters | unreported))
        elif options.step is not None:
            raise block.refuse("step has no effect: all of the block is latent", "step")
        self.fit = SparseLaplace(latent)
        self.hmc, self._held = SplitHmc(self.fit), block.context.graph.allocate((self.fit.space.size,))
        self.adapters = [self.fit.moments, self.hmc.step_size, self.hmc]
        if not is_latent.all():
            carry = Carry(latent.table, follow=self._follow, log_jacobian=self.fit.log_jacobian, own=self.fit.slots)
            others = replace(block, positions=block.positions[:, ~is_latent], carry=carry)
            self.delegate(others, "independence" if options.step is None else options.step)

    def _held_at(self, site: Site) -> Vector:
        return site.code.state.part(int(self._held[0]), len(self._held))

    def _follow(self, site: Site, _: object) -> tuple[Vector, Value]:
        fit = self.fit
        fit.fit(site)
        fit.space.place(site, fit.point_at(self._held_at(site)))
        return site.load(fit.block.table), fit.log_jacobian(site)

    def step(self, site: Site) -> None:
        self.fit.keep_current(site)
        self.hmc.step(site)
        if self.inner is not None:
            self.fit.standardised(self.fit.space.read(site), self._held_at(site))
            self.inner.step(site)

    def describe(self) -> str:
        return f"{self.fit.block.size:,} latent" + (f"; step: {self.step_kind}" if self.inner else "")


class SplitHmc(Adapter):
    """Split HMC (Shahbaba et al., 2014) through a quarter turn of the approximation, whose own motion is exact.

    Where the conditional is normal, that is one step and an independent draw. A step's size is the tangent of half
    its angle, and kicks of that length are exact for an error in the approximation's centre too.
    """

    def __init__(self, fit: SparseLaplace) -> None:
        super().__init__(fit.block)
        self.fit, self.step_size = fit, StepSize(fit.block, _TARGET, math.tan(math.pi / 4 / _FIRST_STEPS))
        self.step_size.most = 1.0
        self.steps = fit.block.context.shared(np.full((1, 1), float(_FIRST_STEPS)))
        self.divergences = Divergences(fit.block, PATIENCE)

    def adapt(self, window: Window) -> float:
        if window.phase != "adopted":
            angle = 2 * np.arctan(self.step_size.pooled(window))
            self.steps.view(window.shared)[:] = np.clip(math.pi / 2 / angle, 1, _MOST_STEPS)
        return 1.0

    def step(self, site: Site) -> None:
        code, fit = site.code, self.fit
        visit, factor = Visit(fit.space, site, cached=False), fit.factor(code)
        short, kick = short_steps(site, self.step_size.value(site))
        sine = 2 * kick / fma(kick, kick, 1.0)
        cosine = fma(-kick, sine, 1.0)
        place, momentum = fit.standardised(visit.here, code.vector(fit.space.size)), code.vector(fit.space.size)
        kinetic, density = random.fill_normal(momentum).dot(momentum) / 2, code.variable(visit.density)
        possible = code.variable(True)
        # Rounded at random, which jitters the path.
        steps = (self.steps.of(site)[0] + site.context.common_uniform(code, -1)).to("int")
        for turn in code.loop(steps + 1):
            length, pull = where(turn.eq(0) | turn.eq(steps), kick, 2 * kick), factor.colour_transposed(visit.gradient)
            for i in code.each(place.size):
                momentum[i] = fma(length, pull[i] + place[i], momentum[i])
            with code.when(turn < steps):
                for i in code.each(place.size):
                    x, p = place[i], momentum[i]
                    place[i], momentum[i] = fma(cosine, x, sine * p), fma(cosine, p, -sine * x)
                density.value = visit.move(fit.point_at(place))
                possible.value &= density.value > -math.inf
        code.state[OPS_SLOT] += (steps + 1).to("real") * 2 * fit.solve_cost + 40.0 * place.size
        after = momentum.dot(momentum) / 2
        correction, blocked = (
            where(possible.value, kinetic - after, -math.inf),
            is_blocked(possible.value, kinetic, after),
        )
        accept_prob = self.divergences.decide(visit, place, density.value, correction, blocked)
        self.step_size.learn(
            site, where(short, self.step_size.target, lesson(site, self.step_size, accept_prob, blocked))
        )
