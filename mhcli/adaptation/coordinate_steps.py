"""A walk's warm-up. In the fast windows it moves one axis at a time: each finds its scale, whatever the others' are."""

from mhcli.adaptation.mass_matrix import MassMatrix
from mhcli.adaptation.step_size import StepSize
from mhcli.blocks.context import Setting, Site
from mhcli.jit import random
from mhcli.jit.memory import Vector
from mhcli.jit.values import Value, where

# In units of the mass matrix, whose own bound then holds. A scale further off takes another window.
_LONGEST_STEP = 1e7


class CoordinateSteps:
    """After the fast windows, it is the joint step size times the mass matrix's factor."""

    def __init__(self, mass_matrix: MassMatrix, joint: StepSize, target: float) -> None:
        self.mass_matrix, self.joint, size = mass_matrix, joint, mass_matrix.space.size
        # It is no adapter of the kernel's: the mass matrix reads it at the end of each window, and takes its place.
        self.by_axis = mass_matrix.coordinate_steps = StepSize(joint.block, target, 2.4, size)
        self.by_axis.most, mass_matrix.shortest_window = _LONGEST_STEP, min(25 * size, 2000)

    def scaled(self, site: Site, noise: Vector) -> Vector:
        code = site.code
        self._axis, step_size = code.variable(0), code.variable(self.joint.value(site))
        with code.when(site.setting(Setting.FAST_WINDOW) > 0):
            self._axis.value = axis = random.below(code, noise.size)
            noise.fill(lambda i: where(axis.eq(i), noise[i], 0.0))
            step_size.value = self.by_axis.value(site, axis)
        return self.mass_matrix.scale_matrix(site, step_size.value).apply(noise)

    def learn(self, site: Site, accept_prob: Value) -> None:
        is_fast = site.setting(Setting.FAST_WINDOW) > 0
        with site.code.when(is_fast):
            self.by_axis.learn(site, accept_prob, self._axis.value)
        with site.code.when(~is_fast):
            self.joint.learn(site, accept_prob)
