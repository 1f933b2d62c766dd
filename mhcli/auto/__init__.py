"""Choosing blocks and kernels from a model's structure, wherever a spec leaves them to `auto`."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from mhcli.arrays import Array
from mhcli.blocks.block import Block
from mhcli.errors import InputError, Place
from mhcli.kernels.registry import RawProposal, kind_of
from mhcli.model.model import Model
from mhcli.model.selection import describe
from mhcli.sampling.assessment import Assessment
from mhcli.sampling.engine import Engine
from mhcli.sampling.sampler import Sampler
from mhcli.sampling.scheme import Schemes
from mhcli.sampling.state import Standing
from mhcli.sampling.warmup import Referee, Warmup
from mhcli.spec import BlockSpec, LoadedSpec

if TYPE_CHECKING:
    from mhcli.auto.race import Race


def build_sampler(loaded: LoadedSpec, allow_code: bool = False) -> Sampler:
    """The sampler that a spec asks for."""
    return Sampler(Model(loaded, allow_code), AutoSchemes)


class AutoSchemes(Schemes, Referee):
    """A spec that names its kernels never imports the race."""

    race: "Race | None" = None

    def resolved(self, spec: BlockSpec, blocks: list[Block]) -> BlockSpec:
        if not _is_auto(spec.proposal, blocks[0].place()):
            return spec
        from mhcli.auto.sweeps import kernel_for

        return spec.model_copy(update={"proposal": kernel_for(blocks)})

    def plan(self, rest: Array) -> None:
        model, spec = self.model, self.model.loaded.spec
        self.is_auto = bool(len(rest)) and _is_auto(spec.proposal, model.loaded.place("proposal"))
        if not self.is_auto:
            super().plan(rest)
            return
        from mhcli.auto.leaves import marginalised, unobserved_leaves
        from mhcli.auto.race import Race
        from mhcli.auto.structure import Structure

        if (leaves := unobserved_leaves(self.context, rest)).size:
            # The spec's own blocks mean what they say, and so must see the whole model.
            if not self.own and spec.scan == "systematic":
                self.model, model = marginalised(model, leaves)
            self.last = self.built([{"update": describe(model, leaves), "proposal": "gibbs"}], model)
        seen = leaves if self.model is model else leaves[:0]
        self.race = Race(self, Structure(self.context, self.model, rest[~np.isin(rest, leaves)], seen, not self.own))

    def replay(self, standings: Sequence[Standing]) -> None:
        if self.race is not None:
            self.race.replay(standings)

    def begin(self, warmup: Warmup) -> None:
        if self.race is not None:
            self.race.begin(warmup)

    def drops(self, warmup: Warmup) -> bool:
        return self.race is not None and self.race.drops(warmup.progress)

    def judge(self, warmup: Warmup, engine: Engine, seen: Assessment) -> None:
        assert self.race is not None
        self.race.judge(warmup, engine, seen)


def _is_auto(proposal: RawProposal, place: Place) -> bool:
    if kind_of(proposal, place) != "auto":
        return False
    if not isinstance(proposal, str) and (extra := [key for key in proposal if key != "kind"]):
        raise InputError(f"auto has no option '{extra[0]}'", place, "Name a kernel that has.")
    return True
