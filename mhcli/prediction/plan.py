"""What to draw and what to store of it, in a model whose responses are unknowns."""

import ast
import math
from collections.abc import Callable, Collection, Iterable

import numpy as np

from mhcli.arrays import Array, Shape
from mhcli.diagnostics.findings import listing
from mhcli.errors import InputError
from mhcli.graph import nodes, tensors
from mhcli.graph.graph import ZERO_SLOT
from mhcli.graph.interpreter import constant_value
from mhcli.graph.nodes import Node
from mhcli.model.variables import Factor, Variable
from mhcli.prediction.consistency import REFIT
from mhcli.prediction.extension import spans_rows
from mhcli.prediction.gaussian import Vectors
from mhcli.prediction.observed import (
    Observation,
    column_of,
    columns_read,
    name_of_left,
    observations,
    own_labels,
    requirements,
    written_terms,
)
from mhcli.prediction.rows import Rows
from mhcli.prediction.simulation import CircularError, Simulation, blanked, is_cut_to_order, slots_set_by, with_values
from mhcli.prediction.tracing import TracedModel, fitted_slots

_INVERSES: dict[str, Callable[..., Node]] = {"log": nodes.exp, "log1p": nodes.expm1, "logit": nodes.expit}
_NO_SLOTS = np.zeros(0, np.int64)


def planned(rows: Rows) -> "Plan":
    try:
        plan = Plan(rows, rows.redrawn)
    except InputError:
        # A response that also picks rows, say, or that is its own neighbour's predictor, cannot be an unknown.
        plan = Plan(rows, {key: cells for key, cells in rows.redrawn.items() if key in rows.with_gaps})
    for each in observations(plan.model):
        if each.column is None or (each.column in rows.redrawn and each.name not in plan.results):
            plan.add_conditional(each)
    plan.responses = list(plan.results)
    return plan


