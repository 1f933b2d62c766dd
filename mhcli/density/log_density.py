"""The log density as written, its gradient and chosen variables, at many points a call.

Points are columns: an array of them is coordinates by points.
"""

import math
import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mhcli.arrays import Array
from mhcli.blocks.context import Context
from mhcli.blocks.support import declared_bounds
from mhcli.codegen.passes import Linkage, Pass, sweep_cost
from mhcli.codegen.tables import int_at
from mhcli.cores import available_threads
from mhcli.distributions.zero_sum import ZeroSum
from mhcli.draws import element_names
from mhcli.draws.circles import Circle
from mhcli.errors import InputError
from mhcli.graph.dependencies import full_sweep
from mhcli.graph.graph import FAULT_SLOT
from mhcli.graph.interpreter import Interpreter, interpreted
from mhcli.graph.schedule import producers, schedule
from mhcli.graph.stages import Stage, Term, calls_python
from mhcli.jit import foreign
from mhcli.jit.module import Module, Storage
from mhcli.jit.native import aligned_zeros, register_lanes
from mhcli.jit.tiers import Tiered
from mhcli.model.model import Model
from mhcli.model.transforms import coordinates
from mhcli.sampling.outputs import Outputs

# Nearer to a bound than this share of its size, or than the tiny distance, doubles describe a density poorly.
_ROUNDING, _TINY = 1e-13, 1e-130
# In multiply-adds: the work that pays for a thread, and about the least that a call of a Python function takes.
_THREAD_OPS, _PYTHON_COST = 2e6, 2e4
# What code of the quick tier gets through in a second, over all its lanes.
_QUICK_OPS = 5e9


class Axes:
    """Each coordinate's parameter and its declared bounds. A parameter with listed values is its rank in the list."""

    def __init__(self, model: Model, unconstrained: bool = True) -> None:
        if not len(model.parameters):
            hint = "Declare one with ~. A name on the left of ~ that is in the data is observed."
            raise InputError("the target has no parameter", model.loaded.place("target"), hint)
        self.model = model
        self.slots = model.parameters[~np.isin(model.parameters, _redundant(model))]
        full_sweep = model.is_discrete(self.slots)
        self.discrete, self.continuous = np.flatnonzero(full_sweep), np.flatnonzero(~full_sweep)
        self.lower, self.upper = declared_bounds(model, self.slots)
        self.structured, self.transformed = np.zeros(len(full_sweep), bool), np.zeros(len(full_sweep), bool)
        for position, factor in enumerate(model.priors):
            assert factor.distribution is not None
            own = model.declared_by[self.slots, 0] == position
            self.structured[own] = factor.structure is not None
            self.transformed[own] = not all(end.is_data for end in factor.bounds)
            if (values := factor.distribution.values) is not None:
                self.lower[own], self.upper[own] = 0, len(values) - 1
        self.transformed |= self.structured | np.isfinite(self.lower) | np.isfinite(self.upper)
        self.transformed &= ~full_sweep & unconstrained

    def name(self, axis: int) -> str:
        return self.model.element_at(int(self.slots[axis]))

    def trusted_range(self) -> tuple[Array, Array]:
        """The values of each coordinate beyond which rounding begins to put its parameter on a bound or at infinity."""
        far = np.where(self.transformed, -math.log(_TINY), math.inf)
        low, high = -far, far.copy()
        for axis in np.flatnonzero(self.transformed & ~self.structured):
            ends = [end for end in (self.lower[axis], self.upper[axis]) if math.isfinite(end)]
            width = ends[1] - ends[0] if len(ends) == 2 else 1.0
            gaps = [math.log(max(abs(end) * _ROUNDING / width, _TINY)) for end in ends]
            low[axis] = gaps[0] if gaps else low[axis]
            high[axis] = -gaps[1] if len(gaps) == 2 else high[axis]
        return low, high


