"""Whether the conjugate conditionals are exact at the states that the chains have reached.

An exact conditional changes by as much as the joint density does when its block moves.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from mhcli.arrays import Array
from mhcli.blocks.context import Setting
from mhcli.graph.graph import ZERO_SLOT
from mhcli.graph.interpreter import Interpreter
from mhcli.graph.nodes import Node
from mhcli.graph.schedule import steps_for
from mhcli.kernels.base import Kernel
from mhcli.model.model import Model
from mhcli.sampling.engine import Engine
from mhcli.sampling.program import Program
from mhcli.sampling.state import State

# In nats; and as a share of the log densities, whose own rounding the test must allow.
_TOLERANCE, _ROUNDING = 0.01, 1e-11
# The most draws of a conditional to test; fewer where the rows of all the tests would pass that budget.
_MOST_DRAWS, _ROWS = 8, 1_000_000


def inexact_conditional(program: Program, engine: Engine, state: State) -> int | None:
    """A slot whose conditional is wrong, if there is one. The state is left as it is."""
    entries = program.schemes.entries(state.progress.scheme)
    if not any(entry.kind == "gibbs" for entry in entries):
        return None
    from mhcli.kernels.gibbs import Gibbs
    from mhcli.kernels.gibbs.conjugate import Conditional

    tests: dict[Model, list[tuple[int, Array, Array]]] = {}
    for position, entry in enumerate(entries):
        kernels = [kernel for each in entry.kernels if isinstance(each, Gibbs) for kernel in each.kernels]
        if not any(isinstance(kernel, Conditional) for kernel in kernels):
            continue
        model = kernels[0].block.model
        rows = sum(stage.rows for stage in model.steps) * len(entries) * len(kernels)
        before, after = _one_step(program, engine, state, position, min(_MOST_DRAWS, 1 + _ROWS // max(rows, 1)))
        for kernel, unit, chains, memory in _draws(kernels, before, after):
            if isinstance(kernel, Conditional):
                with model.graph.temporarily():
                    fitted = kernel.log_ratio(unit, partial(_values, model, memory))
                points = memory[model.state_slots].reshape(-1, 2, len(chains))
                tests.setdefault(model, []).append((int(kernel.block.table[unit, 0]), points, fitted))
    return next((slot for model, each in tests.items() for slot in _mismatches(model, each)), None)


def _one_step(program: Program, engine: Engine, state: State, block: int, chains: int) -> tuple[Array, Array]:
    """Some cold chains' slots, before and after one block has moved a copy of them."""
    copy = replace(state, values=state.values[:chains].copy(), streams=state.streams[:chains].copy())
    copy.shared = state.shared.copy()
    copy.shared[:, Setting.ADAPTATION_RATE] = 0
    # In the first iteration, the coldest level takes part in no swap.
    copy.values[:, :, program.context.iteration] = 0
    task = program.task(copy, 1, first=2, in_order=True)
    program.advance(engine, replace(task, blocks=[(task.blocks[block][0], 1, 1.0)]), copy, [])
    return state.values[:chains, 0], copy.values[:, 0]


def _draws(kernels: list[Kernel], before: Array, after: Array) -> Iterator[tuple[Kernel, int, Array, Array]]:
    """For some units of each kernel: some chains, and their slots just before and just after that unit's draw."""
    model = kernels[0].block.model
    standing = after.copy()
    standing[:, model.state_slots] = before[:, model.state_slots]
    for kernel in kernels:
        table = kernel.block.table
        own = np.hstack([table, *model.log_gaps.slots[:, table]])
        units = sorted({0, len(table) - 1})[-len(before) :]
        for unit, chains in zip(units, np.array_split(np.arange(len(before)), len(units)), strict=True):
            pair = np.stack([standing[chains]] * 2)
            for memory, done in zip(pair, (own[:unit], own[: unit + 1]), strict=True):
                memory[:, done] = after[chains][:, done]
            yield kernel, unit, chains, pair.reshape(-1, pair.shape[-1]).T
        standing[:, own[own != ZERO_SLOT]] = after[:, own[own != ZERO_SLOT]]


def _values(model: Model, memory: Array, node: Node) -> Array:
    steps = [stage for stage in steps_for(model.graph, node) if stage not in model.log_gaps.stages]
    return Interpreter(model.graph, memory).run(steps).value(node).reshape(*node.shape, 2, -1)


def _mismatches(model: Model, tests: list[tuple[int, Array, Array]]) -> Iterator[int]:
    points = np.concatenate([each for _, each, _ in tests], axis=2)
    before, after = model.states_at(points.reshape(len(points), -1))[1].reshape(2, -1)
    fitted = np.concatenate([each for _, _, each in tests])
    with np.errstate(all="ignore"):
        is_wrong = abs(after - before - fitted) > _TOLERANCE + _ROUNDING * (abs(before) + abs(after))
    yield from np.concatenate([np.full(len(each), slot) for slot, _, each in tests])[is_wrong].tolist()