class Plan:
    def __init__(self, rows: Rows, redrawn: dict[str, Array | slice]) -> None:
        self.rows, self.notes, fit = rows, list(rows.notes), rows.fit.model
        self.results: dict[str, Node] = {}
        self.responses: list[str] = []
        # The data beside which each result belongs, and the positions of the elements that are only copied from it.
        self.observed: dict[str, Array] = {}
        self.constant: dict[str, list[int]] = {}
        before, wanted = rows.model.loaded.data.values, {}
        for key, cells in redrawn.items():
            wanted[key] = np.zeros(before[key].shape, bool)
            wanted[key][cells if before[key].ndim else ()] = True
        emptied = blanked(rows.model, redrawn)
        values = {key: np.where(cells, emptied[key], before[key]) for key, cells in wanted.items()}
        self.model = model = TracedModel(
            fit, with_values(rows.model.loaded, values), rows.reading.copy(rows.reading.replaced)
        )
        self.in_fit = fitted_slots(fit, model)
        self._share_parameters()
        for name, variable in model.variables.items():
            if variable.role == "missing" and (column := column_of(model, name)):
                if column in wanted:
                    self.in_fit[variable.free[wanted[column]]] = ZERO_SLOT
                if column in rows.redrawn or column in rows.with_gaps:
                    self._add_response(variable, column)
        self.fixed = rows.population.stages(model)
        self.drawn = np.setdiff1d(
            model.parameters[self.in_fit[model.parameters] == ZERO_SLOT], slots_set_by(self.fixed)
        )
        self._reads(self.results.values(), self.drawn)

    def _share_parameters(self) -> None:
        """A summary is an expression of the fit's own slots, which therefore copy this model's."""
        fit = self.rows.fit.model
        for variable in self.model.variables.values():
            shared = variable.free[self.in_fit[variable.free] != ZERO_SLOT]
            self.model.graph.assign(self.in_fit[shared], nodes.slots(shared))
        self._lost = np.setdiff1d(fit.parameters, self.in_fit)

    def _reads(self, results: Iterable[Node], drawn: Array = _NO_SLOTS) -> Array:
        """The parameters that some results need."""
        with self.model.graph.temporarily():
            used = Simulation(self.model, drawn, list(results), self.fixed).used
        if used[self._lost].any():
            name = self.rows.fit.model.element_at(int(self._lost[used[self._lost]][0]))
            raise InputError(
                f"the fit used {name}, which the new data does away with", self.model.loaded.place("target")
            )
        return np.asarray(self.model.parameters[used[self.model.parameters]])

    def _add_response(self, variable: Variable, column: str) -> None:
        rows, old = self.rows, self.rows.fit.model.used_data[column]
        at = rows.shown.get(len(old), slice(None)) if old.ndim else ()
        free = np.asarray(variable.free[at])
        if not free.any():
            return
        self.results[variable.name] = variable.value[at]
        if column not in rows.absent:
            self.observed[variable.name] = rows.given.get(column, old)
        if not free.all():
            self.constant[variable.name] = np.flatnonzero(free == ZERO_SLOT).tolist()

    def _on_new_rows(self, node: Node, fitted: Shape, doubled: Shape | None, variable: Variable | None = None) -> Node:
        labels = (None,) * node.ndim if variable is None else own_labels(self.model, variable)
        for axis, positions in self.rows.shown_of(fitted, node.shape, doubled):
            if labels[axis] is None:
                node = node[(*[slice(None)] * axis, positions)]
        return node

    def add_conditional(self, observation: Observation) -> None:
        """Draw what a statement observes from its distribution as it stands, with the data left in place."""
        model, rows, factor, statement = self.model, self.rows, observation.factor, observation.statement
        assert factor.distribution is not None and factor.value is not None and statement.left is not None
        if not factor.distribution.proper:
            raise InputError(f"in {factor.title}: nothing can be drawn from a flat distribution", factor.place)
        summaries = rows.reading.summaries
        own, read = (
            columns_read(model, trees, summaries) for trees in ([statement.left], [statement.right, *statement.clauses])
        )
        unknown = {column_of(model, name) for name in self.results if name in model.variables}
        if needed := sorted(read & rows.absent & rows.fit.responses - unknown):
            problem = f"{factor.title} needs the values of '{needed[0]}', which the new data lacks"
            hint = "To forecast it, put it on the left as it is: y[t] ~ lognormal(...) for log(y[t]) ~ normal(...)."
            raise CircularError(problem, factor.place, hint)
        name = name_of_left(model, statement)
        name += f" ({len(self.results)})" if name in self.results else ""
        if own & read:
            self.notes.append(
                f"Each value of {name} is drawn given the other observed values, not given simulated ones."
            )
        fitted, doubled = (
            next((each for each in other.factors if each.text == factor.text), None) if other else None
            for other in (rows.fit.model, rows.probe and rows.probe.model)
        )

        def shape_of(each: Factor) -> Shape:
            assert each.value is not None
            return each.value.shape if statement.clauses else each.value.shape[1:]

        def on_new_rows(node: Node) -> Node:
            node = node.reshape(shape_of(factor))
            return self._on_new_rows(node, shape_of(fitted), shape_of(doubled) if doubled else None) if fitted else node

        drawn = on_new_rows(self._drawn_from(factor, fitted))
        if not drawn.size:
            return
        self.results[name] = drawn
        if factor.value.is_data and not own & rows.absent:
            self.observed[name] = constant_value(model.graph, on_new_rows(factor.value))
        match statement.left:
            case ast.Call(func=ast.Name(id=function), args=[ast.Name(id=inner)]) if function in _INVERSES:
                self.results.setdefault(inner, _INVERSES[function](drawn))

    def _drawn_from(self, factor: Factor, fitted: Factor | None) -> Node:
        assert factor.distribution is not None and factor.value is not None
        if fitted is None or fitted.distribution is None or not spans_rows(fitted, factor):
            return factor.distribution.draw(factor.batch).with_shape(factor.value.shape)
        count, size = (math.prod(each.event_shape) for each in (fitted.distribution, factor.distribution))
        rest = Vectors(factor, np.arange(len(factor.events)), np.arange(size) < count).draw()
        return tensors.concatenate(self.model.graph, [factor.by_event(factor.value)[:, :count], rest])

    def show(self, variables: Iterable[Variable], named: Collection[str] = ()) -> None:
        """Store these as well, unless they are private and not `named`, or have no meaning on the new rows."""
        rows, fit = self.rows, self.rows.fit.model
        doubled = rows.probe.model.variables if rows.probe and rows.probe.model else {}
        for each in variables:
            is_private = each.name[0] == "_" and each.name not in named
            if each.role == "constant" or is_private or each.name in self.results or not self._is_sound(each):
                continue
            node = each.value
            if each.role == "missing":
                old = fit.used_data[column_of(self.model, each.name) or each.name]
                node = node[rows.shown.get(len(old), slice(None)) if old.ndim else ()]
            elif each.name in fit.variables:
                later = doubled[each.name].shape if each.name in doubled else None
                node = self._on_new_rows(node, fit.variables[each.name].shape, later, each)
            if node.size:
                self.results[each.name] = node

    def _is_sound(self, variable: Variable) -> bool:
        rows, model = self.rows, self.model
        if rows.extension is None or not rows.shown or variable.role == "missing":
            return True
        rights = [each.right for each in model.statements if each.kind == "define" and each.name == variable.name]
        filled = {key for key in rows.absent if key not in rows.redrawn or key in rows.fit.computed_from}
        if columns_read(model, rights, rows.reading.summaries | rows.population.neutral) & filled:
            return False
        return not any(rows.extension.changes(tree) for tree in rights if tree in rows.extension.model.traces)

    def show_beside(self, stored: Array, named: Collection[str] = ()) -> None:
        """The definitions, such as a mean for each row, and the parameters that gained elements."""
        is_known = np.isin(self.in_fit, stored) | (self.in_fit == ZERO_SLOT)
        is_known[slots_set_by(self.fixed)] = True
        before, fitted = set(self.results), self.rows.fit.model.variables
        beside = (
            each
            for name, each in self.model.variables.items()
            if each.role == "definition" or (each.role == "parameter" and each.shape != fitted[name].shape)
        )
        self.show(beside, named)
        for name in self.results.keys() - before:
            try:
                is_drawable = bool(is_known[self._reads([self.results[name]], self.drawn)].all())
            except InputError:
                is_drawable = False
            if not is_drawable:
                del self.results[name]

    def tables(self) -> dict[str, int]:
        """For each result that has an element for each row of a table: that table's length in the fit."""
        fit, found = self.rows.fit, {}
        for name, node in self.results.items():
            variable = fit.model.variables.get(name)
            is_labelled = variable and any(each is not None for each in own_labels(fit.model, variable)[:1])
            sizes = {length: len(self.rows.shown.get(length, range(length))) for length in fit.tables}
            own = [length for length, size in sizes.items() if node.shape[:1] == (size,) and not is_labelled]
            if column := column_of(fit.model, name) if name in self.responses else None:
                own = [length for length in own if column in fit.tables[length]]
            elif name not in self.responses:
                own = [length for length in own if variable and variable.shape[:1] == (length,)]
            if own:
                found[name] = own[0]
        return found

    def check_new_elements(self) -> None:
        """They are drawn from their own statements, so nothing else may bear on them."""
        model = self.model
        if not self.results:
            raise InputError("no statement is about the new rows", model.loaded.place("target"))
        if self.rows.extension is None:
            return
        needed = np.intersect1d(self._reads(self.results.values(), self.drawn), self.drawn)
        declared = [each for each in model.variables.values() if each.role == "parameter"]
        latent = np.intersect1d(needed, np.concatenate([_NO_SLOTS, *(each.free.ravel() for each in declared)]))
        for factor in [*requirements(model), *written_terms(model)]:
            if np.isin(self._reads([factor.log_density]), needed if factor.role == "prior" else latent).any():
                raise InputError(
                    f"{factor.title} bears on values that would have to be drawn anew", factor.place, REFIT
                )
        for each in observations(model):
            self._check_given(each, needed, latent)
        for factor in filter(is_cut_to_order, model.priors):
            if np.isin(np.asarray(factor.slots), latent).any():
                raise InputError(f"new elements cannot be drawn in order from {factor.title}", factor.place, REFIT)
        for variable in declared:
            if len(positions := np.flatnonzero(np.isin(variable.free, self.drawn))):
                names = f"'{variable.name}' for the new rows"
                if model.names.has_labels(variable.name):
                    names = listing([variable.element(int(each)) for each in positions], 3)
                self.notes.append(f"Not in the fit, so drawn from the prior given the fitted parameters: {names}.")

    def _check_given(self, observation: Observation, needed: Array, latent: Array) -> None:
        """A value that the new data gives would teach the model something, which only a fit can learn."""
        if observation.column is None or observation.column in self.rows.redrawn.keys() - self.rows.with_gaps:
            return
        factor = observation.factor
        is_given = observation.event_positions >= self.rows.fit.model.used_data[observation.column].size
        if factor.slots is not None:
            is_given &= factor.slots == ZERO_SLOT
        read = self._reads([factor.log_density[np.flatnonzero(is_given.any(axis=1))]]) if is_given.any() else _NO_SLOTS
        if len(informed := np.intersect1d(read, latent)):
            name = self.model.element_at(int(informed[0])).partition("[")[0]
            problem = f"the new values of '{observation.name}' tell of new elements of '{name}', which takes a fit"
            raise InputError(problem, factor.place, REFIT)
        if factor.slots is None and np.isin(read, needed).any():
            self.notes.append(
                "An empty cell is drawn given what its statement reads, "
                f"not given the values of '{observation.name}' that depend on it."
            )
