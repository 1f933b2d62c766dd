"""The schemes that `auto` tries, in order of promise. Each is a list of blocks that a user could have written."""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import numpy as np

from mhcli.arrays import Array
from mhcli.auto.structure import by_variable, hierarchies, is_smooth, joint_block, latent_among
from mhcli.blocks.block import Block
from mhcli.blocks.context import Context
from mhcli.codegen.passes import sweep_cost
from mhcli.graph.dependencies import touched_by
from mhcli.kernels.gibbs.rule import NoRule, Rule
from mhcli.kernels.gibbs.rules import find_rules, is_separable, support_sizes
from mhcli.kernels.shared.hamiltonian import PATIENCE
from mhcli.model.model import Model
from mhcli.model.selection import describe
from mhcli.sampling.scheme import Scheme, is_fitted

# Sizes of a block: up to which a fitted proposal is tried first, or at all; and a slice or a walk is good enough.
_NEAR_NORMAL, _MAYBE_NORMAL, _SMALL, _WALKABLE = 20, 40, 8, 100
# How many parameters a fit beside latent values takes, or a walk where there is a gradient.
_FEW = 10
# An approach repays its compiling from this many multiply-adds an evaluation, if a pass costs at most so many of those.
_COSTLY, _MOST_EVALUATIONS = 1e5, 30
_ENUMERATED = 2000
# The target acceptance for another try after divergences. They come in bursts, so a trial would pass a milder one.
_CAUTIOUS = 0.99
_FITTED = {"kind": "independence", "antithetic": True}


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
    if all(block.size <= _SMALL for block in blocks):
        return "slice"
    return "nuts" if all(map(is_smooth, blocks)) else "random_walk"


