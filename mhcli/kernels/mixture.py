import math
from functools import reduce
from typing import Any, Literal

import numpy as np
from pydantic import Field

from mhcli.adaptation.adapter import Tuning, learns
from mhcli.arrays import Array
from mhcli.blocks.block import Block, Computed
from mhcli.blocks.conditional import Space, Visit
from mhcli.blocks.context import Setting, Site
from mhcli.blocks.tally import Tally
from mhcli.graph import tensors
from mhcli.jit import maths, random
from mhcli.jit.memory import Vector
from mhcli.jit.values import Value
from mhcli.kernels import registry
from mhcli.kernels.base import Kernel, Options, Proposal
from mhcli.kernels.frozen import frozen_proposal


class MixtureOptions(Options):
    of: list[str | dict[str, Any]] = Field(min_length=1, description="Proposals, each with a 'weight' (1 if left out).")
    ratio: Literal["component", "marginal"] = Field(
        "component", description="Judge a candidate by the proposal that made it, or by the whole mixture's density."
    )


class Mixture(Kernel):
    """A mixture of kernels (Tierney, 1994): each step picks one at random."""

    Options = MixtureOptions

    def __init__(self, block: Block, options: MixtureOptions) -> None:
        self.block, self._written, weights = block, options.of, []
        self.kernels: list[Kernel] = []
        for i, raw in enumerate(options.of):
            proposal = dict(raw) if isinstance(raw, dict) else {"kind": raw}
            weight = block.scalar(proposal.pop("weight", 1), "of", i, "weight")
            if weight.is_data and not (weight.table > 0).all():
                raise block.refuse("a weight must be positive", "of", i, "weight")
            weights.append(weight)
            self.kernels.append(registry.build(block, proposal, "of", i))
        self.kinds = [registry.kind_of(raw, block.place()) for raw in options.of]
        self.carried = np.concatenate([kernel.carried for kernel in self.kernels])
        for i, weight in enumerate(weights):
            if block.depends_on_itself(weight) or block.context.graph.depends_on(weight, self.carried):
                message = "a weight that depends on what the block moves would not leave the target invariant"
                raise block.refuse(message, "of", i, "weight")
        self.weights = Computed(block, tensors.stack(block.context.graph, weights))
        self.needs_burn_in = any(kernel.needs_burn_in for kernel in self.kernels)
        self.may_diverge = any(kernel.may_diverge for kernel in self.kernels)
        self.adapters = [adapter for kernel in self.kernels for adapter in kernel.adapters]
        self.marginal = _Marginal(block, self.kernels) if options.ratio == "marginal" else None
        self.component_tally = self._tally = Tally(block, len(self.kernels))

    def step(self, site: Site) -> None:
        code, weights = site.code, self.weights(site)
        ends = [code.real(0.0)]
        for i in range(len(self.kernels)):
            ends.append(ends[-1] + weights[i])
        at = random.uniform(code) * ends[-1]
        chosen = [(at >= ends[i]) & (at < ends[i + 1]) for i in range(len(self.kernels))]
        with self._tally.counting(code, sum((at >= end).to("int") for end in ends[1:-1])):
            self._step(site, weights, chosen)

    def _step(self, site: Site, weights: Vector, chosen: list[Value]) -> None:
        code = site.code
        # While anything is being tuned, each proposal must answer for itself.
        apart = code.value(True) if self.marginal is None else site.setting(Setting.ADAPTATION_RATE) > 0
        if self.marginal is None or self.adapters:
            with code.when(apart):
                for kernel, lanes in zip(self.kernels, chosen, strict=True):
                    with code.when(lanes):
                        kernel.step(site)
        if self.marginal is not None:
            with code.when(~apart | (not self.adapters)):
                self.marginal.step(site, weights, chosen)

    def frozen_options(self, tuning: Tuning) -> dict[str, Any] | None:
        if not learns(self.adapters):
            return {}
        found = [frozen_proposal(*pair, tuning) for pair in zip(self.kernels, self._written, strict=True)]
        return None if None in found else {"of": found}

    def unreachable(self) -> dict[int, str]:
        each = [kernel.unreachable() for kernel in self.kernels]
        return {slot: reason for slot, reason in each[0].items() if all(other.get(slot) == reason for other in each)}

    def check(self, states: Array) -> None:
        for kernel in self.kernels:
            kernel.check(states)

    def describe(self) -> str:
        return f"of {', '.join(self.kinds)}" + (", by the marginal ratio" if self.marginal else "")


class _Marginal:
    """The Hastings ratio of the mixture's own density, in the variables as declared."""

    def __init__(self, block: Block, kernels: list[Kernel]) -> None:
        self.proposals = [kernel for kernel in kernels if isinstance(kernel, Proposal) and kernel.has_density]
        if len(self.proposals) < len(kernels) or block.carry is not None:
            message = "'ratio: marginal' needs proposals that all have a density, outside any skew move"
            raise block.refuse(message, "ratio", hint="Use 'ratio: component'.")
        if any(each.space.view == "wrapped" for each in self.proposals):
            message = "'ratio: marginal' has no density for steps that go round a circle"
            raise block.refuse(message, "ratio", hint="Use 'ratio: component', or give the steps 'space: declared'.")
        self.raw = Space(block, "raw")
        self.jacobians = [
            Computed(block, each.space.coordinates.log_jacobian.with_shape((block.units,))) for each in self.proposals
        ]

    def step(self, site: Site, weights: Vector, chosen: list[Value]) -> None:
        code = site.code
        visits = [Visit(each.space, site, evaluate=False) for each in self.proposals]
        raw = Visit(self.raw, site, cached=False)
        candidate, valid = raw.here.copy(), code.variable(True)
        for proposal, visit, lanes in zip(self.proposals, visits, chosen, strict=True):
            with code.when(lanes):
                if visit.space.with_gradient:
                    visit.move(visit.here)
                valid.value = visit.move(proposal.at(visit, visit.here).draw()) > -math.inf
                candidate.assign(self.raw.read(site))
        correction = code.variable(-math.inf)
        with code.when(valid.value):
            correction.value = self._log_ratio(raw, visits, candidate, weights)
        raw.decide(candidate, raw.move(candidate), correction.value)

    def _log_ratio(self, raw: Visit, visits: list[Visit], candidate: Vector, weights: Vector) -> Value:
        """Each proposal's density of the way back and of the way there, from its own coordinates to the declared."""
        raw.place(candidate)
        theres, back, forth = [visit.space.read(raw.site) for visit in visits], [], []
        for k, (proposal, visit, there) in enumerate(zip(self.proposals, visits, theres, strict=True)):
            densities, jacobians = [], []
            for declared, own, other in ((raw.here, visit.here, there), (candidate, there, visit.here)):
                raw.place(declared)
                jacobians.append(self.jacobians[k](raw.site)[0])
                if visit.space.with_gradient:
                    visit.move(own)
                densities.append(proposal.at(visit, own).log_density(own if proposal.independent else other))
            to_here, to_there = densities if proposal.independent else densities[::-1]
            back.append(maths.log(weights[k]) + to_here - jacobians[0])
            forth.append(maths.log(weights[k]) + to_there - jacobians[1])
        return reduce(maths.logaddexp, back) - reduce(maths.logaddexp, forth)
