"""Two kernels that draw their candidates by rejection sampling."""

import math
from dataclasses import dataclass

from pydantic import Field

from mhcli.blocks.block import Block, Computed
from mhcli.blocks.conditional import Space, Visit
from mhcli.blocks.context import Site
from mhcli.errors import RunError
from mhcli.graph.dependencies import reaches_own_row
from mhcli.graph.graph import FAULT_SLOT
from mhcli.graph.nodes import log
from mhcli.jit import random
from mhcli.jit.memory import Vector
from mhcli.jit.values import Value, maximum, where
from mhcli.kernels.base import Kernel, Numeric, Options
from mhcli.kernels.shared.sources import Source, independent_source

MOST_TRIALS = 1_000_000
# Rounding may put the target this far above a c × h that touches it.
_SLACK = 1e-9


class RejectionOptions(Options):
    source: Source = Field(alias="from", description="h: a distribution, a mapping from names to them, or 'prior'.")
    c: Numeric = Field(None, description="c × h is compared with the product of all terms that hold the block.")
    log_c: Numeric = Field(None, description="The log of c, in its place.")


@dataclass
class Trial:
    point: Vector
    density: Value
    # log(target / (c h)).
    excess: Value
    found: Value


class Rejection(Kernel):
    Options = RejectionOptions
    kind: str

    def __init__(self, block: Block, options: RejectionOptions) -> None:
        if (options.c is None) == (options.log_c is None):
            raise block.refuse(f"{self.kind} needs exactly one of c and log_c")
        if block.carry is not None:
            raise block.refuse(f"{self.kind} cannot be the step of a skew move")
        self.block, self.space = block, Space(block, "raw", unsplit_terms=True)
        self.source = independent_source(block, options.source, self.kind)
        name = "log_c" if options.c is None else "c"
        node = block.scalar(getattr(options, name), name)
        if reaches_own_row(block.context.graph, block.table, block.context.graph.in_slots(node)[:, None]):
            raise block.refuse(f"{name} must not depend on the block itself", name)
        if name == "c" and node.is_data and not (node.table > 0).all():
            raise block.refuse("c must be positive", "c")
        self.log_c = Computed(block, log(node) if name == "c" else node)
        message = f"{self.kind} found no candidate in {MOST_TRIALS:,} trials"
        hint = "c × h is far above the target: lower c, or bring 'from' closer to it."
        self._exhausted = block.context.fault(RunError(message, block.place(), hint))

    def excess(self, visit: Visit, log_c: Value, density: Value, point: Vector) -> Value:
        return density - log_c - self.source.at(visit.site).log_density(point)

    def search(self, visit: Visit, log_c: Value) -> Trial:
        """Draw from h until a draw passes with probability target / (c h), and leave the chain there."""
        code, site = visit.code, visit.site
        point, density, excess = code.vector(self.space.size), code.variable(0.0), code.variable(0.0)
        found, trials = code.variable(False), code.variable(0.0)
        with code.while_(lambda: ~found.value & code.state[FAULT_SLOT].eq(0)):
            source = self.source.at(site)
            drawn = source.draw()
            density.value = visit.move(drawn)
            excess.value = density.value - log_c - source.log_density(drawn)
            point.assign(drawn)
            found.value = -random.exponential(code) < excess.value
            trials.value += 1
            self.block.count(site, "nan", density.value.is_nan())
            site.fail(~found.value & (trials.value >= MOST_TRIALS), self._exhausted)
        self.block.count(site, "trials", trials.value)
        return Trial(point, density.value, excess.value, found.value)

    def unreachable(self) -> dict[int, str]:
        return self.source.unreachable()


class AcceptReject(Rejection):
    """Rejection sampling (von Neumann, 1951): exact, independent draws, where c × h is nowhere below the target."""

    kind = "accept_reject"

    def __init__(self, block: Block, options: RejectionOptions) -> None:
        hint = "Use pseudo_rejection, which needs no such bound."
        if block.context.tempered:
            raise block.refuse("accept_reject cannot be tempered: one c does not serve every temperature", hint=hint)
        super().__init__(block, options)
        message = "c × h was seen below the target, so accept_reject's draws would be wrong"
        self._exceeded = block.context.fault(RunError(message, block.place(), f"Raise c. {hint}"))

    def step(self, site: Site) -> None:
        visit = Visit(self.space, site, evaluate=False)
        trial = self.search(visit, self.log_c(site)[0])
        site.fail(trial.excess > _SLACK, self._exceeded)
        visit.settle(trial.found, trial.point, trial.density)


class PseudoRejection(Rejection):
    """Accept-reject Metropolis-Hastings (Tierney, 1994): c × h need not dominate the target."""

    kind = "pseudo_rejection"
    acceptance_range = (0.05, 1.0)

    def step(self, site: Site) -> None:
        visit, log_c = Visit(self.space, site), self.log_c(site)[0]
        excess = self.excess(visit, log_c, visit.density, visit.here)
        trial = self.search(visit, log_c)
        if self.block.stats.log_weight is not None:
            site.code.state[self.block.stats.log_weight] = maximum(trial.excess, 0.0)
        # The candidates' density is proportional to min(target, c h).
        back, forth = visit.density - maximum(excess, 0.0), trial.density - maximum(trial.excess, 0.0)
        visit.decide(trial.point, trial.density, where(trial.found, back - forth, -math.inf))