def _redundant(model: Model) -> Array:
    """The slots that have no coordinate: the last share of a simplex, and the upper half of a symmetric matrix."""
    found = [np.zeros(0, np.int64)]
    for factor in model.priors:
        assert factor.distribution is not None and factor.slots is not None
        if (structure := factor.structure) in ("simplex", "composition"):
            found.append(factor.slots[:, -1])
        elif isinstance(factor.distribution, ZeroSum):
            found.append(factor.slots[:, factor.distribution.parts.last].ravel())
        elif structure in ("covariance", "correlation"):
            above = ~np.tri(factor.distribution.event_shape[0], k=-1 if structure == "correlation" else 0, dtype=bool)
            found.append(factor.slots[:, above.ravel()].ravel())
    return np.concatenate(found)


class Elements(NamedTuple):
    names: list[str]
    slots: Array
    circles: dict[str, Circle]


def kept_elements(model: Model) -> Elements:
    """The elements that a run would store, under the names that its summary gives them."""
    kept = Outputs(Context(model)).variables
    names = [name for each in kept for name in element_names(each.name, each.slots.shape, each.labels)]
    table = np.concatenate([np.ravel(each.slots) for each in kept])
    return Elements(names, table, {names[int(row)]: Circle(*ends) for row, *ends in model.circles.among(table)})


class Evaluation(NamedTuple):
    """`logp` is -inf where the density is zero or undefined. `tracked` is elements by points."""

    logp: Array
    tracked: Array


class _Compiled(NamedTuple):
    native: Tiered
    reals: Array
    ints: Array
    scratch_size: int