class Planner:
    def __init__(
        self, context: Context, model: Model, table: Array, leaves: Array, diverged: Callable[[], bool]
    ) -> None:
        """`leaves` have their own block, but may hold others in place. `diverged` is about the last scheme tried."""
        self.context, self.model, self._diverged = context, model, diverged
        self._rules: dict[bytes, list[Rule] | None] = {}
        self.discrete, self.continuous = by_variable(model, table)
        # These blocks are the same in every scheme.
        self.fixed = self._discrete_blocks(np.concatenate([table, leaves]))
        self.all = np.concatenate([table[:0], *self.continuous])
        self.hierarchies = hierarchies(self.model, self.all) if self.all.size else []
        self.skews = [block for each in self.hierarchies for block in each.skew(self.model)]

    @cached_property
    def _smooth(self) -> bool:
        return is_smooth(self._block(self.all))

    def _block(self, table: Array) -> Block:
        return joint_block(self.context, self.model, table)

    def _written(self, table: Array, proposal: str | dict[str, Any], **options: Any) -> dict[str, Any]:
        return {"update": describe(self.model, table), "proposal": proposal, **options}

    def _discrete_blocks(self, table: Array) -> Scheme:
        if not table.size or not self.model.is_discrete(table).any():
            return []
        from mhcli.auto.ties import joint_moves

        together, bound = joint_moves(self.context, self.model, table)
        alone = [part for own in self.discrete if (part := own[~np.isin(own, bound)]).size]
        return [*map(self._counted, alone), *together]

    def _counted(self, table: Array) -> dict[str, Any]:
        if self._conjugate(table):
            return self._written(table, "gibbs")
        return self._written(table, "random_walk", each=table.size > 1, repeat=3)

    def _conjugate(self, table: Array) -> list[Rule] | None:
        if table.tobytes() not in self._rules:
            self._rules[table.tobytes()] = _rules(self._block(table))
        return self._rules[table.tobytes()]

    def _is_local(self, table: Array) -> bool:
        """Whether a pass over the elements costs little more than one evaluation for them all."""
        return self._cost(table[:, None]) * table.size <= 8 * self._cost(table[None]) + 100 * table.size

    def _cost(self, units: Array) -> float:
        """Of an evaluation for one of these rows."""
        return sweep_cost(touched_by(self.model.graph, self.model.steps, units))

    def _is_tied(self, table: Array) -> bool:
        return any(factor.structure for factor in self.model.priors_of(table))

    def _sweep(self, tables: list[Array] | None = None) -> Scheme:
        """A variable at a time, but for small ones that share terms."""
        scheme: Scheme = []
        normal, small, big = [], [], []
        for table in self.continuous if tables is None else tables:
            rules = self._conjugate(table)
            if rules and len(rules) == 1 and rules[0].family == "normal" and rules[0].block.units == 1:
                normal.append(table)
            elif rules:
                scheme.append(self._written(table, "gibbs"))
            elif table.size <= _SMALL and (table.size <= 2 or not self._is_local(table)):
                small.append(table)
            elif self._is_local(table) or self._is_tied(table) or not is_smooth(self._block(table)):
                scheme.append(self._written(table, "slice", each=True))
            else:
                big.append(table)
        if big:
            scheme.insert(0, self._written(np.concatenate(big), "hmc"))
        if len(normal) > 1 and len(self._conjugate(np.concatenate(normal)) or ()) == 1:
            normal = [np.concatenate(normal)]
        scheme += [self._written(table, "gibbs") for table in normal]
        return scheme + [self._written(table, "slice") for table in self._linked(small)]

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
            if scheme not in seen and (may_fit or not any(is_fitted(block["proposal"]) for block in scheme)):
                seen.append(scheme)
                yield self.fixed + scheme

    def approach(self) -> Scheme:
        """Untuned steps that bring the chains near the mass. Far from it, gradients' paths are long and gain little."""
        if self.discrete or not (self.hierarchies or self.all.size > _NEAR_NORMAL):
            return []
        if (joint_cost := self._cost(self.all[None])) < _COSTLY or not self._smooth:
            return []
        if sum(self._cost(table[:, None]) * table.size for table in self.continuous) > _MOST_EVALUATIONS * joint_cost:
            return []
        return [self._written(self.all, {"kind": "slice", "width": 2, "space": "unconstrained"}, each=True)]

    def _ranked(self) -> Iterator[Scheme]:
        size, smooth = self.all.size, self._smooth
        plain = not self.hierarchies and not self.discrete
        if plain and size <= _NEAR_NORMAL:
            yield [self._written(self.all, _FITTED)]
        suits_a_sweep = not smooth or self.discrete or self._suits_a_sweep()
        if smooth and not self.discrete and (self.hierarchies or not suits_a_sweep):
            yield from self._collapsed()
        if suits_a_sweep:
            yield self._sweep() + self.skews
        if sum(map(len, self.discrete)) > _NEAR_NORMAL and size <= _SMALL:
            # The discrete blocks are then what holds the chains back, and no scheme changes them.
            yield self._sweep()
            return
        if smooth:
            yield from self._with_gradients("hmc")
        if plain and size <= _MAYBE_NORMAL:
            yield [self._written(self.all, _FITTED)]
        yield self._sweep() + self.skews
        if smooth and size <= _WALKABLE:
            yield from self._with_gradients("nuts")
        if size <= (_FEW if smooth else _WALKABLE):
            yield [self._written(self.all, "random_walk")]
            # Where the chains have found different modes, this is the one kernel that can cross between them.
            yield [self._written(self.all, "differential_evolution")]
        if self.skews and not smooth:
            yield self._sweep()

    def _collapsed(self) -> Iterator[Scheme]:
        latent = latent_among(self._block(self.all), self.continuous, self.hierarchies, _FEW)
        proposal = {"kind": "collapsed", "latent": describe(self.model, latent)}
        if 0 < latent.size < self.all.size:
            yield [self._written(self.all, proposal | {"step": _FITTED})]
        # Where the fit has just found that the whole is far from normal, a normal approximation to it is no better.
        elif latent.size > _NEAR_NORMAL:
            yield [self._written(self.all, proposal)]

    def _suits_a_sweep(self) -> bool:
        """Whether every variable is conjugate and can be drawn whole, but for the scalars of a hierarchy."""
        return all(self._is_drawn_jointly(table) for table in self.continuous if table.size > 2 or not self.hierarchies)

    def _is_drawn_jointly(self, table: Array) -> bool:
        rules = self._conjugate(table)
        if not rules:
            return False
        return table.size == 1 or 1 < rules[0].block.size <= _MAYBE_NORMAL or is_separable(self._block(table))

    def _with_gradients(self, kind: str) -> Iterator[Scheme]:
        """Non-centred, with centred steps on all that a hierarchy depends on; and then the other way about."""
        if self.hierarchies:
            parents = np.concatenate([each.parents for each in self.hierarchies])
            centred = self._sweep([table for table in self.continuous if np.isin(table, parents).any()])
            coordinates = {each.members: each.standardised for each in self.hierarchies}
            for step in self._attempts({"kind": kind, "patience": PATIENCE}):
                yield [
                    self._written(self.all, {"kind": "reparametrised", "step": step, "coordinates": coordinates}),
                    *centred,
                ]
        for step in self._attempts({"kind": kind}):
            yield [self._written(self.all, step if len(step) > 1 else kind), *self.skews]

    def _attempts(self, proposal: dict[str, Any]) -> Iterator[dict[str, Any]]:
        yield proposal
        if self._diverged():
            yield proposal | {"target_acceptance": _CAUTIOUS}
