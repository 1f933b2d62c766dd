import math

import numpy as np
from pydantic import Field

from mhcli.adaptation.adapter import Adapter, Window, present
from mhcli.arrays import Array
from mhcli.blocks.block import Block
from mhcli.blocks.conditional import Space, Visit
from mhcli.blocks.context import Setting, Site
from mhcli.graph.graph import OPS_SLOT
from mhcli.jit import maths, random
from mhcli.jit.memory import Vector
from mhcli.jit.values import Operand, Value, fma, minimum, sqrt, where
from mhcli.kernels.base import Numeric
from mhcli.kernels.shared.hamiltonian import (
    DIVERGENCE,
    Hamiltonian,
    HamiltonianOptions,
    is_blocked,
    leapfrog,
    lesson,
    short_steps,
)
from mhcli.kernels.shared.scales import Scales

_FIRST_STEPS, _MOST_STEPS = 16, 1024
# A half period is cut into at least and at most so many segments. The momentum fades at this rate a radian.
_FEWEST_SEGMENTS, _MOST_SEGMENTS, _FRICTION = 3, 8, 0.7
# A rejection turns a lasting momentum back, so it costs more than it otherwise would.
_TARGET, _TARGET_IN_SEGMENTS = 0.8, 0.94
# A path is tried again if its energy changes by this much, with steps that are this many times shorter.
_UNSTABLE, _FINER = 4.0, 4
# All lanes wait for a path that is tried again. So it counts this many times as work, and as rejections in tuning.
_WAITING = 2.0


class HmcOptions(HamiltonianOptions):
    steps: Numeric = Field(None, description="Leapfrog steps a proposal. Left out, it is tuned, and jittered.")
    segment: Numeric = Field(
        None, description="Spread a tuned path over several iterations, of at least this many steps each."
    )
    retries: Numeric = Field(None, description="How often a path that is unstable is tried again with shorter steps.")


class PathLength(Adapter):
    """The most steps in a path: enough for half a period along the widest direction.

    With a `segment`, a long path is spread over iterations, each of which keeps a share of the last one's momentum.
    """

    def __init__(self, space: Space, scales: Scales, segment: int | None) -> None:
        super().__init__(space.block)
        self.space, self.scales, self.segment = space, scales, segment
        shared, units = space.block.context.shared, space.block.units
        self.steps, self.persistence = shared(np.full((units, 1), float(_FIRST_STEPS))), shared(np.zeros((units, 1)))
        # The least and the most steps of one iteration.
        self.ends = shared(np.tile([1.0, _FIRST_STEPS + 1], (units, 1)))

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
        segments = np.minimum(steps / (self.segment or math.inf), _MOST_SEGMENTS)[:, None]
        is_cut, segments = segments >= _FEWEST_SEGMENTS, np.maximum(segments, 1)
        ends = np.where(is_cut, steps[:, None] / segments * [0.6, 1.4] + 0.5, steps[:, None] * [0, 1] + 1)
        self.ends.view(window.shared)[:] = np.maximum(ends, 1)
        self.persistence.view(window.shared)[:] = is_cut * np.exp(-_FRICTION * math.pi / segments)
        return 1.0

    def economise(self, shared: Array, factor: float) -> None:
        """Shorter segments, each of which forgets as much of the momentum as before.

        Along the widest direction the chain then diffuses, so its time grows as the square. To keep the friction of a
        step would cost less, but narrower directions would swing for many draws, and an estimate of ESS that stops at
        the first dip in the autocorrelation would flatter their tails.
        """
        ends, persistence = self.ends.view(shared), self.persistence.view(shared)
        if self.segment is not None and persistence.all():
            factors = np.clip((ends.mean(axis=1, keepdims=True) - 0.5) / max(self.segment, 3), 1, math.sqrt(factor))
            ends[:] = (ends - 0.5) / factors + 0.5

    def jittered(self, site: Site) -> Value:
        """All chains take as many steps, so that no lane waits."""
        ends, share = self.ends.of(site), site.context.common_uniform(site.code, -1 - 2 * site.code.value(site.unit))
        return fma(share, ends[1] - ends[0], ends[0]).to("int")