class LogDensity:
    """The density has its constants, and no tilt or temperature.

    `tracked` are slots to report. The log Jacobian of the coordinates and any `barriers` are added to the log density,
    times the `weight` that each call gives: 1 for integrals, 0 for the density of the parameters as declared.
    """

    def __init__(
        self, model: Model, unconstrained: bool = True, tracked: Array | None = None, barriers: Sequence[Term] = ()
    ) -> None:
        self.model, self.graph = model, model.graph
        self.axes = Axes(model, unconstrained)
        self._coordinates = found = coordinates(model, model.parameters[None], unconstrained)
        self._free, self.size = found.free[0], found.free.shape[1]
        self.tracked = np.zeros(0, np.int64) if tracked is None else tracked
        own = [term for term in model.terms if term.role != "adjustment"]
        # The compiled passes can weigh one role, so the Jacobian takes it and the whole target takes the other.
        terms = [replace(term, role="prior") if term.role == "likelihood" else term for term in own]
        terms += [
            replace(term, role="likelihood") if term.role == "adjustment" else term
            for term in [*found.terms, *barriers]
        ]
        targets: list[Stage] = [*found.overrides, *sorted(terms, key=lambda term: term.role != "constraint")]
        reported = producers(self.graph, self.tracked, found.overrides)
        self._steps = schedule(self.graph, targets, found.overrides)
        self._all_steps = schedule(self.graph, targets + reported, found.overrides)
        self.calls_python = calls_python(self._all_steps)
        self._slots = self.graph.size
        self._compiled: dict[str, _Compiled] = {}
        # About how many multiply-adds a point takes.
        self.cost = _PYTHON_COST if self.calls_python else sweep_cost(full_sweep(self.graph, self._all_steps))

    def logp(self, points: Array, weight: float = 1.0) -> Array:
        return np.asarray(self._evaluate("value", points, weight)[0])

    def evaluate(self, points: Array, weight: float = 1.0) -> Evaluation:
        rows = self._evaluate("tracked", points, weight)
        return Evaluation(rows[0], rows[1:])

    def gradient(self, points: Array, weight: float = 1.0, widths: Array | None = None) -> Array:
        """A Python function is differenced, over `widths`. The rows of discrete coordinates mean nothing."""
        if not self.calls_python:
            return self._evaluate("gradient", points, weight)[1:]
        widths = 1e-6 * (abs(points) + 1e-2) if widths is None else widths
        gradients = np.zeros(points.shape)
        for axis in self.axes.continuous:
            step = widths * (np.arange(self.size) == axis)[:, None]
            with np.errstate(all="ignore"):
                rise = self.logp(points + step, weight) - self.logp(points - step, weight)
                gradients[axis] = rise / (2 * step[axis])
        return gradients

    def logp_and_gradient(self, points: Array) -> tuple[Array, Array]:
        """For a model that calls no Python function."""
        rows = self._evaluate("gradient", points, 1.0)
        return rows[0], rows[1:]

    def locate(self, parameters: Array) -> Array:
        """The coordinates of points that are given by the values of `model.parameters`."""
        return np.asarray(self.model.evaluate(self._coordinates.current, parameters)[0])

    def _evaluate(self, job: str, points: Array, weight: float) -> Array:
        if self.calls_python:
            parts = interpreted(self.graph, self._all_steps if job == "tracked" else self._steps, points, self._free)
            rows = np.hstack([self._rows(job, each, weight) for each in parts])
        else:
            rows = self._run(job, points, weight)
        rows[0, np.isnan(rows[0])] = -math.inf
        return rows

    def _rows(self, job: str, interpreter: Interpreter, weight: float) -> Array:
        terms = [stage for stage in self._steps if isinstance(stage, Term)]
        own, added = (
            interpreter.totals(term for term in terms if (term.role == "likelihood") == side) for side in (False, True)
        )
        with np.errstate(all="ignore"):
            logp = own + self.model.constant + weight * added
        return np.vstack([logp, interpreter.memory[self.tracked if job == "tracked" else self.tracked[:0]]])

    def _run(self, job: str, points: Array, weight: float) -> Array:
        if job not in self._compiled:
            self._compiled[job] = self._compile(job)
        compiled, lanes, count = self._compiled[job], register_lanes(), points.shape[1]
        groups = -(-count // lanes)
        # Spare lanes repeat the last point, so they meet no fault that it does not.
        padded = points if count == groups * lanes else np.hstack([points, points[:, [-1] * (groups * lanes - count)]])
        inputs = np.ascontiguousarray(padded, np.float64)
        outputs = np.empty((1 + {"value": 0, "tracked": len(self.tracked), "gradient": self.size}[job], groups * lanes))

        def run(first: int, last: int) -> None:
            state = aligned_zeros((self._slots, lanes))
            native(
                [first, last, groups, inputs, outputs],
                state=state,
                shared=np.array([weight], np.float64),
                scratch=aligned_zeros((compiled.scratch_size, lanes)),
                reals=compiled.reals,
                ints=compiled.ints,
            )
            if fault := state[FAULT_SLOT].max():
                raise self.graph.describe_fault(fault)

        threads = max(1, min(available_threads(), groups, int(count * self.cost / _THREAD_OPS)))
        started = time.perf_counter()
        native = compiled.native.best(threads < available_threads(), now=count * self.cost / _QUICK_OPS)
        if threads == 1:
            run(0, groups)
        else:
            ends = [groups * i // threads for i in range(threads + 1)]
            with ThreadPoolExecutor(threads) as pool:
                list(pool.map(run, ends[:-1], ends[1:]))
        compiled.native.charge(time.perf_counter() - started)
        return outputs[:, :count]

    def _compile(self, job: str) -> _Compiled:
        storage, with_gradient = Storage(), job == "gradient"
        module = Module(storage)
        code, linkage = module.main, Linkage(storage.reserve_scratch(self._slots), 0, self._slots)
        first, last, groups = (foreign.word(code, i) for i in range(3))
        inputs, outputs = (foreign.pointed_to(foreign.word(code, i), "real", wide=True) for i in (3, 4))
        sweep = full_sweep(self.graph, self._all_steps if job == "tracked" else self._steps)
        for group in code.loop(first, last):
            for i in code.each(self.size):
                code.state[int_at(code, self._free, i)] = inputs[groups * i + group]
            run = Pass(code, linkage, sweep, 0, weight := code.shared[0])
            for slot in code.loop(self._slots if with_gradient else 0):
                run.adjoint[slot] = 0.0
            totals = run.forward(with_gradient)
            outputs[group] = totals["prior"] + self.model.constant + totals["likelihood"] * weight
            if with_gradient:
                run.reverse()
            if job != "value":
                source, table = (run.adjoint, self._free) if with_gradient else (code.state, self.tracked)
                for i in code.each(len(table)):
                    outputs[groups * (i + 1) + group] = source[int_at(code, table, i)]
        native = Tiered(module.text(), register_lanes())
        return _Compiled(native, storage.reals.joined(), storage.ints.joined(), storage.scratch_size)
