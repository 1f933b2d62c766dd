import math
from typing import Any

from pydantic import Field

from mhcli.adaptation.adapter import Tuning, present
from mhcli.adaptation.mass_matrix import MassMatrix
from mhcli.adaptation.step_size import StepSize
from mhcli.blocks.block import Block, Computed
from mhcli.blocks.conditional import Space, Visit
from mhcli.blocks.context import Site
from mhcli.blocks.location_scale import ScaleMatrix
from mhcli.jit import random
from mhcli.jit.memory import Variable, Vector
from mhcli.jit.values import Value, clamp, floor, fma, where
from mhcli.kernels.base import Kernel, Numeric, SpaceOptions
from mhcli.kernels.shared.scales import cholesky_of, per_coordinate, times_given, with_space

_DENSE, _MOST_SHRINKS = 50, 500
# Tuning makes the width about four times the mean move, so that stepping out is seldom needed.
_MOVE_IN_WIDTHS = 0.25


class SliceOptions(SpaceOptions):
    width: Numeric = Field(None, description="The first interval's width.")
    cov: Numeric = Field(None, description="The axes are the columns of this matrix's Cholesky factor.")
    max_steps: Numeric = Field(16, description="The interval grows to at most this many widths.")
    adapt: bool | None = Field(None, strict=True, description="Tune during burn-in, from the width that is given.")


class Slice(Kernel):
    """Slice sampling (Neal, 2003) with stepping out, along each of the block's axes; tuned, along uncorrelated ones."""

    Options = SliceOptions

    def __init__(self, block: Block, options: SliceOptions) -> None:
        block.require_continuous("slice")
        tuned = options.width is None if options.adapt is None else options.adapt
        if not tuned and options.width is None:
            raise block.refuse("with 'adapt: false', the width must be given", "adapt")
        self.block, self.space = block, Space(block, options.space or ("unconstrained" if tuned else "declared"))
        self.most = block.integer(options.max_steps, "max_steps", 10**6)
        width = per_coordinate(self.space, 1 if options.width is None else options.width, "width")
        self.width, self._written = Computed(block, width), options.width
        self.chol = None if options.cov is None else Computed(block, cholesky_of(self.space, options.cov))
        for name, given in (("width", self.width), ("cov", self.chol)):
            if given and block.depends_on_itself(given.node):
                raise block.refuse(f"{name} must not depend on the block itself", name)
        size = self.space.size
        self.widths = StepSize(block, _MOVE_IN_WIDTHS, 4.0 if options.width is None else 1.0, size) if tuned else None
        is_learnt = options.width is None and self.chol is None and 1 < size <= _DENSE
        self.mass_matrix = MassMatrix(self.space, dense=True) if is_learnt else None
        self.adapters = present(self.widths, self.mass_matrix)
        if self.mass_matrix and self.widths:
            self.mass_matrix.steps.append(self.widths)

    def step(self, site: Site) -> None:
        code, visit, size = site.code, Visit(self.space, site), self.space.size
        point, widths = visit.here.copy(), self.width(site)
        density, moved = code.variable(visit.density), code.variable(True)
        for axis in code.loop(size):
            width = widths[axis] * (1.0 if self.widths is None else self.widths.value(site, axis))
            direction = code.vector(size).fill(lambda _: 0.0)
            direction[axis] = width
            if self.mass_matrix is not None:
                direction = self.mass_matrix.scale_matrix(site).apply(direction)
            elif self.chol is not None:
                direction = ScaleMatrix(lower=self.chol(site)).apply(direction)
            distance, found = self._along(visit, point, direction, density)
            moved.value &= found
            if self.widths is not None:
                self.widths.learn(site, clamp(abs(distance), 0.0, 2.0), axis)
        visit.settle(moved.value, point, density.value)

    def _along(self, visit: Visit, point: Vector, direction: Vector, density: Variable) -> tuple[Value, Value]:
        """Move along one line. The ends and then the candidates are tried in one loop, so lanes seldom wait."""
        code = visit.code
        level, trial = density.value - random.exponential(code), point.copy()
        left = code.variable(-random.uniform(code))
        right, lefts = code.variable(left.value + 1), code.variable(floor(random.uniform(code) * self.most))
        rights, at, tries = code.variable(self.most - 1 - lefts.value), code.variable(0.0), code.variable(0.0)
        found = code.variable(False)
        with code.while_(lambda: ~found.value & ~level.is_nan() & (tries.value < _MOST_SHRINKS)):
            to_left = lefts.value > 0
            to_right = ~to_left & (rights.value > 0)
            shrinking = ~to_left & ~to_right
            inner = fma(random.uniform(code), right.value - left.value, left.value)
            at.value = where(to_left, left.value, where(to_right, right.value, inner))
            logp = visit.move(trial.fill(lambda i: fma(at.value, direction[i], point[i])))
            self.block.count(visit.site, "nan", logp.is_nan())
            inside = (logp >= level) & (logp > -math.inf)
            lefts.value = where(to_left & inside, lefts.value - 1, 0.0)
            rights.value = where(to_right, where(inside, rights.value - 1, 0.0), rights.value)
            left.value = where(
                to_left & inside, left.value - 1, where(shrinking & (at.value < 0), at.value, left.value)
            )
            right.value = where(
                to_right & inside, right.value + 1, where(shrinking & (at.value >= 0), at.value, right.value)
            )
            found.value = shrinking & inside
            tries.value += shrinking
            density.value = where(found.value, logp, density.value)
        with code.masked(found.value):
            point.assign(trial)
        return at.value, found.value

    def frozen_options(self, tuning: Tuning) -> dict[str, Any] | None:
        if self.widths is None:
            return {}
        if self.mass_matrix is not None:
            return with_space(self.space, self.mass_matrix.as_options(tuning, "width", self.widths.final(tuning)))
        return with_space(self.space, times_given("width", self.widths.final(tuning), self.width, self._written))

    def describe(self) -> str:
        return f"{'tuned' if self.widths else 'fixed width'}, {self.space.view}"
