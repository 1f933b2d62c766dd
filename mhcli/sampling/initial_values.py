"""Starting points: dispersed, and of finite density."""

import math
from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Literal

import numpy as np

from mhcli.arrays import Array
from mhcli.errors import InputError
from mhcli.graph.graph import assignment
from mhcli.graph.interpreter import Interpreter
from mhcli.graph.schedule import CycleError, schedule
from mhcli.graph.stages import Recurrence, Stage, Term
from mhcli.model.model import Model
from mhcli.model.slips.infinities import infinite_data
from mhcli.model.transforms import coordinates
from mhcli.model.variables import Factor
from mhcli.sampling.given_starts import given_starts
from mhcli.spec.loaded import Start

if TYPE_CHECKING:
    from mhcli.sampling.agreement import Agreement
    from mhcli.sampling.constraints import Inequalities

_RADIUS, _PLAIN_ATTEMPTS, _MOST_ATTEMPTS, _PATIENCE = 2.0, 10, 600, 40
# Inequalities that chance has not met are solved at this attempt, and at each that is twice as late.
_FIRST_REPAIR = 32
_AT_ONCE = 20_000_000
_PRIOR_SAMPLE, _SPELL, _MENDING_ATTEMPTS = 32, 6, 24
# What a level of a recurrence costs in NumPy, in numbers.
_LEVEL = 3000
# Which parameters start from their prior. After the first attempts, these take turns.
Priors = Literal["elsewhere", "discrete", "all"]
_TURNS: tuple[Priors, ...] = ("elsewhere", "discrete", "all")


