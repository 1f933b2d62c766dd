"""Kernels that use every name that version 0.1.0 offered to plug-ins."""

from pydantic import Field

from mhcli.kernels import Block, Candidate, Kernel, Numeric, Options, Proposal, Space, StepSize, Visit, maths, random


class WalkOptions(Options):
    scale: Numeric = Field(None, description="The scale of the noise. Left out, it is tuned.")


class Logistic(Candidate):
    def __init__(self, centre, scale):
        self.centre, self.scale = centre, scale

    def draw(self):
        def element(i):
            u = random.uniform(self.centre.code)
            return self.centre[i] + self.scale * maths.log(u / (1 - u))

        return self.centre.copy().fill(element)

    def log_density(self, point):
        total = point.code.variable(0.0)
        for i in point.code.each(point.size):
            z = abs(point[i] - self.centre[i]) / self.scale
            total.value -= z + 2 * maths.log1p(maths.exp(-z)) + maths.log(self.scale)
        return total.value


class LogisticWalk(Proposal):
    """x + scale × logistic noise."""

    Options = WalkOptions

    def __init__(self, block, options):
        block.require_continuous("logistic_walk")
        self.block, self.space = block, Space(block, "unconstrained")
        self.tuned = StepSize(block, target=0.3) if options.scale is None else None
        self.given = None if self.tuned else block.number(options.scale, "scale")

    def at(self, visit, point):
        return Logistic(point, self.tuned.value(visit.site) if self.tuned else visit.code.real(self.given))

    def learn(self, visit, chance):
        if self.tuned:
            self.tuned.learn(visit.site, chance)


class LangevinOptions(Options):
    repeats: Numeric = 1


class Langevin(Kernel):
    Options = LangevinOptions

    def __init__(self, block: Block, options):
        self.block, self.space = block, Space(block, "unconstrained", sloped=True)
        self.space.require_gradient("langevin")
        self.repeats = block.whole_number(options.repeats, "repeats", 10)
        self.tuning = {"size": StepSize(block, target=0.6)}

    def step(self, site):
        for _ in range(self.repeats):
            self.move(Visit(self.space, site), self.tuning["size"])

    def move(self, visit, tuned):
        code, size = visit.code, tuned.value(visit.site)
        noise = code.vector(visit.here.size).fill(lambda _: random.normal(code))
        point = noise.copy().fill(lambda i: visit.here[i] + size * (size / 2 * visit.slope[i] + noise[i]))
        density = visit.move(point)
        back = noise.copy().fill(lambda i: (visit.here[i] - point[i]) / size - size / 2 * visit.slope[i])
        tuned.learn(visit.site, visit.decide(point, density, (noise.dot(noise) - back.dot(back)) / 2))
