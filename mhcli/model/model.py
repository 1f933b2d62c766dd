"""A spec's target, ready to evaluate."""

import math
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from mhcli import limits
from mhcli.arrays import Array
from mhcli.errors import InputError, Place
from mhcli.graph.graph import ZERO_SLOT, Graph
from mhcli.graph.interpreter import Interpreter, interpreted
from mhcli.graph.nodes import Node, slots, where
from mhcli.graph.passes.split_terms import split
from mhcli.graph.schedule import CycleError, schedule, steps_for
from mhcli.graph.stages import Reduce, Solve, Stage, Term
from mhcli.language.data_names import Columns
from mhcli.language.distribution_calls import NAMES
from mhcli.language.inlining import OwnFunctions
from mhcli.language.lowering import BUILT_IN, Extra, Lowering
from mhcli.language.parser import located, parse_expression, parse_statements
from mhcli.language.uneven import parted_by_length
from mhcli.language.values import Scope, Uneven
from mhcli.model.cancellation import cancellation_bounds
from mhcli.model.circles import Circles
from mhcli.model.declarations import Declarations
from mhcli.model.log_gap_uses import barred_in, fixed_bounds, keep_needed
from mhcli.model.log_gaps import LogGaps
from mhcli.model.python_functions import user_calls
from mhcli.model.settling import settled
from mhcli.model.slips import slip_warnings
from mhcli.model.variables import Factor, Variable
from mhcli.spec import LoadedSpec

_RECURSION = 30_000


@contextmanager
def deep_recursion() -> Iterator[None]:
    """Long chains of definitions and of operators are lowered recursively."""
    before = sys.getrecursionlimit()
    sys.setrecursionlimit(max(before, _RECURSION))
    try:
        yield
    finally:
        sys.setrecursionlimit(before)


