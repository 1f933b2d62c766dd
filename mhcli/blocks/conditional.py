"""The target as a function of one block's coordinates, and the one place where a move is accepted or undone."""

import math
from dataclasses import replace
from typing import Literal

import numpy as np

from mhcli.blocks.block import Block, Carry, Computed
from mhcli.blocks.context import Site
from mhcli.codegen.passes import sweep_cost
from mhcli.codegen.products import Update, with_updates
from mhcli.codegen.tables import SlotSet
from mhcli.graph.dependencies import Sweep, needed_for, touched_by
from mhcli.graph.graph import OPS_SLOT
from mhcli.graph.nodes import slots
from mhcli.graph.passes.common_subexpressions import without_repeats
from mhcli.graph.passes.hoisting import hoisted
from mhcli.graph.schedule import schedule
from mhcli.graph.stages import Assign, Term, calls_python
from mhcli.jit import maths, random
from mhcli.jit.code import Code
from mhcli.jit.memory import Vector
from mhcli.jit.module import Style
from mhcli.jit.values import Operand, Value, minimum, where
from mhcli.language.parser import located
from mhcli.model.transforms import Coordinates, as_declared, coordinates, with_log_gaps

# "raw" is the parameters' own slots; "declared" is the same but for what a constraint makes redundant.
# "logged" is "raw" followed by the logs of the gaps that are kept, for a draw that knows them.
# "wrapped" is "declared", but goes round a circle. Only a move that is alike wherever it starts may use it.
View = Literal["raw", "logged", "declared", "wrapped", "unconstrained"]
# In multiply-adds: what drawing, saving and restoring add to an evaluation, and then for each coordinate.
_OVERHEAD, _OVERHEAD_EACH = 80, 25
_ROUNDING, _INLINED = 1e-6, 300


def without_terms(sweep: Sweep) -> Sweep:
    return replace(sweep, pieces=[each for each in sweep.pieces if not isinstance(each.stage, Term)])


def _coordinates(block: Block, view: View) -> Coordinates:
    model, table, carry = block.model, block.table, block.carry
    with located(block.place(), "update"):
        if view in ("raw", "logged"):
            found = (as_declared if view == "raw" else with_log_gaps)(model, table)
        else:
            found = coordinates(model, table, view == "unconstrained", view == "wrapped")
    if carry is None:
        return found
    if any(model.graph.depends_on(stage.expr, carry.table) for stage in found.overrides if isinstance(stage, Assign)):
        raise block.refuse("the block's bounds depend on what it carries", hint="Add 'space: declared' to the step.")
    if not carry.coordinates:
        return found
    if view == "raw":
        block.require_as_declared()
    free, current = carry.coordinates
    return replace(
        found,
        free=np.hstack([found.free, free]),
        current=slots(np.hstack([found.current.array, current])),
        is_integer=np.concatenate([found.is_integer, np.zeros(free.size, bool)]),
    )