def find_starts(model: Model, count: int, seed: int) -> Array:
    """The model's slots, by `count` points."""
    generator = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(0, 0)))
    starts, found = model.loaded.starts, np.zeros((model.graph.size, count))
    for position, given in enumerate(starts):
        with model.graph.temporarily():
            search, own = _Search(model, generator, given), np.arange(position, count, len(starts))
            for batch in np.array_split(own, min(len(own), 1 + len(own) * search.cost // _AT_ONCE)) if own.size else ():
                found[:, batch] = search.run(len(batch))[: len(found)]
    return found


def prior_draws(model: Model, count: int, generator: np.random.Generator) -> Array:
    """The parameters by points, each from its prior where that is proper. The density may be zero there."""
    with model.graph.temporarily():
        return _Search(model, generator, {}).draw(count, "all")


def wide_starts(model: Model, count: int, generator: np.random.Generator) -> Array:
    """The parameters by points, from ranges up to ten times the usual. The density may be zero there."""
    with model.graph.temporarily():
        return _Search(model, generator, {}).draw(count, "elsewhere", reach=1)


def mended(model: Model, values: Array, pinned: Array, generator: np.random.Generator) -> tuple[Array, Array]:
    """States near these parameters that keep the pinned ones: slots by points, and which have a finite density."""
    with model.graph.temporarily():
        return _Search(model, generator, {}).mend(values.copy(), pinned, ~pinned, _MENDING_ATTEMPTS)[:2]


class _Search:
    """But for `init`, free coordinates start between -2 and 2, and discrete parameters from their prior."""

    def __init__(self, model: Model, generator: np.random.Generator, init: Mapping[str, Start]) -> None:
        self.model, self.graph, self.generator = model, model.graph, generator
        self.given, self.random = np.zeros(model.graph.size, bool), np.zeros(model.graph.size, bool)
        self.random[model.parameters] = True
        self.starts = [each for each in given_starts(model, init) if each.table.size]
        for table, node, _ in self.starts:
            self.given[table], self.random[table] = True, not node.is_data
        self.inits: list[Stage] = [assignment(table, node) for table, node, _ in self.starts]
        self.cost = model.graph.size + sum(stage.rows for stage in model.steps)
        self._plans: dict[Priors, tuple[Array, list[Stage]]] = {}

    def _plan(self, priors: Priors) -> tuple[Array, list[Stage]]:
        """The free coordinates to draw, and the stages that then set all parameters."""
        if priors not in self._plans:
            model, overrides, rest = self.model, list(self.inits), []
            for factor in model.priors:
                assert factor.slots is not None
                open_slots = (factor.slots > 0) & ~self.given[factor.slots]
                if open_slots.any() and self._is_drawn(factor, priors):
                    overrides.append(assignment(factor.slots[open_slots], factor.draw()[open_slots]))
                else:
                    rest.append(factor.slots[open_slots])
            table = np.concatenate([np.zeros(0, np.int64), *rest])
            found = coordinates(model, table[None], True) if table.size else None
            overrides += found.overrides if found else []
            try:
                self._plans[priors] = found.free[0] if found else table, schedule(self.graph, overrides, overrides)
            except CycleError:
                if priors != "discrete":
                    return self._plan("discrete")
                raise InputError("the starts are computed from each other", model.loaded.place("init")) from None
        return self._plans[priors]

    def _is_drawn(self, factor: Factor, priors: Priors) -> bool:
        if not factor.can_draw or factor.distribution is None:
            # A start need not follow a user's own mass function exactly, but it must be an integer.
            return bool(factor.distribution and factor.distribution.is_written and factor.distribution.discrete)
        return factor.distribution.discrete or priors == "all" or (priors == "elsewhere" and self._is_elsewhere(factor))

    def _is_elsewhere(self, factor: Factor) -> bool:
        """Whether a prior with fixed arguments is much narrower than the usual range, or far from it."""
        assert factor.distribution is not None
        if factor.structure or self.graph.size * _PRIOR_SAMPLE > _AT_ONCE:
            return False
        if self.graph.depends_on(node := factor.draw(), self.model.parameters) or not all(
            end.is_data for end in factor.bounds
        ):
            return False
        lower, upper = (end.array[..., None] for end in factor.bounds)
        drawn = Interpreter(self.graph, np.zeros((0, _PRIOR_SAMPLE)), rng=self.generator).compute(node)
        with np.errstate(all="ignore"):
            free = np.where(np.isfinite(lower), np.log(drawn - lower), 0) - np.where(
                np.isfinite(upper), np.log(upper - drawn), 0
            )
        unbounded = np.isinf(lower) & np.isinf(upper)
        free = np.where(unbounded, drawn, free)
        low, high = free.min(axis=-1), free.max(axis=-1)
        return bool((((low > -0.5) | (high < 0.5)) & (unbounded[..., 0] | (high - low < 15))).any())

    def draw(self, count: int, priors: Priors = "elsewhere", reach: float = 0) -> Array:
        """`reach` is how many powers of ten the radius may grow by."""
        free, steps = self._plan(priors)
        radius = _RADIUS * 10 ** self.generator.uniform(-min(reach, 3), reach, count)
        values = radius * self.generator.uniform(-1, 1, (len(free), count))
        return Interpreter(self.graph, values, free, self.generator).run(steps).memory[self.model.parameters]

    def run(self, count: int) -> Array:
        self._require_integers(values := self.draw(count))
        pinned = np.broadcast_to(self.given[self.model.parameters, None], values.shape)
        steps = [*self.model.steps, *self._plan("all")[1]]
        levels = sum(int(stage.count.sum()) for stage in steps if isinstance(stage, Recurrence))
        affordable = 5 * _AT_ONCE // (self.cost * count + _LEVEL * levels)
        attempts = max(_FIRST_REPAIR + 8, min(_MOST_ATTEMPTS, affordable))
        memory, found, telling = self.mend(values, pinned, self.random[self.model.parameters, None], attempts)
        if not found.any():
            raise self._failure(telling)
        memory[:, ~found] = memory[:, np.resize(np.flatnonzero(found), count - found.sum())]
        return memory

    def mend(self, values: Array, pinned: Array, free: Array, attempts: int) -> tuple[Array, Array, Interpreter]:
        """The slots by points, whether each point has a finite density, and a state that shows why one has not.

        Only `free` parameters are drawn again, and `pinned` ones are not built anew either.
        """
        model, count, telling = self.model, values.shape[1], None
        memory, found = np.zeros((len(self.given), count)), np.zeros(count, bool)
        free, is_discrete = np.broadcast_to(free, values.shape), model.is_discrete(model.parameters)[:, None]
        was_built = False
        for attempt in range(1, attempts + 1):
            interpreter = Interpreter(self.graph, values[:, (todo := np.flatnonzero(~found))], model.parameters)
            # A state that was built fails only where the statements truly conflict.
            telling, fine = interpreter if was_built else telling or interpreter, self._are_fine(interpreter)
            if self._leave_bounds(interpreter, fine):
                fine = self._are_fine(interpreter)
            memory[:, todo], found[todo] = interpreter.memory[: len(memory)], fine
            if found.all():
                break
            blamed = self._blamed(interpreter) & free[:, todo] & ~fine
            if not blamed.any() or (found.any() and attempt > _PATIENCE):
                break
            if was_built := bool((blamed & is_discrete & ~pinned[:, todo]).any()) and self._is_due(attempt):
                values[:, todo] = self._agreement.improved(values[:, todo], blamed, pinned[:, todo])
                continue
            if attempt >= _FIRST_REPAIR and attempt & (attempt - 1) == 0 and self._inequalities.terms:
                near = np.where(blamed, self.draw(len(todo)), values[:, todo])
                values[:, todo] = self._inequalities.improved(near, free[:, todo] & ~pinned[:, todo])
                continue
            # Only what a failing term depends on is drawn again, or many constraints would never all hold at once.
            wider = (_TURNS[attempt % 3], min(1 + attempt / 40, 8)) if attempt >= _PLAIN_ATTEMPTS else ()
            values[:, todo] = np.where(blamed, self.draw(len(todo), *wider), values[:, todo])
        assert telling is not None
        return memory, found, telling

    def _is_due(self, attempt: int) -> bool:
        """Building costs many draws, so it comes in ever rarer spells: of one attempt, if that tries every value."""
        since = attempt - (1 << attempt.bit_length() - 1)
        return attempt > 1 and (since == 0 or (since < min(attempt // 3, _SPELL) and not self._agreement.is_thorough))

    @cached_property
    def _agreement(self) -> "Agreement":
        from mhcli.sampling.agreement import Agreement

        return Agreement(self.model, self.generator)

    @cached_property
    def _inequalities(self) -> "Inequalities":
        from mhcli.sampling.constraints import Inequalities

        return Inequalities(self.model, self.generator)

    def _require_integers(self, values: Array) -> None:
        model = self.model
        tables = [f.slots for f in model.priors if f.slots is not None and f.value is not None and f.value.is_integer]
        counted = np.isin(model.parameters, np.concatenate([model.parameters[:0], *map(np.ravel, tables)]))
        for position, point in np.argwhere(counted[:, None] & (values > np.floor(values)))[:1]:
            start = f"{model.element_at(model.parameters[position])} = {values[position, point]:g}"
            place = next((each.place for each in self.starts if model.parameters[position] in each.table), None)
            raise InputError(f"the start {start} must be an integer", place or model.loaded.place("init"))

    def _are_fine(self, interpreter: Interpreter) -> Array:
        interpreter.run(self.model.steps)
        finite = np.isfinite(interpreter.memory[self.model.parameters]).all(axis=0)
        return np.asarray(finite & np.isfinite(interpreter.totals(self.model.steps)))

    def _leave_bounds(self, interpreter: Interpreter, points: Array) -> bool:
        """A start exactly on a bound has no free coordinate, so it moves a hair inside. Says whether any did."""
        moved = False
        for factor in self.model.priors:
            assert factor.slots is not None and factor.distribution is not None
            if factor.distribution.discrete or factor.distribution.event_shape:
                continue
            for end, inward in zip(factor.bounds, (1, -1), strict=True):
                x = interpreter.memory[factor.slots]
                if end.is_data and (on_bound := points & (x == end.array[..., None])).any():
                    interpreter.memory[factor.slots], moved = x + on_bound * inward * 1e-9 * (1e-3 + abs(x)), True
        return moved

    def _failing(self, interpreter: Interpreter, term: Term) -> Array:
        values = interpreter.value(term.expr)
        return (
            values == 0 if term.role == "constraint" else values != 0 if term.role == "guard" else ~np.isfinite(values)
        )

    def _blamed(self, interpreter: Interpreter) -> Array:
        """Which parameters, at which points, a failing row depends on."""
        model, marked = self.model, np.zeros(interpreter.memory.shape, bool)
        marked[model.parameters] = ~np.isfinite(interpreter.memory[model.parameters])
        for stage in reversed(model.steps):
            if isinstance(stage, Term):
                failing = self._failing(interpreter, stage)
            else:
                failing, (writing, written) = np.zeros((stage.rows, interpreter.points), bool), stage.writes
                edge, point = np.nonzero(marked[written])
                failing[writing[edge], point] = True
            for rows, read in stage.reads if failing.any() else ():
                if rows is None:
                    marked[read] |= failing.any(axis=0)
                else:
                    edge, point = np.nonzero(failing[rows])
                    marked[read[edge], point] = True
        for factor in model.priors:
            if factor.structure:
                marked[factor.slots] = marked[factor.slots].any(axis=1, keepdims=True)
        return marked[model.parameters]

    def _failure(self, interpreter: Interpreter) -> Exception:
        model = self.model
        usual = "Check that the statements can hold together, or give a start with 'init'."
        hint = f"Check 'init' ({self.starts[0].place})." if self.starts else usual
        for term in [each for each in model.terms if each.role == "guard"]:
            if fault := interpreter.value(term.expr)[:, 0].max():
                return model.graph.describe_fault(fault)
        for factor in model.factors:
            densities = interpreter.compute(factor.log_density)[:, 0]
            if not np.isfinite(densities).all():
                event = int(np.argmin(np.isfinite(densities)))
                used = model.parameters[model.graph.sources(factor.log_density[event : event + 1])[model.parameters]]
                listed = ", ".join(f"{model.element_at(slot)} = {interpreter.memory[slot, 0]:.6g}" for slot in used[:5])
                problem = (
                    "undefined" if math.isnan(densities[event]) else "zero" if densities[event] < 0 else "infinite"
                )
                message = (
                    f"found no start with a finite density: that of {factor.title}{factor.describe(event)} is {problem}"
                )
                hint = infinite_data(model.names, factor, event) or hint
                return InputError(f"{message} at {listed}{', …' * (len(used) > 5)}", factor.place, hint)
        return InputError(
            "found no start at which the density and log_tilt are finite", model.loaded.place("target"), hint
        )
