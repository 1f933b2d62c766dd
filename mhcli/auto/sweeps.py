"""Schemes that take a variable at a time: by its exact conditional where it has one, and else by a slice or a walk."""

from typing import Any

import numpy as np

from mhcli.arrays import Array
from mhcli.auto.blocks import cost_of, is_smooth, joint_block, written
from mhcli.blocks.block import Block
from mhcli.blocks.context import Context
from mhcli.graph.dependencies import touched_by
from mhcli.kernels.gibbs.rule import NoRule, Rule
from mhcli.kernels.gibbs.rules import find_rules, is_separable, support_sizes
from mhcli.model.model import Model
from mhcli.sampling.scheme import Scheme

# The most parameters of a slice, of a joint normal draw that is worth its factorisation, and the most values to try.
SLICED, _DRAWN_JOINTLY, _ENUMERATED = 8, 40, 2000


def _rules(block: Block) -> list[Rule] | None:
    try:
        rules = find_rules(block)
    except NoRule:
        return None
    sizes = [support_sizes(rule.block) for rule in rules if rule.family == "enumeration"]
    return None if any(each[np.isfinite(each)].max(initial=0) > _ENUMERATED for each in sizes) else rules


def kernel_for(blocks: list[Block]) -> str:
    """For a block whose members the user has chosen, and so only needs a kernel."""
    discrete = [block.model.is_discrete(block.table) for block in blocks]
    found = [_rules(block) for block in blocks]
    if all(
        rules and (flags.all() or rules[0].block.size == block.size or is_separable(block))
        for block, rules, flags in zip(blocks, found, discrete, strict=True)
    ):
        return "gibbs"
    if any(flags.any() for flags in discrete):
        return "random_walk"
    if all(block.size <= SLICED for block in blocks):
        return "slice"
    return "nuts" if all(map(is_smooth, blocks)) else "random_walk"


class Sweeps:
    def __init__(self, context: Context, model: Model) -> None:
        self.context, self.model = context, model
        self._rules: dict[bytes, list[Rule] | None] = {}

    def _block(self, table: Array) -> Block:
        return joint_block(self.context, self.model, table)

    def discrete(self, table: Array) -> dict[str, Any]:
        if self._conjugate(table):
            return written(self.model, table, "gibbs")
        return written(self.model, table, "random_walk", each=table.size > 1, repeat=3)

    def _conjugate(self, table: Array) -> list[Rule] | None:
        if table.tobytes() not in self._rules:
            self._rules[table.tobytes()] = _rules(self._block(table))
        return self._rules[table.tobytes()]

    def is_local(self, table: Array) -> bool:
        """Whether a pass over the elements costs little more than one evaluation for them all."""
        return (
            cost_of(self.model, table[:, None]) * table.size <= 8 * cost_of(self.model, table[None]) + 100 * table.size
        )

    def _is_tied(self, table: Array) -> bool:
        return any(factor.structure for factor in self.model.priors_of(table))

    def continuous(self, tables: list[Array]) -> Scheme:
        """A variable at a time, but for small ones that share terms."""
        scheme: Scheme = []
        normal, small, big = [], [], []
        for table in tables:
            rules = self._conjugate(table)
            if rules and len(rules) == 1 and rules[0].family == "normal" and rules[0].block.units == 1:
                normal.append(table)
            elif rules:
                scheme.append(written(self.model, table, "gibbs"))
            elif table.size <= SLICED and (table.size <= 2 or not self.is_local(table)):
                small.append(table)
            elif self.is_local(table) or self._is_tied(table) or not is_smooth(self._block(table)):
                scheme.append(written(self.model, table, "slice", each=True))
            else:
                big.append(table)
        if big:
            scheme.insert(0, written(self.model, np.concatenate(big), "hmc"))
        if len(normal) > 1 and len(self._conjugate(np.concatenate(normal)) or ()) == 1:
            normal = [np.concatenate(normal)]
        scheme += [written(self.model, table, "gibbs") for table in normal]
        return scheme + [written(self.model, table, "slice") for table in self._linked(small)]

    def _linked(self, tables: list[Array]) -> list[Array]:
        """Join the variables that share a statement, as they may be correlated."""
        groups: list[tuple[set[int | None], Array]] = []
        for table in tables:
            factors = {term.factor for term in touched_by(self.model.graph, self.model.steps, table[None]).terms}
            for other in [each for each in groups if each[0] & factors]:
                if table.size + other[1].size <= 2 * SLICED:
                    groups = [each for each in groups if each is not other]
                    factors, table = factors | other[0], np.concatenate([other[1], table])
            groups.append((factors, table))
        return [table for _, table in groups]

    def is_drawn_jointly(self, table: Array) -> bool:
        rules = self._conjugate(table)
        if not rules:
            return False
        return table.size == 1 or 1 < rules[0].block.size <= _DRAWN_JOINTLY or is_separable(self._block(table))