class Model:
    """The log density as written is `constant` plus the sum of `terms`, leaving out the tilt's.

    `steps` are the terms and all the stages that they need, in order. A chain keeps those stages' slots up to date.
    """

    def __init__(self, loaded: LoadedSpec, allow_code: bool = False) -> None:
        self.loaded = loaded
        self.constant = 0.0
        self.terms: list[Term] = []
        self.tilt: Node | None = None
        if len(loaded.statements) > limits.STATEMENTS:
            problem = f"the target has more statements than the limit of {limits.STATEMENTS:,}"
            raise InputError(problem, loaded.place("target"), "Write repeated ones as one, with 'for'.")
        with deep_recursion(), np.errstate(all="ignore"):
            self.names, self.loaded = settled(loaded, partial(self._declare, user_calls(loaded, allow_code)))
            self.factors: list[Factor] = self.names.factors
            self.variables: dict[str, Variable] = self.names.variables
            self._refuse_atoms()
            self._split_factors()
            self._schedule(self.graph.stages)
            self._keep_log_gaps()
        self.steps = self._schedule(self.terms)
        self.live = self.graph.members(self.steps)
        self._reject_failed_solves()
        self.circles = Circles(self.graph, self.priors)
        self.notes = self.names.notes
        self.warnings = [*self.names.warnings, *slip_warnings(self.names)]

    def _declare(self, calls: Mapping[str, Extra], columns: Callable[[], Columns]) -> Declarations:
        parsed = parse_statements([(each.text, each.place) for each in self.loaded.statements])
        definitions = (each for each in parsed if each.kind == "function")
        functions = OwnFunctions(definitions, (*BUILT_IN, "grad", "new"), calls, set(NAMES) - set(calls))
        self.statements = [functions.in_statement(each) for each in parsed if each.kind != "function"]
        while True:
            self.graph, self.columns = Graph(), columns()
            names = Declarations(self.graph, self.statements, self.columns, calls, functions)
            try:
                names.resolve_all()
                return names
            except Uneven as error:
                self.statements = parted_by_length(self.statements, error, names.lowering)

    def _refuse_atoms(self) -> None:
        """No kernel moves between a point mass and a density."""
        declaring = (each for each in self.factors if each.slots is not None)
        for factor in (each for each in declaring if each.distribution and each.distribution.has_atom):
            name, is_data = factor.name, self.variables[factor.name or ""].role == "missing"
            what = f"the missing values of '{name}'" if is_data else f"'{name}'"
            hint = (
                f"Observe {name}[not isnan({name})]."
                if is_data
                else "Multiply a bernoulli parameter by a continuous one."
            )
            problem = f"in {factor.title}: {what} cannot be sampled, being partly discrete and partly continuous"
            raise InputError(problem, factor.place, hint)

    def _reject_failed_solves(self) -> None:
        """A comparison or a branch could hide the NaN of a failure. A solve that only outputs read rejects nothing."""
        for stage in self.solves:
            share = slots(stage.out[:, -1])
            self.terms.append(Term.of([where(share.eq(share), 0.0, math.nan)], "prior"))
            self.steps.append(self.terms[-1])

    @cached_property
    def solves(self) -> list[Solve]:
        return [stage for stage in self.graph.stages if isinstance(stage, Solve) and stage in self.live]

    def _split_factors(self) -> None:
        written = {(each.place, each.text): each for each in self.statements}
        for position, factor in enumerate(self.factors):
            with located(factor.place, factor.text):
                terms, constant = split(self.graph, factor.log_density, factor.role, position)
            self.terms += terms
            if factor.distribution is None or factor.distribution.is_written:
                self.terms += cancellation_bounds(terms, written[factor.place, factor.text])
            self.constant += constant
            if not np.isfinite(constant):
                raise InputError(f"in {factor.title}: the data alone makes the density zero or undefined", factor.place)
        if all(factor.role != "likelihood" for factor in self.factors):
            # With nothing observed, temperature acts on the whole target.
            self.terms = [replace(term, role="likelihood") if term.role == "prior" else term for term in self.terms]
        if (text := self.loaded.spec.log_tilt) is not None:
            with self.lowering(self.loaded.place("log_tilt"), text) as lowering:
                item = lowering.number(parse_expression(text), Scope())
                if item.ndim:
                    raise InputError("log_tilt must be a single number", hint="Sum it.")
            self.tilt = item.node[0]
            self.terms += split(self.graph, self.tilt, "adjustment")[0]
        # Constraints come first, so that a user's function is not called where they fail.
        self.terms = sorted(self.terms, key=lambda term: term.role != "constraint") + self.graph.take_guards()

    def _keep_log_gaps(self) -> None:
        self.log_gaps = gaps = LogGaps(self.graph, fixed_bounds(self.graph, self.factors))
        keep_needed(gaps, self.terms, self.factors)
        if not gaps.kept.size:
            return
        by_factor: dict[int | None, Array] = {}
        by_stage: dict[int, Array] = {}
        for position, factor in enumerate(self.factors):
            by_factor[position], stages = barred_in(gaps, factor)
            by_stage |= {each: by_factor[position] | by_stage.get(each, False) for each in stages}
        for position in range(len(self.graph.stages)):
            gaps.rewrite(position, by_stage.get(position))
        for position, factor in enumerate(self.factors):
            self.factors[position] = replace(
                factor, log_density=gaps.rewritten(factor.log_density, by_factor[position])
            )
        for position, term in enumerate(self.terms):
            parts = tuple(gaps.rewritten(part, by_factor.get(term.factor)) for part in term.parts)
            self.terms[position] = replace(term, parts=parts)
        for name, variable in self.variables.items():
            self.variables[name] = replace(variable, value=gaps.rewritten(variable.value))
        self.tilt = None if self.tilt is None else gaps.rewritten(self.tilt)

    def _schedule(self, targets: list[Term] | list[Stage]) -> list[Stage]:
        try:
            return schedule(self.graph, targets)
        except InputError as error:
            raise InputError(error.message, error.place or self.loaded.place("target"), error.hint) from None
        except CycleError as error:
            for variable in self.variables.values():
                if variable.value.op == "slot" and (hit := np.isin(variable.value.array, error.slots)).any():
                    first = next(each for each in self.statements if each.name == variable.name)
                    raise InputError(
                        f"{variable.element(int(np.argmax(hit)))} is computed from itself", first.place
                    ) from None
            raise InputError("a value is computed from itself", self.loaded.place("target")) from None

    @contextmanager
    def lowering(self, place: Place, text: str, extras: Mapping[str, Extra] | None = None) -> Iterator[Lowering]:
        """For an expression outside the target, with errors that name its place."""
        with deep_recursion(), np.errstate(all="ignore"), located(place, text):
            yield Lowering(self.graph, self.names, place, text, {**self.names.extras, **(extras or {})})

    @cached_property
    def unsplit_terms(self) -> list[Term]:
        """The same density, a term for each factor as written, with its constants."""
        observed = any(factor.role == "likelihood" for factor in self.factors)
        written = [
            Term.of([factor.log_density], factor.role if observed else "likelihood", position)
            for position, factor in enumerate(self.factors)
            if factor.log_density.size
        ]
        tilt = [] if self.tilt is None else [Term.of([self.tilt], "adjustment")]
        return [*(term for term in self.terms if term.role in ("constraint", "guard")), *written, *tilt]

    @cached_property
    def priors(self) -> list[Factor]:
        """The factors that declare parameters."""
        return [factor for factor in self.factors if factor.slots is not None and factor.slots.size]

    @cached_property
    def row_count(self) -> int:
        """How many rows an evaluation of the density goes through."""
        return max(sum(stage.expr.size if isinstance(stage, Reduce) else stage.rows for stage in self.steps), 1)

    @cached_property
    def parameters(self) -> Array:
        """The slots that are sampled, in the order of the statements."""
        free = np.concatenate([np.zeros(0, np.int64), *(each.free.ravel() for each in self.variables.values())])
        return np.asarray(free[free != ZERO_SLOT])

    @cached_property
    def declared_by(self) -> Array:
        """For each parameter's slot: the position of its factor in `priors`, its event, and its place in the event."""
        found = np.full((int(self.parameters.max(initial=0)) + 1, 3), -1)
        for position, factor in enumerate(self.priors):
            assert factor.slots is not None
            found[factor.slots] = np.stack(np.broadcast_arrays(position, *np.indices(factor.slots.shape)), axis=-1)
        found[ZERO_SLOT] = -1
        return found

    @cached_property
    def state_slots(self) -> Array:
        """The parameters, and then the logs that are kept of their gaps: all that the other slots follow from."""
        return np.concatenate([self.parameters, self.log_gaps.kept])

    def interpreted(self, steps: Sequence[Stage], points: Array, only: Node | None = None) -> Iterator[Interpreter]:
        """`points` has a column each, with the values of `parameters` or of `state_slots`; and then maybe the cuts."""
        if len(points) > len(self.parameters):
            steps = [stage for stage in steps if stage not in self.log_gaps.stages]
        return interpreted(
            self.graph, steps, points, np.append(self.state_slots, self.circles.cuts)[: len(points)], only
        )

    def evaluate(self, node: Node, points: Array) -> Array:
        """An expression at some points, which are the result's last axis."""
        parts = self.interpreted(steps_for(self.graph, node), points, node)
        return np.concatenate([each.value(node) for each in parts], axis=-1)

    def states_at(self, points: Array) -> tuple[Array, Array]:
        """All slots by points, as a chain keeps them; and the sum of the terms at each point."""
        parts = list(self.interpreted(self.steps, points))
        return np.hstack([each.memory for each in parts]), np.hstack([each.totals(self.steps) for each in parts])

    def priors_of(self, table: Array) -> list[Factor]:
        return [self.priors[i] for i in np.flatnonzero(np.bincount(self.declared_by[table.ravel(), 0]))]

    def is_discrete(self, table: Array) -> Array:
        flags = np.array([bool(factor.distribution and factor.distribution.discrete) for factor in self.priors])
        return np.asarray(flags[self.declared_by[table, 0]])

    def element_at(self, slot: int) -> str:
        variable = next(each for each in self.variables.values() if (each.free == slot).any())
        return variable.element(int(np.argmax(variable.free == slot)))

    @property
    def used_data(self) -> dict[str, Array]:
        return {key: self.loaded.data.values[key] for key in self.columns.used}

    @property
    def given_data(self) -> dict[str, Array]:
        """The same, with the levels of a response in place of their numbers."""
        return {key: self.columns.given(key) for key in self.columns.used}
