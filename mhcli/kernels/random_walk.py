import math

from mhcli.adaptation.mass_matrix import MassMatrix
from mhcli.adaptation.step_size import StepSize
from mhcli.blocks.block import Block
from mhcli.blocks.conditional import Space, View, Visit
from mhcli.blocks.context import Setting, Site
from mhcli.blocks.location_scale import Candidate, LocationScale
from mhcli.codegen.tables import real_at
from mhcli.jit import random
from mhcli.jit.memory import Vector
from mhcli.jit.values import Value, floor, minimum, where
from mhcli.kernels.base import Proposal
from mhcli.kernels.shared.scales import NoiseOptions, Scales, walk_target

# In units of the metric, whose own bound then holds. A scale further off takes another window.
_LONGEST_COORDINATE_STEP = 1e7


class RandomWalk(Proposal):
    """Random-walk Metropolis (Metropolis et al., 1953): x + scale × noise.
    With no size given, it learns the covariance during burn-in (Haario, Saksman and Tamminen, 2001).
    """

    Options = NoiseOptions
    acceptance_range = (0.1, 0.8)

    def __init__(self, block: Block, options: NoiseOptions, space: Space | None = None) -> None:
        self.block = block
        tuned = options.is_tuned(block, given=options.scale is not None or options.cov is not None)
        self.space = space = space or Space(block, options.view(tuned))
        self.noise = options.make_noise(block)
        target = options.target(block, walk_target(space.size)) if tuned else None
        self.scales = Scales(space, options.scale, options.cov, target, natural=2.38 / math.sqrt(space.size))
        self.symmetric, self.has_density = not self.scales.moves_with_block, not space.is_integer.any()
        if not self.symmetric and not self.has_density:
            raise block.refuse("the size of an integer step cannot depend on the block itself", "scale")
        self.coordinate_steps = None
        if (mass_matrix := self.scales.mass_matrix) is not None:
            self.coordinate_steps = mass_matrix.coordinate_steps = StepSize(block, walk_target(1), 2.4, space.size)
            self.coordinate_steps.most = _LONGEST_COORDINATE_STEP
            # The metric reads the scouts before they are pooled, and takes their place.
            block.stats.adapters.remove(self.coordinate_steps)
            mass_matrix.shortest_window = min(25 * space.size, 2000)

    def at(self, visit: Visit, point: Vector) -> Candidate:
        return LocationScale(point, self.scales.scale_matrix(visit.site), self.noise)

    def step(self, site: Site) -> None:
        if not self.symmetric:
            super().step(site)
            return
        code, visit, size = site.code, Visit(self.space, site), self.space.size
        noise, axis = self.noise.draw(code.vector(size)), code.variable(0)
        factor = code.variable(1.0 if self.scales.step_size is None else self.scales.step_size.value(site))
        is_fast_window = site.setting(Setting.FAST_WINDOW) > 0
        if self.coordinate_steps is not None:
            # Until the scales are known, one axis at a time: each finds its own, whatever the others' are.
            with code.when(is_fast_window):
                axis.value = minimum((random.uniform(code) * size).to("int"), size - 1)
                noise.fill(lambda i: where(axis.value.eq(i), noise[i], 0.0))
                factor.value = self.coordinate_steps.value(site, axis.value)
        step = self._rounded(self.scales.scale_matrix(site, factor.value).apply(noise))
        candidate = step.fill(lambda i: visit.here[i] + step[i])
        accept_prob = visit.decide(candidate, visit.move(candidate))
        if self.coordinate_steps is None:
            self.learn(visit, accept_prob)
            return
        with code.when(is_fast_window):
            self.coordinate_steps.learn(site, accept_prob, axis.value)
        with code.when(~is_fast_window):
            self.learn(visit, accept_prob)

    def _rounded(self, step: Vector) -> Vector:
        """Integer steps that are still symmetric. A lone integer always moves; one of several may stay."""
        code, is_integer = step.code, self.space.is_integer
        if step.size == 1 and is_integer[0]:
            step[0] = where(step[0] < 0, floor(step[0]), -floor(-step[0]))
        elif is_integer.any():
            step.fill(lambda i: where(real_at(code, is_integer, i) > 0, floor(step[i] + random.uniform(code)), step[i]))
        return step

    def learn(self, visit: Visit, accept_prob: Value) -> None:
        if self.scales.step_size is not None:
            self.scales.step_size.learn(visit.site, accept_prob)

    def describe(self) -> str:
        return f"{'tuned' if self.scales.step_size else 'fixed size'}, {self.space.view}"


class WarmupWalk:
    """A tuned walk that runs only during burn-in, for a kernel that cannot find the mass and its shape by itself."""

    def __init__(self, block: Block, view: View) -> None:
        self.walk = RandomWalk(block, NoiseOptions.model_construct(), Space(block, view))
        self.space = self.walk.space
        self.mass_matrix = self.walk.scales.mass_matrix or MassMatrix(self.space, dense=False)

    def step(self, site: Site) -> None:
        with site.code.when(site.setting(Setting.ADAPTATION_RATE) > 0):
            self.walk.step(site)
