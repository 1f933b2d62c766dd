import numpy as np
from pydantic import Field

from mhcli.adaptation.visits import Visits
from mhcli.arrays import Array
from mhcli.blocks.block import Block
from mhcli.blocks.conditional import Space, Visit
from mhcli.blocks.context import Site
from mhcli.blocks.support import is_unbounded
from mhcli.jit import random
from mhcli.jit.code import Code
from mhcli.jit.memory import Vector
from mhcli.jit.values import Value, maximum, where
from mhcli.kernels.base import Kernel, Numeric, Options
from mhcli.model.model import Model

# Two changes in the log density that are larger than this would not cancel to enough digits.
_LARGEST_CHANGE = 1e8


class ExchangeOptions(Options):
    visits: Numeric = Field(None, description="The pairs that an iteration tries. Left out, one for each group.")
    signed: bool = Field(False, strict=True, description="Half the time, what has no bounds changes its sign too.")


class Exchange(Kernel):
    """Two groups take each other's values, as when one predictor stands in for another that is much like it
    (after the swap move of Brown, Vannucci and Fearn, 1998).

    Pairs are drawn with weights that the burn-in learns from the size of each group's last member.
    """

    Options = ExchangeOptions
    picks_its_units = True

    def __init__(self, block: Block, options: ExchangeOptions) -> None:
        model, table = block.model, block.table
        if block.carry is not None:
            raise block.refuse("exchange cannot be the step of another kernel")
        if block.units < 2:
            raise block.refuse("exchange needs two or more groups", hint="Add 'for' or 'each'.")
        if (reason := why_not_exchangeable(model, table)) is not None:
            raise block.refuse(reason)
        self._flips = is_unbounded(model, table[0]) & options.signed
        if options.signed and not self._flips.any():
            raise block.refuse("signed has no effect, as every member has a bound or is discrete", "signed")
        self.block, self.space, self.visits = block, Space(block, "raw"), Visits(block, table[:, -1:])
        self._count = block.units if options.visits is None else block.integer(options.visits, "visits", 10**7)
        self.adapters = [self.visits]

    def sweep(self, code: Code) -> None:
        for turn in code.loop(self._count):
            one, other = (self.visits.unit(code, 2 * turn + k) for k in range(2))
            sites = [Site(self.block.context, code, unit) for unit in (one, other)]
            # Two small groups are not worth it. An exchange keeps them so, which makes that fair.
            sizes = [abs(site.load(self.block.table[:, -1:])[0]) for site in sites]
            with code.when(
                (maximum(*sizes) >= self.visits.large.of(Site(self.block.context, code, 0))[0]) & one.ne(other)
            ):
                self._exchange(*sites)

    def step(self, site: Site) -> None:
        with site.code.when(site.code.value(site.unit).eq(0)):
            self.sweep(site.code)

    def _exchange(self, one: Site, other: Site) -> None:
        """A group at a time, so that it costs a few rows. The way back is by another state, which must be sound too."""
        code, space = one.code, self.space
        sign = where(random.uniform(code) < 0.5, -1.0, 1.0)
        # Exchanges that were all made for sure would only go round in a cycle.
        is_made = random.uniform(code) < 0.95
        first, second = (code.vector(space.size).assign(site.load(self.block.table)) for site in (one, other))
        new_first, new_second = self._signed(second, sign), self._signed(first, sign)

        back = Visit(space, other)
        is_made &= abs(back.move(new_second) - back.density) < _LARGEST_CHANGE
        back.undo()

        half = Visit(space, one)
        change = half.move(new_first) - half.density
        is_made &= abs(change) < _LARGEST_CHANGE
        with code.masked(~is_made):
            half.undo()

        whole = Visit(space, other)
        whole.decide(new_second, whole.move(new_second), where(is_made, change, -np.inf))
        kept = code.vector(space.size).fill(lambda i: where(whole.accepted, new_first[i], first[i]))
        Visit(space, one, evaluate=False).place(kept)

    def _signed(self, values: Vector, sign: Value) -> Vector:
        result = values.copy()
        for i in np.flatnonzero(self._flips).tolist():
            result[i] = values[i] * sign
        return result

    def unreachable(self) -> dict[int, str]:
        return dict.fromkeys(
            self.block.table.ravel().tolist(), "exchange only rearranges the values that it starts with"
        )


def why_not_exchangeable(model: Model, table: Array) -> str | None:
    if np.ptp(model.declared_by[table, 0], axis=0).any() or np.unique(table).size < table.size:
        return "exchange needs groups that share nothing, and whose members come from the same statements"
    if tied := next((factor.name for factor in model.priors_of(table) if factor.structure), None):
        return f"'{tied}' cannot be exchanged: its elements constrain each other"
    if model.log_gaps.sides(table):
        return "exchange would lose the digits of values that may lie within rounding of a bound"
    return None