class Space:
    """A block's conditional density, in one view of its coordinates. With `unsplit_terms`, its constants are kept."""

    def __init__(
        self,
        block: Block,
        view: View,
        with_gradient: bool = False,
        unsplit_terms: bool = False,
        *,
        sloped: bool = False,
    ) -> None:
        # `sloped` is the name that plug-ins of version 0.1 use.
        self.with_gradient = self.sloped = with_gradient = with_gradient or sloped
        model, context, graph, table = block.model, block.context, block.context.graph, block.table
        self.block, self.view = block, view
        self.carry = carry = block.carry or Carry(table[:, :0])
        found = _coordinates(block, view)
        self.coordinates, self.size, self.is_integer = found, found.free.shape[1], found.is_integer
        overrides, extra = found.overrides + carry.overrides, found.terms + carry.terms
        targets = [*overrides, *(model.unsplit_terms if unsplit_terms else model.terms), *extra]
        steps = schedule(graph, targets, overrides) if overrides or unsplit_terms else model.steps
        self.sources = np.hstack([found.free, carry.table]) if carry.follow else found.free
        touched = touched_by(graph, steps, self.sources, unsplit_terms)
        sweep = hoisted(graph, touched)
        evaluated = {piece.stage for piece in sweep.pieces}
        self.sweep = sweep = without_repeats(graph, sweep) if block.units == 1 else with_updates(sweep, self.sources)
        self.placing = without_terms(sweep)
        self.preparation = needed_for(graph, table[:, :0], model.live | evaluated, sweep.pieces)
        self.read = Computed(block, found.current)
        self.altered = SlotSet(np.hstack([self.sources, np.tile(carry.own, (block.units, 1))]), sweep)
        self.reads_saved = block.carry is not None or any(isinstance(each.stage, Update) for each in sweep.pieces)
        self.cost = sweep_cost(sweep) + _OVERHEAD + _OVERHEAD_EACH * self.size
        self.is_everything = block.units == 1 and not unsplit_terms and evaluated.issuperset(model.terms)
        self.gradient_slots = graph.allocate((block.units, self.size if with_gradient else 0))
        # Only a single unit can keep the density of the current state from one visit to the next.
        self.owner = 0 if block.units > 1 or block.carry else context.cache.new_owner(self.is_everything)
        self.cache = graph.allocate((1, self.size + 1 if self.owner else 0))

    def require_gradient(self, kind: str) -> None:
        self.block.require_continuous(kind)
        if calls_python(piece.stage for piece in self.sweep.pieces):
            hint = "Use random_walk, slice or independence."
            raise self.block.refuse(f"{kind} needs a gradient, and a Python function has none", hint=hint)
        if self.carry.follow:
            hint = "Use random_walk or slice, or an elementwise 'hold'."
            raise self.block.refuse(f"{kind} needs a gradient, and this skew move has none", hint=hint)

    def evaluate(self, site: Site, with_gradient: bool, valued: bool = True) -> list[Value]:
        """Run the sweep from the coordinates' slots, for the density that the chain follows and the one as written."""

        def body(code: Code, unit: Operand = 0) -> list[Value]:
            inner = Site(site.context, code, unit)
            run = inner.run(self.sweep)
            if with_gradient:
                for slot in self.altered.each(code, unit):
                    run.adjoint[slot] = 0.0
            totals = run.forward(with_gradient)
            if with_gradient:
                run.reverse()
            code.state[OPS_SLOT] += self.cost * (2.2 if with_gradient else 1.0)
            followed = totals["prior"] + totals["likelihood"] * run.inverse_temperature + totals["adjustment"]
            # An infinite density could never be left, so it counts as undefined.
            followed = where(followed.eq(math.inf), math.nan, followed)
            return [followed, totals["prior"] + totals["likelihood"]] if valued else []

        code, unit = site.code, [site.code.value(site.unit)] * (self.block.units > 1)
        # Where each lane has a unit of its own, finding its slots is most of the work, and a visit need do that once.
        style: Style = "within" if unit and unit[0].wide and self.cost < _INLINED else "procedure"
        return code.module.call(code, (self, with_gradient, valued), body, unit, style)

    def place(self, site: Site, point: Vector) -> None:
        site.store(self.coordinates.free, point)
        site.run(self.placing).forward()

    def gradient(self, site: Site, into: Vector) -> Vector:
        """What the last evaluation with a gradient found."""
        adjoint = site.context.linkage.adjoint(site.code)
        return into.fill(lambda i: adjoint[site.slot(self.coordinates.free, i)])


