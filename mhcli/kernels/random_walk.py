import math

from mhcli.adaptation.mass_matrix import Metric
from mhcli.adaptation.step_size import StepSize
from mhcli.blocks.block import Block
from mhcli.blocks.conditional import Space, View, Visit
from mhcli.blocks.context import Setting, Site
from mhcli.blocks.location_scale import Around, Candidate
from mhcli.codegen.tables import real_at
from mhcli.jit import random
from mhcli.jit.memory import Vector
from mhcli.jit.values import Value, floor, minimum, where
from mhcli.kernels.base import Proposal
from mhcli.kernels.shared.scales import NoiseOptions, Sizes, walk_target

# In units of the metric, whose own bound then holds. A scale further off takes another window.
_LONGEST_SCOUT = 1e7


class RandomWalk(Proposal):
    """x + scale × noise. With no size given, it learns the covariance from all chains during burn-in."""

    Options = NoiseOptions
    acceptance_range = (0.1, 0.8)

    def __init__(self, block: Block, options: NoiseOptions, space: Space | None = None) -> None:
        self.block = block
        tuned = options.is_tuned(block, given=options.scale is not None or options.cov is not None)
        self.space = space = space or Space(block, options.view(tuned))
        self.noise = options.make_noise(block)
        target = options.target(block, walk_target(space.size)) if tuned else None
        self.sizes = Sizes(space, options.scale, options.cov, target, natural=2.38 / math.sqrt(space.size))
        self.symmetric, self.has_density = not self.sizes.moves_with_block, not space.whole.any()
        if not self.symmetric and not self.has_density:
            raise block.refuse("the size of an integer step cannot depend on the block itself", "scale")
        self.scouts = None
        if (metric := self.sizes.metric) is not None:
            self.scouts = metric.scouts = StepSize(block, walk_target(1), 2.4, space.size)
            self.scouts.most = _LONGEST_SCOUT
            # The metric reads the scouts before they are pooled, and takes their place.
            block.ledger.tuners.remove(self.scouts)
            metric.shortest_window = min(25 * space.size, 2000)

    def at(self, visit: Visit, point: Vector) -> Candidate:
        return Around(point, self.sizes.stretch(visit.site), self.noise)

    def step(self, site: Site) -> None:
        if not self.symmetric:
            super().step(site)
            return
        code, visit, size = site.code, Visit(self.space, site), self.space.size
        noise, axis = self.noise.draw(code.vector(size)), code.variable(0)
        factor = code.variable(1.0 if self.sizes.step is None else self.sizes.step.value(site))
        exploring = site.setting(Setting.EXPLORING) > 0
        if self.scouts is not None:
            # Until the scales are known, one axis at a time: each finds its own, whatever the others' are.
            with code.when(exploring):
                axis.value = minimum((random.uniform(code) * size).to("int"), size - 1)
                noise.fill(lambda i: where(axis.value.eq(i), noise[i], 0.0))
                factor.value = self.scouts.value(site, axis.value)
        step = self._rounded(self.sizes.stretch(site, factor.value).apply(noise))
        candidate = step.fill(lambda i: visit.here[i] + step[i])
        chance = visit.decide(candidate, visit.move(candidate))
        if self.scouts is None:
            self.learn(visit, chance)
            return
        with code.when(exploring):
            self.scouts.learn(site, chance, axis.value)
        with code.when(~exploring):
            self.learn(visit, chance)

    def _rounded(self, step: Vector) -> Vector:
        """Integer steps that are still symmetric. A lone integer always moves; one of several may stay."""
        code, whole = step.code, self.space.whole
        if step.size == 1 and whole[0]:
            step[0] = where(step[0] < 0, floor(step[0]), -floor(-step[0]))
        elif whole.any():
            step.fill(lambda i: where(real_at(code, whole, i) > 0, floor(step[i] + random.uniform(code)), step[i]))
        return step

    def learn(self, visit: Visit, chance: Value) -> None:
        if self.sizes.step is not None:
            self.sizes.step.learn(visit.site, chance)

    def describe(self) -> str:
        return f"{'tuned' if self.sizes.step else 'fixed size'}, {self.space.view}"


class Pilot:
    """A tuned walk that runs only during burn-in, for a kernel that cannot find the mass and its shape by itself."""

    def __init__(self, block: Block, view: View) -> None:
        self.walk = RandomWalk(block, NoiseOptions.model_construct(), Space(block, view))
        self.space = self.walk.space
        self.metric = self.walk.sizes.metric or Metric(self.space, dense=False)

    def step(self, site: Site) -> None:
        with site.code.when(site.setting(Setting.GAIN) > 0):
            self.walk.step(site)
