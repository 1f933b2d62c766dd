import math
from typing import Any

import numpy as np
from pydantic import Field

from mhcli.adaptation.adapter import Adapter, Tuning, Window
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
    steps: Numeric = Field(None, description="Leapfrog steps a proposal, or [least, most] to jitter. Left out, tuned.")
    persistence: Numeric = Field(None, description="With steps: the share of the momentum that the next path keeps.")
    short_steps: bool | None = Field(None, strict=True, description="Whether some paths take shorter steps.")
    segment: Numeric = Field(
        None, description="Spread a tuned path over several iterations, of at least this many steps each."
    )
    retries: Numeric = Field(None, description="How often a path that is unstable is tried again with shorter steps.")


class PathLength(Adapter):
    """The most steps in a path: enough for half a period along the widest direction.

    With a `segment`, a long path is spread over iterations, each of which keeps a share of the last one's momentum.
    """

    def __init__(self, space: Space, scales: Scales, segment: int | None, given: tuple[float, ...] = ()) -> None:
        """`given` is the least and the most steps, and the persistence, where they are not to be tuned."""
        super().__init__(space.block)
        self.space, self.scales, self.segment = space, scales, segment
        shared, units = space.block.context.shared, space.block.units
        least, most, kept = given or (1.0, _FIRST_STEPS, 0.0)
        self.steps, self.persistence = (shared(np.full((units, 1), each)) for each in (float(most), kept))
        # The steps of one iteration are a uniform number between these two, rounded down.
        self.ends = shared(np.tile([least, most + 1], (units, 1)))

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
        if options.steps is None and options.persistence is not None:
            raise block.refuse("persistence is tuned with the steps", "persistence", hint="Give steps, or use segment.")
        segment, retries = (
            None if (value := getattr(options, name)) is None else block.integer(value, name, most)
            for name, most in (("segment", 10**6), ("retries", 4))
        )
        self.retries, given = retries or 0, _given_path(block, options)
        self.steps = int(given[0]) if given and given[0] == given[1] and not given[2] else None
        self.length = None if self.steps else PathLength(self.space, self.scales, segment, given)
        if self.length is not None and not given:
            self.adapters = [*self.adapters, self.length]
        is_usual = self.scales.step_size is not None and not self.retries
        self.has_short_steps = is_usual if options.short_steps is None else options.short_steps
        lasts = segment is not None or bool(given and given[2])
        self._momentum = block.context.slots((block.units, self.space.size)) if lasts else None
        self._has_momentum = block.context.memory_flags(block.units) if lasts else None
        if self.energy is not None and self.length is not None:
            self.energy = self.energy._replace(persistence=self.length.persistence)

    def frozen_options(self, tuning: Tuning) -> dict[str, Any] | None:
        if (found := super().frozen_options(tuning)) is None:
            return None
        found |= {"short_steps": True} if found and self.has_short_steps else {}
        if self.length is None or self.length not in self.adapters:
            return found
        if self.block.units > 1:
            return None
        least, end = self.length.ends.view(tuning.shared)[0].tolist()
        found["steps"] = [round(least, 3), round(end - 1, 3)]
        kept = self.length.persistence.view(tuning.shared).item()
        return found | ({"persistence": round(kept, 6)} if kept else {})

    def step(self, site: Site) -> None:
        code, visit, step_size = site.code, Visit(self.space, site), self.scales.step_size
        short, factor = code.value(False), code.real(1.0) if step_size is None else step_size.value(site)
        if self.has_short_steps:
            short, factor = short_steps(site, factor)
        steps = code.value(self.steps or 1) if self.length is None else self.length.jittered(site)
        momentum = self._refreshed(site)
        self.record_energy(site, momentum.dot(momentum) / 2 - visit.density)
        path = _Path(self, visit, momentum, steps, factor)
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


def _given_path(block: Block, options: HmcOptions) -> tuple[float, ...]:
    """The least and the most steps, and the persistence; or nothing, if they are to be tuned."""
    if options.steps is None:
        return ()
    if not isinstance(options.steps, list):
        least = most = float(block.integer(options.steps, "steps", 10**6))
    elif len(options.steps) == 2:
        least, most = (block.number(each, "steps", 0, 10**6) for each in options.steps)
    if isinstance(options.steps, list) and not (len(options.steps) == 2 and 1 <= least <= most):
        raise block.refuse("steps must be one number, or [least, most] with 1 <= least <= most", "steps")
    kept = 0.0 if options.persistence is None else block.number(options.persistence, "persistence", 0, 1)
    return least, most, kept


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
