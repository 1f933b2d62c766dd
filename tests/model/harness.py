"""Models from a few statements, evaluated with NumPy and as compiled code."""

import numpy as np

from mhcli.codegen.passes import Linkage, Pass
from mhcli.graph.dependencies import full_sweep
from mhcli.graph.graph import FAULT_SLOT, ZERO_SLOT
from mhcli.graph.interpreter import Interpreter
from mhcli.graph.schedule import schedule
from mhcli.jit.module import Module, Storage
from mhcli.jit.native import Native, aligned_zeros
from mhcli.jit.random import seed_words
from mhcli.model.model import Model
from mhcli.spec import load_spec

LANES = 4


def build(target, **data):
    """`target` has a statement a line, or they are parted by semicolons."""
    statements = [line.strip() for line in target.replace(";", "\n").splitlines() if line.strip()]
    return Model(load_spec({"target": statements} | ({"data": data} if data else {})))


def memory_at(model, points=1, **values):
    """Slots by points. Each value has its variable's shape, and then maybe an axis of points."""
    memory = np.zeros((model.graph.size, points))
    for name, value in values.items():
        free, value = model.variables[name].free, np.asarray(value, float)
        memory[free] = value if value.ndim > free.ndim else value[..., None]
    memory[ZERO_SLOT] = 0
    return memory


def evaluated(model, memory, steps, generator=None):
    return Interpreter(model.graph, memory, rng=generator).run(steps)


def numpy_density(model, memory):
    return evaluated(model, memory, model.steps).totals(model.steps) + model.constant


def sweep_writer(graph, sweep, with_gradient=False):
    """Code that leaves the adjoints after the slots, and then the sum of the terms."""
    size = graph.size

    def write(code):
        linkage = Linkage(code.module.storage.reserve_scratch(size), 0, size)
        for unit in code.loop(sweep.units):
            # Each lane names its unit in the last row.
            with code.when(code.state[2 * size].eq(unit.to("real"))):
                run = Pass(code, linkage, sweep, unit if sweep.units > 1 else 0)
                for slot in code.loop(size):
                    run.adjoint[slot] = 0.0
                totals = run.forward(with_gradient)
                if with_gradient:
                    run.reverse()
                for slot in code.loop(size):
                    code.state[slot + size] = run.adjoint[slot]
                code.state[2 * size + 1] = totals["prior"] + totals["likelihood"] + totals["adjustment"]

    return write


def run_compiled(write, rows):
    """The state that the code leaves, from each column of `rows`."""
    storage, count = Storage(), rows.shape[1]
    module = Module(storage)
    write(module.main)
    # Calls give the same bits as inlined copies, and compile in half the time.
    native = Native(module.text().replace("alwaysinline", "noinline"), LANES)
    buffers = {"reals": storage.reals.joined(), "ints": storage.ints.joined()}
    buffers["scratch"] = aligned_zeros((storage.scratch_size, LANES))

    def grouped(table):
        padded = np.pad(table, [(0, 0), (0, -count % LANES)], mode="edge")
        return padded.reshape(len(table), -1, LANES).swapaxes(0, 1).copy()

    states = grouped(rows)
    for state, streams in zip(states, grouped(seed_words(1, count).T), strict=True):
        native(state=state, streams=streams, **buffers)
    return np.hstack(states)[:, :count]


class Compiled:
    """One sweep, run from each column of a memory."""

    def __init__(self, model, memory, sweep=None, with_gradient=False, units=0):
        size = model.graph.size
        rows = np.zeros((2 * size + 2, memory.shape[1]))
        rows[: len(memory)], rows[-2] = memory, units
        write = sweep_writer(model.graph, sweep or full_sweep(model.graph, model.steps), with_gradient)
        result = run_compiled(write, rows)
        self.memory, self.adjoint, self.total = result[:size], result[size:-2], result[-1]
        self.density, self.fault = self.total + model.constant, self.memory[FAULT_SLOT]


def both_ways(model, nodes, memory, generator=None):
    """For each expression, its values by NumPy and by compiled code, with the points last."""
    tables = [model.graph.in_slots(node) for node in nodes]
    steps = schedule(model.graph, model.graph.stages)
    results = evaluated(model, memory, steps, generator), Compiled(model, memory, full_sweep(model.graph, steps))
    return [[result.memory[table] for result in results] for table in tables]


def values_of(model, names, **values):
    """Each variable at one point, by NumPy and by compiled code."""
    pairs = both_ways(model, [model.variables[name].value for name in names], memory_at(model, **values))
    return [[each[..., 0] for each in pair] for pair in pairs]


def assert_density(model, expected, **values):
    memory = memory_at(model, **values)
    np.testing.assert_allclose(numpy_density(model, memory), expected, rtol=1e-10, err_msg="NumPy")
    np.testing.assert_allclose(Compiled(model, memory).density, expected, rtol=1e-10, err_msg="compiled")


def central_differences(function, point, step=1e-5):
    """The Jacobian of a function of columns, with the inputs last. Its error is of the order of step⁴."""
    shifts = np.eye(len(point)) * step
    near, far = (function(point[:, None] + k * shifts) - function(point[:, None] - k * shifts) for k in (1, 2))
    return (8 * near - far) / (12 * step)


def assert_gradient(model, memory):
    def density(points):
        moved = np.repeat(memory, points.shape[1], axis=1)
        moved[model.parameters] = points
        return numpy_density(model, moved)

    expected = central_differences(density, memory[model.parameters, 0])
    assert np.isfinite(expected).all() and expected.any()
    actual = Compiled(model, memory, with_gradient=True).adjoint[model.parameters, 0]
    np.testing.assert_allclose(actual, expected, rtol=2e-6, atol=1e-7)