class Hmc(Hamiltonian):
    """Hamiltonian Monte Carlo (Duane et al., 1987; Neal, 2011), with one jittered path length for all chains.
    Its momentum may last from one iteration to the next (Horowitz, 1991).
    """

    Options = HmcOptions

    def __init__(self, block: Block, options: HmcOptions) -> None:
        super().__init__(block, options, "hmc", _TARGET if options.segment is None else _TARGET_IN_SEGMENTS)
        if options.steps is not None and options.segment is not None:
            raise block.refuse("segment has no effect on a number of steps that is given", "segment")
        self.steps, segment, retries = (
            None if (value := getattr(options, name)) is None else block.integer(value, name, most)
            for name, most in (("steps", 10**6), ("segment", 10**6), ("retries", 4))
        )
        self.retries = retries or 0
        self.length = PathLength(self.space, self.scales, segment) if self.steps is None else None
        self.adapters = present(*self.adapters, self.length)
        self._momentum = None if segment is None else block.context.slots((block.units, self.space.size))
        self._has_momentum = None if segment is None else block.context.memory_flags(block.units)

    def step(self, site: Site) -> None:
        code, visit, step_size = site.code, Visit(self.space, site), self.scales.step_size
        short, factor = code.value(False), code.real(1.0) if step_size is None else step_size.value(site)
        if step_size is not None and not self.retries:
            short, factor = short_steps(site, step_size)
        steps = code.value(self.steps or 1) if self.length is None else self.length.jittered(site)
        path = _Path(self, visit, self._refreshed(site), steps, factor)
        accept_prob = maths.exp(minimum(where(path.gain.value.is_nan(), -math.inf, path.gain.value), 0.0))
        barred, was_retried = path.retry(self.retries) if self.retries else (code.value(False), code.value(False))
        gain, density, blocked = path.gain.value, path.density.value, path.blocked.value
        correction = where(gain > -math.inf, gain - (density - visit.density), -math.inf)
        self.divergences.decide(visit, path.point, density, correction, barred | blocked)
        if self._momentum is not None:
            for i in code.each(self.space.size):
                code.state[site.slot(self._momentum, i)] = where(visit.accepted, path.momentum[i], -path.first[i])
        if step_size is not None:
            accept_prob = where(was_retried, 1 - _WAITING, lesson(site, step_size, accept_prob, blocked))
            step_size.learn(site, where(short, step_size.target, accept_prob))

    def _refreshed(self, site: Site) -> Vector:
        code, table = site.code, self._momentum
        momentum = random.fill_normal(code.vector(self.space.size))
        if table is None or self._has_momentum is None or self.length is None:
            return momentum
        kept = self.length.persistence.of(site)[0] * code.state[site.slot(self._has_momentum)]
        code.state[site.slot(self._has_momentum)], fresh = 1.0, sqrt(1 - kept * kept)
        return momentum.fill(lambda i: fma(kept, code.state[site.slot(table, i)], fresh * momentum[i]))


