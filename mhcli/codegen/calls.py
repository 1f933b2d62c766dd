"""Matrix routines and users' functions: gather the inputs, call, scatter the result; and the same in reverse."""

import math

from mhcli.arrays import Array
from mhcli.codegen.tables import int_at
from mhcli.graph.stages import Opaque
from mhcli.jit import foreign, linalg
from mhcli.jit.code import Code
from mhcli.jit.memory import Vector
from mhcli.jit.values import Operand, fma, where


def _gather(source: Vector, table: Array, row: Operand, into: Vector | None = None) -> Vector:
    code, size = source.code, table[0].size
    return (into or code.vector(size)).fill(lambda i: source[int_at(code, table, row * size + i)])


def _accumulate(adjoint: Vector, table: Array, row: Operand, values: Vector) -> None:
    for i in adjoint.code.each(values.size):
        adjoint[int_at(adjoint.code, table, row * values.size + i)] += values[i]


def run_opaque(code: Code, stage: Opaque, row: Operand, function_number: int) -> None:
    width = stage.out[0].size
    if stage.op == "call":
        arguments, result, filled = code.vector(sum(table[0].size for table in stage.inputs)), code.vector(width), 0
        for table in stage.inputs:
            _gather(code.state, table, row, arguments.part(filled, table[0].size))
            filled += table[0].size
        foreign.call_back(code, function_number, arguments, result)
    else:
        order = stage.inputs[0].shape[-1]
        matrix, *right = (_gather(code.state, table, row) for table in stage.inputs)
        result = right[0] if right else matrix
        if stage.op == "cholesky":
            linalg.cholesky(matrix, matrix, order)
        elif stage.op == "solve_lower":
            linalg.solve_lower(matrix, result, order, width // order)
        elif stage.op == "solve":
            linalg.solve(matrix, result, order, width // order)
        else:
            size, sign = linalg.solve(matrix, matrix, order, 0)
            result[0] = where(sign < 0, math.nan, size)
    for i in code.each(width):
        code.state[int_at(code, stage.out, row * width + i)] = result[i]


def reverse_opaque(code: Code, stage: Opaque, row: Operand, adjoint: Vector) -> None:
    assert stage.op != "call"
    table = stage.inputs[0]
    order = table.shape[-1]
    seed, result = _gather(adjoint, stage.out, row), _gather(code.state, stage.out, row)
    matrix_seed = code.vector(order * order)
    if stage.op == "cholesky":
        linalg.cholesky_adjoint(result, seed, matrix_seed, order)
    elif stage.op == "logdet":
        matrix_seed.fill(lambda i: where(code.value(i % (order + 1)).eq(0), seed[0], 0.0))
        linalg.solve(_gather(code.state, table.swapaxes(-1, -2), row), matrix_seed, order, order)
    else:
        columns = seed.size // order
        if stage.op == "solve":
            linalg.solve(_gather(code.state, table.swapaxes(-1, -2), row), seed, order, columns)
        else:
            linalg.solve_lower_transposed(_gather(code.state, table, row), seed, order, columns)
        _accumulate(adjoint, stage.inputs[1], row, seed)
        matrix_seed.fill(lambda _: 0.0)
        for i in code.loop(order):
            for j in code.loop(order if stage.op == "solve" else i + 1):
                for k in code.each(columns):
                    matrix_seed[i * order + j] = fma(
                        -seed[i * columns + k], result[j * columns + k], matrix_seed[i * order + j]
                    )
    _accumulate(adjoint, table, row, matrix_seed)
