import math
from dataclasses import replace
from typing import Literal

import numpy as np
from pydantic import Field

from mhcli.arrays import Array
from mhcli.blocks.block import Block, Carry
from mhcli.blocks.conditional import Space, Visit
from mhcli.blocks.context import Site
from mhcli.blocks.location_scale import LocationScale, Noise, ScaleMatrix
from mhcli.blocks.newton import NewtonSearch, newton_space
from mhcli.codegen.tables import real_at
from mhcli.jit import random
from mhcli.jit.code import Code
from mhcli.jit.memory import Vector
from mhcli.jit.values import Value, floor, where
from mhcli.kernels.base import Kernel, Numeric, Options
from mhcli.kernels.discrete.domains import Supports
from mhcli.kernels.discrete.units import require_discrete
from mhcli.kernels.shared.sources import Prior
from mhcli.language.values import Scope
from mhcli.model.selection import Selection, select

# Up to this many values, a candidate is any other one; beyond, a near one, or with this probability any.
FEW_VALUES, _FAR = 16, 0.25
_NEWTON_STEPS, _NOISE = 4, Noise("mvstudent_t", 8)


class JumpOptions(Options):
    own: str | list[str] | None = Field(
        None, description="Parameters with an element, or a row, for each in the block."
    )
    shared: str | list[str] | None = Field(None, description="Parameters that are drawn anew with every element.")
    source: Literal["laplace", "prior"] = Field("laplace", alias="from", description="What they are drawn from.")
    rate: Numeric = Field(1, description="The share of the elements that an iteration tries.")


class _Visit(Visit):
    """Of the other parameters, with the discrete element at `value` wherever they are moved to."""

    def __init__(self, space: Space, site: Site) -> None:
        super().__init__(space, site)
        self.value = site.load(space.carry.table)

    def move(self, point: Vector) -> Value:
        self.site.store(self.space.carry.table, self.value)
        return self._evaluate(point)


def _stays(site: Site, _: object) -> tuple[Vector, Value]:
    raise AssertionError("a jump's visit puts the discrete element in place itself")


class Jump(Kernel):
    """Changes a discrete element and draws anew what holds it, as if that were integrated out (after Green, 1995)."""

    Options = JumpOptions

    def __init__(self, block: Block, options: JumpOptions) -> None:
        require_discrete(block, "jump")
        if block.units > 1:
            raise block.refuse("jump takes one element at a time by itself", hint="Leave out 'each' and 'for'.")
        self.block, self.slots = block, block.table.reshape(-1, 1)
        self.rate = block.number(options.rate, "rate", 0, math.nextafter(1, 2))
        self.supports = Supports(block.model, self.slots[:, 0])
        if any(factor.structure for factor in block.model.priors_of(self.slots)):
            raise block.refuse("jump cannot move counts whose sum is fixed")
        table = self._carried(options)
        self.carried, positions = table.ravel(), np.arange(table.size).reshape(table.shape)
        plain = replace(block, selection=Selection(table, Scope(len(table)), True), positions=positions)
        # The discrete element rides along with the others, so that one density covers both.
        moving = replace(plain, carry=Carry(self.slots, follow=_stays))
        self.prior = Prior(plain, guarded=False) if options.source == "prior" else None
        if self.prior is None:
            newton_space(plain, "declared", "jump from laplace")
            bounds = [end for factor in block.model.priors_of(table) for end in factor.bounds]
            is_shifted = any(block.model.graph.depends_on(end, self.slots) for end in bounds)
            self.space = Space(moving, "declared" if is_shifted else "unconstrained", with_gradient=True)
        else:
            self.space = Space(moving, "raw")

    def _carried(self, options: JumpOptions) -> Array:
        block, count, parts = self.block, len(self.slots), []
        for name, texts in (("own", options.own), ("shared", options.shared)):
            for text in [texts] if isinstance(texts, str) else texts or ():
                table = select(block.model, [text], block.place(name)).table.ravel()
                if name == "own" and table.size % count:
                    raise block.refuse(f"'{text}' has {table.size} elements, for the block's {count}", name)
                parts.append(table.reshape(count, -1) if name == "own" else np.tile(table, (count, 1)))
        if not parts:
            raise block.refuse("jump needs 'own' or 'shared': the parameters to draw anew")
        table = np.hstack(parts)
        if np.isin(table, self.slots).any() or (np.diff(np.sort(table)) == 0).any():
            raise block.refuse("a parameter may be in only one of the block, 'own' and 'shared'")
        return table

    def step(self, site: Site) -> None:
        code = site.code
        for unit in code.loop(len(self.slots)):
            is_due = site.context.common_uniform(code, real_at(code, self.slots, unit).to("int")) < self.rate
            with code.when(is_due):
                self._jump(Site(site.context, code, unit))

    def sweep(self, code: Code) -> None:
        self.step(Site(self.block.context, code, 0))

    def _jump(self, site: Site) -> None:
        code, visit = site.code, _Visit(self.space, site)
        value = visit.value
        old, new = value[0], self._other(site, value[0])
        point, correction = visit.here.copy(), code.variable(-math.inf)
        if self.prior is not None:
            back = self.prior.density(site)[0]
            value[0] = new
            visit.move(visit.here)
            density = visit.move(point.assign(self.prior.draw(site)))
            visit.decide(point, density, back - self.prior.density(site)[0])
            return
        value[0] = new
        with code.when(visit.move(point) > -math.inf):
            forth = self._fitted(visit, point)
            point.assign(drawn := forth.draw())
            value[0] = old
            with code.when(visit.move(point) > -math.inf):
                correction.value = self._fitted(visit, point).log_density(visit.here) - forth.log_density(drawn)
        value[0] = new
        visit.decide(point, visit.move(point), correction.value)

    @staticmethod
    def _fitted(visit: Visit, start: Vector) -> LocationScale:
        search = NewtonSearch(visit, start, _NEWTON_STEPS)
        return LocationScale(search.mode, ScaleMatrix(lower=search.chol, inverted=True), _NOISE)

    def _other(self, site: Site, value: Value) -> Value:
        """A symmetric candidate."""
        code, supports = site.code, self.supports
        is_few = (supports.sizes <= FEW_VALUES) | supports.is_listed
        sizes = np.where(is_few, supports.sizes, 1)
        step = floor(1 + random.exponential(code))
        found = code.variable(value + where(random.uniform(code) < 0.5, -step, step))
        is_finite = np.isfinite(supports.sizes)
        with code.when((real_at(code, is_finite, site.unit) > 0) & (random.uniform(code) < _FAR)):
            lower, size = (
                real_at(code, np.where(is_finite, each, 0), site.unit) for each in (supports.lower, supports.sizes)
            )
            found.value = lower + floor(random.uniform(code) * size)
        ranks = np.minimum(np.arange(sizes.max()), sizes[:, None] - 1)
        listed = np.nan_to_num(supports.at(np.arange(len(sizes))[:, None], ranks))
        with code.when(real_at(code, is_few, site.unit) > 0):
            size, first = real_at(code, sizes, site.unit), site.unit * listed.shape[1]
            # The last value stands in for the one that the chain has.
            other = real_at(code, listed, first + floor(random.uniform(code) * (size - 1)).to("int"))
            found.value = where(other.eq(value), real_at(code, listed[:, -1], site.unit), other)
        return found.value

    def describe(self) -> str:
        return f"with {self.space.size} drawn from {'a Laplace fit' if self.prior is None else 'the prior'}"
