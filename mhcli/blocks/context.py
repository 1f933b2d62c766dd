"""What all the kernels of a sampler share: the model, and room for their own state."""

import copy
import math
from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from mhcli.arrays import Array, Shape
from mhcli.codegen.passes import Linkage, Pass
from mhcli.codegen.tables import int_at
from mhcli.errors import MhcliError
from mhcli.graph.dependencies import Sweep
from mhcli.graph.graph import FAULT_SLOT
from mhcli.jit.code import Code
from mhcli.jit.memory import Vector
from mhcli.jit.values import Operand, Value, where
from mhcli.model.model import Model


class Setting(IntEnum):
    """The first entries of the `shared` buffer, which is the same for all chains at one temperature."""

    # How fast step sizes follow the acceptance. It is 0 once they are frozen.
    ADAPTATION_RATE = 0
    # Whether the warm-up is in its fast windows, which look for the mass and its scales.
    FAST_WINDOW = 1
    CALIBRATING = 2
    INVERSE_TEMPERATURE = 3
    # Seeds the choices that all chains make alike.
    KEY = 4


class DensityCache:
    """Whose stored density and gradient are those of the chain's state. It is the same in all lanes."""

    def __init__(self, slot: int) -> None:
        self._slot, self._owners = slot, 0

    def new_owner(self, has_logp: bool) -> int:
        """`has_logp` says that `Context.logp` is up to date whenever this one owns the cache."""
        self._owners += 1
        return self._owners if has_logp else -self._owners

    def owner(self, state: Vector) -> Value:
        return state[self._slot].lane(0)

    def claim(self, state: Vector, owner: int) -> None:
        state[self._slot] = owner

    def invalidate(self, state: Vector | Array) -> None:
        """For whatever moves a chain or changes its target without claiming it. An array has the slots last."""
        if isinstance(state, Vector):
            state.disposable()[self._slot] = 0.0
        else:
            state[..., self._slot] = 0.0


class Context:
    def __init__(self, model: Model, tempered: bool = False) -> None:
        self.model, self.graph, self.tempered = model, model.graph, tempered
        self.shared_defaults: list[Array] = [np.array([0.0, 0.0, 0.0, 1.0, 0.0])]
        self.slot_defaults: list[tuple[Array, Array | float]] = []
        self.linkage = Linkage(0, 0)
        owner, self.logp, self.likelihood, self.iteration, self.divergent = self.graph.allocate((5,)).tolist()
        # Under a scan that is random, the slot that says whether the block being called is this chain's turn.
        self.is_due = None if model.loaded.spec.scan == "systematic" else int(self.graph.allocate(()))
        self.cache = DensityCache(owner)
        # Slots that say whether a kernel's auxiliary variables, such as a momentum, still belong to the chain's state.
        self._remembered: list[Array] = []

    def with_temperatures(self) -> "Context":
        """The same, for kernels that heed `Setting.INVERSE_TEMPERATURE`."""
        tempered = copy.copy(self)
        tempered.tempered = True
        return tempered

    def memory_flags(self, units: int) -> Array:
        """For each unit, a slot that `forget` sets to 0."""
        self._remembered.append(flags := self.slots((units,)))
        return flags

    def forget(self, values: Array) -> None:
        """For whatever moves chains from outside, copies them or changes their target. The slots are the last axis."""
        self.cache.invalidate(values)
        for flags in self._remembered:
            values[..., flags] = 0.0

    def slots(self, shape: Shape, initial: Array | float = 0.0) -> Array:
        """State that each chain has for itself."""
        table = self.graph.allocate(shape)
        self.slot_defaults.append((table, initial))
        return table

    def shared(self, initial: Array) -> "Shared":
        """State that tuning sets for all chains. Its first axis is the unit."""
        start = sum(part.size for part in self.shared_defaults)
        self.shared_defaults.append(np.asarray(initial, np.float64).ravel())
        return Shared(start, np.shape(initial))

    def fault(self, error: MhcliError) -> float:
        """A code for `Site.fail`."""
        return float(self.graph.fault_code(lambda _: error))

    def common_uniform(self, code: Code, salt: Operand = 0) -> Value:
        """A number in [0, 1) that is the same for all chains: SplitMix64 of the seed, the iteration and a salt."""
        word = code.shared[Setting.KEY].to("int") + code.state[self.iteration].lane(0).to("int") * 0x9E3779B97F4A7C15
        word += code.value(salt, "int") * 0xD1B54A32D192ED03
        word = (word ^ (word >> 30)) * 0xBF58476D1CE4E5B9
        word = (word ^ (word >> 27)) * 0x94D049BB133111EB
        return ((word ^ (word >> 31)) >> 11).to("real") * 2.0**-53


@dataclass(frozen=True)
class Shared:
    start: int
    shape: Shape

    def view(self, buffer: Array) -> Array:
        return buffer[self.start : self.start + math.prod(self.shape)].reshape(self.shape)

    def of(self, site: "Site") -> Vector:
        size = math.prod(self.shape[1:])
        return site.code.shared.part(self.start + site.unit * size, size)


@dataclass(frozen=True)
class Site:
    """One unit of a block, at a point in the code. Under a random `order`, each lane has a unit of its own."""

    context: Context
    code: Code
    unit: Operand

    def setting(self, name: Setting) -> Value:
        return self.code.shared[name]

    def slot(self, table: Array, index: Operand = 0) -> Operand:
        """The address of one element of this unit's row of a table."""
        return int_at(self.code, table, self.unit * (table.size // len(table)) + index)

    def load(self, table: Array) -> Vector:
        return self.code.vector(table.size // len(table)).fill(lambda i: self.code.state[self.slot(table, i)])

    def store(self, table: Array, values: Vector) -> None:
        for i in self.code.each(values.size):
            self.code.state[self.slot(table, i)] = values[i]

    def run(self, sweep: Sweep) -> Pass:
        inverse_temperature = self.setting(Setting.INVERSE_TEMPERATURE) if self.context.tempered else 1.0
        return Pass(self.code, self.context.linkage, sweep, self.unit if sweep.units > 1 else 0, inverse_temperature)

    def fail(self, condition: Value, fault: float) -> None:
        """End the run with an error, once this chunk of it is over."""
        known = self.code.state[FAULT_SLOT]
        self.code.state[FAULT_SLOT] = where(condition & known.eq(0), fault, known)