class Visit:
    """One update of one unit. The chain starts `here`, with log density `density`; `move` puts it elsewhere."""

    def __init__(self, space: Space, site: Site, evaluate: bool = True, cached: bool = True) -> None:
        self.space, self.site, self.code = space, site, site.code
        code, context, size = site.code, site.context, space.size
        self.here = code.vector(size)
        # Where the chain now stands, if the space has a gradient. Plug-ins of version 0.1 call it `slope`.
        self.gradient = self.slope = code.vector(size if space.with_gradient else 0)
        self._written = code.variable(0.0)
        # Lanes under a mask would disagree about whose cache is valid.
        self._cached = cached and evaluate and space.owner != 0 and code.mask is None
        # Where each lane has a unit of its own, a copy by slot would be scattered, and double the memory in use.
        is_apart = code.value(site.unit).wide and not space.reads_saved
        self._few = space.altered.listed(code, site.unit) if is_apart else None
        if self._few is None:
            saved = context.linkage.saved(code)
            for slot in space.altered.each(code, site.unit):
                saved[slot] = code.state[slot]
        self._before = [code.state[slot] for slot in self._few or ()]
        if not self._cached:
            context.cache.invalidate(code.state)
            self.density = self._arrive(evaluate)
            return
        with code.when(context.cache.owner(code.state).ne(space.owner)):
            self._remember(self.here, self._arrive(evaluate))
            context.cache.claim(code.state, space.owner)
        self.here.assign(site.load(space.cache[:, :size]))
        self.density = code.state[int(space.cache[0, size])]
        if space.with_gradient:
            self.gradient.assign(site.load(space.gradient_slots))

    def _arrive(self, evaluate: bool) -> Value:
        space, site = self.space, self.site
        for table, computed in space.carry.anchors:
            site.store(table, computed(site))
        site.run(space.preparation).forward()
        self.here.assign(space.read(site))
        log_jacobian = 0.0 if space.carry.log_jacobian is None else space.carry.log_jacobian(site)
        density = self._evaluate(self.here) if evaluate else self.code.real(0.0)
        if evaluate and space.carry.overrides:
            # From a state that these coordinates cannot resolve, every move would seem a rise.
            density = where(self._is_reproduced() & (density > -math.inf), density, math.nan)
        return density if isinstance(log_jacobian, float) else density + log_jacobian

    def _is_reproduced(self) -> Value:
        """Whether solving for the carried values gave them back. An explosive series blows rounding up instead."""
        code, table, saved = self.code, self.space.carry.table, self.site.context.linkage.saved(self.code)
        is_altered, close = self.space.sweep.changed[table].all(axis=0), code.variable(True)
        table = table[:, is_altered]
        for i in code.each(table.shape[1]):
            slot = self.site.slot(table, i)
            close.value &= abs(code.state[slot] - saved[slot]) <= _ROUNDING * (1 + abs(saved[slot]))
        return close.value

    def _remember(self, point: Vector, density: Value) -> None:
        space, state = self.space, self.code.state
        self.site.store(space.cache[:, : space.size], point)
        state[int(space.cache[0, space.size])] = density
        if space.is_everything:
            state[self.site.context.logp] = self._written.value + space.block.model.constant
        if space.with_gradient:
            self.site.store(space.gradient_slots, self.gradient)

    def _evaluate(self, point: Vector) -> Value:
        space = self.space
        self.site.store(space.coordinates.free, point)
        density, self._written.value = space.evaluate(self.site, space.with_gradient)
        if space.with_gradient:
            space.gradient(self.site, self.gradient)
        return density

    def place(self, point: Vector) -> None:
        """Put the chain at a point, without evaluating the density."""
        self.space.place(self.site, point)

    def move(self, point: Vector) -> Value:
        """Put the chain at a point, and give the log density there, up to a constant."""
        carry = self.space.carry
        if carry.follow is None:
            return self._evaluate(point)
        self.undo()
        self.place(point)
        carried, log_jacobian = carry.follow(self.site, self.undo)
        self.site.store(carry.table, carried)
        return self._evaluate(point) + log_jacobian

    def probe(self, point: Vector) -> Vector:
        """Put the chain at a point, and give just the gradient there."""
        self.site.store(self.space.coordinates.free, point)
        self.space.evaluate(self.site, with_gradient=True, valued=False)
        return self.space.gradient(self.site, self.code.vector(self.space.size))

    def undo(self) -> None:
        """Put the chain back where the visit found it."""
        if self._few is not None:
            for slot, value in zip(self._few, self._before, strict=True):
                self.code.state[slot] = value
            return
        saved = self.site.context.linkage.saved(self.code)
        for slot in self.space.altered.each(self.code, self.site.unit):
            self.code.state[slot] = saved[slot]

    def decide(self, point: Vector, density: Value, log_correction: Operand = 0.0) -> Value:
        """The Metropolis-Hastings rule, once the chain has moved to the candidate. Gives the acceptance probability."""
        log_ratio = density - self.density + log_correction
        accept_prob = where(log_ratio.is_nan(), 0.0, maths.exp(minimum(log_ratio, 0.0)))
        self.space.block.count(self.site, "nan", density.is_nan())
        self.settle(random.uniform(self.code) < accept_prob, point, density)
        return accept_prob

    def settle(self, accepted: Value, point: Vector, density: Value, share: Value | None = None) -> None:
        """Stay at the point where accepted, and go back elsewhere. `share` is what to count as the acceptance."""
        self.accepted = accepted
        self.space.block.count(self.site, "proposed")
        self.space.block.count(self.site, "accepted", accepted if share is None else share)
        # Putting back a unit of each lane's own costs more than a branch.
        with (self.code.when if self.code.value(self.site.unit).wide else self.code.masked)(~accepted):
            self.undo()
        with self.code.masked(accepted):
            if self._cached:
                self._remember(point, density)
            elif self.space.with_gradient:
                self.site.store(self.space.gradient_slots, self.gradient)