class _Path:
    """From where a visit began. `gain` is the rise in the joint log density, and -inf if it has left the support."""

    def __init__(self, kernel: Hmc, visit: Visit, momentum: Vector, steps: Value, factor: Value) -> None:
        code = visit.code
        self.kernel, self.visit, self.steps, self.factor = kernel, visit, steps, factor
        self.first, self.point, self.momentum = momentum, visit.here.copy(), momentum.copy()
        self._gradient = visit.gradient.copy() if kernel.retries else visit.gradient
        self.density = code.variable(visit.density)
        self.gain, self.blocked = map(code.variable, self._integrate(steps, factor))

    def _integrate(self, steps: Value, factor: Operand) -> tuple[Value, Value]:
        """The gain, and whether an edge of the support has blocked the path."""
        code, visit, momentum, start = self.visit.code, self.visit, self.momentum, self.density.value
        scale_matrix = self.kernel.scales.scale_matrix(visit.site, factor)
        force, before, possible = (
            scale_matrix.transposed(visit.gradient),
            momentum.dot(momentum) / 2,
            code.variable(True),
        )
        for _ in code.loop(steps):
            self.density.value = leapfrog(visit, scale_matrix, self.point, momentum, force)
            possible.value &= self.density.value > -math.inf
        self.kernel.charge(visit.site, steps)
        after = momentum.dot(momentum) / 2
        # Outside the support the gradient means nothing, and the way back would have passed there too.
        gain = where(possible.value, self.density.value - start + (before - after), -math.inf)
        return gain, is_blocked(possible.value, before, after)

    def _again(
        self, needed: Value, level: Value, start: tuple[Vector, ...], density: Value, sign: float
    ) -> tuple[Value, Value]:
        """The same at a level of refinement, from a point, a momentum and a gradient.

        The other lanes take steps of length 0, which spares a second, masked copy of the density's code.
        """
        code, ops = self.visit.code, self.visit.code.state[OPS_SLOT]
        vectors = (self.point, self.momentum, self.visit.gradient)
        for i in code.each(self.point.size):
            for own, other, factor in zip(vectors, start, (1, sign, 1), strict=True):
                own[i] = where(needed, other[i] * factor, own[i])
        self.density.value = where(needed, density, self.density.value)
        finer = code.value(1) << (level * (_FINER.bit_length() - 1))
        outcome = self._integrate(self.steps * finer, where(needed, self.factor / finer.to("real"), 0.0))
        code.state[OPS_SLOT] = where(needed, fma(code.state[OPS_SLOT] - ops, _WAITING, ops), ops)
        return outcome

    def retry(self, most: int) -> tuple[Value, Value]:
        """Delayed rejection (Mira, 2001; Modi, Barnett and Carpenter, 2024): take the coarsest level that is stable.

        Says whether the way back would take a coarser one, which bars the move; and whether the first was unstable.
        """
        code, visit = self.visit.code, self.visit
        # In the fast windows the step has yet to find its size.
        is_due = visit.site.setting(Setting.FAST_WINDOW).eq(0)
        unstable = code.variable(is_due & ~_is_stable(self.gain.value, self.blocked.value))
        levels, level, barred = code.variable(0.0), code.variable(1, wide=False), code.variable(False)
        with code.while_(lambda: (unstable.value & code.active).any() & (level.value <= most)):
            needed = unstable.value
            outcome = self._again(needed, level.value, (visit.here, self.first, self._gradient), visit.density, 1.0)
            for own, new in zip((self.gain, self.blocked), outcome, strict=True):
                own.value = where(needed, new, own.value)
            levels.value += needed
            unstable.value = needed & ~_is_stable(*outcome)
            level.value += 1
        doubtful = (levels.value > 0) & (self.gain.value > -DIVERGENCE)
        with code.when((doubtful & code.active).any()):
            barred.value = self._has_coarser_way_back(where(doubtful, levels.value, 0.0))
        return barred.value, levels.value > 0

    def _has_coarser_way_back(self, levels: Value) -> Value:
        code, visit, density = self.visit.code, self.visit, self.density.value
        end = self.point.copy(), self.momentum.copy(), visit.gradient.copy()
        found, level = code.variable(False), code.variable(0, wide=False)
        with code.while_(lambda: (~found.value & (levels > level.value.to("real")) & code.active).any()):
            needed = ~found.value & (levels > level.value.to("real"))
            found.value |= needed & _is_stable(*self._again(needed, level.value, end, density, -1.0))
            level.value += 1
        ops = code.state[OPS_SLOT]
        self.density.value = visit.move(self.point.assign(end[0]))
        code.state[OPS_SLOT] = ops
        self.momentum.assign(end[1])
        return found.value


def _is_stable(gain: Value, blocked: Value) -> Value:
    return (abs(gain) < _UNSTABLE) | blocked
