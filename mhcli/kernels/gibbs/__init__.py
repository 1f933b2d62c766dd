"""The Gibbs kernel. `rules` finds each conditional's family; `conjugate` and `enumeration` draw from it."""

from collections.abc import Callable

import numpy as np

from mhcli.blocks.block import Block
from mhcli.blocks.conditional import Space, Visit
from mhcli.blocks.context import Site
from mhcli.blocks.location_scale import total
from mhcli.codegen.tables import int_at
from mhcli.graph.stages import join
from mhcli.jit.code import Code
from mhcli.kernels.base import Kernel, Options
from mhcli.kernels.gibbs import conjugate
from mhcli.kernels.gibbs.enumeration import Enumeration
from mhcli.kernels.gibbs.rule import NoRule, Rule
from mhcli.kernels.gibbs.rules import find_rules
from mhcli.kernels.shared.sources import Prior


class PriorDraw(Kernel):
    """An unobserved leaf's conditional is its own distribution."""

    def __init__(self, rule: Rule) -> None:
        self.block, self.space, self.prior = rule.block, Space(rule.block, "raw"), Prior(rule.block)

    def step(self, site: Site) -> None:
        visit = Visit(self.space, site, evaluate=False)
        point = self.prior.draw(site)
        visit.place(point)
        drawn = total(point, abs) < float("inf")
        self.block.count(site, "nan", ~drawn)
        visit.settle(drawn, point, visit.density)


_FAMILIES: dict[str, Callable[[Rule], Kernel]] = {
    "prior": PriorDraw,
    "enumeration": Enumeration,
    "normal": conjugate.NormalConditional,
    "joint normal": conjugate.JointNormalConditional,
    "gamma": conjugate.GammaConditional,
    "beta": conjugate.BetaConditional,
    "dirichlet": conjugate.DirichletConditional,
    "wishart": conjugate.WishartConditional,
}


def _family(rule: Rule) -> str:
    return "joint normal" if rule.family == "normal" and rule.block.size > 1 else rule.family


class Gibbs(Kernel):
    """Gibbs sampling (Geman and Geman, 1984): draws from the full conditional, if that is conjugate or finite."""

    always_accepts = True

    def __init__(self, block: Block, options: Options) -> None:
        if block.carry is not None:
            raise block.refuse("gibbs cannot be the step of a skew move", hint="Use slice.")
        try:
            self.block, self.rules = block, find_rules(block)
        except NoRule as failure:
            raise failure.error() from None
        self.kernels = [_FAMILIES[_family(rule)](rule) for rule in self.rules]

    def sweep(self, code: Code) -> None:
        for kernel in self.kernels:
            kernel.sweep(code)

    def step(self, site: Site) -> None:
        for kernel in self.kernels:
            if np.array_equal(kernel.block.table, self.block.table):
                kernel.step(site)
                continue
            # The rules have regrouped the elements: these are the new units that begin within each old one.
            element, unit = join(self.block.table.ravel(), kernel.block.table[:, 0])
            order = np.lexsort((unit, owner := element // self.block.size))
            starts = np.searchsorted(owner[order], np.arange(self.block.units + 1))
            for position in site.code.loop(*(int_at(site.code, starts, site.unit + k) for k in (0, 1))):
                kernel.step(Site(site.context, site.code, int_at(site.code, unit[order], position)))

    def describe(self) -> str:
        def name(rule: Rule) -> str:
            family = f"inverse {rule.family}" if rule.power < 0 else _family(rule)
            return family + (" by element" if rule.block.units > 1 and rule.block.size == 1 else "")

        return ", ".join(dict.fromkeys(map(name, self.rules)))
