"""Opaque stages: gather the inputs, call, scatter the result; and the same in reverse."""

import numpy as np

from mhcli.arrays import Array
from mhcli.codegen.tables import int_at
from mhcli.graph.stages import Opaque, PythonCall, Solve
from mhcli.jit import foreign
from mhcli.jit.code import Code
from mhcli.jit.memory import Vector
from mhcli.jit.values import Operand, finite_or_zero


def _gather(source: Vector, table: Array, row: Operand, into: Vector | None = None) -> Vector:
    code, size = source.code, table[0].size
    return (into or code.vector(size)).fill(lambda i: source[int_at(code, table, row * size + i)])


def run_opaque(code: Code, stage: Opaque, row: Operand, functions: list[PythonCall]) -> None:
    """`functions` are those that the program calls back, each by its position."""
    if isinstance(stage, PythonCall):
        ends = np.cumsum([table[0].size for table in stage.inputs]).tolist()
        arguments, result = code.vector(ends[-1]), code.vector(stage.out[0].size)
        for table, end in zip(stage.inputs, ends, strict=True):
            _gather(code.state, table, row, arguments.part(end - table[0].size, table[0].size))
        foreign.call_back(code, len(functions), arguments, result)
        functions.append(stage)
    else:
        inputs = [_gather(code.state, table, row) for table in stage.inputs]
        result = stage.operation.forward(stage.inputs[0].shape[-1], *inputs)
    if isinstance(stage, Solve):
        code.state[stage.failures] += result[result.size - 1].is_nan()
    for i in code.each(result.size):
        code.state[int_at(code, stage.out, row * result.size + i)] = result[i]


def reverse_opaque(code: Code, stage: Opaque, row: Operand, adjoint: Vector) -> None:
    order, result, seed = stage.inputs[0].shape[-1], *(_gather(each, stage.out, row) for each in (code.state, adjoint))
    found = stage.operation.reverse(order, result, seed, lambda k: _gather(code.state, stage.inputs[k], row))
    for table, values in reversed([*zip(stage.inputs, found, strict=True)]):
        for i in code.each(values.size):
            adjoint[int_at(code, table, row * values.size + i)] += finite_or_zero(values[i])
