"""The schemes that `auto` tries, in order of promise. Each is a list of blocks that a user could have written."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from mhcli.arrays import Array
from mhcli.kernels.block import Block, Ledger
from mhcli.kernels.conjugacy import NoRule, Rule, find_rules, has_nothing_below, is_separable, support_sizes
from mhcli.kernels.context import Context
from mhcli.kernels.selection import Selection, describe
from mhcli.model.emit.sweeps import sweep_cost
from mhcli.model.language.items import Scope
from mhcli.model.reach import touched_by
from mhcli.model.stages import Opaque
from mhcli.sampling.funnels import skew_blocks

Scheme = list[dict[str, Any]]
# Sizes of a block: up to which a fitted proposal is tried first, or at all; and a slice or a walk is good enough.
_NEAR_NORMAL, _MAYBE_NORMAL, _SMALL, _WALKABLE = 10, 40, 8, 100
_ENUMERATED = 2000


def _rules(block: Block) -> list[Rule] | None:
    try:
        rules = find_rules(block)
    except NoRule:
        return None
    sizes = [support_sizes(rule.block) for rule in rules if rule.family == "enumeration"]
    return None if any(each[np.isfinite(each)].max(initial=0) > _ENUMERATED for each in sizes) else rules


def _is_smooth(block: Block) -> bool:
    model = block.model
    touched = touched_by(model.graph, model.steps, block.table.reshape(1, -1)).changed
    calls = (stage for stage in model.live if isinstance(stage, Opaque) and stage.function)
    return not model.is_discrete(block.table).any() and not any(touched[stage.out].any() for stage in calls)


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
    if all(block.size <= _SMALL for block in blocks):
        return "slice"
    return "nuts" if all(map(_is_smooth, blocks)) else "random_walk"


class Planner:
    def __init__(self, context: Context, table: Array) -> None:
        self.context, self.model = context, context.model
        chosen = np.zeros(len(self.model.declared_by), bool)
        chosen[table] = True
        tables = [each.free.ravel()[chosen[each.free.ravel()]] for each in self.model.variables.values()]
        self.continuous: list[Array] = []
        # Discrete variables, and those with nothing below them, are treated alike in every scheme.
        self.fixed: Scheme = []
        self._has_discrete = False
        for own in tables:
            discrete = self.model.is_discrete(own)
            for part in (own[discrete], own[~discrete]):
                if part.size:
                    self._classify(part)
        self.all = np.concatenate([np.zeros(0, np.int64), *self.continuous])
        movable = np.zeros(len(chosen), bool)
        movable[self.all] = True
        self.skews = skew_blocks(self.model, movable)

    def _block(self, table: Array) -> Block:
        return Block(
            self.context, Selection(table[None], Scope(), False), np.arange(table.size)[None], ("proposal",), Ledger({})
        )

    def _written(self, table: Array, proposal: str, **options: Any) -> dict[str, Any]:
        return {"update": describe(self.model, table), "proposal": proposal, **options}

    def _classify(self, table: Array) -> None:
        block = self._block(table)
        if has_nothing_below(block):
            self.fixed.append(self._written(table, "gibbs"))
        elif not self.model.is_discrete(table[0]):
            self.continuous.append(table)
        else:
            self._has_discrete = True
            walk = self._written(table, "random_walk", each=table.size > 1, repeat=3)
            self.fixed.append(self._written(table, "gibbs") if _rules(block) else walk)

    @cached_property
    def _conjugate(self) -> list[list[Rule] | None]:
        return [_rules(self._block(table)) for table in self.continuous]

    def _is_local(self, table: Array) -> bool:
        """Whether a pass over the elements costs little more than one evaluation for them all."""
        apart, together = (
            touched_by(self.model.graph, self.model.steps, table.reshape(shape)) for shape in ((-1, 1), (1, -1))
        )
        return sweep_cost(apart) * table.size <= 8 * sweep_cost(together) + 100 * table.size

    def _is_tied(self, table: Array) -> bool:
        return any(factor.distribution and factor.distribution.structure for factor in self.model.priors_of(table))

    def _sweep(self, large: str | None = None) -> Scheme:
        """A variable at a time, but for small ones that share terms. `large` is the kernel for the big ones."""
        scheme: Scheme = []
        normal, small, big = [], [], []
        for table, rules in zip(self.continuous, self._conjugate, strict=True):
            joint = (
                rules is not None
                and len(rules) == 1
                and (rules[0].block.units == 1 or is_separable(self._block(table)))
            )
            if rules and rules[0].family == "normal" and rules[0].block.units == 1 and len(rules) == 1:
                normal.append(table)
            elif rules and (joint or large is None or table.size <= _SMALL):
                scheme.append(self._written(table, "gibbs"))
            elif table.size <= _SMALL and (table.size <= 2 or not self._is_local(table)):
                small.append(table)
            elif large is None and (
                self._is_local(table) or self._is_tied(table) or not _is_smooth(self._block(table))
            ):
                scheme.append(self._written(table, "slice", each=True))
            else:
                big.append(table)
        if big:
            scheme.insert(0, self._written(np.concatenate(big), large or "hmc"))
        together = _rules(self._block(np.concatenate(normal))) if len(normal) > 1 else None
        scheme += [self._written(table, "gibbs") for table in ([np.concatenate(normal)] if together else normal)]
        scheme += [self._written(table, "slice") for table in self._linked(small)]
        return scheme + self.skews

    def _linked(self, tables: list[Array]) -> list[Array]:
        """Join the variables that share a statement, as they may be correlated."""
        groups: list[tuple[set[int | None], Array]] = []
        for table in tables:
            factors = {term.factor for term in touched_by(self.model.graph, self.model.steps, table[None]).terms}
            for other in [each for each in groups if each[0] & factors]:
                if table.size + other[1].size <= 2 * _SMALL:
                    groups = [each for each in groups if each is not other]
                    factors, table = factors | other[0], np.concatenate([other[1], table])
            groups.append((factors, table))
        return [table for _, table in groups]

    def schemes(self, may_fit: bool) -> Iterator[Scheme]:
        """A fitted proposal is offered only with `may_fit`: it needs a long burn-in, and a trial."""
        seen: list[Scheme] = []
        for scheme in self._ranked() if self.all.size else [[]]:
            if scheme not in seen and (may_fit or all(block["proposal"] != "independence" for block in scheme)):
                seen.append(scheme)
                yield self.fixed + scheme

    def _ranked(self) -> Iterator[Scheme]:
        size, smooth = self.all.size, _is_smooth(self._block(self.all))
        plain = not self.skews and not self._has_discrete

        def joint(kind: str) -> Scheme:
            return [self._written(self.all, kind), *self.skews]

        if plain and size <= _NEAR_NORMAL:
            yield joint("independence")
        if not plain or not smooth or all(self._conjugate):
            yield self._sweep()
        if smooth:
            if self.skews:
                yield self._sweep("hmc")
            yield joint("hmc")
        if plain and size <= _MAYBE_NORMAL:
            yield joint("independence")
        yield self._sweep()
        if smooth:
            yield joint("nuts")
        if size <= (_NEAR_NORMAL if smooth else _WALKABLE):
            yield joint("random_walk")
