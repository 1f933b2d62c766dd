"""Choosing blocks and kernels from a model's structure, wherever a spec leaves them to `auto`."""

from collections.abc import Iterator

import numpy as np

from mhcli.arrays import Array
from mhcli.blocks.block import Block
from mhcli.errors import InputError, Place
from mhcli.kernels.registry import RawProposal, kind_of
from mhcli.model.model import Model
from mhcli.model.selection import describe
from mhcli.sampling.sampler import Sampler
from mhcli.sampling.scheme import Scheme, Schemes
from mhcli.spec import BlockSpec, LoadedSpec

_FITTING_BURN_IN = 10_000


def build_sampler(loaded: LoadedSpec, allow_code: bool = False) -> Sampler:
    """The sampler that a spec asks for."""
    return Sampler(Model(loaded, allow_code), AutoSchemes)


class AutoSchemes(Schemes):
    def resolved(self, spec: BlockSpec, blocks: list[Block]) -> BlockSpec:
        if not _is_auto(spec.proposal, blocks[0].place()):
            return spec
        from mhcli.auto.planner import kernel_for

        return spec.model_copy(update={"proposal": kernel_for(blocks)})

    def plan(self, rest: Array) -> Iterator[Scheme]:
        model, spec = self.model, self.model.loaded.spec
        self.is_auto = bool(len(rest)) and _is_auto(spec.proposal, model.loaded.place("proposal"))
        if not self.is_auto:
            return super().plan(rest)
        from mhcli.auto.planner import Planner
        from mhcli.auto.structure import marginalised, unobserved_leaves

        if (leaves := unobserved_leaves(self.context, rest)).size:
            # The spec's own blocks mean what they say, and so must see the whole model.
            if not self.own and spec.scan == "systematic":
                self.model, model = marginalised(model, leaves)
            self.last = self.built([{"update": describe(model, leaves), "proposal": "gibbs"}], model)
        seen = leaves if self.model is model else leaves[:0]
        planner = Planner(self.context, self.model, rest[~np.isin(rest, leaves)], seen, lambda: self.diverged)
        if spec.burn_in == "auto" and not self.own:
            self.approach = self.built(planner.approach(), self.model)
        return planner.schemes(may_fit=spec.burn_in == "auto" or spec.burn_in >= _FITTING_BURN_IN)


def _is_auto(proposal: RawProposal, place: Place) -> bool:
    if kind_of(proposal, place) != "auto":
        return False
    if not isinstance(proposal, str) and (extra := [key for key in proposal if key != "kind"]):
        raise InputError(f"auto has no option '{extra[0]}'", place, "Name a kernel that has.")
    return True
