"""What a kernel is, and the Metropolis-Hastings step that most of them share."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import Annotated, Any, ClassVar, Literal, NamedTuple

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, PlainValidator, WithJsonSchema

from mhcli.adaptation.adapter import Adapter, Tuning, learns
from mhcli.arrays import Array
from mhcli.blocks.block import Block
from mhcli.blocks.conditional import Space, View, Visit
from mhcli.blocks.context import Shared, Site
from mhcli.blocks.location_scale import Candidate
from mhcli.blocks.tally import Tally
from mhcli.jit.code import Code
from mhcli.jit.memory import Vector
from mhcli.jit.values import Operand, Value


def _numeric(value: Any) -> Any:
    if isinstance(value, list) and value:
        return [_numeric(each) for each in value]
    if isinstance(value, bool) or not isinstance(value, int | float | str):
        raise ValueError("must be a number, a list or an expression")
    return value


Numeric = Annotated[Any, PlainValidator(_numeric), WithJsonSchema({"type": ["number", "string", "array"]})]


class Options(BaseModel):
    """A kernel's options. Unknown ones are refused."""

    model_config = ConfigDict(extra="forbid", frozen=True, defer_build=True)


class SpaceOptions(Options):
    space: Literal["declared", "unconstrained"] | None = Field(None, description="The coordinates that it acts on.")


class TunedOptions(SpaceOptions):
    adapt: bool | None = Field(None, strict=True, description="Tune during burn-in, from the size that is given.")
    target_acceptance: Numeric = Field(None, description="The acceptance rate that tuning aims for.")

    def is_tuned(self, block: Block, given: bool) -> bool:
        tuned = not given if self.adapt is None else self.adapt
        if not tuned and not given:
            raise block.refuse("with 'adapt: false', the size of the step must be given", "adapt")
        if not tuned and self.target_acceptance is not None:
            message = "target_acceptance has no effect on a size that is given"
            raise block.refuse(message, "target_acceptance", hint="Add 'adapt: true', or leave the size out.")
        return tuned

    def view(self, tuned: bool, wraps: bool = False) -> View:
        return self.space or ("unconstrained" if tuned else "wrapped" if wraps else "declared")

    def target(self, block: Block, default: float) -> float:
        if self.target_acceptance is None:
            return default
        return block.number(self.target_acceptance, "target_acceptance", 0, 1)


class EnergyRecord(NamedTuple):
    """Of a Hamiltonian kernel that sees the whole density."""

    # It holds the energy with which the last path began.
    slot: int
    # The share of the momentum that a path keeps from the last, if any.
    persistence: Shared | None = None


class Kernel:
    """A move of one block that leaves the target invariant.

    `__init__` checks the options and sets aside all the state that the move needs; `step` writes its code.
    """

    Options: ClassVar[type[Options]] = Options
    # Outside this range, the acceptance rate deserves advice.
    acceptance_range: tuple[float, float] | None = None
    # Whether it has nothing to propose from until a burn-in has fitted it.
    needs_burn_in = False
    may_diverge = False
    energy: EnergyRecord | None = None
    # What the warm-up tunes for it, and for any kernel inside it.
    adapters: Sequence[Adapter] = ()
    # The slots outside its block that it moves too.
    carried = np.zeros(0, np.int64)
    # Whether `sweep` makes its own choice of units, so that a block's `order` would have no say.
    picks_its_units = False
    always_accepts = False
    # Of a kernel that picks one of several others for each step.
    component_tally: Tally | None = None

    def __init__(self, block: Block, options: Any) -> None:
        self.block = block

    def step(self, site: Site) -> None:
        raise NotImplementedError

    def sweep(self, code: Code) -> None:
        for unit in self.swept_units(code):
            self.step(Site(self.block.context, code, unit))

    def swept_units(self, code: Code) -> Iterable[Operand]:
        return code.loop(self.block.units) if self.block.units > 1 else [0]

    def unreachable(self) -> dict[int, str]:
        """The slots whose support this kernel alone plainly cannot cover, each with the reason."""
        return {}

    def check(self, states: Array) -> None:
        """Refuse what can be seen only by trying it, at some possible states: an array of slots by points."""

    def frozen_options(self, tuning: Tuning) -> dict[str, Any] | None:
        """The options that fix what tuning has found, or None if none can. An array has a row for each unit."""
        return None if learns(self.adapters) else {}

    def describe(self) -> str:
        """What `mhcli check` says about it, beyond its kind."""
        return ""


class Proposal(Kernel):
    """A kernel that offers a candidate, and leaves the Hastings ratio and the Jacobian to `step`."""

    space: Space
    # Whether q(y | x) = q(x | y), so that neither is needed.
    symmetric = False
    # Whether q does not depend on the block. Its density is then asked for only where the chain stands.
    independent = False
    has_density = True

    def at(self, visit: Visit, point: Vector) -> Candidate:
        """The distribution of the candidate. It is used only while the chain stands at `point`."""
        raise NotImplementedError

    def learn(self, visit: Visit, accept_prob: Value) -> None:
        """Called after each step, with the probability that its candidate had of being accepted."""

    def step(self, site: Site) -> None:
        visit = Visit(self.space, site)
        forward = self.at(visit, visit.here)
        if self.independent:
            back = forward.log_density(visit.here)
            candidate = forward.draw()
            density = visit.move(candidate)
            forth = forward.log_density(candidate)
            self.weigh(visit, density - forth)
            self.learn(visit, visit.decide(candidate, density, back - forth))
            return
        candidate = forward.draw()
        if self.symmetric:
            self.learn(visit, visit.decide(candidate, visit.move(candidate)))
            return
        forth = forward.log_density(candidate)
        density = visit.move(candidate)
        way_back = site.code.variable(-math.inf)
        # Outside the support, the proposal may index past an array's end or hand a user's function nonsense.
        with site.code.when(density > -math.inf):
            way_back.value = self.at(visit, candidate).log_density(visit.here)
        self.learn(visit, visit.decide(candidate, density, way_back.value - forth))

    def weigh(self, visit: Visit, log_weight: Value) -> None:
        if self.block.stats.log_weight is not None:
            visit.code.state[self.block.stats.log_weight] = log_weight
